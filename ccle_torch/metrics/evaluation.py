"""Measuring a head on labelled rows: the logged figures."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from ccle_torch.conformal.ranks import conformal_rank, rows_needed
from ccle_torch.data import splits
from ccle_torch.data.chunks import bounded_chunks
from ccle_torch.data.rows import Rows
from ccle_torch.head import PredictionEllipsoid, options_of, pipeline_of, read_labelled, tuned_map_of
from ccle_torch.metrics.functional import VOLUME_STATISTICS, volume_statistics, volume_sums
from ccle_torch.pipeline import calibrating, choosing, ellipsoids, intervals, notices, unions
from ccle_torch.pipeline.calibrated import Pipeline
from ccle_torch.pipeline.fixed_map import FixedMap, Mapped
from ccle_torch.sets.ellipsoids import Ellipsoids, parts_of
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.unions import Unions

INTERVAL_KEYS = ("interval_coverage", "interval_width")
KEYS = ("coverage", *VOLUME_STATISTICS, "size_vs_ball", "rmse_raw", "rmse_corrected", *INTERVAL_KEYS)
UNION_KEYS = ("union_coverage", "union_size", "union_size_vs_ellipsoid")
_FALSE_ALARMS = 0.005
_PICTURED_ROWS, _PICTURED_FIELDS, _FIELD_OUTPUTS = 6, 2, 1024
_MEASURED_ELEMENTS = 2**20  # of features and outputs, beyond which cross-fitting takes a sample of the rows
_MEASURED_CELLS = 2**18  # the same where a learned map is applied to each, at about a microsecond
_SIZED_UNIONS = 512  # of each fold: their volumes are sampled, at about a millisecond each
_AMPLE = 10  # times the rows that alpha and the columns need; halving so many changes the sets little
_ENOUGH = 5  # the same for wide rows, which are dear: each half still has over twice what alpha needs


@dataclass(frozen=True)
class Examples:
    """A few rows' results, for pictures. `intervals` is None for a head of format 1, and `union` without components."""

    sets: Ellipsoids
    balls: Ellipsoids
    intervals: Intervals | None
    union: Unions | None
    target: Tensor


@dataclass(frozen=True)
class Evaluation:
    """How sets did on rows that did not calibrate them.

    Args:
        figures: A value for each of `KEYS`, and of `UNION_KEYS` if the head has components. Those of intervals are
            for simultaneous ones, and NaN for a head of format 1.
        rows: How many rows were measured.
        sizes: Each set's volume^(1/l).
        examples: A few of the rows.
    """

    figures: dict[str, float]
    rows: int
    sizes: Tensor
    examples: Examples

    def is_too_low(self, alpha: float, calibration_rows: int) -> bool:
        """Whether so few hits are beyond chance, given that both the calibration and the test rows are samples.

        The coverage of a split conformal set is Beta(r, n + 1 - r), so the number of hits is beta-binomial.
        """
        rank, hits = conformal_rank(calibration_rows, alpha), round(self.figures["coverage"] * self.rows)
        if rank > calibration_rows:
            return False
        return bool(stats.betabinom.cdf(hits, self.rows, rank, calibration_rows + 1 - rank) < _FALSE_ALARMS)


def check_columns(head: PredictionEllipsoid, columns: Mapping[str, Any] | Rows) -> Rows:
    """The arguments of `calibrate` as rows, or the error that `calibrate` would raise for them."""
    return columns if isinstance(columns, Rows) else read_labelled(head, columns)


@torch.no_grad()
def evaluate(head: PredictionEllipsoid, columns: Mapping[str, Any] | Rows) -> Evaluation:
    """Measure a calibrated head on new rows, given as the arguments of `calibrate`."""
    rows = check_columns(head, columns)
    pipeline = pipeline_of(head, rows.prediction.device)
    pipeline.fixed.check(rows, "calibrated")
    notices.few_rows(pipeline, head.alpha, rows)
    chunks = bounded_chunks(len(rows), rows.prediction.shape[1], wanted=2**20)
    return _measure(head, ((pipeline, rows.take(chunk)) for chunk in chunks), weighted=False)


