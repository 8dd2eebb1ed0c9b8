"""A centre and a scale for each step of a forecast, learned from the errors that have been settled so far."""

from __future__ import annotations

import numpy as np

from ccle_torch.streams.learners import (
    TINY,
    Clipper,
    Regression,
    RunningMeans,
    Shape,
    Stored,
    clipped,
    due,
    filled,
    worth,
)
from ccle_torch.streams.seasons import LONGEST, History, Seasons

_FIT_EVERY, _SEARCH_EVERY = 4, 32  # steps; solving and searching cost far more than the rest, and change slowly


class Values(Stored):
    """What is remembered of the series themselves, with spikes clipped. Arrays are (m, 1, d)."""

    def __init__(self, m: int, d: int) -> None:
        self.last = np.full((m, 1, d), np.nan)
        self.level, self.spread = RunningMeans((m, 1, d)), RunningMeans((m, 1, d))
        self.clipper, self.seasons = Clipper((m, 1, d)), Seasons(m, d)

    def update(self, value: np.ndarray, expected: np.ndarray, now: int) -> None:
        level = np.where(self.level.count > 0, self.level.means[..., -1], value)
        deviation = self.clipper.update(value - level)
        self.level.update(level + deviation)
        self.spread.update(np.abs(deviation))
        self.last[...] = filled(level + deviation, filled(expected, self.last))
        self.seasons.history.update(level + deviation, now)


class Centre(Stored):
    """Predicts each error by regression on recent errors and on where the forecast stands against past values.

    What the errors' slow mean has beyond the usual size of a residual is plain bias, and is taken out first, so that
    the coefficients still serve after a level shift. Throughout, `unit` is that size.
    """

    _FEATURES = 9
    _FARTHEST = 30.0  # units: a feature beyond this is left over from a wild stretch
    _APART = 1.5  # units: noise seldom puts the running means further from each other, so the slower are out of date

    def __init__(self, shape: Shape) -> None:
        m, h, d = shape
        self.clipper, self.means, self.errors = Clipper(shape), RunningMeans(shape), History(shape, LONGEST + h)
        self.latest = np.zeros((m, 1, d))
        self.regression = Regression(shape, self._FEATURES)
        self.pending = np.zeros((h, *shape, self._FEATURES + 2))  # the features, the bias and the fitted rest

    def predict(self, forecast: np.ndarray, unit: np.ndarray, values: Values, seasons: Seasons, now: int) -> np.ndarray:
        """The correction to a forecast, (m, h, d)."""
        h, past = forecast.shape[1], values.seasons
        times, lags = now + np.arange(h)[:, None], past.lags(h)
        bias = self.means.means[..., -1] - clipped(self.means.means[..., -1], unit)
        guesses = (
            self.latest,
            *np.moveaxis(self.means.means, -1, 0),
            self.errors.mean(times - seasons.lags(h), seasons.weights),
            values.last - forecast,
            values.level.means[..., 1] - forecast,
            past.history.mean(times - lags, past.weights) - forecast,
        )
        change = values.last - past.history.mean(now - 1 - lags, past.weights)
        features = _stacked((*(guess - bias for guess in guesses), change), forecast.shape)
        features = clipped(features, (self.clipper.limit * (self.clipper.record > 0))[..., None])
        fitted = self.regression(features)
        self.pending[now % h] = np.concatenate([features, bias[..., None], fitted[..., None]], -1)
        return bias + fitted

    def update(self, errors: np.ndarray, unit: np.ndarray, moved: np.ndarray, now: int) -> np.ndarray:
        """Learn from the forecasts' errors, and return them clipped."""
        errors, pending, count = self.clipper.update(errors), due(self.pending, now), worth(len(self.pending))
        self.means.update(errors, count)
        self.means.restart(self.clipper.calmed(np.where(moved, errors, np.nan)), self.clipper.record)
        fast = self.means.means[..., :1]
        self.means.means[...] = fast + clipped(self.means.means - fast, self._APART * unit[..., None])
        self.errors.update(errors, now)
        self.latest[...] = filled(errors, fast[..., 0])[:, :1]

        # Rows are weighted so that none is more than three units off, as in robust regression. The floor keeps a
        # stretch that was predicted almost exactly from outweighing all that follow it.
        targets, fitted = errors - pending[..., -2], pending[..., -1]
        size = np.fmax(np.maximum(unit, 0.01 * self.clipper.record), np.abs(targets - fitted) / 3)
        self.regression.update(clipped(pending[..., :-2] / size[..., None], self._FARTHEST), targets / size, count)
        return errors


