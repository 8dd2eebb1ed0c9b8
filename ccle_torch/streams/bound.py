"""The count of misses, which moves the thresholds. This file alone carries the guarantee, whatever the learners do.

Take the sets of one kind that are given to one series, or to one step and variable of it. A set is outstanding from
when it is given until its last value is due. Let k be the most forecasts of the series that ever have such sets
outstanding at once. Then on any stream,

    misses <= alpha n + 40 + 5 k    among the first n sets that are settled.

Proof. The ledger holds the excess E, which rises by 1 - alpha with a miss and falls by at most alpha with a hit. So
misses <= alpha n + E. A set is unbounded, and cannot miss, unless E < 40 + 4 k when it is given. At any time, look back
to the last bounded set. When it was given, E < 40 + 4 k, and at most k sets were outstanding, itself included. Only
those can have missed since, so E < 40 + 5 k.
"""

from __future__ import annotations

import numpy as np

from ccle_torch.streams.learners import Learner, Queue, Shape


class Ledger(Learner):
    """The excess misses of one kind of set, and the thresholds of the sets that are outstanding.

    Args:
        shape: (m, steps, d, sides). Sets for a whole forecast have one of each but m.
        leads: For each step, how many values are reported before the one that settles it.
    """

    def __init__(self, shape: Shape, leads: np.ndarray) -> None:
        self.given = Queue(shape, leads, np.float32)
        self.excess = np.zeros(shape[:-1])
        self.most_outstanding = np.ones((shape[0], 1, 1))

    @property
    def allowance(self) -> np.ndarray:
        """Overlapping forecasts miss in runs of up to k, and a few such runs must not make the sets unbounded."""
        return 40 + 4 * self.most_outstanding

    def thresholds(self, quantile: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The quantiles, moved by a multiple of `reach` that grows without bound as the excess nears the allowance.

        They are positive, so a set holds its centre, and any score too small for float32. They are rounded as they will
        be kept, so that a set is judged by the very threshold that it was given.
        """
        left = (self.allowance - self.excess)[..., None]
        moved = quantile + reach * self.excess[..., None] / np.maximum(left, 1e-9)
        return np.where(left > 0, np.maximum(moved, 1e-30), np.inf).astype(np.float32)

    def give(self, rows: np.ndarray, thresholds: np.ndarray, now: int) -> None:
        """Note the thresholds that these series were given, with NaN for none. Of two at one step, the lower counts."""
        self.given.put(rows, now, np.fmin(self.given.get(rows, now), thresholds))

    def settle(self, scores: np.ndarray, idle: np.ndarray, alpha: float, now: int) -> None:
        """Count the sets that the value at time `now` settles, given their scores, which are NaN where it is missing.

        Hits on `idle` values pay for earlier misses, but earn no credit that would narrow later sets.
        """
        outstanding = self.given.waiting()[..., 0].max((1, 2), keepdims=True)
        self.most_outstanding = np.maximum(self.most_outstanding, outstanding)
        thresholds = self.given.pop(now)
        settled = ~np.isnan(scores + thresholds).any(-1)
        missed = (scores > thresholds).any(-1)
        # With the most credit a threshold is a third of the way to the median. More would buy a long run of misses.
        least = np.where(idle, np.minimum(self.excess, 0), -self.allowance / 2)
        self.excess = np.maximum(self.excess + np.where(settled, missed - alpha, 0), least)
