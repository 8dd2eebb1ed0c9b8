"""Conformal prediction ellipsoids for multi-output networks."""
