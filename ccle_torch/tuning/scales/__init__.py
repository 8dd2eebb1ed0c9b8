"""Models of how the errors' size and shape vary from row to row."""
