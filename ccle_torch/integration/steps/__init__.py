"""Watching the user's own validation and test steps: reusing their forward pass, and seeing what they validate."""
