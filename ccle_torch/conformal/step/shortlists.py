"""Which calibration rows can decide the adjusted score's order statistic q'.

Rows are sorted by s_i. A query adds a_i = (1 + u.u_i)^2 / (n + 1 + h) >= 0 to each, so q' >= s_r.

- A *sure* shortlist holds every row that Cauchy-Schwarz cannot place below or above rank r for leverages up to a cap.
- A *likely* one is a guess at far fewer rows, checked for each query: a low-precision product confirms that the rows
  left out below stay below s_r, and the answer must not pass the first row left out above.

Rows are chosen from a copy of s_i and |u_i| on the host, so choosing never waits for an accelerator.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

_LIKELY = 4.5  # deviations of u.u_i; a row that needs more to reach s_r does so for under 1 query in 100,000
_LEAST_SCREEN = 32  # fewer rows are cheaper to score than to check
_SCREEN_ERROR = 2.0**-6  # the check's error over |u| |u_i|, even in bfloat16: three roundings of 2^-8, and the sum's
_ROUNDING = 1 + 1e-6  # room for float64 rounding in a bound
_LEAST_VIEW = 2**20  # elements; a copy of fewer is small, and saves scoring the rows between them


@dataclass(frozen=True)
class Shortlist:
    """Rows among which q' has a known rank.

    Args:
        scores: s_i, (w,).
        rows: u_i, (w, k).
        rank: The rank of q' among them.
        ceiling: The answer holds if it does not exceed this, and ...
        screen: ... if |u . row| <= 1 for each row of this, (v, k), float32.
        copied_bytes: The memory that it takes beyond the calibration's own.
    """

    scores: Tensor
    rows: Tensor
    rank: int
    ceiling: float = math.inf
    screen: Tensor | None = None
    copied_bytes: int = 0


class Selector:
    """Makes the shortlists of one calibration.

    Args:
        scores: s_i in ascending order, (n,).
        rows: u_i in the same order, (n, k).
    """

    def __init__(self, scores: Tensor, rows: Tensor) -> None:
        self._device_scores, self._rows = scores, rows
        self.n, self.k = rows.shape
        self.scores, self.norms = torch.stack([scores, torch.linalg.vector_norm(rows, dim=1)]).numpy(force=True)
        self._longest = self.norms.max()
        self._reaching: tuple[int, float, np.ndarray] | None = None

    def sure(self, rank: int, cap: float) -> Shortlist:
        """The rows that can decide q' for any query with leverage up to `cap`."""
        below, above = self.undecided(rank, cap)
        first = int(below[0])
        if 4 * len(below) > rank - first and len(below) * self.k > _LEAST_VIEW:
            span = slice(first, rank + above)  # a view costs no memory, and at most four times the work
            return Shortlist(self._device_scores[span], self._rows[span], rank - first)
        return self.gathered(below, rank, above)

    def likely(self, rank: int, cap: float, mean: float) -> Shortlist:
        """The rows that should decide q' for leverages with this mean, and a check that holds up to `cap`."""
        below, above = self.undecided(rank, cap)
        norms = self.norms[below]
        needed = np.sqrt((self.scores[rank - 1] - self.scores[below]) * (self.n + 1))  # the 1 + u.u_i that reaches s_r
        reach = math.sqrt(cap) * norms
        far = needed > _ROUNDING + reach * max(_LIKELY / math.sqrt(self.k), 2 * _SCREEN_ERROR)
        screened = far.sum() >= _LEAST_SCREEN
        # With a screen the sure shortlist is many times as dear as the guess, which must then suit the farthest query.
        variances = 1 + norms[:-1] ** 2 * (cap if screened else mean) / self.k
        # Each row that a query lifts past s_r moves q' one row up. In a random direction, u.u_i is nearly normal and
        # the number of such rows nearly Poisson, so it seldom exceeds its mean by three deviations.
        lifted = float(special.erfc(needed[:-1] / np.sqrt(2 * variances)).sum())
        wanted = min(math.ceil(lifted + 3 * math.sqrt(lifted)) + 1, above)
        ceiling = float(self.scores[rank + wanted]) if wanted < above else math.inf
        if not screened:
            return replace(self.gathered(below, rank, wanted), ceiling=ceiling)
        allowed = (needed - 1 - _SCREEN_ERROR * reach)[far]
        screen = self._rows.index_select(0, self.sent(below[far])).div_(self.sent(allowed)[:, None]).float()
        near = self.gathered(below[~far], rank, wanted)
        return replace(near, ceiling=ceiling, screen=screen, copied_bytes=near.copied_bytes + screen.nbytes)

    def undecided(self, rank: int, cap: float) -> tuple[np.ndarray, int]:
        """The positions up to rank r whose score can reach s_r, and how many rows after r can lie below q'."""
        level, last = self.scores[rank - 1], self._reaching
        if last is not None and last[0] == rank and cap <= last[1]:  # narrowing the last answer saves a long scan
            below = last[2][self._highest(last[2], cap) >= level]
        else:
            below = self.able_to_reach(level, rank, cap)
            self._reaching = rank, cap, below
        highest = self._highest(below, cap)
        after = slice(rank, min(self.position(highest.max()), rank + len(below)))
        highest = np.concatenate([highest, self._highest(after, cap)])
        highest.partition(len(below) - 1)
        return below, max(self.position(highest[len(below) - 1]) - rank, 0)

    def able_to_reach(self, level: float, stop: int, cap: float) -> np.ndarray:
        """The positions before `stop` whose score can reach `level` for some leverage up to `cap`."""
        start = min(self.position(level - float(self._most_added(self._longest, cap))), stop)
        return start + np.flatnonzero(self._highest(slice(start, stop), cap) >= level)

    def position(self, level: float) -> int:
        """How many s_i are below `level`."""
        return int(self.scores.searchsorted(level))

    def gathered(self, below: np.ndarray, rank: int, above: int) -> Shortlist:
        """A copy of these rows, the last of which has rank r, and of the next `above`."""
        chosen = self.sent(np.concatenate([below, np.arange(rank, rank + above)]))
        scores, rows = self._device_scores.index_select(0, chosen), self._rows.index_select(0, chosen)
        return Shortlist(scores, rows, len(below), copied_bytes=scores.nbytes + rows.nbytes)

    def sent(self, values: np.ndarray) -> Tensor:
        """An array on the calibration's device."""
        return torch.from_numpy(values).to(self._rows.device)

    def _highest(self, positions: np.ndarray | slice, cap: float) -> np.ndarray:
        return self.scores[positions] + self._most_added(self.norms[positions], cap)

    def _most_added(self, norms: np.ndarray, cap: float) -> np.ndarray:
        """An upper bound on a_i; the second term holds at any leverage."""
        capped = (1 + math.sqrt(min(cap, 1e200)) * norms) ** 2 / (self.n + 1)
        return np.minimum(capped, norms**2 + 1 / (self.n + 1)) * _ROUNDING
