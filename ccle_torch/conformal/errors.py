"""The ranked rows' signed, standardised errors. Every question about intervals is a score of those, and its rank."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from ccle_torch.conformal.ranks import conformal_rank
from ccle_torch.conformal.sampling import Sampling
from ccle_torch.conformal.thresholds import Ranks
from ccle_torch.pipeline.ends import Spans
from ccle_torch.rows.chunks import bounded_chunks
from ccle_torch.sets.intervals import Side, outputs_held
from ccle_torch.storage.parts import Part

# Calibration scores are raised by this share, so that a query which ties with one stays inside after rounding.
TIES = 1e-10
_MISSES_FOR_TWO_ENDS = 40  # with fewer, the noise of two quantiles costs more than a fitted skew can be wrong by
_REMEMBERED_ANSWERS, _REMEMBERED_ELEMENTS = 32, 2**20  # an answer takes a sort, and is usually asked for again

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Question:
    """What intervals are to hold.

    Args:
        simultaneous: All outputs at once, each on its own, or this share of a row's.
        side: Both ends, or one.
        projection: The weights, (j, l), of the combinations that take the outputs' place.
        complete: If only the rows that observed everything are ranked, how many outputs that is.
    """

    simultaneous: bool | float = True
    side: Side = "both"
    projection: Tensor | None = field(default=None, compare=False)
    complete: int | None = None

    @property
    def is_band(self) -> bool:
        """Whether it is the usual one, whose ranks a head keeps for all of its rows."""
        return self.simultaneous is True and self.side == "both" and self.projection is None


@dataclass(frozen=True, eq=False)
class Errors(Part, stored_as="errors"):
    """The errors of n rows, with the `Spans` that turn them back into the targets' units.

    Args:
        z: (n, l), and 0 where not observed.
        unit: Each output's typical width, (1, l).
        width: Each row's in that unit, (n or 1, l).
        shift: (1, l).
        skew: (n or 1, l).
        mask: Where they were observed, (n, l); None for everywhere.
        sampling: How much each row counts.
        fit: The errors of some fit rows, which put several projections on one scale.
        slack: For sums of stored errors, the most that storage may have changed each by, (n, l).
    """

    z: Tensor
    unit: Tensor
    width: Tensor
    shift: Tensor
    skew: Tensor
    mask: Tensor | None
    sampling: Sampling
    fit: Errors | None = None
    slack: Tensor | None = None

    @cached_property
    def count(self) -> int:
        """The number of rows, or clusters, on which it depends whether intervals are bounded."""
        return self.sampling.count()

    def spans(self, rows: slice) -> Spans:
        """What turns the z of these rows into their errors about the centre."""
        own = Spans(0 * self.unit, self.width, self.shift, self.skew).take(rows)
        return own._replace(width=own.width * self.unit, skew=own.skew.double())

    def limits(self, question: Question, alpha: float, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """The least and the greatest z inside, each (m or 1, l or 1), for queries with these weights."""
        if question.side != "both":
            reach = self._threshold(question, alpha, weights)
            unbounded = torch.full_like(reach, math.inf)
            return (-unbounded, reach) if question.side == "upper" else (-reach, unbounded)
        n = self.sampling.rows
        misses = n + 1 - conformal_rank(n, alpha)
        if question.simultaneous is False and self.sampling.is_plain and self._has_rows_for_two_ends(alpha):
            below, above = (count / (n + 1) for count in (misses // 2, misses - misses // 2))
            lower = self._threshold(replace(question, side="lower"), below, None)
            return -lower, self._threshold(replace(question, side="upper"), above, None)
        reach = self._threshold(question, alpha, weights)
        return -reach, reach

    def ranks(self, question: Question) -> Iterator[Ranks]:
        """Of the question's score: one for the whole row, or those of a block of outputs at a time."""
        (n, l), mask = self.z.shape, self.mask
        if question.simultaneous is False:
            for block in bounded_chunks(l, n, wanted=2):
                scores = self._scores((slice(None), block), question.side).T
                yield self.sampling.ranks(scores, None if mask is None else mask[:, block].T)
            return
        scores = torch.cat([self._row_scores(rows, question) for rows in bounded_chunks(n, l)])
        counted = None if mask is None else mask.sum(1) >= (question.complete or 1)
        yield self.sampling.ranks(scores[None], None if counted is None else counted[None])

    def _scores(self, part: tuple[slice, ...], side: Side) -> Tensor:
        """How far these errors lie on that side, in float64, and never less than before they were stored."""
        z = self.z[part].double()
        slack = (TIES + torch.finfo(self.z.dtype).eps) * z.abs() if self.slack is None else self.slack[part]
        return ((z.abs() if side == "both" else z if side == "upper" else -z) + slack).nan_to_num(math.inf, math.inf)

    def _row_scores(self, rows: slice, question: Question) -> Tensor:
        scores, mask = self._scores((rows,), question.side), None if self.mask is None else self.mask[rows]
        if question.simultaneous is True:
            return (scores if mask is None else scores.masked_fill(~mask, -math.inf)).amax(1)
        counts = torch.full_like(scores[:, :1], scores.shape[1]).long() if mask is None else mask.sum(1, keepdim=True)
        ascending = Ranks.of(scores if mask is None else scores.masked_fill(~mask, math.inf)).values
        return ascending.gather(1, outputs_held(question.simultaneous, counts).clamp_min(1) - 1)[:, 0]

    def _has_rows_for_two_ends(self, alpha: float) -> bool:
        return alpha * self._fewest_rows >= _MISSES_FOR_TWO_ENDS

    @cached_property
    def _fewest_rows(self) -> int:
        counts = None if self.mask is None else self.mask.sum(0)
        return self.sampling.rows if counts is None else int(counts.where(counts > 0, len(self.z)).min())

    def _threshold(self, question: Question, alpha: float, weights: Tensor | None) -> Tensor:
        def found(blocks: Any) -> Tensor:
            return torch.cat([ranks.threshold(alpha, weights) for ranks in blocks], 1)

        if weights is None:
            return self.remembered((question, alpha), lambda: found(self.ranks(question)))
        if self.z.numel() > _REMEMBERED_ELEMENTS:
            return found(self.ranks(question))
        return found(self.remembered(question, lambda: list(self.ranks(question))))

    @cached_property
    def _answers(self) -> dict[Hashable, Any]:
        return {}

    def remembered(self, key: Hashable, compute: Callable[[], Answer]) -> Answer:
        """What `compute` gives, computed only once for the same key."""
        if (answer := self._answers.get(key)) is None:
            if len(self._answers) >= _REMEMBERED_ANSWERS:
                self._answers.clear()
            with torch.inference_mode(False), torch.no_grad():
                answer = self._answers[key] = compute()
        return answer
