"""Adding up the logged figures over rows that come a part at a time."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from scipy import stats
from torch import Tensor

from ccle_torch.conformal import ellipsoids, intervals, unions
from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.errors import Question
from ccle_torch.conformal.options import Options
from ccle_torch.conformal.ranks import conformal_rank
from ccle_torch.metrics.functional import VOLUME_STATISTICS, interval_score, volume_statistics, volume_sums
from ccle_torch.rows.folds import effective_rows
from ccle_torch.rows.rows import Rows
from ccle_torch.sets.ellipsoids import Ellipsoids, parts_of
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.unions import Unions

Transform: TypeAlias = Callable[[Tensor], Tensor]

INTERVAL_KEYS = ("interval_coverage", "interval_width", "interval_score")
KEYS = ("coverage", *VOLUME_STATISTICS, "size_vs_ball", "rmse_raw", "rmse_corrected", *INTERVAL_KEYS)
_FALSE_ALARMS = 0.005
FIELD_OUTPUTS = 1024  # a row with so many is taken for an image or a field
_PICTURED_ROWS = 6
_PICTURED_FIELDS = 2
_SIZED_UNIONS = 512  # their volumes are sampled, at about a millisecond each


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
        figures: A value for each of `KEYS`, and three on unions if the head has components. The intervals' coverage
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


class Tally:
    """Sums over rows. The first parts that are given to its two methods must start with the same rows.

    Args:
        options: The head's.
        rows: All the rows that will come, for the sizes of their clusters. Each cluster has the same weight.
        back: An increasing elementwise map into the units in which intervals are measured.
        weighted: Whether the rows' own `weights` count.
    """

    def __init__(self, options: Options, rows: Rows, back: Transform | None, *, weighted: bool) -> None:
        self._options, self._back, self._weighted = options, back, weighted
        self._cluster_sizes = None if rows.clusters is None else rows.clusters.codes.bincount().double()
        self._sums: dict[str, list[Tensor]] = defaultdict(list)  # for each mean, pairs of a sum and a count
        self._volumes: list[Tensor] = []
        self._ball_volumes: list[Tensor] = []
        self._sizes: list[Tensor] = []
        self._hits: list[Tensor] = []
        self._examples: dict[str, Any] = {}

    def add_ellipsoids(self, calibration: Calibration, rows: Rows) -> None:
        """Measure the ellipsoids, and the errors of the prediction and of their centres."""
        assert rows.target is not None
        sets = ellipsoids.ellipsoids(calibration, rows, self._options.alpha, self._options.min_volume)
        hits = sets.contains(_target(rows))
        self._add("coverage", rows, hits)
        self._add("rmse_raw", rows, *_over_outputs(rows, rows.residual().square_()))
        self._add("rmse_corrected", rows, *_over_outputs(rows, (rows.target - parts_of(sets).center).square_()))
        self._hits.append(hits)
        self._volumes.append(volume_sums(sets))
        self._sizes.append(sets.size())
        self._keep_examples(sets=sets)

    def add_others(self, calibration: Calibration, rows: Rows, ranked: Tensor | None = None) -> None:
        """Measure the baseline, the intervals and any union. Intervals count only the rows where `ranked` holds."""
        balls = ellipsoids.balls(calibration, rows, self._options.alpha)
        self._ball_volumes.append(volume_sums(balls))
        band = self._add_intervals(calibration, rows, ranked) if calibration.has_intervals else None
        union = self._add_unions(calibration, rows) if self._options.components > 1 else None
        self._keep_examples(balls=balls, intervals=band, union=union, target=_target(rows))

    def evaluation(self, clusters: Tensor | None = None) -> Evaluation:
        """The figures. `clusters` numbers the rows that depend on each other, in the order in which they came."""
        totals = torch.stack([torch.stack(pairs).sum(0) for pairs in self._sums.values()])
        means = dict(zip(self._sums, (totals[:, 0] / totals[:, 1]).tolist(), strict=True))
        volumes = volume_statistics(torch.stack(self._volumes).sum(0))
        ball_volumes = volume_statistics(torch.stack(self._ball_volumes).sum(0))
        figures = dict.fromkeys(INTERVAL_KEYS, math.nan) | volumes | means
        for key in ("rmse_raw", "rmse_corrected"):
            figures[key] = math.sqrt(means[key])
        figures["size_vs_ball"] = _ratio(volumes["size"], ball_volumes["size"])
        if "union_size" in figures:
            figures["union_size_vs_ellipsoid"] = _ratio(figures["union_size"], figures.pop("single_size"))

        hits = torch.cat(self._hits).cpu().double()
        effective = effective_rows(hits[:, None], clusters)
        if self._cluster_sizes is not None:  # each cluster has the same weight, so large ones add little
            sizes = self._cluster_sizes[self._cluster_sizes > 0]
            effective = min(effective, len(sizes) ** 2 / float((1 / sizes).sum()))
        return Evaluation(figures, len(hits), torch.cat(self._sizes), Examples(**self._examples), effective)

    def _add_intervals(self, calibration: Calibration, rows: Rows, ranked: Tensor | None) -> Intervals:
        alpha, target = self._options.alpha, _target(rows)
        counted = target.new_ones(len(rows)) if ranked is None else ranked.to(target)
        band, each = intervals.several(calibration, rows, alpha, [Question(True), Question(False)])
        self._add("interval_coverage", rows, band.contains(target).to(target) * counted, counted)
        if self._back is not None:
            band, each = _mapped(band, self._back), _mapped(each, self._back)
            target = self._back(target).double()
        by_output = {"interval_width": band.width, "interval_score": interval_score(each, target, alpha)}
        for key, values in by_output.items():
            sums, outputs = _over_outputs(rows, values.reshape(rows.prediction.shape).to(target))
            bounded = torch.where(sums.isfinite(), counted, 0.0)
            self._add(key, rows, sums.nan_to_num(posinf=0.0) * bounded, outputs * bounded)
        return band

    def _add_unions(self, calibration: Calibration, rows: Rows) -> Unions:
        alpha, min_volume, target = self._options.alpha, self._options.min_volume, _target(rows)
        union = unions.unions(calibration, rows, alpha, min_volume)
        self._add("union_coverage", rows, union.contains(target))
        few = rows.take(slice(_SIZED_UNIONS))
        union_sizes = union[:_SIZED_UNIONS].size().to(target)
        single_sizes = ellipsoids.ellipsoids(calibration, few, alpha, min_volume).size().to(target)
        bounded = union_sizes.isfinite() & single_sizes.isfinite()
        self._add("union_size", few, union_sizes.where(bounded, 0.0), bounded)
        self._add("single_size", few, single_sizes.where(bounded, 0.0), bounded)
        return union

    def _add(self, key: str, rows: Rows, values: Tensor, counts: Tensor | int = 1) -> None:
        """Add what each row gives to a mean's sum and to its count."""
        values = values.to(rows.prediction.device).double()
        pair = torch.stack([values, counts + torch.zeros_like(values)])
        if self._cluster_sizes is not None and rows.clusters is not None:
            pair = pair / self._cluster_sizes[rows.clusters.codes].to(pair.device)
        if self._weighted and rows.weights is not None:
            pair = pair * rows.weights
        self._sums[key].append(pair.sum(1))

    def _keep_examples(self, **results: Any) -> None:
        """Keep copies of the first few rows of the first results. A slice would keep every row in memory."""
        sets = self._examples["sets"] if "sets" in self._examples else results["sets"]
        is_field = math.prod(sets.prediction.shape[1:]) >= FIELD_OUTPUTS
        shown = torch.arange(min(_PICTURED_FIELDS if is_field else _PICTURED_ROWS, len(sets)), device="cpu")
        for name, value in results.items():
            if name not in self._examples:
                self._examples[name] = None if value is None else value[shown]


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
    """It is infinite for unbounded sets, whatever they are compared with, and where the other has no size."""
    if size == math.inf:
        return math.inf
    return float(torch.tensor(size, dtype=torch.float64) / other)
