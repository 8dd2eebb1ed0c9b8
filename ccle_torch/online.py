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
from ccle_torch.storage import format_3_streams, packing
from ccle_torch.streams.offsets import Offset
from ccle_torch.streams.tracking import Past, Tracker

_ROW_OPTIONS = ("groups", *RowOptions.__annotations__)
_ELLIPSOIDS, _BAND, _EACH = "ellipsoids", "band", "each"  # the kinds of set, each of which has factors of its own


class OnlineEllipsoid(packing.PackedModule):
    """Keeps a head's coverage under drift, by moving its centre after the recent errors and scaling its sets.

    The sets are scaled by a factor that grows after misses and shrinks after hits: each row moves log(factor) by
    step (miss - alpha). With batches and delays of steady size the step is constant, so over T rows the miss rate is
    alpha + (change in log(factor)) / (step T). With any others, all rows still count alike in the long run, so the rate
    tends to alpha on any stream that a bounded factor can cover. Nothing is promised for one row, a short stretch or
    one group, and the shape stays the head's. Simultaneous intervals have a factor of their own, and so has each
    output's own interval. For forecasts of a series, see `ForecastStream`.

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
        self._start(head, rate, recenter)

    def _start(self, head: PredictionEllipsoid, rate: float, recenter: bool) -> None:
        self.__dict__["head"] = head  # not a child: its state is packed with this module's, and loads with it or not
        self.rate = inputs.check_non_negative("rate", rate)
        self.recenter: bool = inputs.check_choice("recenter", recenter, (True, False))
        self.rows_seen = 0
        self._misses = 0
        self._trackers = {kind: Tracker(1) for kind in (_ELLIPSOIDS, _BAND, _EACH)}
        self._offset = Offset(1)

    @property
    def factor(self) -> float:
        """What the radii of ellipsoids are multiplied by now."""
        return math.exp(self._trackers[_ELLIPSOIDS].log_factor[0])

    @property
    def coverage(self) -> float:
        """The share of rows given to `update` that were in their ellipsoids; NaN before the first."""
        return 1 - self._misses / self.rows_seen if self.rows_seen else math.nan

    def forward(self, features: Array | None, prediction: Array, **row_options: Any) -> Ellipsoids:
        """The sets for now. `row_options` are those of the head's queries, such as `groups`, `quantiles` and `mask`."""
        calibration, rows = self._read(features, prediction, None, row_options)
        sets = self._ellipsoids(calibration, rows, self._fixed(calibration, rows), np.array([self.rows_seen]))
        self._give(_ELLIPSOIDS, calibration, rows, sets)
        return sets

    def intervals(
        self, features: Array | None, prediction: Array, simultaneous: bool = True, **row_options: Any
    ) -> Intervals:
        """The intervals for now: for all outputs at once, or for each on its own."""
        kind = _BAND if inputs.check_choice("simultaneous", simultaneous, (True, False)) else _EACH
        calibration, rows = self._read(features, prediction, None, row_options)
        found = self._intervals(calibration, rows, kind, np.array([self.rows_seen]))
        self._give(kind, calibration, rows, found)
        return found

    @torch.inference_mode(False)
    @torch.no_grad()
    def update(self, features: Array | None, prediction: Array, target: Array, **row_options: Any) -> None:
        """Learn from targets, in batches of any size and however late.

        A row is judged by the set it was given, if that is among the last 100,000 that wait for a target (fewer with
        many outputs), and otherwise by the present one. Rows with equal features and predictions are matched in order,
        so ask once for each target. If such a row's target will never come, pass it with a `mask` that is all False.
        """
        calibration, rows = self._read(features, prediction, inputs.required_target(target), row_options)
        if not len(rows):
            return
        keys = _keys(rows)
        found = {kind: tracker.find(keys, self.rows_seen) for kind, tracker in self._trackers.items()}
        known = torch.ones(len(rows), dtype=torch.bool, device="cpu") if rows.mask is None else rows.mask.any(1).cpu()
        if known.any():
            self._learn(
                calibration, rows.take(known), {kind: times[known.numpy()] for kind, (times, _) in found.items()}
            )
        for kind, (_, places) in found.items():
            self._trackers[kind].drop(places)

    def extra_repr(self) -> str:
        return f"factor={self.factor:.4g}, rows_seen={self.rows_seen}, recenter={self.recenter}, head={self.head}"

    def _read(self, features: Any, prediction: Any, target: Any, options: dict[str, Any]) -> tuple[Calibration, Rows]:
        unknown = set(options) - set(_ROW_OPTIONS)
        if unknown:
            raise ValueError(
                f"OnlineEllipsoid takes {', '.join(f'`{name}`' for name in _ROW_OPTIONS)}, got {sorted(unknown)}. "
                "It tracks the head's alpha; make another for another level."
            )
        calibration, rows = read_queries(self.head, features, prediction, target, **options)
        # The head may have been calibrated only now, or again for other outputs.
        outputs = rows.prediction.shape[1]
        if len(self._trackers[_EACH].log_factor) != outputs:
            self._trackers[_EACH] = Tracker(outputs)
        if len(self._offset.means.count) != outputs:
            self._offset = Offset(outputs)
        return calibration, rows

    def _give(self, kind: str, calibration: Calibration, rows: Rows, sets: Ellipsoids | Intervals) -> None:
        """Warn about the sets, and then note that these rows wait for their targets."""
        notices.of_queries(calibration, self.head.alpha, rows, sets)
        if len(rows):
            self._trackers[kind].give(_keys(rows), self.rows_seen)
            since = min(tracker.times.min(initial=self.rows_seen) for tracker in self._trackers.values())
            self._offset.past.remember(self.rows_seen, self._offset.present(), since)

    def _learn(self, calibration: Calibration, rows: Rows, times: dict[str, np.ndarray]) -> None:
        """Judge the rows by the sets that they were given at these times, and only then change anything."""
        assert rows.target is not None
        m, l = rows.prediction.shape
        truth, fixed = rows.target.reshape(m, *rows.shape), self._fixed(calibration, rows)
        hits = {_ELLIPSOIDS: self._ellipsoids(calibration, rows, fixed, times[_ELLIPSOIDS]).contains(truth)}
        if calibration.has_intervals:
            hits[_BAND] = self._intervals(calibration, rows, _BAND, times[_BAND]).contains(truth)
            hits[_EACH] = self._intervals(calibration, rows, _EACH, times[_EACH]).contains_each(truth)
        if self.recenter:
            self._offset.update(*_residuals(fixed, rows.target), np.min(list(times.values()), 0))
        for kind, inside in hits.items():
            excess = (~inside).reshape(m, -1).cpu().numpy() - self.head.alpha
            if kind == _EACH and rows.mask is not None:
                excess = np.where(rows.mask.cpu(), excess, 0)
            rate = self.rate / math.sqrt(l) if kind == _ELLIPSOIDS else self.rate
            self._trackers[kind].learn(excess.sum(0), self.rows_seen - times[kind], rate)
        self.rows_seen += m
        self._misses += int((~hits[_ELLIPSOIDS]).sum())

    def _fixed(self, calibration: Calibration, rows: Rows) -> Geometry:
        return parts_of(ellipsoids.ellipsoids(calibration, rows, self.head.alpha, self.head.min_volume))

    def _adjustments(self, kind: str, times: np.ndarray, device: torch.device) -> tuple[Tensor, Tensor]:
        """The factors (m, c) and the offsets (m, l) of these times; one time stands for all rows."""
        offsets = self._offset.at(times)
        if not self.recenter:
            offsets = np.zeros_like(offsets)
        return torch.tensor(self._trackers[kind].factors(times), device=device), torch.tensor(offsets, device=device)

    def _ellipsoids(self, calibration: Calibration, rows: Rows, fixed: Geometry, times: np.ndarray) -> Ellipsoids:
        factors, offsets = self._adjustments(_ELLIPSOIDS, times, calibration.device)
        growth = factors[:, 0].square()
        squared_radius = growth * fixed.squared_radius
        if self.head.score == "joint" and calibration.steps:  # rho + h is what scales, so that empty sets can fill
            leverage = ellipsoids.leverage(calibration, rows)
            squared_radius = squared_radius + torch.where(leverage.isfinite(), (growth - 1) * leverage, 0.0)
        center = fixed.center + offsets
        sets = from_parts(center, fixed.root, squared_radius, rows.as_given(), self.head.min_volume, fixed.mask)
        return named(sets, rows.names, rows.index)

    def _intervals(self, calibration: Calibration, rows: Rows, kind: str, times: np.ndarray) -> Intervals:
        factors, offsets = self._adjustments(kind, times, calibration.device)
        question = Question(simultaneous=kind == _BAND)
        found = intervals.intervals(calibration, rows, self.head.alpha, question, factors.expand(len(rows), -1))
        shift = offsets.reshape(-1, *found.center.shape[1:])
        lower, upper, center = (values.to(calibration.device) + shift for values in (*found.bounds(), found.center))
        moved = Intervals(lower, upper, center, found.prediction, mask=found.mask, simultaneous=found.simultaneous)
        return named(moved.to(found.prediction.device), rows.names, rows.index)

    def _state(self) -> dict[str, Any]:
        learners: dict[str, Tracker | Offset] = {**self._trackers, "offset": self._offset}
        return {
            "head": state_of(self.head),
            "rate": self.rate,
            "recenter": self.recenter,
            "rows_seen": self.rows_seen,
            "misses": self._misses,
            "learners": {name: [learner.state(), learner.past.state()] for name, learner in learners.items()},
        }

    def _restore(self, state: dict[str, Any]) -> None:
        if "learners" not in state:
            state = format_3_streams.online(state)
        self._start(head_from_state(state["head"]), state["rate"], state["recenter"])
        self.rows_seen, self._misses = state["rows_seen"], state["misses"]
        for name, (arrays, past) in state["learners"].items():
            learner = self._trackers.get(name, self._offset)
            learner.load(arrays)
            learner.past = Past(**past)


def _keys(rows: Rows) -> np.ndarray:
    return hashes.row_hashes(rows.features, rows.prediction).numpy()


def _residuals(sets: Geometry, target: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The targets less the centres, NaN where masked; and their distances in radii, NaN for sets that have none."""
    target = target.double() if sets.mask is None else target.double().where(sets.mask, sets.center)
    proper = (sets.squared_radius > 0) & sets.squared_radius.isfinite()
    lengths = (sets.squared_distance(target) / sets.squared_radius).sqrt().where(proper, math.nan)
    residuals = target - sets.center if sets.mask is None else (target - sets.center).where(sets.mask, math.nan)
    return residuals.cpu().numpy(), lengths.cpu().numpy()
