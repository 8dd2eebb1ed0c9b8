"""Which fixed map a head uses, and which calibration rows it spends on it. Only shapes and counts decide that."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ccle_torch.conformal.ranks import rows_needed
from ccle_torch.data import roles
from ccle_torch.data.chunks import bounded_chunks
from ccle_torch.data.rows import Groups, Rows
from ccle_torch.pipeline.fixed_map import FixedMap, given_scale
from ccle_torch.pipeline.options import Options
from ccle_torch.sets import masking
from ccle_torch.tuning import fitting, structured
from ccle_torch.tuning.base import Examples

_ROWS_A_COLUMN = 2  # with fewer, a covariance needs a ridge
_ADAPTIVE_SHARE, _CROWDED_SHARE = 1 / 2, 1 / 3  # of the calibration rows, for tuning when `tune` was not called


def tuned_map(options: Options, rows: Rows, holdout: Rows | None) -> FixedMap:
    """What `tune` learns."""
    learner = structured if _is_wide(options, rows, len(rows)) else fitting
    held = None if holdout is None else _examples(holdout)
    return replace(FixedMap.identity(rows), tuning=learner.fit(_examples(rows), held, options.settings()))


def spent_rows(options: Options, tuned: FixedMap | None, rows: Rows) -> Tensor | None:
    """The calibration rows that go to the fixed map and are never ranked, as a mask; None if there are none."""
    if tuned is not None:
        assert tuned.tuning is not None
        if tuned.is_trusted and tuned.tuning.refit_is_a_veto:
            return None
        wanted: Callable[[int], int] = tuned.tuning.rows_to_refit
    elif share := _tuning_share(options, rows):
        wanted = lambda count: int(share * count)  # noqa: E731
    else:
        return None
    if not any(map(wanted, _counts(rows))):
        return None
    spent = spare_rows(options, len(rows), rows.groups, wanted)
    return spent if spent.sum() >= roles.LEAST_TUNING_ROWS else None


def spare_rows(options: Options, n: int, groups: Groups | None, wanted: Callable[[int], int]) -> Tensor:
    """Up to `wanted(size)` rows of each group, leaving it twice the rows that alpha needs."""
    splitter = roles.Splitter(n, rows_needed(options.alpha), options.seed, groups.codes if groups else None)
    return splitter.split(lambda _: 0, wanted, fresh=False).fit


def calibration_map(options: Options, tuned: FixedMap | None, rows: Rows, spent: Tensor | None) -> FixedMap:
    """The map behind which the rows that were not `spent` are ranked."""
    fixed = replace(tuned, names=rows.names) if tuned else FixedMap.identity(rows)
    wide = tuned is None and _is_wide(options, rows, _fewest_usable(options, rows))
    if spent is None:
        unusable = tuned is None and (wide or _is_crowded(options, rows))
        return replace(fixed, use_features=False, is_wide=wide) if unusable else fixed
    settings = options.settings(int((~spent).sum()) // len(_counts(rows)))
    examples = _examples(rows, spent)
    if fixed.tuning is not None:
        return replace(fixed, tuning=fixed.tuning.refitted(examples, settings))
    return replace(fixed, tuning=(structured if wide else fitting).fit(examples, None, settings))


def keeps_leverage(options: Options, rows: Rows) -> bool:
    """Whether an untuned head has the rows to say how far features are from the calibration rows'."""
    few = 0 < rows.features.shape[1] <= options.max_features
    return few and not options.adaptive and not _is_crowded(options, rows)


def _tuning_share(options: Options, rows: Rows) -> float:
    if _is_wide(options, rows, count := _fewest_usable(options, rows)):
        return structured.spare_share(count, options.settings(count))
    return _ADAPTIVE_SHARE if options.adaptive else _CROWDED_SHARE if _is_crowded(options, rows) else 0.0


def _is_wide(options: Options, rows: Rows, count: int) -> bool:
    if options.ridge != "auto":
        return False
    on_grid = rows.features.shape[1] > options.max_features
    return on_grid or structured.applies(rows.shape, rows.feature_shape, count, options.settings())


def _is_crowded(options: Options, rows: Rows) -> bool:
    """Whether some group with enough rows for alpha has too few to estimate a covariance without a ridge."""
    enough = _ROWS_A_COLUMN * (rows.features.shape[1] + rows.prediction.shape[1])
    return options.ridge == "auto" and any(rows_needed(options.alpha) <= count < enough for count in _counts(rows))


def _counts(rows: Rows) -> list[int]:
    return [len(rows)] if rows.groups is None else [count for count in rows.groups.codes.bincount().tolist() if count]


def _fewest_usable(options: Options, rows: Rows) -> int:
    counts = _counts(rows)
    return min((count for count in counts if count >= rows_needed(options.alpha)), default=max(counts))


def _examples(rows: Rows, chosen: Tensor | None = None) -> Examples:
    index = None if chosen is None else chosen.nonzero()[:, 0]
    n, l = len(rows if index is None else index), math.prod(rows.shape)
    residual = torch.empty(n, l, dtype=torch.float64, device="cpu")
    for chunk in bounded_chunks(n, rows.features.shape[1] + l):
        part = rows.take(chunk if index is None else index[chunk])
        given = given_scale(part)
        given = masking.marginal(given, part.mask) if given and part.mask is not None else given
        residual[chunk] = given.solve(part.residual()) if given else part.residual()

    def taken(values: Tensor) -> Tensor:
        return (values if index is None else values[index]).detach().cpu()

    mask = None if rows.mask is None else taken(rows.mask)
    return Examples(taken(rows.features), taken(rows.prediction), residual, mask, rows.shape, rows.feature_shape)
