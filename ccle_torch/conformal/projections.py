"""Intervals for linear combinations of the outputs, such as totals and differences.

The ranked rows' errors are combined as the outputs are, and divided by a width that a query can compute too. The
combinations then take the outputs' place, and are ranked as any errors are.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.conformal.errors import Errors
from ccle_torch.conformal.ranks import TIES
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
    """

    matrix: Tensor
    unit: Tensor

    def spans(self, spans: Spans, rows: Rows) -> Spans:
        """The spans of the combinations at these rows, given those of the outputs."""
        zero = torch.zeros_like(self.unit)
        return Spans(spans.center @ self.matrix.T, _uncorrelated_width(spans, self.matrix) * self.unit, zero, zero)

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
    z, rounding, mask = _combined(errors, matrix)
    ones = z.new_ones(1, len(matrix))
    unit = ones
    if errors.fit is not None and len(matrix) > 1:  # a single combination's unit would cancel
        sample, _, seen = _combined(errors.fit, matrix)
        counts = len(sample) if seen is None else seen.sum(0)
        spread = (sample.square().sum(0, keepdim=True) / counts).sqrt()
        unit = torch.where((spread > 0) & spread.isfinite(), spread, ones)
    zeros = torch.zeros_like(ones)
    combined = Errors(z / unit, ones, ones, zeros, zeros, mask, errors.sampling, slack=rounding / unit)
    return Projected(Projection(matrix, unit), combined)


def _combined(errors: Errors, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """The standardised errors of the combinations, (n, j), and likewise a bound on their rounding, and their mask."""
    sums, magnitudes = [], []
    for rows in bounded_chunks(*errors.z.shape):
        spans, z = errors.spans(rows), errors.z[rows].double()
        width = _uncorrelated_width(spans, matrix)
        sums.append(spans.at(z) @ matrix.T / width)
        size = spans.width * (spans.shift.abs() + 2 * z.abs())  # of the terms, which may cancel in the sum
        magnitudes.append((size @ matrix.abs().T / width).nan_to_num(0.0, 0.0))
    rounding = (TIES + 4 * torch.finfo(errors.z.dtype).eps) * torch.cat(magnitudes)
    if errors.mask is None:
        return torch.cat(sums), rounding, None
    mask = combined_mask(errors.mask, matrix)
    return torch.cat(sums).masked_fill(~mask, 0.0), rounding, mask


def _uncorrelated_width(spans: Spans, matrix: Tensor) -> Tensor:
    """The width that each combination would have if the outputs were uncorrelated."""
    return (spans.width.square() @ matrix.square().T).sqrt()
