"""Conformal prediction ellipsoids for multi-output networks."""

from ccle_torch.ellipsoids import Ellipsoids
from ccle_torch.exact import exact_p_value
from ccle_torch.forecasting import residual_windows
from ccle_torch.head import PredictionEllipsoid
from ccle_torch.integration.callback import CCLECallback
from ccle_torch.integration.export import freeze
from ccle_torch.integration.loading import CCLEMixin, load_calibrated
from ccle_torch.online import OnlineEllipsoid

__all__ = [
    "CCLECallback",
    "CCLEMixin",
    "Ellipsoids",
    "OnlineEllipsoid",
    "PredictionEllipsoid",
    "exact_p_value",
    "freeze",
    "load_calibrated",
    "residual_windows",
]
