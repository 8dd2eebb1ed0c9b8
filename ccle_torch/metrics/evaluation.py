"""Measuring a head on labelled rows: the logged figures, and what they say in words."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from ccle_torch.conformal.ranks import conformal_rank, rows_needed
from ccle_torch.data import splits
from ccle_torch.data.rows import Rows
from ccle_torch.head import PredictionEllipsoid
from ccle_torch.metrics.functional import VOLUME_STATISTICS, volume_statistics, volume_sums
from ccle_torch.pipeline import notices
from ccle_torch.pipeline.calibrated import Pipeline
from ccle_torch.sets.ellipsoids import Ellipsoids

KEYS = ("coverage", *VOLUME_STATISTICS, "size_vs_ball", "rmse_raw", "rmse_corrected")
_FALSE_ALARMS = 0.005
_PICTURED_ROWS = 6


@dataclass(frozen=True)
class Evaluation:
    """How sets did on rows that did not calibrate them.

    Args:
        figures: A value for each of `KEYS`.
        rows: How many rows were measured.
        sizes: Each set's volume^(1/l).
        examples: A few sets, with their balls and targets.
    """

    figures: dict[str, float]
    rows: int
    sizes: Tensor
    examples: tuple[Ellipsoids, Ellipsoids, Tensor]

    def summary(self, alpha: float) -> str:
        figures = self.figures
        interval = stats.binomtest(round(figures["coverage"] * self.rows), self.rows).proportion_ci()
        raw, corrected = figures["rmse_raw"], figures["rmse_corrected"]
        change = f" ({abs(1 - corrected / raw):.1%} {'removed' if corrected <= raw else 'added'})" if raw else ""
        return (
            f"coverage  {figures['coverage']:.3f} on {self.rows} rows (95% interval {interval.low:.3f} to "
            f"{interval.high:.3f}; at least {1 - alpha:.3f} is promised on average)\n"
            f"size      {figures['size']:.4g}, which is {figures['size_vs_ball']:.2f} of the ball's "
            f"({figures['empty_rate']:.1%} empty, {figures['unbounded_rate']:.1%} unbounded)\n"
            f"RMSE      {raw:.4g} raw, {corrected:.4g} corrected{change}"
        )

    def is_too_low(self, alpha: float, calibration_rows: int) -> bool:
        """Whether so few hits are beyond chance, given that both the calibration and the test rows are samples.

        The coverage of a split conformal set is Beta(r, n + 1 - r), so the number of hits is beta-binomial.
        """
        rank, hits = conformal_rank(calibration_rows, alpha), round(self.figures["coverage"] * self.rows)
        if rank > calibration_rows:
            return False
        return bool(stats.betabinom.cdf(hits, self.rows, rank, calibration_rows + 1 - rank) < _FALSE_ALARMS)


def check_columns(head: PredictionEllipsoid, columns: Mapping[str, Any]) -> Rows:
    """The arguments of `calibrate` as rows, or the error that `calibrate` would raise for them."""
    names = ("features", "prediction", "target", "groups", "scale", "covariance")
    return head._read_labelled(*(columns.get(name) for name in names))


def evaluate(head: PredictionEllipsoid, columns: Mapping[str, Any]) -> Evaluation:
    """Measure a calibrated head on new rows, given as the arguments of `calibrate`."""
    rows = check_columns(head, columns)
    pipeline = head._pipeline_on(rows.prediction.device)
    pipeline.fixed.check(rows, "calibrated")
    notices.few_rows(pipeline, head.alpha, rows)
    return _measure(head, [(pipeline, rows)])


def cross_evaluate(head: PredictionEllipsoid, columns: Mapping[str, Any]) -> Evaluation | None:
    """Measure each calibration row by a head like this one, calibrated on the other folds; None for a single row."""
    rows = check_columns(head, columns)
    if len(rows) < 2:
        return None
    # Halving the rows only matters when they are few.
    width, groups = rows.features.shape[1] + rows.prediction.shape[1], len(rows.groups.labels) if rows.groups else 1
    count = 2 if len(rows) >= groups * 10 * (width + rows_needed(head.alpha)) else min(5, len(rows))
    folds = splits.shuffled(len(rows), head.seed) % count
    pairs = ((head._fit_pipeline(rows.take(folds != fold)), rows.take(folds == fold)) for fold in range(count))
    return _measure(head, pairs)


def _measure(head: PredictionEllipsoid, pairs: Iterable[tuple[Pipeline, Rows]]) -> Evaluation:
    totals, sizes = [], []
    for pipeline, rows in pairs:
        assert rows.target is not None
        sets, balls = pipeline.sets(rows, head.alpha, head.min_volume), pipeline.ball(rows, head.alpha)
        target = rows.target.double()
        hits = sets.contains(target.reshape(sets.prediction.shape)).sum()
        errors = [(target - center).square().mean(1).sum() for center in (rows.prediction, sets._center)]
        totals.append(torch.cat([torch.stack([hits, *errors]), volume_sums(sets), volume_sums(balls)]))
        sizes.append(sets.size())
    first, own, ball = torch.stack(totals).sum(0).tensor_split([3, 10])
    count, figures = int(own[0]), volume_statistics(own)
    coverage, raw, corrected = (first / count).tolist()
    ratio = float(torch.tensor(figures["size"], dtype=torch.float64) / volume_statistics(ball)["size"])
    figures |= {"coverage": coverage, "size_vs_ball": math.inf if figures["size"] == math.inf else ratio}
    figures |= {"rmse_raw": math.sqrt(raw), "rmse_corrected": math.sqrt(corrected)}
    shown = torch.arange(min(_PICTURED_ROWS, len(sets)))
    examples = (sets[shown], balls[shown], target[shown].reshape(len(shown), *sets.prediction.shape[1:]))
    return Evaluation(figures, count, torch.cat(sizes), examples)
