"""Measuring a head on labelled rows: the logged figures."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from ccle_torch.conformal.ranks import conformal_rank, rows_needed
from ccle_torch.data import roles
from ccle_torch.data.chunks import bounded_chunks
from ccle_torch.data.rows import Rows
from ccle_torch.head import PredictionEllipsoid, options_of, pipeline_of, read_labelled, tuned_map_of
from ccle_torch.metrics.functional import VOLUME_STATISTICS, volume_statistics, volume_sums
from ccle_torch.pipeline import calibrating, choosing, ellipsoids, intervals, notices, unions
from ccle_torch.pipeline.calibrated import Pipeline
from ccle_torch.sets.ellipsoids import Ellipsoids, parts_of
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.unions import Unions

INTERVAL_KEYS = ("interval_coverage", "interval_width")
KEYS = ("coverage", *VOLUME_STATISTICS, "size_vs_ball", "rmse_raw", "rmse_corrected", *INTERVAL_KEYS)
UNION_KEYS = ("union_coverage", "union_size", "union_size_vs_ellipsoid")
_FALSE_ALARMS = 0.005
_PICTURED_ROWS, _PICTURED_FIELDS, _FIELD_OUTPUTS = 6, 2, 1024
_MEASURED_ELEMENTS = 2**20  # of features and outputs, beyond which cross-fitting takes a sample of the rows
_MEASURED_CELLS = 2**18  # the same for fields, where a learned map takes about a microsecond for each
_SIZED_UNIONS = 512  # their volumes are sampled, at about a millisecond each
_AMPLE = 10  # times the rows that alpha and the columns need; halving so many changes the sets little
_ENOUGH = 5  # the same where nothing is fitted again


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
    tally = _Tally(head, weighted=False)
    for chunk in bounded_chunks(len(rows), rows.prediction.shape[1], wanted=2**20):
        part = rows.take(chunk)
        if part.mask is None and pipeline.observed is not None:  # these rows happen to be complete
            part = replace(part, mask=torch.ones_like(part.prediction, dtype=torch.bool))
        tally.add_ellipsoids(pipeline, part)
        tally.add_others(pipeline, part)
    return tally.evaluation()


@torch.no_grad()
def cross_evaluate(head: PredictionEllipsoid, columns: Mapping[str, Any] | Rows) -> Evaluation | None:
    """Measure a head on its own calibration rows, each by sets that were not fitted on it; None for a single row.

    The paper's step is taken again without each fold. Any other set is fixed but for one threshold, which leaving a
    row out would move by one rank at most, so it is measured as it is on the rows that it ranked. With weights,
    figures are weighted.
    """
    rows, options = check_columns(head, columns), options_of(head)
    pipeline, spent = pipeline_of(head, rows.prediction.device), choosing.spent_rows(options, tuned_map_of(head), rows)
    unranked, stepped = calibrating.unranked_rows(options, pipeline.fixed, rows, spent), bool(pipeline.calibrations)
    left_out = spent if stepped else unranked
    usable = torch.arange(len(rows), device="cpu") if left_out is None else (~left_out).nonzero()[:, 0]
    if len(usable) < 2:
        return None
    width, groups = rows.features.shape[1] + rows.prediction.shape[1], len(pipeline.groups)
    fitted = width if stepped and pipeline.fixed.tuning is None else 0
    ample = groups * (_AMPLE if stepped else _ENOUGH) * (fitted + rows_needed(head.alpha))
    most = max(ample, (_MEASURED_CELLS if width >= _FIELD_OUTPUTS else _MEASURED_ELEMENTS) // width)
    usable = usable[roles.shuffled(len(usable), head.seed + 1)[:most]]
    rows, tally = rows.take(usable), _Tally(head, weighted=rows.weights is not None)
    if stepped:
        halves = len(rows) >= max(ample / 2, 4 * groups * (fitted or rows_needed(head.alpha)))
        places = torch.arange(len(rows), device="cpu")
        for fold in places.tensor_split(2 if halves else min(5, len(rows))):
            others = rows.take(torch.cat([places[: fold[0]], places[fold[-1] + 1 :]]))
            tally.add_ellipsoids(calibrating.stepped_on(options, pipeline, others), rows.take(fold))
    else:
        tally.add_ellipsoids(pipeline, rows)
    tally.add_others(pipeline, rows, ~unranked[usable])
    return tally.evaluation()


class _Tally:
    """Sums over rows that come a part at a time. The first parts given to both methods start with the same rows."""

    def __init__(self, head: PredictionEllipsoid, weighted: bool) -> None:
        self.head, self.weighted = head, weighted
        self.means, self.volumes = defaultdict[str, list[Tensor]](list), defaultdict[str, list[Tensor]](list)
        self.sizes: list[Tensor] = []
        self.first: dict[str, Any] = {}

    def add_ellipsoids(self, pipeline: Pipeline, rows: Rows) -> None:
        assert rows.target is not None
        sets = ellipsoids.ellipsoids(pipeline, rows, self.head.alpha, self.head.min_volume)
        self._add("coverage", rows, sets.contains(_target(rows)))
        self._add("rmse_raw", rows, *_over_outputs(rows, rows.residual().square_()))
        self._add("rmse_corrected", rows, *_over_outputs(rows, (rows.target - parts_of(sets).center).square_()))
        self.volumes["sets"].append(volume_sums(sets))
        self.sizes.append(sets.size())
        self._show(sets=sets)

    def add_others(self, pipeline: Pipeline, rows: Rows, ranked: Tensor | None = None) -> None:
        """The baseline, the intervals and any union. Intervals count only the `ranked` rows."""
        head, target, band, union = self.head, _target(rows), None, None
        balls = ellipsoids.balls(pipeline, rows, head.alpha)
        self.volumes["balls"].append(volume_sums(balls))
        if pipeline.groups[0].each is not None:
            band = intervals.intervals(pipeline, rows, head.alpha, True)
            counted = target.new_ones(len(rows)) if ranked is None else ranked.to(target.device)
            widths, outputs = _over_outputs(rows, band.width.reshape(rows.prediction.shape).to(target))
            self._add("interval_coverage", rows, band.contains(target).to(target) * counted, counted)
            counted = counted * widths.isfinite()
            self._add("interval_width", rows, widths.nan_to_num(posinf=0.0) * counted, outputs * counted)
        if head.components > 1:
            union, few = unions.unions(pipeline, rows, head.alpha, head.min_volume), rows.take(slice(_SIZED_UNIONS))
            self._add("union_coverage", rows, union.contains(target))
            single = ellipsoids.ellipsoids(pipeline, few, head.alpha, head.min_volume)
            sizes = torch.stack([union[:_SIZED_UNIONS].size(), single.size()]).to(target)
            both = sizes.isfinite().all(0)
            self._add("union_size", few, sizes[0].where(both, 0.0), both)
            self._add("union_size_vs_ellipsoid", few, sizes[1].where(both, 0.0), both)
        self._show(balls=balls, intervals=band, union=union, target=target)

    def evaluation(self) -> Evaluation:
        totals = torch.stack([torch.stack(sums).sum(0) for sums in self.means.values()])
        mean = dict(zip(self.means, (totals[:, 0] / totals[:, 1]).tolist(), strict=True))
        own, ball = (volume_statistics(torch.stack(self.volumes[name]).sum(0)) for name in ("sets", "balls"))
        figures = dict.fromkeys(INTERVAL_KEYS, math.nan) | own | mean
        figures |= {key: math.sqrt(mean[key]) for key in ("rmse_raw", "rmse_corrected")}
        figures["size_vs_ball"] = _ratio(own["size"], ball["size"])
        if "union_size" in mean:
            figures["union_size_vs_ellipsoid"] = _ratio(mean["union_size"], mean["union_size_vs_ellipsoid"])
        return Evaluation(figures, sum(map(len, self.sizes)), torch.cat(self.sizes), Examples(**self.first))

    def _add(self, key: str, rows: Rows, values: Tensor, counts: Tensor | int = 1) -> None:
        """What each row adds to a mean's sum and to its count."""
        values = values.to(rows.prediction.device).double()
        pair = torch.stack([values, counts + torch.zeros_like(values)])
        self.means[key].append(pair @ rows.weights if self.weighted and rows.weights is not None else pair.sum(1))

    def _show(self, **results: Any) -> None:
        first = self.first["sets"] if "sets" in self.first else results["sets"]
        count = _PICTURED_ROWS if math.prod(first.prediction.shape[1:]) < _FIELD_OUTPUTS else _PICTURED_FIELDS
        shown = torch.arange(min(count, len(first)), device="cpu")  # copies, where a slice would keep every row
        for name, value in results.items():
            if name not in self.first:
                self.first[name] = None if value is None else value[shown]


def _target(rows: Rows) -> Tensor:
    assert rows.target is not None
    return rows.target.double().reshape(len(rows), *rows.shape)


def _over_outputs(rows: Rows, values: Tensor) -> tuple[Tensor, Tensor | int]:
    """Each row's sum over the observed outputs, and their count."""
    if rows.mask is None:
        return values.sum(1), values.shape[1]
    return values.where(rows.mask, 0.0).sum(1), rows.mask.sum(1)


def _ratio(size: float, other: float) -> float:
    return math.inf if size == math.inf else float(torch.tensor(size, dtype=torch.float64) / other)
