"""Conformal prediction ellipsoids for multi-output networks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ccle_torch.conformal.step.exact import exact_p_value
from ccle_torch.head import PredictionEllipsoid
from ccle_torch.online import OnlineEllipsoid
from ccle_torch.rows.forecasting import residual_windows
from ccle_torch.rows.warn import CoverageWarning
from ccle_torch.sets.ellipsoids import Ellipsoids
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.joining import concatenate
from ccle_torch.sets.unions import Unions
from ccle_torch.storage import old_paths
from ccle_torch.streams.stream import ForecastStream

if TYPE_CHECKING:
    from ccle_torch.integration.callback import CCLECallback
    from ccle_torch.integration.checkpoints.heads import attach_head, save_head
    from ccle_torch.integration.checkpoints.loading import CCLEMixin, load_calibrated
    from ccle_torch.integration.export import freeze
    from ccle_torch.integration.reading.reading import Reading

__version__ = "0.4.0"

__all__ = [
    "CCLECallback",
    "CCLEMixin",
    "CoverageWarning",
    "Ellipsoids",
    "ForecastStream",
    "Intervals",
    "OnlineEllipsoid",
    "PredictionEllipsoid",
    "Reading",
    "Unions",
    "attach_head",
    "concatenate",
    "exact_p_value",
    "freeze",
    "load_calibrated",
    "residual_windows",
    "save_head",
]

# Imported on first use: Lightning takes longer to import than torch, and the head alone does not need it.
_INTEGRATION = {
    "CCLECallback": "callback",
    "CCLEMixin": "checkpoints.loading",
    "Reading": "reading.reading",
    "attach_head": "checkpoints.heads",
    "freeze": "export",
    "load_calibrated": "checkpoints.loading",
    "save_head": "checkpoints.heads",
}

old_paths.install()


def __getattr__(name: str) -> Any:
    if name not in _INTEGRATION:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.integration.{_INTEGRATION[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
