"""Borrowing the user's model, with its own weights or others, without leaving a trace."""

from ccle_torch.integration.model.weights import LOCK, Placement, load, preserved, swapped

__all__ = ["LOCK", "Placement", "load", "preserved", "swapped"]
