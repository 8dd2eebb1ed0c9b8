"""The paper's radius and ranked thresholds as graphs, with no Python branch on values, for export."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccle_torch.conformal.ranks import Ranks, conformal_rank
from ccle_torch.conformal.step import radii
from ccle_torch.conformal.step.ellipsoid import Step
from ccle_torch.storage.parts import Part

_TIER_RATIO = 4.0  # between successive leverage caps; few queries pass the first, so coarse steps cost little


@dataclass(frozen=True, eq=False)
class TraceableRadius(Part, stored_as="traceable_radius"):
    """rho at one alpha. All queries score one sure shortlist; those beyond its cap, a span sized for the farthest.

    Args:
        rank: The conformal rank r.
        scores: The shortlist's s_i, (w,); None, as all below, where the leverage alone decides rho.
        rows: Its u_i, (w, k).
        from_top: The rank of q' in it, counted from the top.
        caps: Ascending leverages, (t,), of which the first is the shortlist's cap.
        spans: The first and the stop of the calibration rows that serve a leverage above that many caps, (t + 1, 2).
    """

    rank: int
    scores: Tensor | None = None
    rows: Tensor | None = None
    from_top: int = 0
    caps: Tensor | None = None
    spans: Tensor | None = None

    @classmethod
    def of(cls, step: Step, alpha: float) -> TraceableRadius:
        return cls.at_rank(step, conformal_rank(step.n, alpha))

    @classmethod
    def at_rank(cls, step: Step, rank: int) -> TraceableRadius:
        if step.unpruned_radius(step.scores[:0], rank) is not None:
            return cls(rank)
        selector, n = step.quantiles.selector, step.n
        # The first cap admits nearly all queries of light-tailed data, yet heavy tails do not drag it up.
        # The 12 is for few features, whose leverages vary most about their mean. These numbers affect only speed.
        common, rare = np.quantile(selector.norms**2, [0.9, 0.999])
        unseen = n / max(n - selector.k, n / 2)  # a new row's leverage exceeds a fitted one's by this much
        cap = 2 * (float(min(3 * common, rare)) * unseen + 12)
        caps = [cap * _TIER_RATIO**tier for tier in range(1 + max(0, math.ceil(math.log(n / cap, _TIER_RATIO))))]
        undecided = (selector.undecided(rank, wider) for wider in [*caps[1:], math.inf])
        spans = [(rank - 1, rank), *((below[0], rank + above) for below, above in undecided)]
        below, above = selector.undecided(rank, cap)
        short = selector.gathered(below, rank, above)
        return cls(rank, short.scores, short.rows, above + 1, *(selector.sent(np.array(v)) for v in (caps, spans)))

    def __call__(self, step: Step, whitened: Tensor, leverage: Tensor) -> Tensor:
        """rho, (m,), for queries whitened by the calibration that this was made from."""
        radius = step.unpruned_radius(leverage, self.rank)
        if radius is not None:
            return radius
        assert self.scores is not None and self.rows is not None and step.rows is not None  # noqa: PT018
        assert self.caps is not None and self.spans is not None  # noqa: PT018
        near = radii.adjusted_scores(self.scores, self.rows, whitened, leverage, step.n)
        quantile = near.topk(self.from_top, dim=1).values[:, -1]

        far = (leverage > self.caps[0]).nonzero()[:, 0]
        far = torch.cat([far, far.new_zeros(1)])  # never empty, which ONNX Runtime's TopK refuses
        tier = (leverage[:, None] > self.caps).sum(1).amax(0, keepdim=True)
        first, stop = self.spans.index_select(0, tier)[0].unbind()
        width, from_top = _size(stop - first), _size(stop - self.rank + 1)
        if torch.compiler.is_compiling():
            torch._check(from_top <= width)
        span = first + torch.arange(width, device=far.device)
        scores, rows = step.scores.index_select(0, span), step.rows.index_select(0, span)
        scanned = radii.adjusted_scores(scores, rows, whitened[far], leverage[far], step.n)
        rescored = quantile.scatter(0, far, scanned.topk(from_top, dim=1, sorted=False).values.amin(1))
        return radii.adjusted_radius(torch.where(tier > 0, rescored, quantile), leverage, step.n)


@dataclass(frozen=True, eq=False)
class TraceableThreshold(Part, stored_as="traceable_threshold"):
    """`Ranks.threshold` at one alpha: a constant, or for weighted queries a bisection, as ONNX has no search.

    Args:
        unweighted: The threshold for a query without a weight, (1, c).
        alpha: A tensor, since exporters round Python's numbers to float32.
    """

    unweighted: Tensor
    alpha: Tensor

    @classmethod
    def of(cls, ranks: Ranks, alpha: float) -> TraceableThreshold:
        return cls(ranks.threshold(alpha).clone(), ranks.values.new_full((1,), alpha))

    def __call__(self, ranks: Ranks, weights: Tensor | None) -> Tensor:
        """(m or 1, c), from the ranks that this was made from."""
        c, levels = ranks.values.shape
        if weights is None or ranks.tail is None or not levels:
            return self.unweighted
        beyond, total = ranks.tail[:, 1:], ranks.tail[:, :1] + weights
        places = torch.zeros_like(total, dtype=torch.int64)  # how many levels have p > alpha
        for bit in reversed(range(levels.bit_length())):
            further = (places + 2**bit).clamp_max(levels)
            rejected = (beyond.gather(1, further - 1) + weights) / total <= self.alpha
            places = torch.where(rejected, places, further)
        found = ranks.values.gather(1, places.clamp_max(levels - 1).expand(c, -1))
        return torch.where(places < levels, found, math.inf).T


def _size(count: Tensor) -> Any:
    """A positive size that stays a value in the graph: a symbol for `torch.export`, a tensor for `torch.jit.trace`."""
    if torch.jit.is_tracing():
        return count
    size = count.item()
    torch._check(size >= 1)
    return size
