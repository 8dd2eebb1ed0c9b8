"""Tuning for many outputs, such as horizons, images and fields, where a dense covariance cannot be estimated."""

from ccle_torch.tuning.structured.fitting import fit, refit
from ccle_torch.tuning.structured.policy import accepts_features, applies, tuning_share

__all__ = ["accepts_features", "applies", "fit", "refit", "tuning_share"]
