"""Intervals for linear combinations of the outputs, such as totals and differences."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ccle_torch.conformal.errors import TIES, Errors
from ccle_torch.pipeline.ends import Spans
from ccle_torch.rows import inputs
from ccle_torch.rows.chunks import bounded_chunks


def read_projection(values: Any, shape: list[int]) -> Tensor:
    """The `project` argument for rows of this shape, as float64 weights (j, l) on the CPU."""
    matrix, l = inputs.as_tensor("project", values).detach().cpu().double(), math.prod(shape)
    matrix = matrix[None] if list(matrix.shape) in ([l], shape) else matrix
    if not len(matrix) or not (list(matrix.shape[1:]) == [l] or inputs.same_layout(matrix.shape[1:], shape)):
        raise ValueError(
            f"`project` must hold a weight for each of the {l} outputs, with shape ({l},) for one combination or "
            f"(j, {l}) for j of them, got {tuple(matrix.shape)}. To pick outputs, pass rows of the identity matrix."
        )
    matrix = matrix.reshape(len(matrix), l)
    if (bad := ~(matrix.isfinite().all(1) & matrix.any(1))).any():
        raise ValueError(
            f"`project` must hold finite weights that are not all 0, but its row {int(bad.nonzero()[0])} does not. "
            "Mend or drop that row."
        )
    return matrix


@dataclass(frozen=True, eq=False)
class Projection:
    """A group's errors in j combinations, which then take the outputs' place.

    Args:
        matrix: The weights, (j, l).
        errors: Each ranked row's, over the width that the combination would have if outputs were uncorrelated, and
            over `unit`.
        unit: What the fit rows say that their correlation multiplies that width by, (1, j).
    """

    matrix: Tensor
    errors: Errors
    unit: Tensor

    @classmethod
    def of(cls, errors: Errors, matrix: Tensor) -> Projection:
        return errors.remembered(
            matrix.numpy().tobytes(), lambda: cls._of(errors, matrix.to(errors.z.device, copy=True))
        )

    @classmethod
    def _of(cls, errors: Errors, matrix: Tensor) -> Projection:
        z, rounding, mask = _combined(errors, matrix)
        unit = one = z.new_ones(1, len(matrix))
        if errors.fit is not None and len(matrix) > 1:
            sample, _, seen = _combined(errors.fit, matrix)
            unit = (sample.square().sum(0, keepdim=True) / (len(sample) if seen is None else seen.sum(0))).sqrt()
            unit = torch.where((unit > 0) & unit.isfinite(), unit, one)
        return cls(
            matrix, Errors(z / unit, one, one, 0 * one, 0 * one, mask, errors.sampling, slack=rounding / unit), unit
        )


def combined_spans(spans: Spans, matrix: Tensor, unit: Tensor) -> Spans:
    """The spans of the combinations, from those of the outputs."""
    width = (spans.width.square() @ matrix.square().T).sqrt() * unit
    return Spans(spans.center @ matrix.T, width, 0 * unit, 0 * unit)


def combined_mask(mask: Tensor, matrix: Tensor) -> Tensor:
    """Which rows have every output that a combination needs, (m, j)."""
    return (~mask).float() @ (matrix != 0).float().T == 0


def _combined(errors: Errors, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """The standardised errors of the combinations, (n, j), and likewise a bound on their rounding and their mask."""
    found, magnitudes = [], []
    for rows in bounded_chunks(*errors.z.shape):
        spans = errors.spans(rows)
        values, width = spans.at(errors.z[rows].double()), combined_spans(spans, matrix, matrix.new_ones(())).width
        found.append(values @ matrix.T / width)
        size = spans.width * (spans.shift.abs() + 2 * errors.z[rows].abs())  # which may cancel in `values`
        magnitudes.append((size @ matrix.abs().T / width).nan_to_num(0.0, 0.0))
    rounding = (TIES + 4 * torch.finfo(errors.z.dtype).eps) * torch.cat(magnitudes)
    mask = None if errors.mask is None else combined_mask(errors.mask, matrix)
    return torch.cat(found) if mask is None else torch.cat(found).masked_fill(~mask, 0.0), rounding, mask
