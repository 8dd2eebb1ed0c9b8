"""Split conformal thresholds and p-values from the scores of calibration rows, plain or weighted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ccle_torch.conformal.ranks import conformal_rank
from ccle_torch.storage.parts import Part

_HUGE_WEIGHT = 1e300  # stands in for a greater one, so that sums stay finite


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
        counts = torch.arange(self.values.shape[1], -1, -1, dtype=self.values.dtype, device=self.values.device)
        return counts[None] if self.tail is None else self.tail

    def widened(self, other: Ranks, own: Tensor | float) -> Ranks:
        """The ranks whose threshold is the greater of the two, exactly so for a query of weight `own`."""
        values = torch.cat([self.values, other.values], 1).sort(1).values

        def tails(ranks: Ranks) -> Tensor:
            places = torch.searchsorted(ranks.values.contiguous(), values, right=True)
            return ranks.tails().expand(len(values), -1).gather(1, torch.nn.functional.pad(places, (1, 0)))

        first, second = tails(self), tails(other)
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
