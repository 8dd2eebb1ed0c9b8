"""Tuning for many outputs, such as horizons, images and fields, where a dense covariance cannot be estimated."""

from ccle_torch.fit.structured.fitting import fit, refit
from ccle_torch.fit.structured.layouts import accepts_features

__all__ = ["accepts_features", "fit", "refit"]
