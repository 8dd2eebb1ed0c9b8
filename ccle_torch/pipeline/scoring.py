"""The scores of calibration rows, behind the fixed map and a group's correction."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ccle_torch.data.rows import Rows
from ccle_torch.pipeline.correction import Correction
from ccle_torch.pipeline.ends import Spans
from ccle_torch.pipeline.errors import TIES
from ccle_torch.pipeline.fixed_map import FixedMap


@dataclass
class Scores:
    """Collects scores a chunk of rows at a time, so that only the stored errors take memory for each output.

    Args:
        fixed: The map.
        rows: The group's rows.
        kinds: Which of "band", "distance" and "union" are wanted.
        values: Those, by kind and chunk.
        errors: The standardised errors and the spans of the rows that are stored, by chunk.
    """

    fixed: FixedMap
    rows: Rows
    kinds: list[str]
    values: dict[str, list[Tensor]] = field(default_factory=dict)
    errors: list[tuple[Tensor, Spans]] = field(default_factory=list)

    def add(self, correction: Correction, index: Tensor, stored: Tensor) -> None:
        """Score the rows at `index`, and keep the errors of those where `stored` holds."""
        for chunk in self.fixed.slices(len(index)):
            rows, kept = self.rows.take(index[chunk]), stored[chunk].nonzero()[:, 0].to(self.rows.prediction.device)
            assert rows.target is not None
            mapped = self.fixed.at(rows)
            spans = correction.spans(mapped.basis())
            z = spans.standardise(rows.target)
            z = z if rows.mask is None else z.masked_fill_(~rows.mask, 0.0)
            found = {"band": z.abs().amax(1) * (1 + TIES)}
            if found["band"].isnan().any():
                raise ValueError("`features` or `target` holds values whose squares overflow float64. Rescale them.")
            if "distance" in self.kinds:
                found["distance"] = correction.distance(mapped, rows, spans.center)
            if "union" in self.kinds:
                found["union"] = _union_scores(self.fixed, rows)
            for kind, values in found.items():
                self.values.setdefault(kind, []).append(values)
            # Only the widths and the skew are stored, and a chunk of one row does not show whether rows share them.
            width, skew = (v.expand_as(z)[kept] if len(v) == len(z) else v for v in (spans.width, spans.skew))
            self.errors.append((z[kept], Spans(spans.shift, width, spans.shift, skew)))

    def of(self, kind: str) -> Tensor:
        return torch.cat(self.values[kind])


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
