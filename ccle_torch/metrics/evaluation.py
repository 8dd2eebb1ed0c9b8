"""Measuring a head on labelled rows: the logged figures."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch
from scipy import stats
from torch import Tensor

from ccle_torch import notices, ordering
from ccle_torch.conformal import ellipsoids, intervals, unions
from ccle_torch.conformal.calibrate import Calibrated
from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.errors import Question
from ccle_torch.conformal.options import Options
from ccle_torch.conformal.ranks import conformal_rank
from ccle_torch.head import PredictionEllipsoid, calibration_of, options_of, read_labelled
from ccle_torch.metrics import held_out
from ccle_torch.metrics.functional import VOLUME_STATISTICS, interval_score, volume_statistics, volume_sums
from ccle_torch.rows.chunks import bounded_chunks
from ccle_torch.rows.folds import blocks, effective_rows, folds, sample, shuffled
from ccle_torch.rows.rows import Rows
from ccle_torch.sets.ellipsoids import Ellipsoids, parts_of
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.unions import Unions

Transform: TypeAlias = Callable[[Tensor], Tensor]

INTERVAL_KEYS = ("interval_coverage", "interval_width", "interval_score")
KEYS = ("coverage", *VOLUME_STATISTICS, "size_vs_ball", "rmse_raw", "rmse_corrected", *INTERVAL_KEYS)
UNION_KEYS = ("union_coverage", "union_size", "union_size_vs_ellipsoid")
_FALSE_ALARMS = 0.005
_PICTURED_ROWS, _PICTURED_FIELDS, _FIELD_OUTPUTS = 6, 2, 1024
_MEASURED_ELEMENTS = 2**20  # of features and outputs, beyond which cross-fitting takes a sample of the rows
_MEASURED_CELLS = 2**18  # the same for fields, where a learned map takes about a microsecond for each
_SIZED_UNIONS = 512  # their volumes are sampled, at about a millisecond each
_ROWS_TO_REFIT = 10  # times the rows that alpha and the columns need; halving so many changes the sets little
_ROWS_TO_MEASURE = 5  # the same where nothing is fitted again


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
        figures: A value for each of `KEYS`, and of `UNION_KEYS` if the head has components. The intervals' coverage
            and width are those of simultaneous ones, and their score that of each output's own. All three are NaN for
            a head of format 1.
        rows: How many rows were measured.
        sizes: Each set's volume^(1/l).
        examples: A few of the rows.
        effective_rows: How many independent rows would measure coverage as precisely.
    """

    figures: dict[str, float]
    rows: int
    sizes: Tensor
    examples: Examples
    effective_rows: float

    def is_too_low(self, alpha: float, calibration_rows: int) -> bool:
        """Whether so few hits are beyond chance, given that both the calibration and the test rows are samples.

        The coverage of a split conformal set is Beta(r, n + 1 - r), so the number of hits is beta-binomial.
        """
        rank, rows = conformal_rank(calibration_rows, alpha), max(round(self.effective_rows), 1)
        if rank > calibration_rows:
            return False
        hits = round(self.figures["coverage"] * rows)
        return bool(stats.betabinom.cdf(hits, rows, rank, calibration_rows + 1 - rank) < _FALSE_ALARMS)


def check_columns(head: PredictionEllipsoid, columns: Mapping[str, Any] | Rows) -> Rows:
    """The arguments of `calibrate` as rows, or the error that `calibrate` would raise for them."""
    return columns if isinstance(columns, Rows) else read_labelled(head, columns)


@torch.no_grad()
def evaluate(head: PredictionEllipsoid, columns: Mapping[str, Any] | Rows, back: Transform | None = None) -> Evaluation:
    """Measure a calibrated head on new rows. With `clusters`, each has the same weight, as in the guarantee.

    Args:
        head: The head.
        columns: The arguments of `calibrate`.
        back: An increasing elementwise map into the units in which intervals are measured.
    """
    rows = check_columns(head, columns)
    calibration = calibration_of(head, rows.prediction.device)
    calibration.layout.check(rows, "calibrated")
    notices.few_rows(calibration, head.alpha, rows)
    tally = _Tally(head, rows, back, weighted=False)
    for chunk in bounded_chunks(len(rows), rows.prediction.shape[1], wanted=2**20):
        part = rows.take(chunk)
        if part.mask is None and calibration.observed is not None:  # these rows happen to be complete
            part = replace(part, mask=torch.ones_like(part.prediction, dtype=torch.bool))
        tally.add_ellipsoids(calibration, part)
        tally.add_others(calibration, part)
    is_ordered = ordering.order_of(replace(options_of(head), ridge="auto"), rows).is_ordered
    return tally.evaluation(rows.clusters.codes if rows.clusters else blocks(len(rows)) if is_ordered else None)


