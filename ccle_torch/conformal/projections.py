"""Intervals for linear combinations of the outputs, such as totals and differences.

The ranked rows' errors are combined as the outputs are, and divided by a width that a query can compute too. The
combinations then take the outputs' place, and are ranked as any errors are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.conformal.errors import Errors
from ccle_torch.conformal.ranks import TIES
from ccle_torch.models.paths import FLOOR, PathSpread
from ccle_torch.models.spans import Spans
from ccle_torch.rows.chunks import bounded_chunks
from ccle_torch.rows.rows import Rows
from ccle_torch.storage.parts import Part


@dataclass(frozen=True, eq=False)
class Projection(Part, stored_as="combination"):
    """The way from one group's spans of l outputs to those of j combinations.

    Args:
        matrix: The weights, (j, l).
        unit: What the outputs' correlation multiplies each combination's width by, as the fit rows show it, (1, j).
        path_spread: How each row's own sampled paths change that width.
        is_skewed: Whether the combinations take on the outputs' skew, as they do since format 4.
    """

    matrix: Tensor
    unit: Tensor
    path_spread: PathSpread | None = None
    is_skewed: bool = False

    def spans(self, spans: Spans, rows: Rows) -> Spans:
        """The spans of the combinations at these rows, given those of the outputs."""
        return self.with_paths(spans, None if self.path_spread is None else self.path_spread.paths(rows))

    def with_paths(self, spans: Spans, paths: Tensor | None) -> Spans:
        """The same, given what `path_spread` made of the rows' samples."""
        matrix, zero = self.matrix, torch.zeros_like(self.unit)
        uncorrelated = (spans.width.square() @ matrix.square().T).sqrt()
        width, skew = uncorrelated * self.unit, zero
        if self.path_spread is not None and paths is not None:
            width = width * self.path_spread.factor(paths, spans.width, matrix)
        if self.is_skewed:
            # Third moments add up, so one output keeps its skew, and a sum of many has little.
            largest = spans.width.amax(1, keepdim=True)
            third_moment = ((spans.width / largest) ** 3 * spans.skew) @ (matrix**3).T
            skew = third_moment / ((uncorrelated / largest) ** 3).clamp_min(torch.finfo(torch.float64).tiny)
        return Spans(spans.center @ matrix.T, width, zero, skew)

    def rounding(self, spans: Spans, dtype: torch.dtype) -> Tensor:
        """The most that the user's own sum in this dtype may be rounded by."""
        return torch.finfo(dtype).eps * spans.center.detach().abs() @ self.matrix.abs().T


class Projected(NamedTuple):
    """A group's projection, and its ranked rows' errors in the combinations."""

    projection: Projection
    errors: Errors


def projected(errors: Errors, matrix: Tensor) -> Projected:
    """A group's errors in the combinations with the weights `matrix`, which is on the CPU."""
    return errors.remembered(
        matrix.numpy().tobytes(), lambda: _projected(errors, matrix.to(errors.z.device, copy=True))
    )


def combined_mask(mask: Tensor, matrix: Tensor) -> Tensor:
    """Which rows have every output that a combination needs, (m, j)."""
    return (~mask).float() @ (matrix != 0).float().T == 0


def _projected(errors: Errors, matrix: Tensor) -> Projected:
    ones, zeros = matrix.new_ones(1, len(matrix)), matrix.new_zeros(1, len(matrix))
    projection = Projection(matrix, ones, errors.path_spread, errors.projects_skew)
    if errors.fit is not None and len(matrix) > 1:  # a single combination's unit would cancel
        sample, _, seen = _combined(errors.fit, projection)
        counts = len(sample) if seen is None else seen.sum(0)
        spread = (sample.square().sum(0, keepdim=True) / counts).sqrt()
        projection = replace(projection, unit=torch.where((spread > 0) & spread.isfinite(), spread, ones))
    z, slack, mask = _combined(errors, projection)
    return Projected(projection, Errors(z, ones, ones, zeros, zeros, mask, errors.sampling, slack=slack))


def _combined(errors: Errors, projection: Projection) -> tuple[Tensor, Tensor, Tensor | None]:
    """The standardised errors of the combinations, (n, j), and likewise a bound on their rounding, and their mask."""
    matrix, (count, outputs) = projection.matrix, errors.z.shape
    draws = 1 if errors.paths is None else errors.paths.shape[1]
    sums, magnitudes = [], []
    for rows in bounded_chunks(count, draws * max(outputs, len(matrix))):
        spans, stored = errors.spans(rows), errors.z[rows].double()
        combined = projection.with_paths(spans, None if errors.paths is None else errors.paths[rows].double())
        sums.append(combined.standardise(spans.at(stored) @ matrix.T))
        size = spans.width * (spans.shift.abs() + 2 * stored.abs())  # of the terms, which may cancel in the sum
        shorter_reach = combined.width * (1 - combined.skew.abs())
        magnitudes.append((size @ matrix.abs().T / shorter_reach).nan_to_num(0.0, 0.0))
    z = torch.cat(sums)
    slack = (TIES + 4 * torch.finfo(errors.z.dtype).eps) * torch.cat(magnitudes)
    if errors.paths is not None:  # they too were rounded, and may cancel down to their floor
        slack += 4 * torch.finfo(errors.paths.dtype).eps * math.sqrt(outputs / FLOOR) * z.abs()
    if errors.mask is None:
        return z, slack, None
    mask = combined_mask(errors.mask, matrix)
    return z.masked_fill(~mask, 0.0), slack, mask
