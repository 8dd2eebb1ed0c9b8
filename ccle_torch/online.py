"""Long-run coverage on a stream that drifts."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ccle_torch.data import hashes, inputs
from ccle_torch.data.inputs import Array
from ccle_torch.data.rows import Rows
from ccle_torch.head import PredictionEllipsoid, head_from_state, read_queries, state_of
from ccle_torch.pipeline import ellipsoids, intervals, notices
from ccle_torch.pipeline.calibrated import Pipeline
from ccle_torch.pipeline.tracking import Tracker
from ccle_torch.sets.batch import named
from ccle_torch.sets.ellipsoids import Ellipsoids, from_parts, parts_of
from ccle_torch.sets.intervals import Intervals
from ccle_torch.storage import packing

_ROW_OPTIONS = ("groups", "scale", "covariance", "mask", "weights")


class OnlineEllipsoid(packing.PackedModule):
    """Scales a head's radii by a factor that grows after misses and shrinks after hits.

    Each row moves log(factor) by step (miss - alpha). With batches and delays of steady size the step is constant, so
    over T rows the miss rate is alpha + (change in log(factor)) / (step T): it tends to alpha on any stream that a
    bounded factor can cover. Nothing is promised for one row, a short stretch or one group, and the centre and shape
    stay the head's. Simultaneous intervals have a factor of their own, and so has each output's own interval.

    Args:
        head: A calibrated head, which is never modified. Its alpha is the target.
        rate: The step is rate / sqrt(l) for ellipsoids and rate for intervals, reduced in proportion when a batch and
            its delay exceed 50 rows.
    """

    _kind = "OnlineEllipsoid"
    head: PredictionEllipsoid

    def __init__(self, head: PredictionEllipsoid, rate: float = 0.03) -> None:
        super().__init__()
        if not isinstance(head, PredictionEllipsoid):
            raise ValueError(
                f"`head` must be a PredictionEllipsoid, like `model.prediction_ellipsoid`, got {type(head).__name__}."
            )
        self.__dict__["head"] = head  # not a child: its state is packed with this module's, and loads with it or not
        self.rate = inputs.check_non_negative("rate", rate)
        self.rows_seen = 0
        self._misses = 0
        self._trackers: dict[str, Tracker] = {}

    @property
    def factor(self) -> float:
        """What the radii of ellipsoids are multiplied by now."""
        return math.exp(self._tracker("ellipsoids").log_factor)

    @property
    def coverage(self) -> float:
        """The share of rows given to `update` that were in their ellipsoids; NaN before the first."""
        return 1 - self._misses / self.rows_seen if self.rows_seen else math.nan

    def forward(self, features: Array | None, prediction: Array, **row_options: Array | None) -> Ellipsoids:
        """The sets for now. `row_options` are the head's `groups`, `scale`, `covariance`, `mask` and `weights`."""
        pipeline, rows = self._read(features, prediction, None, row_options)
        tracker = self._tracker("ellipsoids")
        sets = self._ellipsoids(pipeline, rows, tracker.log_factor[None])
        notices.of_queries(pipeline, self.head.alpha, rows, sets)
        tracker.issue(_keys(rows), self.rows_seen)
        return sets

    def intervals(
        self, features: Array | None, prediction: Array, simultaneous: bool = True, **row_options: Array | None
    ) -> Intervals:
        """The intervals for now: for all outputs at once, or for each on its own."""
        inputs.check_choice("simultaneous", simultaneous, (True, False))
        pipeline, rows = self._read(features, prediction, None, row_options)
        tracker = self._tracker("band") if simultaneous else self._tracker("each", rows.prediction.shape[1])
        found = self._intervals(pipeline, rows, simultaneous, tracker.log_factor.expand(len(rows), -1))
        notices.of_queries(pipeline, self.head.alpha, rows, found)
        tracker.issue(_keys(rows), self.rows_seen)
        return found

    @torch.inference_mode(False)
    @torch.no_grad()
    def update(self, features: Array | None, prediction: Array, target: Array, **row_options: Array | None) -> None:
        """Learn from targets, in batches of any size and however late.

        A row is judged by the set it was given, if that was among the last 100,000, and otherwise by the present one.
        """
        pipeline, rows = self._read(features, prediction, inputs.required_target(target), row_options)
        rows = rows if rows.mask is None else rows.take(rows.mask.any(1))
        if not len(rows):
            return
        assert rows.target is not None
        keys, alpha, (m, l) = _keys(rows), self.head.alpha, rows.prediction.shape
        truth, tracker = rows.target.reshape(m, *rows.shape), self._tracker("ellipsoids")
        misses = (~self._ellipsoids(pipeline, rows, tracker.log_factors(keys)).contains(truth)).sum().cpu().double()
        lessons = [(tracker, misses - alpha * m, self.rate / math.sqrt(l))]
        if pipeline.groups[0].each is not None:
            tracker = self._tracker("band")
            outside = ~self._intervals(pipeline, rows, True, tracker.log_factors(keys)).contains(truth)
            lessons.append((tracker, outside.sum().cpu().double() - alpha * m, self.rate))
            tracker = self._tracker("each", l)
            outside = ~self._intervals(pipeline, rows, False, tracker.log_factors(keys)).contains_each(truth)
            counts = m if rows.mask is None else rows.mask.sum(0).cpu().double()
            lessons.append((tracker, outside.reshape(m, l).sum(0).cpu().double() - alpha * counts, self.rate))
        for tracker, excess, step in lessons:
            tracker.learn(keys, excess, step, self.rows_seen)
        self.rows_seen += m
        self._misses += int(misses)

    def extra_repr(self) -> str:
        return f"factor={self.factor:.4g}, rows_seen={self.rows_seen}, head={self.head}"

    def _tracker(self, name: str, factors: int = 1) -> Tracker:
        if name not in self._trackers or len(self._trackers[name].log_factor) != factors:
            self._trackers[name] = Tracker(torch.zeros(factors, dtype=torch.float64, device="cpu"))
        return self._trackers[name]

    def _read(self, features: Any, prediction: Any, target: Any, options: dict[str, Any]) -> tuple[Pipeline, Rows]:
        if unknown := set(options) - set(_ROW_OPTIONS):
            raise ValueError(
                f"OnlineEllipsoid takes `groups`, `scale`, `covariance`, `mask` and `weights`, got {sorted(unknown)}. "
                "It tracks the head's alpha; make another for another level."
            )
        return read_queries(self.head, features, prediction, target, **options)

    def _ellipsoids(self, pipeline: Pipeline, rows: Rows, log_factors: Tensor) -> Ellipsoids:
        sets = ellipsoids.ellipsoids(pipeline, rows, self.head.alpha, self.head.min_volume)
        center, root, squared_radius, mask = parts_of(sets)
        growth = (2 * log_factors[:, 0]).exp().to(center.device)
        squared_radius = growth * squared_radius
        if self.head.score == "joint" and pipeline.calibrations:  # rho + h is what scales, so that empty sets can fill
            leverage = ellipsoids.leverage(pipeline, rows)
            squared_radius = squared_radius + torch.where(leverage.isfinite(), (growth - 1) * leverage, 0.0)
        return named(from_parts(center, root, squared_radius, sets.prediction, self.head.min_volume, mask), rows.names)

    def _intervals(self, pipeline: Pipeline, rows: Rows, simultaneous: bool, log_factors: Tensor) -> Intervals:
        return intervals.intervals(pipeline, rows, self.head.alpha, simultaneous, log_factors.exp().to(pipeline.device))

    def _state(self) -> dict[str, Any]:
        return {
            "head": state_of(self.head),
            "rate": self.rate,
            "rows_seen": self.rows_seen,
            "misses": self._misses,
            "trackers": {name: tracker.state() for name, tracker in self._trackers.items()},
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.__dict__["head"] = head_from_state(state["head"])
        self.rate, self.rows_seen, self._misses = state["rate"], state["rows_seen"], state["misses"]
        self._trackers = {name: Tracker.from_state(stored) for name, stored in state["trackers"].items()}


def _keys(rows: Rows) -> list[int]:
    return hashes.row_hashes(rows.features, rows.prediction).tolist()
