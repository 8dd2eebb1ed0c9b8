"""When the structured tuning serves, and on how many rows. Only shapes and counts decide, as the guarantee needs."""

import math

from ccle_torch.conformal.ranks import rows_to_set_aside
from ccle_torch.fit.structured.budget import most_rows
from ccle_torch.fit.structured.layouts import shared_layouts

_MOST_DENSE_OUTPUTS = 128  # up to here, outputs may be treated as a table
# The share of calibration rows that check a tuning, and the fewest and the most that are worth it.
# Fewer than half, as the tuning has done most of the work; six rows a fold can tell a drift.
_REFIT_SHARE, _LEAST_REFIT_ROWS, _MOST_REFIT_ROWS = 0.3, 24, 2000


def accepts_features(feature_shape: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether the features lie on the outputs' grid, where they are read site by site however many they are."""
    layouts = shared_layouts(shape, feature_shape)
    return math.prod(shape) > _MOST_DENSE_OUTPUTS and any(layout.holds(feature_shape) for layout in layouts)


def rows_to_refit(rows: int, outputs: int, alpha: float) -> int:
    """How many calibration rows check a tuning from other rows."""
    wanted = min(int(_REFIT_SHARE * rows), _MOST_REFIT_ROWS, most_rows(outputs))
    return rows_to_set_aside(rows, wanted, alpha) if wanted >= _LEAST_REFIT_ROWS else 0
