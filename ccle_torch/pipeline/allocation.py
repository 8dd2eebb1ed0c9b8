"""How many calibration rows go to tuning and to fitting. Only shapes and counts decide that."""

from __future__ import annotations

import math

from ccle_torch.conformal.options import Options
from ccle_torch.conformal.ranks import rows_needed, rows_to_set_aside
from ccle_torch.conformal.split import Count, Split, Splitter
from ccle_torch.pipeline.fixed_map import FixedMap
from ccle_torch.rows.rows import Rows

_ROWS_A_COLUMN = 2  # with fewer, a covariance needs a ridge
_ADAPTIVE_SHARE, _RIDGE_SHARE = 1 / 2, 1 / 3  # for tuning when `tune` was not called; a ridge is less to learn
_UNTUNED_SHARE, _TUNED_SHARE = 1 / 2, 1 / 5  # for fitting; a tuning leaves little to correct
_ROWS_A_FEATURE, _MOST_FIT_ROWS = 50, 4000  # more would take under 1% off the error of the centre, or of the spreads
_LEAST_TUNED_FIT_ROWS = 24  # fewer add noise to a tuning, unless groups need their own centres
_NETWORK_SHARE, _MOST_NETWORK_ROWS = 1 / 4, 1000  # kept from the paper's step for three numbers of `NetworkSpread`
# Up to this many outputs are a table, whatever the rows: a list of them, or a grid, whose axes tell more.
_TABLE_OUTPUTS, _TABLE_GRID_OUTPUTS = 32, 16
# With this many rows an output, a dense covariance costs about 1% in size.
_DENSE_ROWS_PER_OUTPUT = 50
# Past this many outputs the dense methods are slow, however many rows there are.
_MOST_DENSE_OUTPUTS = 128
# Only the tuning for tables fits unions, which it does up to this many outputs.
_MOST_UNION_OUTPUTS = 64


def applies(shape: tuple[int, ...], rows: int, settings: Options) -> bool:
    """Whether outputs of this shape are too many, for this many rows, to be treated as a table."""
    outputs, is_grid = math.prod(shape), sum(length > 1 for length in shape) > 1
    if outputs <= (_TABLE_GRID_OUTPUTS if is_grid else _TABLE_OUTPUTS):
        return False
    if settings.components > 1 and outputs <= _MOST_UNION_OUTPUTS:
        return False
    return outputs > _MOST_DENSE_OUTPUTS or rows < _DENSE_ROWS_PER_OUTPUT * outputs


def roles_for(options: Options, tuned: FixedMap | None, rows: Rows, ordered: bool, share: float | None = None) -> Split:
    """The roles of calibration rows behind the map from `tune`, if any; or with this `share` for a tuning to come."""
    groups, clusters = (None if labels is None else labels.codes for labels in (rows.groups, rows.clusters))
    splitter = Splitter(len(rows), options.rows_needed, options.seed, groups, clusters, ordered)
    if tuned is not None:
        assert tuned.tuning is not None
        wide = tuned.tuning.is_structured  # whose refit also improves it
        tuning: Count = _share(0) if tuned.is_checked and not wide else tuned.tuning.rows_to_refit
    else:
        wide, learns = is_wide(options, rows), share or tuning_share(options, rows)
        tuning = _share(learns)
        if not learns:
            network = rows.members is not None and not ordered and allows_step(options, rows)
            fit = _fit_rows(options, rows, _UNTUNED_SHARE * (not wide))
            return splitter.split(_share(_NETWORK_SHARE * network, _MOST_NETWORK_ROWS), fit, fresh=False)
    fit, costly = _fit_rows(options, rows, _TUNED_SHARE), tuned is None and (options.adaptive or share is not None)
    if wide:  # rows are few for so many outputs, and such a tuning overfits them little
        same: Count = lambda count: tuning(count) or fit(count) * (groups is not None)  # noqa: E731
        return splitter.split(tuning, same, fresh=False, costly=costly)
    useful: Count = lambda count: fit(count) * (groups is not None or fit(count) >= _LEAST_TUNED_FIT_ROWS)  # noqa: E731
    return splitter.split(tuning, useful, fresh=True, costly=costly)


def tuning_share(options: Options, rows: Rows) -> float:
    """The share of its calibration rows on which a head tunes itself, if `tune` was not called."""
    if is_wide(options, rows):
        return (rows_to_set_aside(count := _fewest_usable(options, rows), count // 2, options.alpha) + 0.5) / max(
            count, 1
        )
    return _ADAPTIVE_SHARE if options.adaptive else _RIDGE_SHARE if needs_ridge(options, rows) else 0.0


def allows_step(options: Options, rows: Rows) -> bool:
    """Whether the paper's step can give what is asked: it knows no masks, weights, clusters or `delta`."""
    return rows.mask is None and rows.weights is None and rows.clusters is None and options.delta is None


def is_wide(options: Options, rows: Rows, count: int | None = None) -> bool:
    """Whether the outputs are too many for a dense covariance from `count` rows; by default, the smallest group's."""
    if options.ridge != "auto":
        return False
    count = _fewest_usable(options, rows) if count is None else count
    on_grid = rows.features.shape[1] > options.max_features
    return on_grid or applies(rows.shape, count, options)


def needs_ridge(options: Options, rows: Rows) -> bool:
    """Whether some group with enough rows for alpha has too few to estimate a covariance without a ridge."""
    enough: float = _ROWS_A_COLUMN * (rows.features.shape[1] + rows.prediction.shape[1])
    enough = enough / (1 - _NETWORK_SHARE * (rows.members is not None))
    return options.ridge == "auto" and any(rows_needed(options.alpha) <= count < enough for count in group_sizes(rows))


def group_sizes(rows: Rows) -> list[int]:
    return [len(rows)] if rows.groups is None else [count for count in rows.groups.codes.bincount().tolist() if count]


def _share(share: float, most: float = float("inf")) -> Count:
    return lambda count: int(min(share * count, most))


def _fit_rows(options: Options, rows: Rows, share: float) -> Count:
    wanted = _share(share, max(_MOST_FIT_ROWS, _ROWS_A_FEATURE * rows.features.shape[1]))
    if options.delta is not None or not share:
        return wanted
    return lambda count: rows_to_set_aside(count, wanted(count), options.alpha)


def _fewest_usable(options: Options, rows: Rows) -> int:
    counts = group_sizes(rows)
    return min((count for count in counts if count >= rows_needed(options.alpha)), default=max(counts))
