"""The ranked rows' signed, standardised errors z. Every question about intervals is a score of those, and its rank.

| question | score of an output | score of a row |
|---|---|---|
| each output on its own | abs(z), or z for an upper bound, or -z for a lower one | none |
| all outputs at once | the same | the greatest among its outputs |
| a share of the outputs | the same | the least that holds that share of them |
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ccle_torch.conformal.ranks import TIES, Ranks, conformal_rank
from ccle_torch.conformal.sampling import Sampling
from ccle_torch.models.paths import PathSpread
from ccle_torch.models.spans import Spans
from ccle_torch.rows.chunks import bounded_chunks
from ccle_torch.sets.intervals import Side, outputs_held
from ccle_torch.storage.parts import Part

_MISSES_FOR_TWO_ENDS = 40  # with fewer, the noise of two quantiles costs more than a fitted skew can be wrong by
# An answer takes a sort, and is usually asked for again.
_REMEMBERED_ANSWERS = 32
_REMEMBERED_ELEMENTS = 2**20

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

    @property
    def is_share(self) -> bool:
        return not isinstance(self.simultaneous, bool)


class Limits(NamedTuple):
    """The least and the greatest standardised error inside some intervals, each (m or 1, outputs or 1)."""

    low: Tensor
    high: Tensor

    def grown(self, factor: Tensor) -> Limits:
        """Widened about their middle. Unbounded ones stay as they are."""
        extra = ((factor - 1) * (self.high - self.low) / 2).nan_to_num(0.0, 0.0, 0.0)
        return Limits(self.low - extra, self.high + extra)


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
        paths: The rows' sampled paths, (n, draws, l), if the widths of projections follow those.
        path_spread: How they follow them.
        projects_skew: Whether projections take on the outputs' skew; not in heads up to format 3.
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
    paths: Tensor | None = None
    path_spread: PathSpread | None = None
    projects_skew: bool = False

    @cached_property
    def count(self) -> int:
        """The number of rows, or clusters, on which it depends whether intervals are bounded."""
        return self.sampling.count()

    def spans(self, rows: slice) -> Spans:
        """What turns the z of these rows into their errors about the centre."""
        own = Spans(torch.zeros_like(self.unit), self.width, self.shift, self.skew).take(rows)
        return own._replace(width=own.width * self.unit, skew=own.skew.double())

    def limits(self, question: Question, alpha: float, weights: Tensor | None) -> Limits:
        """The range of z that answers a question, for queries with these weights."""
        if question.side == "both" and question.simultaneous is False and self._has_rows_for_two_ends(alpha):
            # Each end is ranked on its own, and the misses that alpha allows are shared between the two.
            n = self.sampling.rows
            misses = n + 1 - conformal_rank(n, alpha)
            below = self._threshold(replace(question, side="lower"), misses // 2 / (n + 1), None)
            above = self._threshold(replace(question, side="upper"), (misses - misses // 2) / (n + 1), None)
            return Limits(-below, above)
        reach = self._threshold(question, alpha, weights)
        if question.side == "upper":
            return Limits(torch.full_like(reach, -math.inf), reach)
        if question.side == "lower":
            return Limits(-reach, torch.full_like(reach, math.inf))
        return Limits(-reach, reach)

    def ranks(self, question: Question) -> Iterator[Ranks]:
        """The ranks of the question's score: one for the whole row, or those of a block of outputs at a time."""
        n, l = self.z.shape
        if question.simultaneous is False:
            for outputs in bounded_chunks(l, n, wanted=2):
                scores = self._output_scores((slice(None), outputs), question.side).T
                yield self.sampling.ranks(scores, None if self.mask is None else self.mask[:, outputs].T)
            return
        scores = torch.cat([self._row_scores(rows, question) for rows in bounded_chunks(n, l)])
        counted = None
        if self.mask is not None:
            counted = self.mask.sum(1)[None] >= (question.complete or 1)
        yield self.sampling.ranks(scores[None], counted)

    def remembered(self, key: Hashable, compute: Callable[[], Answer]) -> Answer:
        """What `compute` gives, computed only once for the same key."""
        answer = self._answers.get(key)
        if answer is None:
            if len(self._answers) >= _REMEMBERED_ANSWERS:
                self._answers.clear()
            with torch.inference_mode(False), torch.no_grad():
                answer = compute()
            self._answers[key] = answer
        return answer

    def _output_scores(self, part: tuple[slice, ...], side: Side) -> Tensor:
        """How far these errors lie on that side, in float64, and never less than before they were stored."""
        z = self.z[part].double()
        slack = (TIES + torch.finfo(self.z.dtype).eps) * z.abs() if self.slack is None else self.slack[part]
        if side == "both":
            z = z.abs()
        elif side == "lower":
            z = -z
        return (z + slack).nan_to_num(math.inf, math.inf)

    def _row_scores(self, rows: slice, question: Question) -> Tensor:
        scores = self._output_scores((rows,), question.side)
        observed = torch.ones_like(scores[:1], dtype=torch.bool) if self.mask is None else self.mask[rows]
        if question.simultaneous is True:
            return scores.masked_fill_(~observed, -math.inf).amax(1)
        ascending = Ranks.of(scores.masked_fill_(~observed, math.inf)).values
        held = outputs_held(question.simultaneous, observed.sum(1, keepdim=True)).clamp_min(1)
        return ascending.gather(1, held.expand(len(scores), 1) - 1)[:, 0]

    def _has_rows_for_two_ends(self, alpha: float) -> bool:
        return self.sampling.is_plain and alpha * self._fewest_rows >= _MISSES_FOR_TWO_ENDS

    @cached_property
    def _fewest_rows(self) -> int:
        """The fewest rows that observed an output, among the outputs that any did."""
        if self.mask is None:
            return self.sampling.rows
        counts = self.mask.sum(0)
        return int(counts.where(counts > 0, len(self.z)).min())

    def _threshold(self, question: Question, alpha: float, weights: Tensor | None) -> Tensor:
        def among(blocks: Iterable[Ranks]) -> Tensor:
            return torch.cat([ranks.threshold(alpha, weights) for ranks in blocks], 1)

        if weights is None:
            return self.remembered((question, alpha), lambda: among(self.ranks(question)))
        # Each weighted query has a threshold of its own, so the ranks are what is worth keeping, if they are small.
        if self.z.numel() > _REMEMBERED_ELEMENTS:
            return among(self.ranks(question))
        return among(self.remembered(question, lambda: list(self.ranks(question))))

    @cached_property
    def _answers(self) -> dict[Hashable, Any]:
        return {}
