"""All that a stream has learned of its series, and the thresholds that it gives from that."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from ccle_torch.sets.intervals import outputs_held
from ccle_torch.streams.correlations import Correlations
from ccle_torch.streams.learners import Shape, Stored, Window, due, worth
from ccle_torch.streams.predictor import Predictor
from ccle_torch.streams.thresholds import Tracker, quantiles

# Any other kind of set is a band, named by the share of a forecast's outputs that it holds, as in "0.95" or "1.0".
EACH, ELLIPSOID = "each", "ellipsoid"

_WINDOW = 500  # scores; it leaves 25 beyond each end of a 90% interval
_STUCK = 50  # a value that has repeated so often teaches nothing more, and would push out what is known of the noise
_REFIT = 16  # the fewest steps between two fits of the correlations


class Panel(Stored):
    """m series of d variables, forecast h steps ahead.

    Attributes:
        now: The number of observations so far.
        scores: Those of the last h forecasts, as they settle, (2, h, m, h, d): as they are, and as they are learned.
        trackers: One for each kind of set that has been asked for.
    """

    def __init__(self, shape: Shape, alpha: float) -> None:
        m, h, d = shape
        self.alpha, self.now, self.predictor = alpha, 0, Predictor(shape)
        self.previous, self.repeats = np.full((m, 1, d), np.nan), np.zeros((m, 1, d), np.int64)
        self.scores = np.full((2, h, *shape), np.nan)
        length = max(_WINDOW, math.ceil(10 / alpha))  # at least five scores beyond each end
        self.each, self.rows, self.distances = Window(shape, length), Window((m,), length, (h, d)), Window((m,), length)
        self.correlations, self.earlier_correlations = Correlations(shape), Correlations(shape)
        self.trackers: dict[str, Tracker] = {}

    @property
    def horizon(self) -> int:
        return self.scores.shape[1]

    def predict(self, forecast: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and scale of this step's forecast. Sets that were given for another one no longer count."""
        slot = self.now % self.horizon
        if forecast.tobytes() != self.predictor.forecasts[slot].tobytes():
            self.predictor.predict(forecast, self.now)
            self._forget_sets(slot)
        return self.predictor.centers[slot], self.predictor.scales[slot]

    def thresholds(self, kind: str) -> np.ndarray:
        """Give out those of this step's forecast: (m, h, d, 2), the upper first, for EACH, and else (m, 1)."""
        if kind == EACH:
            found = quantiles(self.each.used, self.alpha, sides=2, worth=worth(self.horizon))
        else:
            scores = self.distances.used if kind == ELLIPSOID else _band_scores(self.rows.used, float(kind))
            found = quantiles(scores, self.alpha, sides=1, worth=1.0)
        tracker = self._tracker(kind)
        thresholds = tracker.thresholds(*found)
        tracker.pending[self.now % self.horizon] = thresholds
        return thresholds

    def observe(self, value: np.ndarray) -> None:
        """Learn from the next value, (m, 1, d)."""
        h, steps, known = self.horizon, np.arange(self.horizon), ~np.isnan(value)
        self.repeats[known] = np.where(value == self.previous, self.repeats + 1, 0)[known]
        self.previous[known] = value[known]
        usable = self.repeats < _STUCK
        exact, learned = self.predictor.update(value, usable, known & (self.repeats == 0), self.now)
        self.each.update(learned)
        for scores, arrived in zip(self.scores, (exact, learned), strict=True):
            scores[(self.now - steps) % h, :, steps] = arrived.swapaxes(0, 1)

        # The oldest forecast is now settled in full. Fits are h steps apart or more, so it had one of the last two.
        slot, period = (self.now + 1) % h, max(h, _REFIT)
        correlations = self.correlations if self.now % period >= h - 1 else self.earlier_correlations
        exact_row, learned_row = self.scores[:, slot]
        self.rows.update(learned_row)
        self.distances.update(correlations.distances(learned_row))
        for kind, tracker in self.trackers.items():
            if kind == EACH:
                tracker.update(np.stack([exact, -exact], -1), due(tracker.pending, self.now), self.alpha, usable)
            else:
                score = correlations.distances(exact_row) if kind == ELLIPSOID else _band_scores(exact_row, float(kind))
                tracker.update(score[:, None], tracker.pending[slot], self.alpha, usable[:, 0].sum(1) > 0)
        self._forget_sets(slot)
        self.now += 1
        if self.now % period == 0:
            self.earlier_correlations, self.correlations = self.correlations, self.correlations.refitted(self.rows.used)

    def state(self) -> dict[str, Any]:
        return super().state() | {"trackers": {kind: tracker.state() for kind, tracker in self.trackers.items()}}

    def load(self, state: dict[str, Any]) -> None:
        for kind, stored in state.pop("trackers").items():
            self._tracker(kind).load(stored)
        super().load(state)

    def _tracker(self, kind: str) -> Tracker:
        if kind not in self.trackers:
            shape, sides = (self.each.count.shape, 2) if kind == EACH else (self.rows.count.shape, 1)
            self.trackers[kind] = Tracker(shape, self.horizon, sides)
        return self.trackers[kind]

    def _forget_sets(self, slot: int) -> None:
        for tracker in self.trackers.values():
            tracker.pending[slot] = np.nan


def _band_scores(rows: np.ndarray, share: float) -> np.ndarray:
    """The least multiple of the scales that holds this share of the known scores of each of rows (..., h, d)."""
    sizes = np.abs(rows).reshape(*rows.shape[:-2], -1)
    if share == 1:
        return np.fmax.reduce(sizes, -1)
    held = outputs_held(share, torch.from_numpy((~np.isnan(sizes)).sum(-1))).numpy()
    return np.take_along_axis(np.sort(sizes, -1), held[..., None] - 1, -1)[..., 0]
