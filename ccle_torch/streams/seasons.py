"""Finding the periods of a series, and looking back by them."""

from __future__ import annotations

import numpy as np
import scipy.fft

from ccle_torch.streams.learners import TINY, Shape, Stored, filled

LONGEST = 400  # reaches a year of days and two weeks of hours
_SEARCHED = 1024  # the steps that are searched, so that the longest period is seen more than twice
_KEPT = 4  # periods for each series and variable; more gained nothing
_TAIL = 0.015  # the share of values that is clipped at each end, so that a wild stretch does not hide the periods
_STANDARD_ERRORS = 5  # by which a period must beat chance, since hundreds are tried on dependent values


class History(Stored):
    """The latest steps of an (m, h or 1, d) array, at their times modulo `length`."""

    def __init__(self, shape: Shape, length: int) -> None:
        self.steps = np.full((length, *shape), np.nan)

    def update(self, values: np.ndarray, now: int) -> None:
        self.steps[now % len(self.steps)] = values

    def mean(self, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted mean over times (k, m, h, d), as (m, h, d); NaN where none of them is known."""
        size = self.steps[0].size
        values = self.steps.take(times % len(self.steps) * size + np.arange(size).reshape(self.steps.shape[1:]))
        weights = np.where(np.isnan(values), 0.0, weights)
        total = weights.sum(0)
        return (weights * filled(values)).sum(0) / np.where(total > 0, total, np.nan)


class Seasons(Stored):
    """The lags at which each series and variable most resembles itself, and a weight for each."""

    def __init__(self, m: int, d: int) -> None:
        self.history = History((m, 1, d), _SEARCHED)
        self.periods, self.weights = np.ones((_KEPT, m, 1, d), np.int64), np.zeros((_KEPT, m, 1, d))

    def lags(self, horizon: int) -> np.ndarray:
        """For each step, the first multiple of each period that reaches back to a known value, (k, m, h, d)."""
        return self.periods * (np.arange(horizon)[:, None] // self.periods + 1)

    def fit(self, now: int) -> None:
        """Search the steps up to and including time `now`."""
        series = np.roll(self.history.steps, -now - 1, 0)[-now - 1 :]
        strengths = _strengths(np.ascontiguousarray(np.moveaxis(series, 0, -1)))
        best = np.argsort(-strengths, -1, kind="stable")[..., :_KEPT]
        # The cube lets a clear period outweigh its echoes.
        self.weights[...] = np.moveaxis(np.take_along_axis(strengths, best, -1), -1, 0) ** 3
        self.periods[...] = np.moveaxis(best + 1, -1, 0)


def _strengths(series: np.ndarray) -> np.ndarray:
    """How much closer each series (..., n) is to itself at lags 1, 2, ... than at shorter ones; 0 but at clear dips.

    This is the normalised difference function of the YIN pitch detector. Unlike a large autocorrelation, a dip in it is
    not produced by a trend or a slow drift.
    """
    known, n = ~np.isnan(series), series.shape[-1]
    places = (known.sum(-1, keepdims=True) * [_TAIL, 0.5, 1 - _TAIL]).astype(int)
    low, median, high = np.split(np.take_along_axis(np.sort(series, -1), places, -1), 3, -1)
    centred = filled(series.clip(low, high) - median)
    centred /= np.abs(centred).max(-1, keepdims=True) + TINY
    lags = np.arange(1, min(LONGEST, n // 2) + 1)
    size = scipy.fft.next_fast_len(n + len(lags), real=True)
    ones, values, squares = scipy.fft.rfft(np.stack([known, centred, centred**2]), size)
    spectra = np.stack([(ones * ones.conj()).real, 2 * (squares * ones.conj() - values * values.conj()).real])
    pairs, totals = scipy.fft.irfft(spectra, size)[..., lags]
    pairs = np.maximum(pairs.round(), 1)
    differences = np.maximum(totals, 0) / pairs
    strengths = 1 - differences / (differences.cumsum(-1) / lags + TINY) - _STANDARD_ERRORS / np.sqrt(pairs)
    dips = np.zeros(differences.shape, bool)
    dips[..., 1:-1] = (differences[..., 1:-1] < differences[..., :-2]) & (
        differences[..., 1:-1] <= differences[..., 2:]
    )
    return np.where(dips, np.maximum(strengths, 0), 0.0)
