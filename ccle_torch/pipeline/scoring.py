"""The scores of calibration rows, behind the fixed map and a group's correction."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.conformal.errors import TIES, Errors
from ccle_torch.conformal.sampling import Sampling
from ccle_torch.pipeline.correction import Correction, ranked_root
from ccle_torch.pipeline.ends import Spans
from ccle_torch.pipeline.fixed_map import FixedMap
from ccle_torch.rows.rows import Rows
from ccle_torch.storage.parts import compact

_DOUBLE_ELEMENTS = 2**16  # more errors than these are stored in float32, and rounded outwards when used


class Sizes(NamedTuple):
    """How large sets are at a threshold of 1: the geometric means of intervals' widths and of ellipsoids' axes."""

    width: float
    radius: float

    @classmethod
    def of(cls, fixed: FixedMap, correction: Correction, rows: Rows) -> Sizes:
        mapped = fixed.at(rows)
        root = ranked_root(mapped.root(), [correction.adjustment], None, mapped.anchor)
        radius = 1.0 if correction.pooling else float((root.log_det().mean() / mapped.anchor.shape[1]).exp())
        return cls(float(correction.spans(mapped.basis()).width.log().mean().exp()), radius)

    def over(self, other: Sizes) -> Sizes:
        return Sizes(self.width / other.width, self.radius / other.radius)


@dataclass
class Scores:
    """Collects scores a chunk of rows at a time, so that only the stored errors take memory for each output.

    Args:
        rows: The group's rows.
        kinds: Which of "distance" and "union" are wanted beside "band".
        usual: The spans of two rows, which show whether rows share their widths and skew.
        values: The scores, by kind and chunk.
        stored: The standardised errors of the rows that are kept, and their widths and skew unless those are shared.
    """

    rows: Rows
    kinds: list[str]
    usual: Spans
    values: dict[str, list[Tensor]] = field(default_factory=lambda: defaultdict(list))
    stored: dict[str, list[Tensor]] = field(default_factory=lambda: defaultdict(list))

    def add(
        self, fixed: FixedMap, correction: Correction, index: Tensor, kept: Tensor, gain: Sizes | None = None
    ) -> None:
        """Score the rows at `index`, multiplied by `gain`, and keep the errors of those where `kept` holds."""
        width, radius = gain or (1.0, 1.0)
        for chunk in fixed.slices(len(index)):
            rows = self.rows.take(index[chunk])
            assert rows.target is not None
            mapped = fixed.at(rows)
            basis = mapped.basis()
            spans = correction.spans(basis)
            z = spans.standardise(rows.target).mul_(width)
            z = z if rows.mask is None else z.masked_fill_(~rows.mask, 0.0)
            self.values["band"].append(band := z.abs().amax(1) * (1 + TIES))
            if band.isnan().any():
                raise ValueError("`features` or `target` holds values whose squares overflow float64. Rescale them.")
            if "distance" in self.kinds:
                self.values["distance"].append(correction.distance(mapped, rows, basis) * radius**2)
            if "union" in self.kinds:
                self.values["union"].append(_union_scores(fixed, rows))
            own = kept[chunk].nonzero()[:, 0].to(z.device)
            self.stored["z"].append(z[own])
            if len(self.usual.width) > 1:
                self.stored["width"].append(spans.width.expand_as(z)[own] / self.usual.width[:1])
            if len(self.usual.skew) > 1:
                self.stored["skew"].append(spans.skew.expand_as(z)[own])

    def of(self, kind: str) -> Tensor:
        return torch.cat(self.values[kind])

    def errors(self, mask: Tensor | None, sampling: Sampling) -> Errors:
        """Those that were kept, given their mask and how they count."""
        usual = self.usual
        dtype = torch.float64 if sampling.rows * usual.shift.shape[1] <= _DOUBLE_ELEMENTS else torch.float32
        members = {"width": torch.ones_like(usual.shift), "skew": usual.skew}
        members |= {name: torch.cat([part.to(dtype) for part in parts]) for name, parts in self.stored.items()}
        return compact(
            Errors(unit=usual.width[:1], shift=usual.shift, mask=mask, sampling=sampling, fit=None, **members)
        )


def ball_scores(fixed: FixedMap, rows: Rows) -> Tensor:
    """The squared norm of each raw residual; with masks, its mean square."""
    scores = torch.cat([rows.take(chunk).residual().square_().sum(1) for chunk in fixed.slices(len(rows))])
    return scores if rows.mask is None else scores / rows.mask.sum(1)


def _union_scores(fixed: FixedMap, rows: Rows) -> Tensor:
    assert rows.target is not None
    scores = rows.prediction.new_full((len(rows),), math.inf, dtype=torch.float64)
    for center, root, offset in fixed.components(rows):
        distance = root.solve(rows.target - center).square().sum(1)
        scores = scores.minimum(distance + offset + TIES * (distance + offset.abs()))
    return scores
