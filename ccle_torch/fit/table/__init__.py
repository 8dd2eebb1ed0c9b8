"""Tuning for few outputs, whose dense covariance can be estimated. `fitting.py` shows the order of its choices."""

from ccle_torch.fit.table.fitting import LEAST_ADAPTIVE_CLUSTERS, fit
from ccle_torch.fit.table.refitting import refit

__all__ = ["LEAST_ADAPTIVE_CLUSTERS", "fit", "refit"]
