"""Long-run coverage for a calibrated head, on rows that drift."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccle_torch import notices
from ccle_torch.conformal import ellipsoids, intervals
from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.errors import Question
from ccle_torch.head import PredictionEllipsoid, head_from_state, read_queries, state_of
from ccle_torch.rows import hashes, inputs
from ccle_torch.rows.inputs import Array
from ccle_torch.rows.rows import RowOptions, Rows
from ccle_torch.sets.batch import named
from ccle_torch.sets.ellipsoids import Ellipsoids, Geometry, from_parts, parts_of
from ccle_torch.sets.intervals import Intervals
from ccle_torch.storage import packing
from ccle_torch.streams.offsets import Offset
from ccle_torch.streams.tracking import Tracker

_ROW_OPTIONS = ("groups", *RowOptions.__annotations__)


class OnlineEllipsoid(packing.PackedModule):
    """Keeps a head's coverage under drift, by moving its centre after the recent errors and scaling its sets.

    The sets are scaled by a factor that grows after misses and shrinks after hits: each row moves log(factor) by
    step (miss - alpha). With batches and delays of steady size the step is constant, so over T rows the miss rate is
    alpha + (change in log(factor)) / (step T). It tends to alpha on any stream that a bounded factor can cover. Nothing
    is promised for one row, a short stretch or one group, and the shape stays the head's. Simultaneous intervals have a
    factor of their own, and so has each output's own interval. For forecasts of a series, see `ForecastStream`.

    Args:
        head: A calibrated head, which is never modified. Its alpha is the target.
        rate: The step is rate / sqrt(l) for ellipsoids and rate for intervals, reduced in proportion when a batch and
            its delay exceed 50 rows.
        recenter: Whether the centre follows a bias in the recent errors, as far as that has predicted later ones. With
            False it stays the head's, as it does in an `OnlineEllipsoid` that was stored without this option.
    """

    _kind = "OnlineEllipsoid"
    head: PredictionEllipsoid

    def __init__(self, head: PredictionEllipsoid, rate: float = 0.03, *, recenter: bool = True) -> None:
        super().__init__()
        if not isinstance(head, PredictionEllipsoid):
            raise ValueError(
                f"`head` must be a PredictionEllipsoid, like `model.prediction_ellipsoid`, got {type(head).__name__}."
            )
        self.__dict__["head"] = head  # not a child: its state is packed with this module's, and loads with it or not
        self.rate = inputs.check_non_negative("rate", rate)
        self.recenter: bool = inputs.check_choice("recenter", recenter, (True, False))
        self.rows_seen = 0
        self._misses = 0
        self._trackers: dict[str, Tracker] = {}
        self._offset: Offset | None = None

    @property
    def factor(self) -> float:
        """What the radii of ellipsoids are multiplied by now."""
        return math.exp(self._tracker("ellipsoids").log_factor)

    @property
    def coverage(self) -> float:
        """The share of rows given to `update` that were in their ellipsoids; NaN before the first."""
        return 1 - self._misses / self.rows_seen if self.rows_seen else math.nan

    def forward(self, features: Array | None, prediction: Array, **row_options: Any) -> Ellipsoids:
        """The sets for now. `row_options` are those of the head's queries, such as `groups`, `quantiles` and `mask`."""
        pipeline, rows = self._read(features, prediction, None, row_options)
        tracker, keys = self._tracker("ellipsoids"), _keys(rows)
        fixed = parts_of(ellipsoids.ellipsoids(pipeline, rows, self.head.alpha, self.head.min_volume))
        sets = self._ellipsoids(pipeline, rows, fixed, *self._adjustments(tracker, rows))
        notices.of_queries(pipeline, self.head.alpha, rows, sets)
        self._issue(tracker, keys)
        return sets

    def intervals(
        self, features: Array | None, prediction: Array, simultaneous: bool = True, **row_options: Any
    ) -> Intervals:
        """The intervals for now: for all outputs at once, or for each on its own."""
        inputs.check_choice("simultaneous", simultaneous, (True, False))
        pipeline, rows = self._read(features, prediction, None, row_options)
        tracker = self._tracker("band") if simultaneous else self._tracker("each", rows.prediction.shape[1])
        found = self._intervals(pipeline, rows, simultaneous, *self._adjustments(tracker, rows))
        notices.of_queries(pipeline, self.head.alpha, rows, found)
        self._issue(tracker, _keys(rows))
        return found

    @torch.inference_mode(False)
    @torch.no_grad()
    def update(self, features: Array | None, prediction: Array, target: Array, **row_options: Any) -> None:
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
        fixed = parts_of(ellipsoids.ellipsoids(pipeline, rows, alpha, self.head.min_volume))
        sets = self._ellipsoids(pipeline, rows, fixed, *self._adjustments(tracker, rows, keys))
        misses = (~sets.contains(truth)).sum().cpu().double()
        lessons = [(tracker, misses - alpha * m, self.rate / math.sqrt(l))]
        if pipeline.has_intervals:
            tracker = self._tracker("band")
            outside = ~self._intervals(pipeline, rows, True, *self._adjustments(tracker, rows, keys)).contains(truth)
            lessons.append((tracker, outside.sum().cpu().double() - alpha * m, self.rate))
            tracker = self._tracker("each", l)
            each = self._intervals(pipeline, rows, False, *self._adjustments(tracker, rows, keys))
            outside = (~each.contains_each(truth)).reshape(m, l).sum(0).cpu().double()
            counts = m if rows.mask is None else rows.mask.sum(0).cpu().double()
            lessons.append((tracker, outside - alpha * counts, self.rate))
        if self._offset is not None:
            times = np.min([tracker.times(keys, self.rows_seen) for tracker, *_ in lessons], 0)
            self._offset.update(*_residuals(fixed, rows.target), times.tolist())
        for tracker, excess, step in lessons:
            tracker.learn(keys, excess, step, self.rows_seen)
        self.rows_seen += m
        self._misses += int(misses)
        if self._offset is not None:
            self._offset.forget_before(min(tracker.earliest(self.rows_seen) for tracker in self._trackers.values()))

    def extra_repr(self) -> str:
        return f"factor={self.factor:.4g}, rows_seen={self.rows_seen}, recenter={self.recenter}, head={self.head}"

    def _tracker(self, name: str, factors: int = 1) -> Tracker:
        if name not in self._trackers or len(self._trackers[name].log_factor) != factors:
            self._trackers[name] = Tracker(torch.zeros(factors, dtype=torch.float64, device="cpu"))
        return self._trackers[name]

    def _read(self, features: Any, prediction: Any, target: Any, options: dict[str, Any]) -> tuple[Calibration, Rows]:
        if unknown := set(options) - set(_ROW_OPTIONS):
            raise ValueError(
                f"OnlineEllipsoid takes {', '.join(f'`{name}`' for name in _ROW_OPTIONS)}, got {sorted(unknown)}. "
                "It tracks the head's alpha; make another for another level."
            )
        pipeline, rows = read_queries(self.head, features, prediction, target, **options)
        if not self.recenter:
            self._offset = None
        elif self._offset is None or len(self._offset.means.count) != rows.prediction.shape[1]:
            self._offset = Offset(rows.prediction.shape[1])
        return pipeline, rows

    def _issue(self, tracker: Tracker, keys: list[int]) -> None:
        tracker.issue(keys, self.rows_seen)
        if self._offset is not None:
            self._offset.issue(self.rows_seen)

    def _adjustments(self, tracker: Tracker, rows: Rows, keys: list[int] | None = None) -> tuple[Tensor, Tensor]:
        """The factors (m, c) and offsets (m or 1, l or 1) that the rows with these keys were given; or the present."""
        log_factors = tracker.log_factor.expand(len(rows), -1) if keys is None else tracker.log_factors(keys)
        times = [self.rows_seen] if keys is None else tracker.times(keys, self.rows_seen)
        offsets = np.zeros((1, 1)) if self._offset is None else self._offset.at(times)
        return log_factors.exp(), torch.from_numpy(offsets)

    def _ellipsoids(
        self, pipeline: Calibration, rows: Rows, fixed: Geometry, factors: Tensor, offsets: Tensor
    ) -> Ellipsoids:
        center, root, squared_radius, mask = fixed
        growth = factors[:, 0].square().to(center.device)
        squared_radius = growth * squared_radius
        if self.head.score == "joint" and pipeline.steps:  # rho + h is what scales, so that empty sets can fill
            leverage = ellipsoids.leverage(pipeline, rows)
            squared_radius = squared_radius + torch.where(leverage.isfinite(), (growth - 1) * leverage, 0.0)
        center = center + offsets.to(center.device)
        return named(
            from_parts(center, root, squared_radius, rows.as_given(), self.head.min_volume, mask),
            rows.names,
            rows.index,
        )

    def _intervals(
        self, pipeline: Calibration, rows: Rows, simultaneous: bool, factors: Tensor, offsets: Tensor
    ) -> Intervals:
        found = intervals.intervals(
            pipeline, rows, self.head.alpha, Question(simultaneous), factors.to(pipeline.device)
        )
        if not offsets.any():
            return found
        shift = offsets.reshape(-1, *found.center.shape[1:]).to(pipeline.device)
        lower, upper, center = (values.to(pipeline.device) + shift for values in (*found.bounds(), found.center))
        moved = Intervals(lower, upper, center, found.prediction, mask=found.mask, simultaneous=simultaneous)
        return named(moved.to(found.prediction.device), rows.names, rows.index)

    def _state(self) -> dict[str, Any]:
        return {
            "head": state_of(self.head),
            "rate": self.rate,
            "recenter": self.recenter,
            "rows_seen": self.rows_seen,
            "misses": self._misses,
            "trackers": {name: tracker.state() for name, tracker in self._trackers.items()},
            "offset": self._offset and self._offset.state(),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.__dict__["head"] = head_from_state(state["head"])
        self.rate, self.rows_seen, self._misses = state["rate"], state["rows_seen"], state["misses"]
        self._trackers = {name: Tracker.from_state(stored) for name, stored in state["trackers"].items()}
        self.recenter = state.get("recenter", False)  # formats 1 and 2 kept the head's centre
        self._offset = Offset.from_state(state["offset"]) if state.get("offset") else None


def _keys(rows: Rows) -> list[int]:
    return hashes.row_hashes(rows.features, rows.prediction).tolist()


def _residuals(sets: Geometry, target: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The targets less the centres, NaN where masked; and their distances in radii, NaN for sets that have none."""
    target = target.double() if sets.mask is None else target.double().where(sets.mask, sets.center)
    proper = (sets.squared_radius > 0) & sets.squared_radius.isfinite()
    lengths = (sets.squared_distance(target) / sets.squared_radius).sqrt().where(proper, math.nan)
    residuals = target - sets.center if sets.mask is None else (target - sets.center).where(sets.mask, math.nan)
    return residuals.cpu().numpy(), lengths.cpu().numpy()
