"""Borrowing the user's model, identifying its weights, and giving it a head."""
