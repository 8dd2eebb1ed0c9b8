"""Thresholds and p-values from the scores of ranked rows, plain or weighted.

A target is inside exactly when its p-value exceeds alpha. Both are decided by the same rounded division, so that they
agree also where (1 - alpha)(n + 1) is a whole number.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ccle_torch.storage.parts import Part

# Calibration scores are raised by this share, so that a query which ties with one stays inside after rounding.
TIES = 1e-10
_HUGE_WEIGHT = 1e300  # stands in for a greater one, so that sums stay finite


def conformal_rank(n: int, alpha: float) -> int:
    """The rank r = ceil((1 - alpha)(n + 1)); above n the set is unbounded.

    It is n + 1 minus the number of attainable p-values j / (n + 1) that do not exceed alpha. Each is one correctly
    rounded division, so 45 / 100 equals the float 0.45, and ranks agree with `p_value > alpha` at every alpha.
    """
    numerator, denominator = alpha.as_integer_ratio()
    rejected = numerator * (n + 1) // denominator
    if (rejected + 1) / (n + 1) <= alpha:
        rejected += 1
    return n + 1 - rejected


def rows_needed(alpha: float, delta: float | None = None) -> int:
    """The fewest calibration rows whose greatest score covers 1 - alpha: on average, and with chance 1 - `delta`."""
    numerator, denominator = alpha.as_integer_ratio()
    n = (denominator - 1) // numerator
    if n > 1 and 1 / n <= alpha:  # as in `conformal_rank`, the rounded p-value decides
        n -= 1
    if delta is None:
        return n
    return max(n, math.ceil(math.log(delta) / math.log1p(-alpha)))


def rows_to_set_aside(rows: int, wanted: int, alpha: float) -> int:
    """`wanted`, and the other rows that allow no further miss, which would only add coverage that was not asked for."""
    ranked = rows - wanted
    misses = ranked + 1 - conformal_rank(ranked, alpha)
    return rows - min(ranked, max(math.ceil(misses / alpha) - 1, rows_needed(alpha)))


@dataclass(frozen=True, eq=False)
class Ranks(Part, stored_as="ranks"):
    """The order statistics of c scores. A query of weight w has p = (w + weight of scores >= its own) / (w + all).

    So its own weight sits at infinity (Tibshirani et al., 2019), and weights of 1 give plain split conformal.

    Args:
        values: Each score's order statistics in ascending order, (c, levels).
        tail: The total weight, then the weight that lies beyond each of those, (c or 1, levels + 1). None when all
            weigh 1.
    """

    values: Tensor
    tail: Tensor | None = None

    @classmethod
    def of(cls, scores: Tensor, weights: Tensor | None = None) -> Ranks:
        """From scores (c, n) and their weights, (c or 1, n). A score of weight 0 may be anything."""
        if weights is None:
            if not scores.is_cpu:
                return cls(scores.sort(1).values)
            return cls(torch.from_numpy(np.sort(scores.contiguous().numpy(), 1)))  # several times faster than torch's
        values, order = scores.masked_fill(weights == 0, -math.inf).sort(1)
        weights = weights.expand_as(order).gather(1, order)
        return cls(values, torch.cat([weights.flip(1).cumsum(1).flip(1), weights.new_zeros(len(weights), 1)], 1))

    def tails(self) -> Tensor:
        """`tail`, also where it is not stored."""
        if self.tail is not None:
            return self.tail
        return torch.arange(self.values.shape[1], -1, -1, dtype=self.values.dtype, device=self.values.device)[None]

    def widened(self, other: Ranks, own: Tensor | float) -> Ranks:
        """The ranks whose threshold is the greater of the two, exactly so for a query of weight `own`."""
        values = torch.cat([self.values, other.values], 1).sort(1).values

        def tails(ranks: Ranks) -> Tensor:
            places = torch.searchsorted(ranks.values.contiguous(), values, right=True)
            return ranks.tails().expand(len(values), -1).gather(1, torch.nn.functional.pad(places, (1, 0)))

        first, second = tails(self), tails(other)
        # The other's p-values are restated as tails of this total, and the greater p-value is kept at every score.
        second = (second + own) / (second[:, :1] + own) * (first[:, :1] + own) - own
        return Ranks(values, first.maximum(second).minimum(first[:, :1]))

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
