"""A head's options, as the layers below it read them."""

import numbers
from dataclasses import dataclass
from typing import Any

from ccle_torch.conformal.ranks import rows_needed


@dataclass(frozen=True)
class Options:
    """The arguments of `PredictionEllipsoid`, already checked."""

    alpha: float
    score: str
    ridge: float | str
    min_volume: float
    adaptive: bool
    drop_nonfinite: bool
    max_features: int
    seed: int
    progress: bool
    components: int
    ordered: bool | str
    delta: float | None

    @property
    def rows_needed(self) -> int:
        """The fewest ranked rows, or clusters, that give bounded sets."""
        return rows_needed(self.alpha, self.delta)


def check_delta(delta: Any) -> float | None:
    if delta is not None and (not isinstance(delta, numbers.Real) or not 0 < float(delta) < 1):
        raise ValueError(
            f"`delta` must be None or a number strictly between 0 and 1, got {delta!r}. Use 0.05 for coverage of at "
            "least 1 - alpha in 95% of calibrations."
        )
    return None if delta is None else float(delta)
