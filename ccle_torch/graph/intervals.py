"""Intervals for one question and alpha. They differ from a head's only in how a threshold is found, and in rounding."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.conformal import intervals
from ccle_torch.conformal.calibration import Calibration, Group
from ccle_torch.conformal.errors import Errors, Limits, Question
from ccle_torch.conformal.projections import Projection, combined_mask
from ccle_torch.conformal.queries import Queries
from ccle_torch.conformal.ranks import Ranks
from ccle_torch.graph.ellipsoids import Outputs, without_errors
from ccle_torch.graph.radii import TraceableThreshold
from ccle_torch.storage.parts import Part


@dataclass(frozen=True, eq=False)
class TraceableLimits(Part, stored_as="traceable_limits"):
    """`intervals.limits` for one group: constants, plus for weighted queries a threshold on each bounded side.

    Args:
        low: The least standardised error inside, (1, outputs or 1).
        high: The greatest.
        ranks: With weights, those of the score.
        threshold: With weights, what finds a query's place among them.
    """

    low: Tensor
    high: Tensor
    ranks: Ranks | None = None
    threshold: TraceableThreshold | None = None

    @classmethod
    def of(cls, group: Group, question: Question, alpha: float, *, weighted: bool) -> TraceableLimits:
        if not weighted:
            low, high = intervals.limits(group, question, alpha, None)
            return cls(low.clone(), high.clone())
        ranks = intervals.source_of(group, question)
        if isinstance(ranks, Errors):
            blocks = list(ranks.ranks(question))
            ranks = Ranks(torch.cat([each.values for each in blocks]), torch.cat([each.tails() for each in blocks]))
        low = ranks.values.new_full((1, 1), -math.inf if question.side == "upper" else 0.0)
        high = ranks.values.new_full((1, 1), math.inf if question.side == "lower" else 0.0)
        return cls(low, high, ranks, TraceableThreshold.of(ranks, alpha))

    def __call__(self, weights: Tensor | None) -> Limits:
        if self.ranks is None or self.threshold is None:
            return Limits(self.low, self.high)
        reach = self.threshold(self.ranks, weights)
        return Limits(self.low - reach, self.high + reach)


@dataclass(frozen=True, eq=False)
class IntervalGraph(Part, stored_as="interval_graph"):
    """Intervals from a calibration.

    Args:
        calibration: Less the errors that `limits` were made from.
        limits: Each group's, for queries without a mask and for those with one.
        projections: Each group's, if the intervals are for combinations of the outputs.
        holds_share: Whether the question is for a share of the outputs.
    """

    calibration: Calibration
    limits: list[list[TraceableLimits]]
    projections: list[Projection] | None = None
    holds_share: bool = False

    @classmethod
    def of(cls, calibration: Calibration, question: Question, alpha: float) -> IntervalGraph:
        posed = [intervals.posed(calibration, question, masked=masked) for masked in (False, True)]
        weighted = calibration.weight_unit is not None
        limits = []
        for group in calibration.groups:
            limits.append([TraceableLimits.of(group, each, alpha, weighted=weighted) for each in posed])
        projections = intervals.projections_of(calibration, question.projection)
        return cls(without_errors(calibration), limits, projections, question.is_share)

    def intervals(self, queries: Queries, dtype: torch.dtype) -> Outputs:
        """The centres, lower bounds and upper bounds, each (m, l), or (m, j) for a projection."""
        if self.holds_share and queries.is_masked and self.calibration.observed is None:
            raise ValueError(
                "A share as `simultaneous` is of the outputs that `mask` asks for, but the calibration rows had no "
                "such masks. Calibrate with masks like these, or leave `mask` out."
            )
        spanned = intervals.span(self.calibration, queries, self.projections, dtype)
        found = [self.limits[members.group][queries.is_masked](queries.weights) for members in queries.members]
        lower, upper = intervals.ends(queries, spanned, found)
        if queries.mask is not None:
            mask = queries.mask if self.projections is None else combined_mask(queries.mask, self.projections[0].matrix)
            lower, upper = torch.where(mask, lower, -math.inf), torch.where(mask, upper, math.inf)
        center = spanned.center.maximum(lower).minimum(upper)
        # ONNX cannot round in one direction, so the bounds first move outwards by more than a cast can take back.
        eps = 2 * torch.finfo(dtype).eps
        lower = lower - eps * (center.abs() + lower.abs())
        upper = upper + eps * (center.abs() + upper.abs())
        return center.to(dtype), lower.to(dtype), upper.to(dtype)
