"""The adjusted score's order statistic q', exactly, from the few rows that can decide it.

Rows are sorted by s_i. A query adds a_i = (1 + u.u_i)^2 / (n + 1 + h) >= 0 to each, so q' >= s_r.

- A *sure* window holds every row that Cauchy-Schwarz cannot place below or above rank r for leverages up to a cap.
- A *likely* window is a guess at a far narrower one, checked for each query: a float32 product confirms that the rows
  left out below stay below s_r, and the answer must not pass the first row left out above.

Queries that fail the check take the sure window, and those above the cap a wider one, at worst every row.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccle_torch.conformal.radii import adjusted_scores
from ccle_torch.conformal.ranks import kth_largest_of_few, kth_smallest
from ccle_torch.data.chunks import row_chunks

_TIER_RATIO = 4.0  # between successive leverage caps
_LIKELY = 20.0  # a row is likely to matter when its gap to s_r is under this many times its typical a_i
_LEAST_SCREEN = 32  # fewer rows are cheaper to score than to check
# The check's relative error, even where float32 products are set to run in bfloat16 (three roundings of 2^-8).
_SCREEN_ERROR = 2.0**-6
_MOST_INSERTIONS = 120  # beyond this, partitioning each query's scores beats inserting row by row
_MAX_CACHED = 32
_MAX_CACHED_ELEMENTS = 2**22


@dataclass(frozen=True)
class Window:
    """Rows among which q' has a known rank.

    Args:
        scores: s_i, (w,).
        rows: u_i, (w, k).
        rank: The rank of q' among them.
        ceiling: The answer holds if it does not exceed this, and ...
        screen: ... if |(1, u) . column| <= 1 for each column of this, (1 + k, v), float32.
        screen_norm: The longest column.
    """

    scores: Tensor
    rows: Tensor
    rank: int
    ceiling: float = math.inf
    screen: Tensor | None = None
    screen_norm: float = 0.0

    @property
    def copied_elements(self) -> int:
        return (0 if self.rows._is_view() else self.rows.numel()) + (0 if self.screen is None else self.screen.numel())


class AdjustedQuantiles:
    """Answers questions on the adjusted scores of queries, keeping a bounded cache of windows.

    Args:
        scores: s_i in ascending order, (n,).
        rows: u_i in the same order, (n, k).
    """

    def __init__(self, scores: Tensor, rows: Tensor) -> None:
        self.scores, self.rows = scores, rows
        self.n, self.k = rows.shape
        self.norms = torch.linalg.vector_norm(rows, dim=1)
        self.longest = self.norms.max()
        # The first cap admits nearly all queries of light-tailed data, yet heavy tails do not drag it up.
        sample = self.norms[:: max(1, self.n // 2048)].square()
        common, rare = (float(kth_smallest(sample, math.ceil(share * len(sample)))) for share in (0.9, 0.999))
        unseen = self.n / max(self.n - self.k, self.n / 2)  # a new row's leverage exceeds a fitted one's by this much
        self.cap = min(3 * common, rare) * unseen + 12
        self._cache: dict[tuple[int, float, bool], Window] = {}

    def __reduce__(self) -> tuple[type[AdjustedQuantiles], tuple[Tensor, Tensor]]:
        return type(self), (self.scores, self.rows)

    def quantile(self, queries: Tensor, leverage: Tensor, rank: int) -> Tensor:
        """q' for whitened queries (m, k) with leverages (m,); may be a lower bound for unbounded sets."""
        if self.k == 0 or not len(queries):
            return (self.scores[rank - 1] + 1 / (self.n + 1)).expand(len(queries))
        if queries.requires_grad:
            return self._differentiable_quantile(queries, leverage, rank)
        quantile, settled = self._select(self._window(rank, self.cap, likely=True), queries, leverage)
        pending = (~(settled & (leverage <= self.cap))).nonzero()[:, 0]
        if len(pending):
            quantile[pending] = self.scores[rank - 1]
            for tier, window in self._tiers(leverage, pending, rank):
                quantile[tier] = self._select(window, queries[tier], leverage[tier])[0]
        return quantile

    def count_at_least(self, queries: Tensor, leverage: Tensor, threshold: Tensor) -> Tensor:
        """How many adjusted scores of each query reach its threshold, (m,)."""
        if self.k == 0:
            return self.n - torch.searchsorted(self.scores, threshold - 1 / (self.n + 1))
        counts = torch.empty_like(threshold, dtype=torch.int64)
        order = threshold.argsort()
        for chunk in row_chunks(len(order), self.n, least=32) if len(order) else ():
            chosen = order[chunk]
            low, high = threshold[chosen[0]], threshold[chosen[-1]]
            stop = self._position(high)
            open_rows = self._able_to_reach(low, stop, float(leverage[chosen].max()))
            counts[chosen] = self.n - stop
            for part in row_chunks(len(open_rows), len(chosen) + self.k):
                picked = open_rows[part]
                scores = adjusted_scores(
                    self.scores[picked], self.rows[picked], queries[chosen], leverage[chosen], self.n
                )
                counts[chosen] += (scores >= threshold[chosen, None]).sum(1)
        return counts

    def sure_window(self, rank: int, cap: float) -> Window:
        """The rows that can decide q' for any query with leverage up to `cap`."""
        below, above = self._undecided(rank, cap)
        first = int(below[0])
        if 4 * len(below) > rank - first and len(below) * self.k > _MAX_CACHED_ELEMENTS // 4:
            span = slice(first, rank + above)  # nearly contiguous and large: a view costs no memory
            return Window(self.scores[span], self.rows[span], rank - first)
        return self._gather(below, rank, above)

    def _tiers(self, leverage: Tensor, pending: Tensor, rank: int) -> Iterator[tuple[Tensor, Window]]:
        """The pending queries by leverage, each with its sure window, less those that s_r alone makes unbounded."""
        if float(leverage[pending].max()) <= self.cap * _TIER_RATIO and len(pending) <= 64:  # not worth sorting out
            yield pending, self._window(rank, self.cap * _TIER_RATIO, likely=False)
            return
        pending = pending[(self.n + 1 + leverage[pending]) * self.scores[rank - 1] < self.n**2]
        levels = ((leverage[pending] / self.cap).clamp_min(1).log() / math.log(_TIER_RATIO)).ceil()
        for level in levels.unique().tolist():
            yield pending[levels == level], self._window(rank, self.cap * _TIER_RATIO**level, likely=False)

    def _differentiable_quantile(self, queries: Tensor, leverage: Tensor, rank: int) -> Tensor:
        """Find each query's deciding row without a graph, then score that row alone with one."""
        scores = self.scores[rank - 1].repeat(len(queries))
        rows = torch.zeros_like(queries)
        with torch.no_grad():
            for tier, window in self._tiers(leverage, torch.arange(len(queries), device=queries.device), rank):
                for chunk in row_chunks(len(tier), len(window.scores), least=1):
                    chosen = tier[chunk]
                    scanned = adjusted_scores(window.scores, window.rows, queries[chosen], leverage[chosen], self.n)
                    deciding = scanned.kthvalue(window.rank, dim=1).indices
                    scores[chosen], rows[chosen] = window.scores[deciding], window.rows[deciding]
        return adjusted_scores(scores[:, None], rows[:, None], queries[:, None], leverage[:, None], self.n)[:, 0, 0]

    def _select(self, window: Window, queries: Tensor, leverage: Tensor) -> tuple[Tensor, Tensor]:
        """The window's answer for each query, and whether its check passed."""
        quantile = torch.empty_like(leverage)
        width = len(window.scores)
        from_top = width - window.rank + 1
        narrow = from_top * width <= min(_MOST_INSERTIONS, len(queries) // 40)
        for chunk in row_chunks(len(queries), width, least=2**14 if narrow else max(1, min(32, 2**20 // width))):
            scores = adjusted_scores(window.scores, window.rows, queries[chunk], leverage[chunk], self.n, narrow)
            quantile[chunk] = kth_largest_of_few(scores.T, from_top) if narrow else kth_smallest(scores, window.rank)
        settled = quantile <= window.ceiling
        if window.screen is not None:
            reach = (1 + leverage).sqrt() * (_SCREEN_ERROR * window.screen_norm)
            for chunk in row_chunks(len(queries), window.screen.shape[1] // 2, least=256):
                products = torch.addmm(window.screen[0], queries[chunk].float(), window.screen[1:])
                reach[chunk] += products.abs_().amax(1)
            settled &= reach <= 1
        return quantile, settled

    def _window(self, rank: int, cap: float, likely: bool) -> Window:
        key = (rank, cap, likely)
        window = self._cache.get(key)
        if window is None:
            window = self._likely_window(rank, cap) if likely else self.sure_window(rank, cap)
            kept = list(self._cache.items())[-(_MAX_CACHED - 1) :]
            while sum(old.copied_elements for _, old in kept) > _MAX_CACHED_ELEMENTS:
                kept.pop(0)
            self._cache = {**dict(kept), key: window}  # replaced whole, as other threads may be reading it
        return window

    def _likely_window(self, rank: int, cap: float) -> Window:
        below, above = self._undecided(rank, cap)
        gap = self.scores[rank - 1] - self.scores[below]
        typical = (1 + self.norms[below].square() * min(cap / self.k, 1.5)) / (self.n + 1)
        passing = float((gap / typical / 2)[:-1].sqrt().erfc().sum())  # how many rows a query should lift past s_r
        wanted = math.ceil(passing + 3 * math.sqrt(passing)) + 1
        ceiling = float(self.scores[rank + wanted]) if wanted < above else math.inf
        far = gap > _LIKELY * typical
        if int(far.sum()) < _LEAST_SCREEN:
            return replace(self._gather(below, rank, min(wanted, above)), ceiling=ceiling)
        screen = torch.nn.functional.pad(self.rows[below[far]], (1, 0), value=1.0)
        screen /= (gap[far, None] * (self.n + 1)).sqrt()
        longest = float(torch.linalg.vector_norm(screen, dim=1).max())
        window = self._gather(below[~far], rank, min(wanted, above))
        return replace(window, ceiling=ceiling, screen=screen.float().T.contiguous(), screen_norm=longest)

    def _undecided(self, rank: int, cap: float) -> tuple[Tensor, int]:
        """The positions up to rank r whose score can reach s_r, and how many rows after r can lie below q'."""
        below = self._able_to_reach(self.scores[rank - 1], rank, cap)
        highest = self.scores[below] + self._most_added(self.norms[below], cap)
        after = slice(rank, min(self._position(highest.max()), rank + len(below)))
        highest = torch.cat([highest, self.scores[after] + self._most_added(self.norms[after], cap)])
        return below, max(self._position(kth_smallest(highest, len(below))) - rank, 0)

    def _able_to_reach(self, level: Tensor, stop: int, cap: float) -> Tensor:
        start = min(self._position(level - self._most_added(self.longest, cap)), stop)
        able = self.scores[start:stop] + self._most_added(self.norms[start:stop], cap) >= level
        return start + able.nonzero()[:, 0]

    def _most_added(self, norms: Tensor, cap: float) -> Tensor:
        """An upper bound on a_i, with room for rounding; the second term holds at any leverage."""
        capped = (1 + math.sqrt(min(cap, 1e300)) * norms).square() / (self.n + 1)
        return capped.minimum(norms.square() + 1 / (self.n + 1)) * (1 + 1e-6)

    def _position(self, level: Tensor) -> int:
        return int(torch.searchsorted(self.scores, level))

    def _gather(self, below: Tensor, rank: int, above: int) -> Window:
        chosen = torch.cat([below, torch.arange(rank, rank + above, device=below.device)])
        return Window(self.scores[chosen], self.rows[chosen], len(below))
