"""A calibrated head's intervals for one question and alpha, in operations that export."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.conformal import intervals
from ccle_torch.conformal.calibration import Calibration, Group
from ccle_torch.conformal.errors import Question
from ccle_torch.conformal.thresholds import Ranks
from ccle_torch.conformal.traceable import TraceableThreshold
from ccle_torch.pipeline.projections import Projection, combined_mask, combined_spans
from ccle_torch.pipeline.traceable import Outputs, Queries, members_of, own, without_errors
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
    def of(cls, group: Group, question: Question, alpha: float, weighted: bool) -> TraceableLimits:
        if not weighted:
            low, high = intervals.limits(group, question, alpha, None)
            return cls(low.clone(), high.clone())
        ranks, errors = intervals.kept_ranks(group, question), group.errors
        if question.projection is not None and errors is not None:
            errors = Projection.of(errors, question.projection).errors
        if ranks is None:
            assert errors is not None
            blocks = list(errors.ranks(question))
            ranks = Ranks(torch.cat([b.values for b in blocks]), torch.cat([b.tails() for b in blocks]))
        low, high = (
            ranks.values.new_full((1, 1), math.inf if question.side == side else 0) for side in ("upper", "lower")
        )
        return cls(-low, high, ranks, TraceableThreshold.of(ranks, alpha))

    def __call__(self, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        if self.ranks is None or self.threshold is None:
            return self.low, self.high
        reach = self.threshold(self.ranks, weights)
        return self.low - reach, self.high + reach


@dataclass(frozen=True, eq=False)
class TraceableIntervals(Part, stored_as="traceable_intervals"):
    """Every group answers, and each row keeps its own group's answer.

    Args:
        pipeline: The calibration, less the errors that `limits` were made from.
        limits: Each group's, for queries without a mask and for those with one.
        matrix: The weights of a projection, (j, l).
        units: With those, each group's `Projection.unit`.
        holds_share: Whether the question is for a share of the outputs.
    """

    pipeline: Calibration
    limits: list[list[TraceableLimits]]
    matrix: Tensor | None = None
    units: list[Tensor] | None = None
    holds_share: bool = False

    @classmethod
    def of(cls, pipeline: Calibration, question: Question, alpha: float) -> TraceableIntervals:
        questions = [intervals.posed(pipeline, question, masked) for masked in (False, True)]
        weighted, matrix = pipeline.weight_unit is not None, question.projection
        limits = [
            [TraceableLimits.of(group, asked, alpha, weighted) for asked in questions] for group in pipeline.groups
        ]
        holds_share = not isinstance(question.simultaneous, bool)
        if matrix is None:
            return cls(without_errors(pipeline), limits, holds_share=holds_share)
        units = [Projection.of(group.errors, matrix).unit for group in pipeline.groups if group.errors]
        return cls(without_errors(pipeline), limits, matrix.to(pipeline.device, copy=True), units, holds_share)

    def intervals(self, queries: Queries) -> Outputs:
        """The centres, lower bounds and upper bounds, each (m, l), or (m, j) for a projection."""
        pipeline, rows, matrix = self.pipeline, queries.rows, self.matrix
        if self.holds_share and rows.mask is not None and pipeline.observed is None:
            raise ValueError(
                "A share as `simultaneous` is of the outputs that `mask` asks for, but the calibration rows had no "
                "such masks. Calibrate with masks like these, or leave `mask` out."
            )
        basis, weights = pipeline.fixed.at(rows).basis(), queries.weights(pipeline)
        center = basis.anchor if matrix is None else basis.anchor @ matrix.T
        lower, upper, size = torch.full_like(center, -math.inf), torch.full_like(center, math.inf), center.abs()
        for position, group, members in members_of(pipeline, queries):
            spans = group.correction.spans(basis)
            if matrix is not None and self.units is not None:
                size = own(members, spans.center.abs() @ matrix.abs().T, size)
                spans = combined_spans(spans, matrix, self.units[position])
            low, high = map(spans.at, self.limits[position][rows.mask is not None](weights))
            center, lower, upper = (
                own(members, spans.center, center),
                own(members, low, lower),
                own(members, high, upper),
            )
        mask = pipeline.asked(rows.mask, rows.prediction)
        if mask is not None:
            mask = mask if pipeline.observed is None else mask & (pipeline.observed.shares > 0)
            mask = mask if matrix is None else combined_mask(mask, matrix)
            lower, upper = torch.where(mask, lower, -math.inf), torch.where(mask, upper, math.inf)
        # ONNX cannot round in one direction, so the bounds first move outwards by more than a cast can take back.
        eps = 2 * torch.finfo(queries.dtype).eps
        found = (
            center.maximum(lower).minimum(upper),
            lower - eps * (size + lower.abs()),
            upper + eps * (size + upper.abs()),
        )
        return found[0].to(queries.dtype), found[1].to(queries.dtype), found[2].to(queries.dtype)
