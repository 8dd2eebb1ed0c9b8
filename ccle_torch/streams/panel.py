"""All that a stream has learned of its series, and the thresholds that it gives from that.

A series is a row of every array here. Which id has which row is known only at the stream's door.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import torch

from ccle_torch.rows.warn import warn
from ccle_torch.sets.intervals import outputs_held
from ccle_torch.streams import peers
from ccle_torch.streams.bound import Ledger
from ccle_torch.streams.correlations import Correlations
from ccle_torch.streams.learners import SLOW, Learner, RunningMeans, Shape, clipped
from ccle_torch.streams.predictor import CENTER, FORECAST, SCALE, Predictor

# Any other kind of set is a band, named by the share of a forecast's outputs that it holds, as in "0.95" or "1.0".
EACH, ELLIPSOID = "each", "ellipsoid"

_WINDOW = 350  # forecasts; it leaves 17 scores beyond each end of a 90% interval
_REFIT = 16  # the fewest steps between two fits of the correlations


class Window(Learner):
    """The scores of each series' latest settled forecasts, (m, h, d, n), and their lengths, (m, 1, 1, n), in no order.

    One shock spoils every forecast that is under way, and with a long horizon those would decide the window's quantiles
    for as long as it holds them. So only the start of a run of wild forecasts is kept.
    """

    _WILD, _RUN = 3, 10  # times the usual size, and forecasts: under a third of what lies beyond a band

    def __init__(self, shape: Shape, length: int) -> None:
        m = shape[0]
        self.scores = np.full((*shape, length), np.nan, np.float16)
        self.distances = np.full((m, 1, 1, length), np.nan, np.float16)
        self.count = np.zeros(m, np.int64)
        self.run = np.zeros(m)
        self.sizes = RunningMeans((m,))

    def update(self, scores: np.ndarray, distances: np.ndarray) -> None:
        """Add a forecast of each series, unless none of its scores is known or one is infinite."""
        sizes = np.fmax.reduce(np.abs(scores), (1, 2)).astype(float)
        sizes[np.isinf(sizes)] = np.nan
        limit = self._WILD * np.maximum(self.sizes.means[:, SLOW], 1)  # scores are of size 1 or more
        self.sizes.update(np.minimum(sizes, limit))
        self.run = np.where(sizes <= limit, 0, self.run + (sizes > limit))
        kept = ~np.isnan(sizes) & (self.run <= self._RUN)
        places = self.count[kept] % self.scores.shape[-1]
        self.scores[kept, :, :, places] = scores[kept]
        self.distances[kept, 0, 0, places] = np.minimum(distances[kept], 1e4)
        self.count += kept

    def used(self, items: np.ndarray) -> np.ndarray:
        """The scores or distances, without the places that no series has reached yet."""
        return items[..., : max(self.count.max(), 1)].astype(np.float32)


class Panel(Learner):
    """m series of d variables, forecast for h steps of which the first comes after `delay` other values.

    Attributes:
        now: The number of values so far.
        exact: The scores (value - centre) / scale of the last h forecasts as they settle, (m, h, d, h).
        learned: The same as they are learned from: clipped, NaN where idle, and infinite where the scale was a guess.
        ledgers: One for each kind of set that has been asked for.
    """

    def __init__(self, shape: Shape, alpha: float, delay: int, now: int = 0, kinds: Iterable[str] = ()) -> None:
        h = shape[1]
        self.shape, self.alpha, self.delay = shape, alpha, delay
        self.now = now
        self._leads = delay + np.arange(h)
        self.predictor = Predictor(shape, self._leads)
        self.exact = np.full((*shape, h), np.nan, np.float32)
        self.learned = np.full((*shape, h), np.nan, np.float16)
        self.window = Window(shape, max(_WINDOW, math.ceil(8 / alpha)))  # at least four scores beyond each end
        self.correlations = Correlations(shape)
        self.earlier_correlations = Correlations(shape)
        self.ledgers = {kind: self._new_ledger(kind) for kind in kinds}
        self._thresholds: dict[str, np.ndarray] = {}  # of all series, by kind, once asked for at this step

    def record(self, rows: np.ndarray, forecast: np.ndarray) -> None:
        """Take this step's forecast (m, h, d) for these series, without giving sets."""
        self.predictor.keep(rows, self.predictor.predict(rows, forecast, self.now), self.now)

    def ask(self, rows: np.ndarray, forecast: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take this step's forecast, and give its centre, its scale and the thresholds of one kind of set.

        The thresholds are (m, h, d, 2), the upper first, for EACH, and else (m, 1, 1, 1).
        """
        prediction = self.predictor.predict(rows, forecast, self.now)
        asked = ~np.isnan(forecast)
        center = np.where(asked, prediction.given[..., CENTER], np.nan)
        scale = np.where(asked, prediction.given[..., SCALE], np.inf)
        ledger = self.ledgers.get(kind) or self._new_ledger(kind)
        if kind not in self._thresholds:
            self._thresholds[kind] = ledger.thresholds(*self._quantiles(kind))
        thresholds = self._thresholds[kind][rows]
        if (asked & np.isinf(scale + thresholds[..., 0])).any():
            warn(
                f"Some sets are unbounded: a series needs about {math.ceil(2 / self.alpha)} settled forecasts at alpha="
                f"{self.alpha}, its own or those of series like it, or it has missed too often of late. Go on "
                "observing, or start with `calibrate`."
            )
        if kind == EACH:
            # A quantile that falls on a common value, such as a count of 0, would miss it by a hair half the time.
            standing = clipped(1.001 * (self.predictor.standing_values(rows) - center) / scale, 1.5)
            thresholds = np.fmax(thresholds, np.stack([standing, -standing], -1), dtype=np.float32)
        if kind == ELLIPSOID:
            thresholds[np.isinf(scale).any((1, 2))] = np.inf

        # Nothing has changed so far, in case the warning was an error. Sets given for other numbers no longer count.
        revised = rows[(np.abs(forecast - self.predictor.given.get(rows, self.now)[..., FORECAST]) > 0).any((1, 2))]
        self.predictor.keep(rows, prediction, self.now)
        self.ledgers[kind] = ledger
        for other in self.ledgers.values():
            other.given.put(revised, self.now, np.nan)
        if kind != EACH:
            asked = asked.any((1, 2), keepdims=True)
        ledger.give(rows, np.where(asked[..., None], thresholds, np.nan), self.now)
        return center, scale, thresholds.astype(float)

    def observe(self, rows: np.ndarray, values: np.ndarray) -> None:
        """Learn from the next values of these series, (m, ...). Those of the others are missing."""
        m, h, d = self.shape
        value = np.full((m, 1, d), np.nan)
        value[rows] = values.reshape(-1, 1, d)
        scores, learned = self.predictor.update(value, self.now)
        steps = np.arange(h)
        self.exact[:, steps, :, (self.now - steps) % h] = scores.swapaxes(0, 1)
        self.learned[:, steps, :, (self.now - steps) % h] = learned.swapaxes(0, 1)

        # The oldest forecast is now settled in full. It was given one of the last two fits of the correlations.
        oldest, period = (self.now + 1) % h, max(h + self.delay, _REFIT)
        correlations = self.correlations if self.now % period >= self._leads[-1] else self.earlier_correlations
        distances = correlations.distances(self.exact[..., oldest])
        self.window.update(self.learned[..., oldest], distances)
        all_idle = np.isnan(np.fmax.reduce(self.learned[..., oldest], (1, 2), keepdims=True))
        self.learned[..., oldest] = np.nan
        for kind, ledger in self.ledgers.items():
            if kind == EACH:
                ledger.settle(np.stack([scores, -scores], -1), np.isnan(learned), self.alpha, self.now)
            elif kind == ELLIPSOID:
                ledger.settle(distances[:, None, None, None], all_idle, self.alpha, self.now)
            else:
                ledger.settle(_band_scores(self.exact[..., oldest, None], float(kind)), all_idle, self.alpha, self.now)
        self.now += 1
        self._thresholds = {}
        if self.now % period == 0:
            self.earlier_correlations = self.correlations
            self.correlations = self.correlations.refitted(self.window.used(self.window.scores))

    def with_room(self, series: int) -> Panel:
        """This panel, or a larger copy. That has rows to spare, so that series can join one by one at little cost."""
        m = self.shape[0]
        return self if series <= m else self.taken(list(range(m)), max(series, m + m // 32))

    def taken(self, rows: list[int], size: int) -> Panel:
        """A panel of `size` series: these, and then some of which nothing is known."""
        new = Panel((size, *self.shape[1:]), self.alpha, self.delay, self.now, self.ledgers)
        known = self.arrays()
        for path, array in new.arrays().items():
            array[: len(rows)] = known[path][rows]
        new.correlations.start_from_typical(len(rows))
        return new

    def _new_ledger(self, kind: str) -> Ledger:
        if kind == EACH:
            return Ledger((*self.shape, 2), self._leads)
        return Ledger((self.shape[0], 1, 1, 1), self._leads[-1:])

    def _quantiles(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        worth, activity = self.predictor.worth, self.predictor.activity()
        scores = self.window.used(self.window.distances if kind == ELLIPSOID else self.window.scores)
        if kind == EACH:  # a step need not wait for the later ones
            settling = np.where(np.isinf(self.learned), np.nan, self.learned)
            return peers.quantiles(np.concatenate([scores, settling], -1), worth, activity, self.alpha, sides=2)
        if kind != ELLIPSOID:
            scores = _band_scores(scores, float(kind))
        worth, activity = worth.min((1, 2), keepdims=True), activity.min((1, 2), keepdims=True)
        return peers.quantiles(scores, worth, activity, self.alpha, sides=1)


def _band_scores(scores: np.ndarray, share: float) -> np.ndarray:
    """The least multiple of the scales that holds this share of the known scores (m, h, d, n), as (m, 1, 1, n)."""
    if share == 1:
        return np.fmax.reduce(np.abs(scores), (1, 2), keepdims=True)
    sizes = np.sort(np.abs(scores).reshape(len(scores), 1, -1, scores.shape[-1]), 2)
    held = outputs_held(share, torch.from_numpy((~np.isnan(sizes)).sum(2, keepdims=True))).numpy()
    return np.take_along_axis(sizes, held - 1, 2)
