"""Conformal prediction ellipsoids for multi-output networks."""

from ccle_torch.ellipsoids import Ellipsoids
from ccle_torch.head import PredictionEllipsoid

__all__ = ["Ellipsoids", "PredictionEllipsoid"]
