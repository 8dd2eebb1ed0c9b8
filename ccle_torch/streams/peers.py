"""What an entry borrows from its peers while its own history is short: the size of its errors, and their quantiles.

Peers share a label. How much they resemble each other is measured, as the variance between them that their sampling
noise does not explain. An entry borrows as far as its own noise exceeds that, and less if it clearly stands apart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ccle_torch.streams.learners import TINY, filled, known_mean

_POOLED = 5000  # scores beyond a pooled quantile; more would make it no better
_FEW = 3  # scores beyond an entry's own quantile; with fewer, one wild score would decide it
_VAGUE = 0.7  # a guess at a log size with more variance than this is worth less than two errors of the entry's own


def own_share(gap: np.ndarray, noise: np.ndarray, between: np.ndarray) -> np.ndarray:
    """The weight of an estimate with variance `noise`, which is `gap` from peers that vary by `between`."""
    between = np.maximum(between, gap**2 - 2 * noise) + TINY
    return between / (between + noise)


class Entries(NamedTuple):
    """What is known of the size of some entries' errors.

    Args:
        size: The mean of the entry's absolute errors; 0 if it has had none.
        seen: How many errors those were.
        magnitude: The mean of its absolute forecasts.
        labels: Those of its peers.
    """

    size: np.ndarray
    seen: np.ndarray
    magnitude: np.ndarray
    labels: np.ndarray

    def logs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The logs of the magnitude and of the size, and the sampling variance of the second."""
        # The log of a mean of n absolute Gaussian errors has about this variance, and is low by a third of it.
        n = np.maximum(self.seen, 1)
        noise = 0.6 * (n + 1) / n**2
        return np.log(self.magnitude + TINY), np.log(self.size + TINY) + noise / 3, noise


class SizeLines:
    """For each label, a regression of the log size of errors on the log magnitude of forecasts.

    A series with little history, or none, so gets the size of those that are as large as itself.
    """

    def __init__(self, entries: Entries, labels: int) -> None:
        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(entries.labels.ravel(), np.where(entries.size > 0, values, 0).ravel(), labels)

        x, y, noise = entries.logs()
        weights = 1 / (noise + 0.05)
        weight = total(weights) + TINY
        self.x = total(weights * x) / weight
        self.y = total(weights * y) / weight
        x, y = x - self.x[entries.labels], y - self.y[entries.labels]
        # Until the peers show otherwise, the slope is 0.5 +- 0.5, and they are taken to differ.
        self.precision = total(weights * x**2) + 4
        self.slope = (total(weights * x * y) + 2) / self.precision
        unexplained = total(weights * ((y - self.slope[entries.labels] * x) ** 2 - noise)) / weight
        self.between = np.maximum(unexplained, 0) + 1 / weight + 3 / (total(np.ones(1)) + 1) ** 2

    def sizes(self, entries: Entries) -> np.ndarray:
        """The size of each entry's errors, raised for how little is known of it; NaN where too little is."""
        x, y, noise = entries.logs()
        label, has_errors = entries.labels, entries.size > 0
        x = x - self.x[label]
        gap = y - self.y[label] - self.slope[label] * x
        between = self.between[label] + x**2 / self.precision[label]
        # A few errors are often all small by chance, but seldom all large.
        share = own_share(np.maximum(gap, gap / (1 + 3 * noise)), noise, between)
        departure = np.where(has_errors, share * gap, np.nan)
        of_series = known_mean(departure, 1)
        variance = np.where(has_errors, share * noise, np.where(np.isnan(of_series), between, between / 4))
        size = np.exp(y - gap + filled(departure, filled(of_series)) + np.minimum(variance, _VAGUE))
        # An entry that has had no error at all leans on its peers less with every exact forecast.
        choices = [size, size / (1 + entries.seen), TINY]
        return np.select([has_errors, variance < _VAGUE, entries.seen > 0], choices, np.nan)


def quantiles(
    scores: np.ndarray, worth: np.ndarray, peers: np.ndarray, alpha: float, sides: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's conformal quantiles, and their distances from the median, as (m, h, d, sides).

    Args:
        scores: (m, h, d, n), with NaN for none.
        worth: What one score of each entry counts as.
        peers: Each entry's label.
        alpha: The share of misses, for all sides together.
        sides: 1 for a quantile of the scores; 2 for one of the scores and one of their negatives.
    """
    quantile, reach, count = _ranked(scores, alpha, sides)
    for label in np.unique(peers):
        members = peers == label
        # The entries of one forecast are too alike to count apart, so few forecasts get a more cautious level.
        forecasts = np.where(members, count, 0).max((1, 2)).sum()
        if (forecasts + 1) * alpha < sides:
            continue
        pool = scores[members[..., None] & ~np.isnan(scores)]
        pool = pool[:: 1 + int(alpha * len(pool) / _POOLED)]
        pooled, pooled_reach, _ = _ranked(pool, max(alpha - 0.7 * sides / forecasts, sides / (len(pool) + 1)), sides)
        ranked = members & (count * alpha >= _FEW * sides)
        if ranked.any():
            gap = quantile[ranked] - pooled
            # Independent Gaussian scores would give half this deviation, but real ones come in spells.
            noise = (3 * np.maximum(reach[ranked], pooled_reach)) ** 2 / (count * worth)[ranked, None]
            quantile[ranked] = pooled + gap * own_share(gap, noise, np.maximum((gap**2 - noise).mean(0), 0))
        quantile[members & ~ranked] = pooled
        reach[members & ~ranked] = pooled_reach
    return quantile, reach


def _ranked(scores: np.ndarray, alpha: float, sides: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The conformal quantiles of scores (..., n), infinite with too few; their reaches; and the scores' number."""
    count = (~np.isnan(scores)).sum(-1, keepdims=True)
    beyond = np.floor(alpha / sides * (count + 1) + 1e-9).astype(int)
    places = np.concatenate([count - beyond, beyond - 1, (count - 1) // 2], -1).clip(0, scores.shape[-1] - 1)
    found = np.take_along_axis(np.sort(scores, -1), places, -1).astype(float)
    reach = filled(np.abs(found[..., :sides] - found[..., 2:]))
    return np.where(beyond > 0, (found[..., :2] * [1, -1])[..., :sides], np.inf), reach, count[..., 0]
