"""From calibration rows to a `Pipeline`: fix the map, then rank each group's scores behind it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ccle_torch.conformal.ranks import rounded_spare_rows
from ccle_torch.conformal.step import Calibration
from ccle_torch.conformal.thresholds import Ranks
from ccle_torch.data import roles
from ccle_torch.data.rows import Label, Rows
from ccle_torch.pipeline import choosing, scores
from ccle_torch.pipeline.adjustment import Adjustment
from ccle_torch.pipeline.calibrated import Group, Pipeline, Thresholds
from ccle_torch.pipeline.fixed_map import FixedMap
from ccle_torch.pipeline.options import Options
from ccle_torch.pipeline.patterns import Observed, Pooling
from ccle_torch.sets import masking
from ccle_torch.storage.parts import compact

# The share of a group's rows that fits its `Adjustment`: less after tuning, which leaves little to correct.
_UNTUNED_SHARE, _TUNED_SHARE = 1 / 2, 1 / 5
# More rows than these would take under 1% off the error of its centre, or of its spreads.
_ROWS_A_FEATURE, _AMPLE_ROWS = 50, 4000
# Beside the paper's step, intervals rank at most this many over alpha: their miss rate is then within about 2% of it.
_AMPLE_MISSES = 2000


def calibrate(options: Options, tuned: FixedMap | None, rows: Rows) -> Pipeline:
    """Calibrate on checked rows, first spending some on the fixed map if it needs them."""
    spent = choosing.spent_rows(options, tuned, rows)
    fixed = choosing.calibration_map(options, tuned, rows, spent)
    fixed = compact(fixed.to(rows.prediction.device)) if fixed.tuning else fixed
    leverage = tuned is None and choosing.keeps_leverage(options, rows)
    unit = None if rows.weights is None else float(rows.weights.max()) or 1.0
    rows = rows if rows.weights is None or unit is None else replace(rows, weights=rows.weights / unit)
    observed = None if rows.mask is None else Observed.of(rows.mask)
    stepped = not fixed.skips_step(len(rows)) and rows.mask is None and rows.weights is None
    adjusted, spare = _is_adjusted(fixed, rows, spent), unranked_rows(options, fixed, rows, spent)

    labels, groups = [], []
    for label, part, aside in _by_group(rows, spare):
        unseen = part if spent is None or not stepped else part.take(~aside)
        step = _step(options, fixed, unseen) if stepped else None
        adjustment = compact(_adjustment(options, fixed, part.take(aside), stepped)) if adjusted else None
        group = _ranked(options, fixed, part, aside, adjustment, observed, stepped, spent is not None)
        groups.append(replace(group, step=step, leverage=_feature_step(part) if leverage and not stepped else None))
        labels.append(label)
    return Pipeline(fixed, None if rows.groups is None else labels, groups, observed, unit)


def unranked_rows(options: Options, fixed: FixedMap, rows: Rows, spent: Tensor | None) -> Tensor:
    """The rows on which the centre and widths of a fixed score were fitted, as a mask."""
    if spent is not None:
        return spent
    if not _is_adjusted(fixed, rows, spent):
        return torch.zeros(len(rows), dtype=torch.bool, device="cpu")
    return choosing.spare_rows(options, len(rows), rows.groups, lambda count: _rows_to_adjust(options, fixed, count))


def stepped_on(options: Options, pipeline: Pipeline, rows: Rows) -> Pipeline:
    """The same ellipsoids but for the paper's step, which is taken on these rows alone."""
    known = dict(zip(pipeline.labels or [0], pipeline.groups, strict=True))
    parts = _by_group(rows, torch.zeros(len(rows), dtype=torch.bool, device="cpu"))
    groups = {label: replace(known[label], step=_step(options, pipeline.fixed, part)) for label, part, _ in parts}
    return replace(pipeline, labels=pipeline.labels and list(groups), groups=list(groups.values()))


def _is_adjusted(fixed: FixedMap, rows: Rows, spent: Tensor | None) -> bool:
    """A map that was fitted on these rows, or follows the output's structure, can only miss how groups differ."""
    return not fixed.is_wide and (rows.groups is not None or (spent is None and not fixed.skips_step(len(rows))))


def _rows_to_adjust(options: Options, fixed: FixedMap, count: int) -> int:
    share = _UNTUNED_SHARE if fixed.tuning is None else _TUNED_SHARE
    spare = min(int(share * count), max(_AMPLE_ROWS, _ROWS_A_FEATURE * fixed.width))
    return rounded_spare_rows(count, spare, options.alpha)


def _by_group(rows: Rows, spare: Tensor) -> Iterator[tuple[Label, Rows, Tensor]]:
    """One group's copy of the rows at a time."""
    if rows.groups is None:
        yield 0, rows, spare
        return
    codes = rows.groups.codes
    for label, members in zip(
        rows.groups.labels, codes.argsort(stable=True).split(codes.bincount().tolist()), strict=False
    ):
        if len(members):
            yield label, rows.take(members), spare[members]


def _step(options: Options, fixed: FixedMap, rows: Rows) -> Calibration:
    features, residual = fixed.standardise(rows)
    penalty = fixed.tuning.penalty_for(len(rows)) if fixed.tuning else None
    if penalty is None:
        ridge = 0.0 if isinstance(options.ridge, str) else options.ridge
        penalty = residual.new_full((features.shape[1] + residual.shape[1],), ridge).diag()
    resolution = None
    if fixed.tuning is None and fixed.spread is None:
        # No axis may be thinner than the rounding of its own centre, or membership would be decided by that rounding.
        resolution = 1e-14 * (torch.linalg.vector_norm(rows.prediction.double(), dim=0) / math.sqrt(len(rows)))
    return Calibration.fit(features, residual, options.score, penalty, resolution)


