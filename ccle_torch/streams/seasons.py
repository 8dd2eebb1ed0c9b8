"""Finding the periods of a series, and looking back by them."""

from __future__ import annotations

import numpy as np
import scipy.fft

from ccle_torch.streams.learners import TINY, Learner, Shape, clipped, filled

VALUES, ERRORS, SIZES = range(3)  # what is remembered of each series and variable, divided by its usual size

_LONGEST = 400  # reaches a year of days and two weeks of hours
_KEPT = 4  # periods; more gained nothing
_WILD = 4  # usual sizes; the search clips what is larger, so that a wild stretch does not hide the periods
_STANDARD_ERRORS = 5  # by which a period must beat chance, since hundreds are tried on dependent values


class Seasons(Learner):
    """The latest values, errors and sizes of errors, and the lags at which each most resembles itself.

    A series' steps share this history. With a horizon under five it is shorter, so that it stays small beside them.
    """

    def __init__(self, shape: Shape) -> None:
        m, h, d = shape
        self.history = np.full((m, 1, d, 3, min(1024, 208 * h)), np.nan, np.float16)  # at the times modulo its length
        self.periods = np.ones((m, 1, d, 3, _KEPT), np.int16)
        self.weights = np.zeros((m, 1, d, 3, _KEPT), np.float32)

    def update(self, latest: list[np.ndarray], now: int) -> None:
        """Remember the value, the error and its size at time `now`, each (m, 1, d)."""
        self.history[..., now % self.history.shape[-1]] = clipped(np.stack(latest, -1), 1e4)

    def look_back(self, rows: np.ndarray, leads: np.ndarray, now: int) -> tuple[np.ndarray, np.ndarray]:
        """The means over whole periods before each step, and as long before the last value, as (m, h, d, 3).

        They are NaN where no period has been found.
        """
        periods, leads = self.periods[rows], leads[:, None, None, None]
        lags = periods * (leads // periods + 1)  # the first multiple that reaches a known value
        return self._mean(rows, lags - leads, now), self._mean(rows, lags + 1, now)

    def fit(self, now: int) -> None:
        """Search the steps up to and including time `now`."""
        strengths = _strengths(np.roll(self.history, -now - 1, -1)[..., -now - 1 :].astype(float))
        best = np.argsort(-strengths, -1, kind="stable")[..., :_KEPT]
        self.periods[...] = best + 1
        self.weights[...] = np.take_along_axis(strengths, best, -1) ** 3  # so that a clear period outweighs its echoes

    def _mean(self, rows: np.ndarray, ages: np.ndarray, now: int) -> np.ndarray:
        length = self.history.shape[-1]
        values = np.take_along_axis(self.history[rows], (now - ages) % length, -1).astype(float)
        weights = np.where(np.isnan(values) | (ages > length), 0, self.weights[rows])
        total = weights.sum(-1)
        return (weights * filled(values)).sum(-1) / np.where(total > 0, total, np.nan)


def _strengths(series: np.ndarray) -> np.ndarray:
    """How much closer each series (..., n) is to itself at lags 1, 2, ... than at shorter ones; 0 but at clear dips.

    This is the normalised difference function of the YIN pitch detector. Unlike a large autocorrelation, a dip in it is
    not produced by a trend or a slow drift.
    """
    known, n = ~np.isnan(series), series.shape[-1]
    kept = filled(clipped(series, _WILD))
    lags = np.arange(1, min(_LONGEST, n // 2) + 1)
    size = scipy.fft.next_fast_len(n + len(lags), real=True)
    ones, values, squares = scipy.fft.rfft([known, kept, kept**2], size)
    spectra = [ones * ones.conj(), 2 * (squares * ones.conj() - values * values.conj())]
    pairs, totals = scipy.fft.irfft(np.real(spectra), size)[..., lags]
    pairs = np.maximum(pairs.round(), 1)
    differences = np.maximum(totals, 0) / pairs
    strengths = 1 - differences / (differences.cumsum(-1) / lags + TINY) - _STANDARD_ERRORS / np.sqrt(pairs)
    dips = (differences < np.roll(differences, 1, -1)) & (differences <= np.roll(differences, -1, -1))
    return np.where(dips, np.maximum(strengths, 0), 0.0)
