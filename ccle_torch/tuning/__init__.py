"""What `PredictionEllipsoid.tune` learns: a fixed map and a fixed ridge that precede CCLE."""

from ccle_torch.tuning.fitting import fit_tuning
from ccle_torch.tuning.tuning import Tuning

__all__ = ["Tuning", "fit_tuning"]