@torch.no_grad()
def cross_evaluate(head: PredictionEllipsoid, columns: Mapping[str, Any] | Rows) -> Evaluation | None:
    """Measure a head on its own calibration rows, each by a calibration on the other folds; None for a single row.

    The fixed map is kept, and the rows that were spent on it are left out. With weights, figures are weighted.
    """
    rows, options, tuned = check_columns(head, columns), options_of(head), tuned_map_of(head)
    spent = choosing.spent_rows(options, tuned, rows)
    fixed = pipeline_of(head).fixed if head.is_calibrated else choosing.calibration_map(options, tuned, rows, spent)
    usable = torch.arange(len(rows), device="cpu") if spent is None else (~spent).nonzero()[:, 0]
    if len(usable) < 2:
        return None
    width, groups = rows.features.shape[1] + rows.prediction.shape[1], len(rows.groups.labels) if rows.groups else 1
    columns_fitted = width if fixed.tuning is None and not fixed.is_wide else 0
    is_costly = fixed.tuning is not None and width >= _FIELD_OUTPUTS
    ample = groups * (_ENOUGH if is_costly else _AMPLE) * (columns_fitted + rows_needed(head.alpha))
    most = max(ample, (_MEASURED_CELLS if is_costly else _MEASURED_ELEMENTS) // width)
    usable = usable[splits.shuffled(len(usable), head.seed + 1)[:most]]
    halves = len(usable) >= max(ample / 2, 4 * groups * (columns_fitted or rows_needed(head.alpha)))
    count = 2 if halves else min(5, len(usable))
    places = torch.arange(len(usable), device="cpu") % count
    folds = [rows.take(usable[places == fold]) for fold in range(count)]
    if is_costly and count == 2 and rows.groups is None:
        fixed = _remembering(fixed.to(rows.prediction.device), folds)

    def pair(fold: int) -> tuple[Pipeline, Rows]:
        others = folds[1 - fold] if count == 2 else rows.take(usable[places != fold])
        pipeline = calibrating.calibrate_behind(options, fixed, others, adjust=spent is None or rows.groups is not None)
        return pipeline, folds[fold]

    return _measure(head, map(pair, range(count)), weighted=rows.weights is not None)


@dataclass(frozen=True)
class _Remembering(FixedMap):
    """A map that is applied once to each fold, which calibrates the other's sets and gets ellipsoids and intervals."""

    # A function, so that copies of the map share it.
    recall: Callable[[Rows], list[tuple[slice, Mapped]] | None] = field(kw_only=True)

    def chunks(self, rows: Rows) -> Iterator[tuple[slice, Mapped]]:
        return iter(self.recall(rows) or super().chunks(rows))


def _remembering(fixed: FixedMap, folds: list[Rows]) -> FixedMap:
    known = {id(fold.prediction): list(fixed.chunks(fold)) for fold in folds}
    return _Remembering(**fixed.members(), recall=lambda rows: known.get(id(rows.prediction)))


def _measure(head: PredictionEllipsoid, pairs: Iterable[tuple[Pipeline, Rows]], weighted: bool) -> Evaluation:
    means, volumes, sizes, examples = defaultdict[str, list[Tensor]](list), [], [], None
    for pipeline, rows in pairs:
        assert rows.target is not None
        if rows.mask is None and pipeline.observed is not None:  # these rows happen to be complete
            rows = replace(rows, mask=torch.ones_like(rows.target, dtype=torch.bool))
        found = _results(head, pipeline, rows)
        weights = rows.weights if weighted and rows.weights is not None else found.target.new_ones(len(rows))
        for key, (values, counts) in _by_row(found, rows).items():
            means[key].append(torch.stack([(weights * values).sum(), (weights * counts).sum()]))
        volumes.append(torch.stack([volume_sums(found.sets), volume_sums(found.balls)]))
        sizes.append(found.sets.size())
        examples = examples or _first_rows(found)
    assert examples is not None
    totals = torch.stack([torch.stack(sums).sum(0) for sums in means.values()])
    mean = dict(zip(means, (totals[:, 0] / totals[:, 1]).tolist(), strict=True))
    own, ball = (volume_statistics(sums) for sums in torch.stack(volumes).sum(0))
    figures = dict.fromkeys(INTERVAL_KEYS, math.nan) | own | mean
    figures |= {key: math.sqrt(mean[key]) for key in ("rmse_raw", "rmse_corrected")}
    figures["size_vs_ball"] = _ratio(own["size"], ball["size"])
    if "union_size" in mean:
        figures["union_size_vs_ellipsoid"] = _ratio(mean["union_size"], mean["union_size_vs_ellipsoid"])
    return Evaluation(figures, sum(map(len, sizes)), torch.cat(sizes), examples)


def _results(head: PredictionEllipsoid, pipeline: Pipeline, rows: Rows) -> Examples:
    assert rows.target is not None
    return Examples(
        ellipsoids.ellipsoids(pipeline, rows, head.alpha, head.min_volume),
        ellipsoids.balls(pipeline, rows, head.alpha),
        None if pipeline.groups[0].each is None else intervals.intervals(pipeline, rows, head.alpha, True),
        unions.unions(pipeline, rows, head.alpha, head.min_volume) if head.components > 1 else None,
        rows.target.double().reshape(len(rows), *rows.shape),
    )


def _by_row(found: Examples, rows: Rows) -> dict[str, tuple[Tensor, Tensor | int]]:
    """For each figure that is a mean, what each row adds to its sum and to its count."""
    target, device = found.target.reshape(rows.prediction.shape), found.target.device
    outputs = target.shape[1] if rows.mask is None else rows.mask.sum(1)

    def total(values: Tensor) -> Tensor:
        return (values if rows.mask is None else values.where(rows.mask, 0.0)).sum(1)

    terms: dict[str, tuple[Tensor, Tensor | int]] = {
        "coverage": (found.sets.contains(found.target).to(device), 1),
        "rmse_raw": (total((target - rows.prediction).square()), outputs),
        "rmse_corrected": (total((target - parts_of(found.sets).center).square()), outputs),
    }
    if found.intervals is not None:
        widths = total(found.intervals.width.reshape(target.shape).to(device).double())
        terms["interval_coverage"] = found.intervals.contains(found.target).to(device), 1
        terms["interval_width"] = widths.nan_to_num(posinf=0.0), outputs * widths.isfinite()
    if found.union is not None:
        terms["union_coverage"] = found.union.contains(found.target).to(device), 1
        sizes = target.new_full((2, len(target)), math.inf)
        sizes[:, :_SIZED_UNIONS] = torch.stack([found.union[:_SIZED_UNIONS].size(), found.sets[:_SIZED_UNIONS].size()])
        both = sizes.isfinite().all(0)
        terms["union_size"], terms["union_size_vs_ellipsoid"] = ((size.where(both, 0.0), both) for size in sizes)
    return terms


def _first_rows(found: Examples) -> Examples:
    count = _PICTURED_ROWS if math.prod(found.target.shape[1:]) < _FIELD_OUTPUTS else _PICTURED_FIELDS
    shown = torch.arange(min(count, len(found.target)), device="cpu")  # copies, where a slice would keep every row
    kept: dict[str, Any] = {name: None if value is None else value[shown] for name, value in vars(found).items()}
    return Examples(**kept)


def _ratio(size: float, other: float) -> float:
    return math.inf if size == math.inf else float(torch.tensor(size, dtype=torch.float64) / other)
