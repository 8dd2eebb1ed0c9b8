"""Thresholds on scores: a quantile of recent ones, moved by the misses so far. This file alone carries the guarantee.

A tracker holds the excess E, the number of misses less alpha times the number of settled sets. A set is unbounded when
E has reached the allowance B. So every miss was given out while E < B, at most h sets were unsettled from then on, and
E never passes B + h. The floor on E only ever raises it. Hence, on any stream, misses <= alpha n + B + h.
"""

from __future__ import annotations

import numpy as np

from ccle_torch.streams.learners import Shape, Stored

_OWN = 300  # with this many scores, an entry's own quantile counts as much as that of all entries together


def allowance(horizon: int) -> int:
    """B. Overlapping forecasts miss in runs of up to h, and a few such runs must not make the sets unbounded."""
    return 40 + 4 * horizon


def quantiles(scores: np.ndarray, alpha: float, sides: int, worth: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The conformal quantiles of windows of scores, and their distances from the medians.

    Args:
        scores: (..., n), with NaN for none.
        alpha: The share of misses, for all sides together.
        sides: 1 for a quantile of the scores; 2 for one of the scores and one of their negatives.
        worth: What one score of each window counts as, when that is weighed against all the others.

    Returns:
        Both as (sides, ...). The quantile is infinite where there are too few scores.
    """
    ordered, counts = np.sort(scores, -1), (~np.isnan(scores)).sum(-1)
    beyond = np.floor(alpha / sides * (counts + 1) + 1e-9).astype(int)
    enough, starts = beyond > 0, np.arange(0, ordered.size, ordered.shape[-1]).reshape(counts.shape)
    places = np.array([counts - beyond, beyond - 1, (counts - 1) // 2])
    upper, lower, median = ordered.take(starts + places, mode="clip").astype(float)
    own, median = np.array([upper, -lower][:sides]), np.array([median, -median][:sides])
    if (others := np.sort(own[:, enough], None)).size:
        pooled = (others[others.size // 2] + others[(others.size - 1) // 2]) / 2
        own += _OWN / (_OWN + worth * counts) * (pooled - own)
    return np.where(enough, own, np.inf), np.where(enough, np.abs(own - median), 0.0)


class Tracker(Stored):
    """The excess misses of one kind of set, and the thresholds of the sets that are not settled yet.

    Args:
        shape: That of the sets that are counted apart: (m,), or (m, h, d).
        horizon: h.
        sides: How many thresholds one set has.
    """

    def __init__(self, shape: Shape, horizon: int, sides: int) -> None:
        self.excess = np.zeros(shape)
        self.pending = np.full((horizon, *shape, sides), np.nan)  # at their times modulo h; NaN where none was asked

    def thresholds(self, quantile: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The quantiles (sides, ...), moved by a multiple of `reach` that grows without bound as E nears B."""
        left = allowance(len(self.pending)) - self.excess
        moved = np.where(left > 0, quantile + reach * self.excess / np.where(left > 0, left, 1), np.inf)
        return np.moveaxis(moved, 0, -1)

    def update(self, scores: np.ndarray, thresholds: np.ndarray, alpha: float, usable: np.ndarray) -> None:
        """Count the sets whose scores and thresholds, (..., sides), are both known.

        Hits on values that are not `usable` pay for earlier misses, but build no credit that would narrow later sets.
        """
        settled = ~np.isnan(scores + thresholds).any(-1)
        # At the floor a threshold is a third of the way to the median. More credit would buy a long run of misses.
        floor = np.where(usable, -allowance(len(self.pending)) / 2, np.minimum(self.excess, 0))
        self.excess[...] = np.maximum(self.excess + settled * ((scores > thresholds).any(-1) - alpha), floor)
