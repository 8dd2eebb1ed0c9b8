"""Tuning for few outputs, whose dense covariance can be estimated. `fitting.py` shows the order of its choices."""

from ccle_torch.fit.table.fitting import fit
from ccle_torch.fit.table.refitting import refit

__all__ = ["fit", "refit"]
