"""A centre and a scale for each step of a forecast, learned from the errors that have been settled so far.

An entry is one step and variable of one series. Its error is the value less the forecast, its residual is the value
less the centre, and its unit is the usual size of a residual. Each entry has two regressions, in units: one for the
error, and one for the size of the residual.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ccle_torch.streams.learners import (
    FAST,
    MEDIUM,
    SLOW,
    TINY,
    Learner,
    Queue,
    Regression,
    RobustMeans,
    RunningMeans,
    Shape,
    clipped,
    filled,
    known_mean,
)
from ccle_torch.streams.peers import Entries, SizeLines
from ccle_torch.streams.seasons import ERRORS, SIZES, VALUES, Seasons

FORECAST, CENTER, SCALE, UNIT = range(4)
LIVELY, INTERMITTENT, NEARLY_DEAD = range(3)

_STILLNESS = [0.3, 0.7]  # the shares of repeated values from which an entry is intermittent, and nearly dead
_KINDS = 6  # of peers at one step and variable: three activities, each forecast as zero or not
_STUCK = 50  # a value that has repeated so often teaches nothing more, and would push out what is known of the noise
_USUAL = np.array([0, 0.25, 0.75])  # the weights of the running means in a usual size
_LEAST, _MOST = 0.35, 15.0  # scales, in units: a linear fit can go negative, and one residual must not decide it
_CENTRE_FEATURES, _SCALE_FEATURES = 8, 6
_BY_FORECAST, _BY_SEASON = 0, 1  # the places of these among the scale's features
_FIT_EVERY, _SEARCH_EVERY = 4, 32  # steps; solving and searching cost far more than the rest, and change slowly


class Prediction(NamedTuple):
    """What is kept of a forecast until it is settled.

    Args:
        given: The FORECAST, CENTER, SCALE and UNIT, (m, h, d, 4). The first two are NaN where there is no forecast.
            The unit is NaN where the entry has had no error of its own, and the scale infinite if peers cannot help.
        features: Those of the two regressions, and last the shift that the first fitted, in units, (m, h, d, 15).
    """

    given: np.ndarray
    features: np.ndarray


class Predictor(Learner):
    """The learners of the centre and the scale for m series of d variables, and the forecasts that are outstanding.

    Attributes:
        last: The latest value of each series and variable, (m, 1, d), with spikes clipped and gaps filled.
        last_error: The latest error of the first step.
        level: The means of the values.
        spread: The means of their distances from the slowest of those.
        previous: The value that last settled each entry, (m, h, d).
        repeats: How often since then the value has told nothing new, by repeating or by being forecast exactly.
        stillness: The share of such repeats.
        worth: What one error counts as. Forecasts that overlap share most of their shocks, and tell little apart.
        magnitudes: The means of the absolute forecasts.
        errors: The means of the errors.
        sizes: The means of the absolute residuals.
    """

    def __init__(self, shape: Shape, leads: np.ndarray) -> None:
        m, _, d = shape
        self._leads = leads
        self._lines: SizeLines | None = None  # fitted when first needed after a value
        self.last = np.full((m, 1, d), np.nan)
        self.last_error = np.zeros((m, 1, d))
        self.level = RunningMeans((m, 1, d))
        self.spread = RobustMeans((m, 1, d))
        self.seasons = Seasons(shape)
        self.previous = np.zeros(shape)
        self.repeats = np.zeros(shape)
        self.stillness = RunningMeans(shape)
        self.worth = np.ones(shape)
        self.magnitudes = RunningMeans(shape)
        self.errors = RobustMeans(shape)
        self.sizes = RobustMeans(shape)
        self.centre = Regression(shape, _CENTRE_FEATURES)
        self.scale = Regression(shape, _SCALE_FEATURES)
        self.given = Queue((*shape, 4), leads)
        self.features = Queue((*shape, _CENTRE_FEATURES + _SCALE_FEATURES + 1), leads, np.float16)

    def activity(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Whether each entry is LIVELY, INTERMITTENT or NEARLY_DEAD. Only entries that are alike in this are peers."""
        return np.digitize(self.stillness.means[rows, ..., SLOW], _STILLNESS)

    def standing_values(self, rows: np.ndarray) -> np.ndarray:
        """The value at which each entry that is often still now stands; NaN for the others."""
        return np.where((self.activity(rows) != LIVELY) & (self.repeats[rows] > 0), self.previous[rows], np.nan)

    def predict(self, rows: np.ndarray, forecast: np.ndarray, now: int) -> Prediction:
        """This step's prediction for these series, with the forecast (m, h, d) added to any earlier one."""
        earlier = self.given.get(rows, now)
        is_new = ~np.isnan(forecast) & (forecast != earlier[..., FORECAST])
        if not is_new.any():
            return Prediction(earlier, self.features.get(rows, now))
        forecast = np.where(is_new, forecast, earlier[..., FORECAST])
        if self._lines is None:
            self._lines = SizeLines(self._entries(slice(None), 0.0), _KINDS * forecast[0].size)
        entries = self._entries(rows, filled(forecast))
        unit = self._lines.sizes(entries)
        season, before = self.seasons.look_back(rows, self._leads, now)
        errors, last = self.errors.means[rows], self.last[rows]
        level, spread = self.level.means[rows, ..., SLOW], self.spread.means[rows, ..., SLOW]

        # What the errors' slow mean has beyond one unit is plain bias. It is taken out first, so that the coefficients
        # still serve after a level shift. The features are other guesses at the error, and the change over a period.
        bias = errors[..., SLOW] - clipped(errors[..., SLOW], filled(unit))
        guesses = [
            self.last_error[rows],
            *np.moveaxis(errors, -1, 0),
            spread * season[..., ERRORS],
            last - forecast,
            filled(level + spread * season[..., VALUES], self.level.means[rows, ..., MEDIUM]) - forecast,
        ]
        change = last - level - spread * before[..., VALUES]
        limit = np.fmin(3 * self.errors.clipper.record[rows] / unit, 30)[..., None]
        for_centre = _features([(guess - bias) / unit for guess in guesses] + [change / unit], limit)
        fitted = self.centre(rows, for_centre)
        center = forecast + bias + filled(fitted * unit)

        # These hint at the residual's size: the forecast's size, the season, the latest residuals, and how far the
        # centre is from the series' level and from the forecast.
        lately = self.sizes.means[rows] / np.where(entries.size > 0, entries.size, np.nan)[..., None] - 1
        signs = [
            (np.abs(forecast) - entries.magnitude) / (entries.magnitude + TINY) * 2,
            season[..., SIZES],
            lately[..., FAST],
            2 * lately[..., MEDIUM],
            (center - level) / np.where(spread > 0, 2 * spread, np.nan),
            np.abs(center - forecast) / (2 * unit),
        ]
        for_scale = _features(signs, 6)  # a line is not followed far beyond the usual
        scale = unit * np.maximum(1 + self.scale(rows, for_scale), _LEAST)
        scale = filled(np.maximum(scale, 1e-14 * np.abs(center)), np.inf)  # below this, rounding decides what is inside

        given = np.stack([forecast, center, scale, np.where(entries.seen > 0, unit, np.nan)], -1)
        features = np.concatenate([for_centre, for_scale, fitted[..., None]], -1)
        return Prediction(np.where(is_new[..., None], given, earlier), features)

    def keep(self, rows: np.ndarray, prediction: Prediction, now: int) -> None:
        self.given.put(rows, now, prediction.given)
        self.features.put(rows, now, prediction.features)

    def update(self, value: np.ndarray, now: int) -> tuple[np.ndarray, np.ndarray]:
        """Learn from the value (m, 1, d) at time `now`.

        Returns:
            The scores (value - centre) / scale of the entries that it settles, (m, h, d), as they are and as they are
            to be learned from. The second are clipped; NaN where the entry is idle, as a stuck sensor is, or a solar
            plant by night; and infinite where its scale was a mere guess.
        """
        overlap = self.given.waiting()[..., FORECAST]
        forecast, center, scale, unit = np.moveaxis(self.given.pop(now), -1, 0)
        for_centre, for_scale, fitted = np.split(self.features.pop(now), [_CENTRE_FEATURES, -1], -1)

        settled = ~np.isnan(value - forecast)
        moved = settled & (value != self.previous) & (value != forecast)
        self.previous = np.where(settled, value, self.previous)
        self.repeats = np.where(moved, 0, self.repeats + settled)
        self.worth[settled] = np.minimum(1, 3 / overlap[settled])
        stuck = self.repeats >= _STUCK
        # An entry rests when it stands still as was foreseen, by the season or by a forecast of next to nothing.
        still = ~moved | (value == 0)
        out_of_season = still & (for_scale[..., _BY_SEASON] < -0.8)
        resting = out_of_season | (still & (for_scale[..., _BY_FORECAST] < -1.6) & (self.activity() != NEARLY_DEAD))
        self.stillness.update(np.where(settled & ~out_of_season, ~moved, np.nan))
        self.magnitudes.update(np.where(settled & ~stuck, np.abs(forecast), np.nan), self.worth)
        usable = np.where(stuck, np.nan, value)

        surprises = np.minimum(self.sizes.learn(np.abs(usable - center), self.worth, moved) / unit, _MOST) - 1
        # Far-out rows have noisy targets, and those of one upheaval would otherwise decide the coefficients.
        self.scale.update(for_scale, surprises, np.sqrt(1 + (for_scale**2).sum(-1) / 3), self.worth)
        errors = self.errors.learn(usable - forecast, self.worth, moved)
        residuals = (errors - (center - forecast)) / unit
        # Rows are shrunk so that none is more than three units off, as in robust regression.
        self.centre.update(for_centre, residuals + fitted[..., 0], np.maximum(np.abs(residuals) / 3, 1), self.worth)
        self.last_error = filled(errors, self.errors.means[..., FAST])[:, :1]
        self._hasten_slow_means(moved)

        deviation = self._follow_level(value, center[:, :1], moved.any(1, keepdims=True))
        spread = self.spread.means[..., SLOW] + TINY
        self.seasons.update([deviation / spread, known_mean(errors, 1) / spread, known_mean(surprises, 1)], now)
        if now % _FIT_EVERY == 0:
            for regression in (self.centre, self.scale):
                regression.fit(3 * self._leads[:, None] + self.activity())
                regression.coefficients[self.activity() == NEARLY_DEAD] = 0  # rare events would only make them noise
        if (now + 1) % _SEARCH_EVERY == 0:
            self.seasons.fit(now)
        self._lines = None
        scores = clipped((value - center) / scale, 1e30)  # a scale that was still zero gives some that would overflow
        return scores, np.select([settled & np.isnan(unit), stuck | resting], [np.inf, np.nan], clipped(scores, 100))

    def _hasten_slow_means(self, moved: np.ndarray) -> None:
        """After a change they would be out of date for hundreds of steps, so they are tied to the faster ones."""
        slow = self.sizes.means[..., SLOW]
        np.minimum(slow, 2 * self.sizes.means[..., MEDIUM], out=slow, where=moved)
        fast = self.errors.means[..., FAST, None]
        by_noise = 1.5 * self.sizes.means @ _USUAL  # noise alone seldom puts the errors' means further apart
        self.errors.means = fast + clipped(self.errors.means - fast, by_noise[..., None])

    def _follow_level(self, value: np.ndarray, expected: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """Learn from the value itself, and return its clipped deviation from the level."""
        level = np.where(self.level.count > 0, self.level.means[..., SLOW], value)
        deviation = np.sign(value - level) * self.spread.learn(np.abs(value - level), 1, moved)
        self.level.update(level + deviation)
        self.last = filled(level + deviation, filled(expected, self.last))
        return deviation

    def _entries(self, rows: np.ndarray | slice, forecast: np.ndarray | float) -> Entries:
        """Peers in size are as active, at the same step and variable, and alike in whether they are forecast as 0."""
        # In a series that mostly stands still, a mean is far below the size of the next event.
        floor = 0.35 * self.sizes.clipper.record[rows] * self.stillness.means[rows, ..., SLOW]
        size = np.maximum(self.sizes.means[rows] @ _USUAL, floor)
        magnitude = np.where(self.magnitudes.count[rows] > 0, self.magnitudes.means[rows] @ _USUAL, np.abs(forecast))
        places = np.arange(size[0].size).reshape(size.shape[1:])
        kinds = 2 * self.activity(rows) + np.where(magnitude > 0, 1, 0)
        return Entries(size, self.sizes.count[rows], magnitude, _KINDS * places + kinds)


def _features(columns: list[np.ndarray], limit: np.ndarray | float) -> np.ndarray:
    """The columns as (m, h, d, len(columns)), clipped to each entry's limit, with zero for the unknown."""
    return clipped(filled(np.stack(np.broadcast_arrays(*columns), -1)), limit)