@torch.no_grad()
def cross_evaluate(
    head: PredictionEllipsoid, rows: Rows, calibrated: Calibrated, back: Transform | None = None
) -> Evaluation | None:
    """Measure a head on its own calibration rows, each by sets that were not fitted on it; None for a single row.

    The paper's step is taken again without each fold. Ordered rows are measured behind the fit that was made without
    their stretch, and few clusters by the thresholds of the others. Any other set is fixed but for one threshold, which
    leaving a row out would move little, so it is measured on the rows that it ranked. Any weights count.

    Args:
        head: The head.
        rows: Those that it was calibrated on.
        calibrated: What `calibrate_on` returned for them.
        back: As in `evaluate`.
    """
    calibration, split, options = calibrated.calibration, calibrated.split, options_of(head)
    parts = held_out.parts(calibrated, rows, options)
    usable = torch.stack([measured for measured, _ in parts]).any(0).nonzero()[:, 0]
    most, enough = _rows_to_measure(calibration, options)
    index = usable[sample(len(usable), most, head.seed + 1, rows.clusters_of(usable))]
    if len(index) < 2:
        return None
    index = index[shuffled(len(index), head.seed + 1)]
    rows = rows.take(index)
    tally = _Tally(head, rows, back, weighted=True)
    if calibration.steps:
        for fold in folds(len(rows), 2 if len(rows) >= enough else 5):
            others = torch.cat([torch.arange(fold.start), torch.arange(fold.stop, len(rows))])
            tally.add_ellipsoids(held_out.with_step_on(rows.take(others), calibration, options), rows.take(fold))
        tally.add_others(calibration, rows, split.ranked[index])
        return tally.evaluation(None)
    for measured, without in parts:
        part = rows.take(measured[index])
        if len(part):
            tally.add_ellipsoids(without, part)
            tally.add_others(without, part)
    return tally.evaluation(None)


def _rows_to_measure(calibration: Calibration, options: Options) -> tuple[int, float]:
    """The most rows that are measured, and how many the paper's step needs to be taken on half of them."""
    groups, width = len(calibration.groups), calibration.layout.width + calibration.layout.outputs
    columns = width if calibration.steps and calibration.model.tuning is None else 0
    enough = groups * (columns + options.rows_needed) * (_ROWS_TO_REFIT if calibration.steps else _ROWS_TO_MEASURE)
    affordable = (_MEASURED_CELLS if width >= _FIELD_OUTPUTS else _MEASURED_ELEMENTS) // width
    return max(enough, affordable), enough / 2


