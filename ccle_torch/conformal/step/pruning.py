"""The adjusted score's order statistic q', exactly, from the few rows that can decide it.

A query's leverage says how many rows those are, so queries are sorted into tiers by leverage, each with its shortlist.
That is the only value that an accelerator sends back, and there every tier takes its sure shortlist. On the CPU, where
looking at a result costs nothing, a large tier tries its likely shortlist first.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from ccle_torch.conformal.step.radii import adjusted_scores
from ccle_torch.conformal.step.selecting import kth_largest_of_few, kth_smallest
from ccle_torch.conformal.step.shortlists import Selector, Shortlist
from ccle_torch.rows.chunks import row_chunks

_LEVELS_PER_DOUBLING = 4  # of leverage, so that rounding it up to a level lengthens a shortlist by under a fifth
# Amounts of work, in multiply-adds, near where the two ways took equally long on one CPU thread.
_WORK_PER_QUERY = 128  # ranking the few rows that a query of no leverage needs
_WORTH_A_TIER = 2**22  # the fixed cost of the calls that one more tier makes
_WORTH_A_GUESS = 2**19  # the fixed cost of checking a likely shortlist
_WORTH_BFLOAT16 = 2**26  # its kernel is compiled anew for each shape
_MOST_INSERTIONS = 120  # beyond this, partitioning each query's scores beats inserting row by row
_QUERIES_PER_INSERTION = 40  # each insertion is a call, which fewer queries do not repay
_LEAST_PARTITION = 2**13  # fewer scores are selected faster without going through numpy
_MAX_CACHED = 64  # shortlists, which serve every tier at several alphas
_MAX_CACHED_BYTES = 2**25  # or a quarter of the calibration's own, if that is more


class AdjustedQuantiles:
    """Answers questions on the adjusted scores of queries, from any thread, keeping a bounded cache of shortlists.

    Args:
        scores: s_i in ascending order, (n,).
        rows: u_i in the same order, (n, k).
    """

    def __init__(self, scores: Tensor, rows: Tensor) -> None:
        self.scores, self.rows = scores, rows
        self.n, self.k = rows.shape
        self._cache: dict[tuple[int, int, int | None], Shortlist] = {}

    def __reduce__(self) -> tuple[type[AdjustedQuantiles], tuple[Tensor, Tensor]]:
        return type(self), (self.scores, self.rows)

    @cached_property
    def selector(self) -> Selector:
        return Selector(self.scores, self.rows)

    def quantile(self, queries: Tensor, leverage: Tensor, rank: int, on_host: np.ndarray) -> Tensor:
        """q' for whitened queries (m, k) with leverages (m,), given again as an array; for unbounded sets, s_r."""
        if queries.requires_grad:
            return self._differentiable_quantile(queries, leverage, rank, on_host)
        answers = []
        for members, level in self._tiers(on_host, rank):
            if members is None:
                return self._of_tier(queries, leverage, rank, level)
            tier = self.selector.sent(members)
            answers.append((tier, self._of_tier(queries.index_select(0, tier), leverage[tier], rank, level)))
        quantile = self.scores[rank - 1].repeat(len(queries))
        for tier, answer in answers:
            quantile.index_copy_(0, tier, answer)
        return quantile

    def count_at_least(self, queries: Tensor, leverage: Tensor, threshold: Tensor) -> Tensor:
        """How many adjusted scores of each query reach its threshold, (m,)."""
        if self.k == 0:
            return self.n - torch.searchsorted(self.scores, threshold - 1 / (self.n + 1))
        counts, selector = torch.empty_like(threshold, dtype=torch.int64), self.selector
        levels, leverages = torch.stack([threshold, leverage.nan_to_num(math.inf)]).numpy(force=True)
        order = levels.argsort()
        for chunk in row_chunks(len(order), self.n, least=32) if len(order) else ():
            near = order[chunk]
            stop = selector.position(levels[near[-1]])
            open_rows = selector.sent(selector.able_to_reach(levels[near[0]], stop, leverages[near].max()))
            chosen = selector.sent(near)
            counts[chosen] = self.n - stop
            for part in row_chunks(len(open_rows), len(chosen) + self.k):
                picked = open_rows[part]
                scores = adjusted_scores(
                    self.scores[picked], self.rows[picked], queries[chosen], leverage[chosen], self.n
                )
                counts[chosen] += (scores >= threshold[chosen, None]).sum(1)
        return counts

    def _of_tier(self, queries: Tensor, leverage: Tensor, rank: int, level: int) -> Tensor:
        """q' for queries whose leverages are all within a level."""
        work = len(queries) * (self._work_per_leverage * _cap(level) + _WORK_PER_QUERY)
        if not queries.is_cpu or work <= _WORTH_A_GUESS:
            return self._select(self._shortlist(rank, level), queries, leverage)
        guess = self._shortlist(rank, level, mean_level=_level(float(leverage.numpy(force=True).mean())))
        answer = self._select(guess, queries, leverage)
        confirmed = answer.numpy() <= guess.ceiling
        if guess.screen is not None:
            confirmed &= _passes(guess.screen, queries)
        if not confirmed.all():
            others = torch.from_numpy(np.flatnonzero(~confirmed))
            answer[others] = self._select(self._shortlist(rank, level), queries[others], leverage[others])
        return answer

    def _differentiable_quantile(self, queries: Tensor, leverage: Tensor, rank: int, on_host: np.ndarray) -> Tensor:
        """Find each query's deciding row without a graph, then score that row alone with one."""
        scores, rows = self.scores[rank - 1].repeat(len(queries)), torch.zeros_like(queries)
        with torch.no_grad():
            for members, level in self._tiers(on_host, rank):
                tier = self.selector.sent(np.arange(len(queries)) if members is None else members)
                short = self._shortlist(rank, level)
                for chunk in row_chunks(len(tier), len(short.scores), least=1):
                    chosen = tier[chunk]
                    scanned = adjusted_scores(short.scores, short.rows, queries[chosen], leverage[chosen], self.n)
                    deciding = scanned.kthvalue(short.rank, dim=1).indices
                    scores[chosen], rows[chosen] = short.scores[deciding], short.rows[deciding]
        return adjusted_scores(scores[:, None], rows[:, None], queries[:, None], leverage[:, None], self.n)[:, 0, 0]

    @property
    def _work_per_leverage(self) -> float:
        """At usual alphas, each unit of leverage adds about k / 32 rows, each multiplied (k) and ranked (16)."""
        return self.k / 32 * (self.k + 16)

    def _tiers(self, leverage: np.ndarray, rank: int) -> Iterator[tuple[np.ndarray | None, int]]:
        """The positions (None for all) and level of each tier, highest first, less those unbounded by s_r alone."""
        score, most = float(self.selector.scores[rank - 1]), float(leverage.max())
        limit = self.n**2 / score - self.n - 1 if score > 0 else math.inf
        if most < limit and len(leverage) * (most - leverage.min()) * self._work_per_leverage < _WORTH_A_TIER:
            yield None, _level(most)
            return
        bounded = leverage < limit
        levels = np.ceil(np.log2(np.where(bounded, leverage, 1).clip(min=1)) * _LEVELS_PER_DOUBLING).astype(np.int64)
        levels[~bounded] = -1
        counts = np.bincount(levels + 1)[1:]
        # A tier takes in the next level until the work that this wastes would have paid for a tier of its own.
        tops: list[int] = []
        members, wasted = 0, 0.0
        for level in np.flatnonzero(counts).tolist():
            wasted += members * (_cap(level) - _cap(tops[-1])) * self._work_per_leverage if tops else math.inf
            if wasted > _WORTH_A_TIER:
                members, wasted = 0, 0.0
            else:
                tops.pop()
            tops.append(level)
            members += int(counts[level])
        if len(tops) == 1 and bounded.all():
            yield None, tops[0]
            return
        for bottom, top in reversed(list(zip([-1, *tops], tops, strict=False))):
            yield np.flatnonzero((bottom < levels) & (levels <= top)), top

    def _select(self, shortlist: Shortlist, queries: Tensor, leverage: Tensor) -> Tensor:
        """The shortlist's answer for each query."""
        width, answers = len(shortlist.scores), []
        from_top = width - shortlist.rank + 1
        narrow = from_top * width <= min(_MOST_INSERTIONS, len(queries) // _QUERIES_PER_INSERTION)
        for chunk in row_chunks(len(queries), width, least=2**14 if narrow else max(1, min(32, 2**20 // width))):
            scores = adjusted_scores(shortlist.scores, shortlist.rows, queries[chunk], leverage[chunk], self.n, narrow)
            if narrow:
                answers.append(kth_largest_of_few(scores.T, from_top))
            elif scores.numel() < _LEAST_PARTITION:
                answers.append(scores.kthvalue(shortlist.rank, dim=1).values)
            else:
                answers.append(kth_smallest(scores, shortlist.rank).clone())
        return answers[0] if len(answers) == 1 else torch.cat(answers)

    def _shortlist(self, rank: int, level: int, mean_level: int | None = None) -> Shortlist:
        """The sure shortlist for a level, or the likely one if the level of the mean leverage is given."""
        key, cached = (rank, level, mean_level), self._cache
        if key in cached:
            return cached[key]
        selector, cap = self.selector, _cap(level)
        made = selector.sure(rank, cap) if mean_level is None else selector.likely(rank, cap, _cap(mean_level))
        kept = list(cached.items())[-(_MAX_CACHED - 1) :]
        excess = sum(old.copied_bytes for _, old in kept) - max(_MAX_CACHED_BYTES, self.rows.nbytes // 4)
        while excess > 0:
            excess -= kept.pop(0)[1].copied_bytes
        self._cache = {**dict(kept), key: made}  # replaced whole, as other threads may be reading it
        return made


def _level(leverage: float) -> int:
    return math.ceil(math.log2(max(leverage, 1)) * _LEVELS_PER_DOUBLING)


def _cap(level: int) -> float:
    """The most leverage at a level, with room for the logarithm's rounding."""
    return 2 ** min(level / _LEVELS_PER_DOUBLING, 1000) * (1 + 1e-9)


def _passes(screen: Tensor, queries: Tensor) -> np.ndarray:
    """Whether each query's products with the screen's rows all lie within [-1, 1]."""
    coarse = len(queries) >= 64 and len(queries) * screen.numel() > _WORTH_BFLOAT16 and _has_bfloat16()
    dtype, bits = (torch.bfloat16, torch.int16) if coarse else (torch.float32, torch.int32)
    screen, passed = screen.to(dtype), []
    for chunk in row_chunks(len(queries), len(screen) // 4, least=max(1, min(256, 2**22 // len(screen)))):
        asked = queries[chunk].to(dtype)
        products = torch.mm(asked, screen.T, out=asked.new_empty(len(asked), len(screen)))  # `out` escapes autocast
        # Non-negative floats, NaN last, are ordered as their bits are, and integers compare several times faster.
        passed.append(products.abs_().view(bits).amax(1).view(dtype) <= 1)
    return torch.cat(passed).numpy()


@cache
def _has_bfloat16() -> bool:
    """Whether this processor multiplies bfloat16 itself, at two to three times its float32 speed."""
    found: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return torch.backends.mkldnn.is_available() and bool(found.get("avx512_bf16") or found.get("amx_bf16"))
