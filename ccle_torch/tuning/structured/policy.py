"""When the structured tuning serves, and on how many rows. Only shapes and counts decide, as the guarantee needs."""

import math

from ccle_torch.conformal.ranks import rows_to_set_aside
from ccle_torch.tuning.base import Settings
from ccle_torch.tuning.structured.budget import most_rows
from ccle_torch.tuning.structured.layouts import shared_layouts

# Up to this many outputs are a table, whatever the rows: a list of them, or a grid, whose axes tell more.
_TABLE_OUTPUTS, _TABLE_GRID_OUTPUTS = 32, 16
# With this many rows an output, a dense covariance costs about 1% in size.
_DENSE_ROWS_PER_OUTPUT = 50
# Past this many outputs the dense methods are slow, however many rows there are.
_MOST_DENSE_OUTPUTS = 128
# Only the tuning for tables fits unions, which it does up to this many outputs.
_MOST_UNION_OUTPUTS = 64
# The share of calibration rows that check a tuning, and the fewest and the most that are worth it.
# Fewer than half, as the tuning has done most of the work; six rows a fold can tell a drift.
_REFIT_SHARE, _LEAST_REFIT_ROWS, _MOST_REFIT_ROWS = 0.3, 24, 2000


def applies(shape: tuple[int, ...], feature_shape: tuple[int, ...], rows: int, settings: Settings) -> bool:
    """Whether outputs of this shape are too many, for this many rows, to be treated as a table."""
    outputs, is_grid = math.prod(shape), sum(length > 1 for length in shape) > 1
    if outputs <= (_TABLE_GRID_OUTPUTS if is_grid else _TABLE_OUTPUTS):
        return False
    if settings.components > 1 and outputs <= _MOST_UNION_OUTPUTS:
        return False
    return outputs > _MOST_DENSE_OUTPUTS or rows < _DENSE_ROWS_PER_OUTPUT * outputs


def accepts_features(feature_shape: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether the features lie on the outputs' grid, where they are read site by site however many they are."""
    layouts = shared_layouts(shape, feature_shape)
    return math.prod(shape) > _MOST_DENSE_OUTPUTS and any(layout.holds(feature_shape) for layout in layouts)


def tuning_share(rows: int, settings: Settings) -> float:
    """The share of calibration rows to fit on when there was no `tune`."""
    return (rows_to_set_aside(rows, rows // 2, settings.alpha) + 0.5) / max(rows, 1)


def rows_to_refit(rows: int, outputs: int, alpha: float) -> int:
    """How many calibration rows check a tuning from other rows."""
    wanted = min(int(_REFIT_SHARE * rows), _MOST_REFIT_ROWS, most_rows(outputs))
    return rows_to_set_aside(rows, wanted, alpha) if wanted >= _LEAST_REFIT_ROWS else 0
