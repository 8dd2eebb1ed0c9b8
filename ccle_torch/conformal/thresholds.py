"""Split conformal thresholds and p-values from the scores of calibration rows, plain or weighted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ccle_torch.conformal.ranks import conformal_rank
from ccle_torch.data.chunks import bounded_chunks
from ccle_torch.storage.parts import Part

# A grid keeps this many order statistics of each score. With 1,024, a million rows lose at most 1% of alpha.
_MOST_LEVELS, _FEWEST_LEVELS = 1024, 32
_GRID_ELEMENTS = 2**21
_HUGE_WEIGHT = 1e300


@dataclass(frozen=True, eq=False)
class Ranks(Part, stored_as="ranks"):
    """The order statistics of c scores. A query of weight w has p = (w + weight of scores >= its own) / (w + all).

    So its own weight sits at infinity (Tibshirani et al., 2019), and weights of 1 give plain split conformal.

    Args:
        values: Each score's kept order statistics in ascending order, (c, levels).
        tail: The total weight, then the weight that lies beyond each of those, (c or 1, levels + 1). None when all
            are kept and weigh 1.
    """

    values: Tensor
    tail: Tensor | None = None

    @classmethod
    def exact(cls, scores: Tensor, weights: Tensor | None) -> Ranks:
        """Every order statistic of one score, (n,)."""
        values, tail = _ordered(scores[None].clone(), weights, None)
        return cls(values, None if weights is None else tail)

    @classmethod
    def grid(cls, scores: Tensor, weights: Tensor | None, alpha: float, mask: Tensor | None = None) -> Ranks:
        """Some order statistics of each of c scores: thresholds round outwards to them, but not at `alpha`.

        Args:
            scores: (c, n), which may be reordered.
            weights: (n,), or None.
            alpha: Its threshold is kept, for a query of mean weight.
            mask: Which scores were observed, (c, n), or None.
        """
        c, n = scores.shape
        levels = min(_MOST_LEVELS, max(_FEWEST_LEVELS, _GRID_ELEMENTS // c))
        if n <= levels:
            return cls(*_ordered(scores.clone(), weights, mask))
        common = (n - _counts_from_top(n, levels)).flip(0).to(scores.device)
        own = 1.0 if weights is None else weights.mean()
        kept = []
        for block in bounded_chunks(c, n, wanted=2):
            values, tail = _ordered(scores[block], weights, None if mask is None else mask[block])
            at_alpha = ((tail[:, 1:] + own) / (tail[:, :1] + own) > alpha).sum(1, keepdim=True).clamp_max(n - 1)
            places = torch.cat([common.expand(len(tail), -1), at_alpha], 1).sort(1).values
            beyond = torch.cat([tail[:, :1], tail.gather(1, places + 1)], 1)
            kept.append((values.gather(1, places.expand(len(values), -1)), beyond))
        all_values, tails = zip(*kept, strict=True)
        return cls(torch.cat(all_values), tails[0] if weights is None and mask is None else torch.cat(tails))

    def threshold(self, alpha: float, weights: Tensor | None = None) -> Tensor:
        """The greatest score with p > alpha, which may be inf: (m, c) for weights (m,), and (1, c) for None."""
        c, levels = self.values.shape
        if self.tail is None or not levels:
            rank = conformal_rank(levels, alpha)
            return self.values[None, :, rank - 1] if rank <= levels else self.values.new_full((1, c), math.inf)
        own = self.values.new_ones(1, 1) if weights is None else weights.clamp_max(_HUGE_WEIGHT)[None]
        beyond, total = self.tail[:, 1:], self.tail[:, :1] + own

        def rejects(places: Tensor) -> Tensor:
            return (beyond.gather(1, places.clamp(0, levels - 1)) + own) / total <= alpha

        # The search may be one place out by rounding. The division that gives p-values has the last word.
        places = torch.searchsorted((-beyond).contiguous(), own - alpha * total)
        places = places - ((places > 0) & rejects(places - 1)).long()
        places = (places + (~rejects(places)).long()).clamp_max(levels - 1)
        return self.values.gather(1, places.expand(c, -1)).where(rejects(places), math.inf).T

    def p_value(self, scores: Tensor, weights: Tensor | None = None) -> Tensor:
        """For one score of each query, (m,)."""
        below, levels = torch.searchsorted(self.values[0], scores.contiguous()), self.values.shape[1]
        if self.tail is None:
            return (levels - below + 1).to(scores.dtype) / (levels + 1)
        own = 1.0 if weights is None else weights.clamp_max(_HUGE_WEIGHT)
        return ((self.tail[0, below] + own) / (self.tail[0, 0] + own)).nan_to_num(nan=1.0)


def _ordered(scores: Tensor, weights: Tensor | None, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each row of `scores` in ascending order, and the weight from each place on, with a last column of zeros."""
    n = scores.shape[1]
    scores = scores if mask is None else scores.masked_fill_(~mask, -math.inf)
    if weights is None:
        if scores.is_cpu:
            scores.numpy().sort(axis=1)  # vectorised, and several times faster than torch's
        else:
            scores = scores.sort(1).values
        tail = torch.arange(n, -1, -1, dtype=scores.dtype, device=scores.device)[None]
        return scores, tail if mask is None else tail.minimum(mask.sum(1, keepdim=True))
    scores, order = scores.sort(1)
    mass = weights[order] if mask is None else weights[order] * mask.gather(1, order)
    return scores, torch.cat([mass.flip(1).cumsum(1).flip(1), mass.new_zeros(len(mass), 1)], 1)


def _counts_from_top(n: int, levels: int) -> Tensor:
    """At most `levels` of 1, ..., n, where n is greater: consecutive at first, then in a constant ratio."""
    first = np.arange(1, levels)
    # The ratio starts where it makes steps of at least one.
    start = int(first[np.argmax(first * ((n / first) ** (1 / (levels - first)) - 1) >= 1)])
    spaced = np.geomspace(start, n, levels - start + 1).round().astype(np.int64)
    return torch.from_numpy(np.unique(np.concatenate([np.arange(1, start), spaced])))