class Spread(Stored):
    """Predicts each absolute residual, as a multiple of their running mean, by regression."""

    _FEATURES, _FARTHEST = 7, 4.5  # features are scaled to about 1, and a line is not followed far beyond them
    _LEAST, _MOST = 0.4, 15.0  # multiples: a linear fit can go negative, and one residual must not decide it

    def __init__(self, shape: Shape) -> None:
        h = shape[1]
        self.clipper, self.sizes, self.surprises = Clipper(shape), RunningMeans(shape), History(shape, LONGEST + h)
        self.stillness, self.regression = RunningMeans((shape[0], 1, shape[2])), Regression(shape, self._FEATURES)
        self.pending = np.full((h, *shape, self._FEATURES + 1), np.nan)  # the features, and the unit

    @property
    def unit(self) -> np.ndarray:
        """The usual size of a residual, lately."""
        return (self.sizes.means[..., 1] + 3 * self.sizes.means[..., 2]) / 4 + TINY

    def predict(self, center: np.ndarray, shift: np.ndarray, values: Values, seasons: Seasons, now: int) -> np.ndarray:
        """The scale of the residuals about `center`, which is `shift` from the forecast; NaN before any is known."""
        # In a series that mostly stands still, a mean falls far below the size of the next event while it waits.
        floor = 0.15 * self.clipper.record * self.stillness.means[..., -1]
        h, unit = center.shape[1], np.where(self.sizes.count > 0, np.maximum(self.unit, floor), np.nan)
        fast, medium = self.sizes.means[..., 0] / unit - 1, self.sizes.means[..., 1] / unit - 1
        columns = (
            np.ones(1),
            fast,
            2 * medium,
            clipped(filled(fast[:, :1]), 1.0).mean((0, 2), keepdims=True),
            self.surprises.mean(now + np.arange(h)[:, None] - seasons.lags(h), seasons.weights),
            (center - values.level.means[..., -1]) / (2 * values.spread.means[..., -1] + TINY),
            np.abs(shift) / (2 * unit),
        )
        features = clipped(_stacked(columns, center.shape), self._FARTHEST)
        self.pending[now % h] = np.concatenate([features, unit[..., None]], -1)
        # A mean of few residuals is often far too small, which would leave huge scores in the windows.
        caution = 1 + 1 / np.maximum(self.sizes.count, 1)
        return caution * unit * np.maximum(1 + self.regression(features), self._LEAST)

    def update(self, residuals: np.ndarray, moved: np.ndarray, now: int) -> np.ndarray:
        """Learn from the residuals about the centres that were given, and return them clipped."""
        residuals, rows, count = self.clipper.update(residuals), due(self.pending, now), worth(len(self.pending))
        surprises = np.minimum(np.abs(residuals) / rows[..., -1], self._MOST) - 1
        # Far-out rows have noisy targets, and those of one upheaval would otherwise decide the coefficients.
        size = np.sqrt(1 + (rows[..., 1:-1] ** 2).sum(-1) / 3)
        self.regression.update(rows[..., :-1] / size[..., None], surprises / size, count)
        self.surprises.update(surprises, now)
        self.stillness.update(np.where(np.isnan(residuals).all(1, keepdims=True), np.nan, ~moved))
        self.sizes.update(np.abs(residuals), count)
        self.sizes.restart(self.clipper.calmed(np.where(moved, residuals, np.nan)), self.clipper.record)
        # Once the noise has fallen, the slowest mean would stay high for hundreds of steps, so it is tied to the next.
        _, medium, slow = np.moveaxis(self.sizes.means, -1, 0)
        np.minimum(slow, 2 * medium, out=slow, where=moved)
        return residuals


class Predictor(Stored):
    """The centre and the spread together, and the forecasts whose steps are not all settled yet.

    Attributes:
        forecasts: The last h forecasts, (h, m, h, d), each at its time modulo h; NaN where none was made.
        centers: Their centres.
        scales: Their scales.
    """

    def __init__(self, shape: Shape) -> None:
        m, h, d = shape
        self.values, self.seasons, self.centre, self.spread = Values(m, d), Seasons(m, d), Centre(shape), Spread(shape)
        self.forecasts, self.centers, self.scales = (np.full((h, *shape), np.nan) for _ in range(3))

    def predict(self, forecast: np.ndarray, now: int) -> None:
        """Take the forecast (m, h, d) for the times from `now` on, in place of any other."""
        shift = self.centre.predict(forecast, self.spread.unit, self.values, self.seasons, now)
        center, slot = forecast + shift, now % len(self.forecasts)
        scale = self.spread.predict(center, shift, self.values, self.seasons, now)
        self.forecasts[slot], self.centers[slot] = forecast, center
        self.scales[slot] = np.maximum(scale, 1e-14 * np.abs(center))  # below this, rounding decides what is inside

    def update(
        self, value: np.ndarray, usable: np.ndarray, moved: np.ndarray, now: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Learn from the value (m, 1, d) at time `now`; its errors are learned from only where it is `usable`.

        Only values that `moved` can show that the noise has fallen, as a run of zeros between rare counts does not.

        Returns:
            The scores (value - centre) / scale of the steps that it settles, (m, h, d): as they are, and as they are to
            be learned from, which is clipped, and NaN where the value is not usable.
        """
        centers, scales, kept = due(self.centers, now), due(self.scales, now), np.where(usable, value, np.nan)
        residuals = self.spread.update(kept - centers, moved, now)
        errors = self.centre.update(kept - due(self.forecasts, now), self.spread.unit, moved, now)
        self.seasons.history.update(errors[:, :1], now)
        self.values.update(value, centers[:, :1], now)
        if now % _FIT_EVERY == 0:
            self.centre.regression.fit()
            self.spread.regression.fit()
        if (now + 1) % _SEARCH_EVERY == 0:
            self.seasons.fit(now)
            self.values.seasons.fit(now)
        for pending in (self.forecasts, self.centers, self.scales):
            pending[(now + 1) % len(pending)] = np.nan
        # A scale that was still zero gives scores that would overflow.
        return clipped((value - centers) / scales, 1e100), clipped(residuals / scales, 100.0)


def _stacked(columns: tuple[np.ndarray, ...], shape: Shape) -> np.ndarray:
    """Features as (*shape, len(columns)), with zero for the unknown."""
    features = np.empty((*shape, len(columns)))
    for place, column in enumerate(columns):
        features[..., place] = column
    return filled(features)