def _feature_step(rows: Rows) -> Calibration:
    nothing = rows.prediction.new_zeros(len(rows), 1, dtype=torch.float64)
    return Calibration.fit(rows.features, nothing, "joint", nothing.new_zeros(rows.features.shape[1] + 1).diag())


def _adjustment(options: Options, fixed: FixedMap, rows: Rows, stepped: bool) -> Adjustment:
    assert rows.target is not None
    blocks = []
    for chunk, mapped in fixed.chunks(rows):
        error, widths = rows.target[chunk] - mapped.anchor, mapped.widths()
        blocks.append((mapped.features, error if widths is None else error / widths))
    features, errors = (torch.cat(column) for column in zip(*blocks, strict=True))
    errors = errors if rows.mask is None else errors.masked_fill_(~rows.mask, 0.0)
    with_root = not stepped and fixed.tuning is None and fixed.spread != "covariance"
    return Adjustment.fit(features, errors, rows.mask, options.alpha, alike=bool(fixed.tuning), with_root=with_root)


def _ranked(
    options: Options,
    fixed: FixedMap,
    rows: Rows,
    aside: Tensor,
    adjustment: Adjustment | None,
    observed: Observed | None,
    stepped: bool,
    spent: bool,
) -> Group:
    """The ranks of every score over the rows that were not set `aside`."""
    kept, most = ~aside, math.ceil(_AMPLE_MISSES / options.alpha)
    if stepped and len(rows) > most:
        places = kept.nonzero()[:, 0]
        kept[places[roles.shuffled(len(places), options.seed)[most - 1 :]]] = False
    kept, aside = kept.to(rows.prediction.device), aside.to(rows.prediction.device)
    each, distance = (
        _score(fixed, rows.take(kept), None, adjustment) if stepped else _score(fixed, rows, kept, adjustment)
    )
    has_union = fixed.tuning is not None and fixed.tuning.has_components and rows.mask is None
    union = scores.union_scores(fixed, rows) if has_union else None
    ball, band, pooling = scores.ball_scores(rows), each.amax(0), None
    if distance is not None and rows.mask is not None:
        count = rows.mask.sum(1).double()
        pooling = Pooling.fit(distance[aside], count[aside])
        distance = pooling.score(distance, count)

    def thresholds(chosen: Tensor) -> Thresholds:
        ranked = kept & chosen
        unseen = chosen & ~aside if spent else chosen  # the ball and the union take nothing from an `Adjustment`

        def exact(values: Tensor, among: Tensor) -> Ranks:
            return Ranks.exact(values[among], None if rows.weights is None else rows.weights[among])

        maxima = band[chosen[kept]]
        return Thresholds(
            len(maxima),
            exact(ball, unseen),
            None if distance is None else exact(distance, ranked),
            Ranks.grid(maxima[None].clone(), None if rows.weights is None else rows.weights[ranked], options.alpha),
            None if union is None else exact(union, unseen),
        )

    weights = None if rows.weights is None else rows.weights[kept]
    return Group(
        thresholds(torch.ones_like(kept)),
        adjustment=adjustment,
        complete=None if observed is None or rows.mask is None else thresholds(rows.mask.sum(1) == observed.ever),
        each=Ranks.grid(each, weights, options.alpha, None if rows.mask is None else rows.mask[kept].T),
        pooling=pooling,
        effective_rows=None if weights is None else float((weights.sum() ** 2 / weights.square().sum()).nan_to_num()),
    )


def _score(
    fixed: FixedMap, rows: Rows, kept: Tensor | None, adjustment: Adjustment | None
) -> tuple[Tensor, Tensor | None]:
    """Each output's |r - mu| / s, (l, n). With `kept`, those of its rows only, and every row's squared distance."""
    assert rows.target is not None
    ranked = len(rows) if kept is None else int(kept.sum())
    each = rows.prediction.new_empty(rows.prediction.shape[1], ranked, dtype=torch.float64)
    distance, filled = None if kept is None else each.new_empty(len(rows)), 0
    for chunk, mapped in fixed.chunks(rows):
        widths, mask = mapped.widths(), None if rows.mask is None else rows.mask[chunk]
        center = mapped.anchor if adjustment is None else adjustment.center(mapped.features, mapped.anchor, widths)
        error = rows.target[chunk] - center
        error = error if mask is None else error.masked_fill_(~mask, 0.0)
        if distance is not None:
            root = scores.ranked_root(mapped.root(), [adjustment], None, error)
            root = root if mask is None else masking.observed(root, mask)
            distance[chunk] = root.solve(error).square().sum(1) * scores.TIES
        error = error if widths is None else error.div_(widths)
        error = error if kept is None else error[kept[chunk]]
        each[:, filled : filled + len(error)] = error.T
        filled += len(error)
    each.abs_().mul_(scores.TIES if adjustment is None else scores.TIES / adjustment.spread[:, None])
    if not each.sum().isfinite() and each.isnan().any():
        raise ValueError("`features` or `target` holds values whose squares overflow float64. Rescale them.")
    return each, distance