class _Tally:
    """Sums over rows that come a part at a time. The first parts given to both methods start with the same rows.

    Args:
        head: The head.
        rows: All the rows that will come, for the sizes of their clusters.
        back: As in `evaluate`.
        weighted: Whether the rows' own `weights` count.
    """

    def __init__(self, head: PredictionEllipsoid, rows: Rows, back: Transform | None, *, weighted: bool) -> None:
        self.head, self.back, self.weighted = head, back, weighted
        self.cluster_sizes = None if rows.clusters is None else rows.clusters.codes.bincount().double()
        self.means, self.volumes = defaultdict[str, list[Tensor]](list), defaultdict[str, list[Tensor]](list)
        self.sizes: list[Tensor] = []
        self.hits: list[Tensor] = []
        self.first: dict[str, Any] = {}

    def add_ellipsoids(self, calibration: Calibration, rows: Rows) -> None:
        assert rows.target is not None
        sets = ellipsoids.ellipsoids(calibration, rows, self.head.alpha, self.head.min_volume)
        self.hits.append(sets.contains(_target(rows)))
        self._add("coverage", rows, self.hits[-1])
        self._add("rmse_raw", rows, *_over_outputs(rows, rows.residual().square_()))
        self._add("rmse_corrected", rows, *_over_outputs(rows, (rows.target - parts_of(sets).center).square_()))
        self.volumes["sets"].append(volume_sums(sets))
        self.sizes.append(sets.size())
        self._show(sets=sets)

    def add_others(self, calibration: Calibration, rows: Rows, ranked: Tensor | None = None) -> None:
        """The baseline, the intervals and any union. Intervals count only the `ranked` rows."""
        head, target, band, union = self.head, _target(rows), None, None
        balls = ellipsoids.balls(calibration, rows, head.alpha)
        self.volumes["balls"].append(volume_sums(balls))
        if calibration.has_intervals:
            counted = target.new_ones(len(rows)) if ranked is None else ranked.to(target.device)
            band = self._add_intervals(calibration, rows, counted)
        if head.components > 1:
            union, few = unions.unions(calibration, rows, head.alpha, head.min_volume), rows.take(slice(_SIZED_UNIONS))
            self._add("union_coverage", rows, union.contains(target))
            single = ellipsoids.ellipsoids(calibration, few, head.alpha, head.min_volume)
            sizes = torch.stack([union[:_SIZED_UNIONS].size(), single.size()]).to(target)
            both = sizes.isfinite().all(0)
            self._add("union_size", few, sizes[0].where(both, 0.0), both)
            self._add("union_size_vs_ellipsoid", few, sizes[1].where(both, 0.0), both)
        self._show(balls=balls, intervals=band, union=union, target=target)

    def _add_intervals(self, calibration: Calibration, rows: Rows, counted: Tensor) -> Intervals:
        alpha, target = self.head.alpha, _target(rows)
        band, each = (intervals.intervals(calibration, rows, alpha, Question(at_once)) for at_once in (True, False))
        self._add("interval_coverage", rows, band.contains(target).to(target) * counted, counted)
        if self.back is not None:
            band, each, target = _mapped(band, self.back), _mapped(each, self.back), self.back(target).double()
        for key, values in (
            ("interval_width", band.width),
            ("interval_score", interval_score(each, target, alpha)),
        ):
            sums, outputs = _over_outputs(rows, values.reshape(rows.prediction.shape).to(target))
            bounded = counted * sums.isfinite()
            self._add(key, rows, sums.nan_to_num(posinf=0.0) * bounded, outputs * bounded)
        return band

    def evaluation(self, clusters: Tensor | None) -> Evaluation:
        """The figures. `clusters` numbers the rows that depend on each other, in the order in which they came."""
        totals = torch.stack([torch.stack(sums).sum(0) for sums in self.means.values()])
        mean = dict(zip(self.means, (totals[:, 0] / totals[:, 1]).tolist(), strict=True))
        own, ball = (volume_statistics(torch.stack(self.volumes[name]).sum(0)) for name in ("sets", "balls"))
        figures = dict.fromkeys(INTERVAL_KEYS, math.nan) | own | mean
        figures |= {key: math.sqrt(mean[key]) for key in ("rmse_raw", "rmse_corrected")}
        figures["size_vs_ball"] = _ratio(own["size"], ball["size"])
        if "union_size" in mean:
            figures["union_size_vs_ellipsoid"] = _ratio(mean["union_size"], mean["union_size_vs_ellipsoid"])
        hits = torch.cat(self.hits).cpu().double()
        effective = effective_rows(hits[:, None], clusters)
        if self.cluster_sizes is not None:  # each cluster has the same weight, so large ones add little
            sizes = self.cluster_sizes[self.cluster_sizes > 0]
            effective = min(effective, len(sizes) ** 2 / float((1 / sizes).sum()))
        return Evaluation(figures, len(hits), torch.cat(self.sizes), Examples(**self.first), effective)

    def _add(self, key: str, rows: Rows, values: Tensor, counts: Tensor | int = 1) -> None:
        """What each row adds to a mean's sum and to its count."""
        values = values.to(rows.prediction.device).double()
        pair = torch.stack([values, counts + torch.zeros_like(values)])
        if self.cluster_sizes is not None and rows.clusters is not None:
            pair = pair / self.cluster_sizes[rows.clusters.codes].to(pair.device)
        self.means[key].append(pair @ rows.weights if self.weighted and rows.weights is not None else pair.sum(1))

    def _show(self, **results: Any) -> None:
        first = self.first["sets"] if "sets" in self.first else results["sets"]
        count = _PICTURED_ROWS if math.prod(first.prediction.shape[1:]) < _FIELD_OUTPUTS else _PICTURED_FIELDS
        shown = torch.arange(min(count, len(first)), device="cpu")  # copies, where a slice would keep every row
        for name, value in results.items():
            if name not in self.first:
                self.first[name] = None if value is None else value[shown]


def _mapped(found: Intervals, back: Transform) -> Intervals:
    members = map(back, (found.lower, found.upper, found.center, found.prediction))
    return Intervals(*members, mask=found.mask, simultaneous=found.simultaneous)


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
