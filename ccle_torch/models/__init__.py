"""What is fixed before any row is ranked: stored parts, and how each is evaluated at a row."""
