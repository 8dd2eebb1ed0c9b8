"""Batches of invertible l x l maps C, kept in whatever structure makes them cheap.

A leading dimension of 1 means that all rows share the map. `apply` and `dense` use only products, so they export.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor


class Scale(Protocol):
    """One invertible map C per row."""

    @property
    def shared(self) -> bool:
        """Whether one map serves every row."""

    def apply(self, columns: Tensor) -> Tensor:
        """C times `columns`, (m, l, j)."""

    def apply_transposed(self, columns: Tensor) -> Tensor:
        """C' times `columns`, (m, l, j)."""

    def solve(self, vectors: Tensor) -> Tensor:
        """C^-1 times `vectors`, (m, l)."""

    def deviations(self) -> Tensor:
        """The square roots of the diagonal of C C', (m, l), or (1, l) when shared."""

    def restricted(self, mask: Tensor) -> Scale:
        """A map for the outputs where `mask` (m, l) is True, and the identity for the others, with no l x l matrix.

        Its C C' is near that of this map on those outputs. Any such map keeps the guarantee; nearer gives smaller sets.
        """

    def log_det(self) -> Tensor:
        """log |det C|, (m,), or (1,) when shared."""

    def dense(self) -> Tensor:
        """C itself, (m, l, l), or (1, l, l) when shared."""

    def take(self, rows: Tensor | slice) -> Scale:
        """The maps of the chosen rows."""

    def to(self, device: torch.device) -> Scale:
        """The same maps on another device."""


@dataclass(frozen=True)
class TriangularScale:
    """Lower triangular maps with a positive diagonal.

    Args:
        tril: The maps, (m, l, l) or (1, l, l); with `index`, the distinct ones.
        index: Which map each row uses, (m,).
    """

    tril: Tensor
    index: Tensor | None = None

    @property
    def shared(self) -> bool:
        return self.index is None and len(self.tril) == 1

    def apply(self, columns: Tensor) -> Tensor:
        return self.dense() @ columns

    def apply_transposed(self, columns: Tensor) -> Tensor:
        return self.dense().mT @ columns

    def deviations(self) -> Tensor:
        lengths = self.tril.square().sum(2).sqrt()
        return lengths if self.index is None else lengths[self.index]

    def restricted(self, mask: Tensor) -> Scale:
        return uncorrelated(self, mask)

    def solve(self, vectors: Tensor) -> Tensor:
        if self.shared:
            return torch.linalg.solve_triangular(self.tril[0].T, vectors, upper=True, left=False)
        if self.index is None:
            return torch.linalg.solve_triangular(self.tril, vectors[..., None], upper=False)[..., 0]
        solved = torch.empty_like(vectors)
        for which in self.index.unique():
            rows = self.index == which
            solved[rows] = TriangularScale(self.tril[which][None]).solve(vectors[rows])
        return solved

    def log_det(self) -> Tensor:
        values = self.tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return values if self.index is None else values[self.index]

    def dense(self) -> Tensor:
        return self.tril if self.index is None else self.tril[self.index]

    def take(self, rows: Tensor | slice) -> TriangularScale:
        if self.index is not None:
            return TriangularScale(self.tril, self.index[rows])
        return self if self.shared else TriangularScale(self.tril[rows])

    def to(self, device: torch.device) -> TriangularScale:
        return TriangularScale(self.tril.to(device), None if self.index is None else self.index.to(device))


@dataclass(frozen=True)
class LowRankScale:
    """Maps C = D (I + U U'), so that C C' is diagonal plus low rank.

    Args:
        diagonal: The positive diagonal of D, (m, l) or (1, l).
        factor: U, (m, l, r) or (1, l, r), or None for a diagonal map.
    """

    diagonal: Tensor
    factor: Tensor | None = None

    @property
    def shared(self) -> bool:
        return is_shared(self.diagonal) and (self.factor is None or is_shared(self.factor))

    def apply(self, columns: Tensor) -> Tensor:
        return self.diagonal[..., None] * self._mix(columns)

    def apply_transposed(self, columns: Tensor) -> Tensor:
        return self._mix(self.diagonal[..., None] * columns)

    def deviations(self) -> Tensor:
        if self.factor is None:
            return self.diagonal
        mixed = 2 * self.factor + self.factor @ (self.factor.mT @ self.factor)
        return self.diagonal * (1 + (mixed * self.factor).sum(2)).sqrt()

    def restricted(self, mask: Tensor) -> Scale:
        factor = None if self.factor is None else self.factor * mask[..., None]
        return LowRankScale(torch.where(mask, self.diagonal, 1.0), factor)

    def solve(self, vectors: Tensor) -> Tensor:
        vectors = vectors / self.diagonal
        if self.factor is None:
            return vectors
        inner = torch.cholesky_solve(self.factor.mT @ vectors[..., None], _capacitance_root(self.factor))
        return vectors - (self.factor @ inner)[..., 0]

    def log_det(self) -> Tensor:
        total = self.diagonal.log().sum(-1)
        if self.factor is None:
            return total
        return total + 2 * _capacitance_root(self.factor).diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def dense(self) -> Tensor:
        return self.apply(_identity(self.diagonal.shape[-1], self.diagonal))

    def take(self, rows: Tensor | slice) -> LowRankScale:
        return LowRankScale(_rows_of(self.diagonal, rows), None if self.factor is None else _rows_of(self.factor, rows))

    def to(self, device: torch.device) -> LowRankScale:
        return LowRankScale(self.diagonal.to(device), None if self.factor is None else self.factor.to(device))

    def _mix(self, columns: Tensor) -> Tensor:
        return columns if self.factor is None else columns + self.factor @ (self.factor.mT @ columns)


@dataclass(frozen=True)
class ComposedScale:
    """The product `outer` times `inner`, never multiplied out until asked."""

    outer: Scale
    inner: Scale

    @property
    def shared(self) -> bool:
        return self.outer.shared and self.inner.shared

    def apply(self, columns: Tensor) -> Tensor:
        return self.outer.apply(self.inner.apply(columns))

    def apply_transposed(self, columns: Tensor) -> Tensor:
        return self.inner.apply_transposed(self.outer.apply_transposed(columns))

    def deviations(self) -> Tensor:
        if isinstance(self.outer, LowRankScale) and self.outer.factor is None:
            return self.outer.diagonal * self.inner.deviations()
        return self.dense().square().sum(2).sqrt()

    def restricted(self, mask: Tensor) -> Scale:
        return ComposedScale(self.outer.restricted(mask), self.inner.restricted(mask))

    def solve(self, vectors: Tensor) -> Tensor:
        return self.inner.solve(self.outer.solve(vectors))

    def log_det(self) -> Tensor:
        return self.outer.log_det() + self.inner.log_det()

    def dense(self) -> Tensor:
        return self.outer.apply(self.inner.dense())

    def take(self, rows: Tensor | slice) -> ComposedScale:
        return ComposedScale(self.outer.take(rows), self.inner.take(rows))

    def to(self, device: torch.device) -> ComposedScale:
        return ComposedScale(self.outer.to(device), self.inner.to(device))


def scaled(scale: Scale | None, vectors: Tensor) -> Tensor:
    """C times `vectors`, (m, l), with None as the identity."""
    return vectors if scale is None else scale.apply(vectors[..., None])[..., 0]


def composed(outer: Scale | None, inner: Scale) -> Scale:
    """`outer` times `inner`, with None as the identity."""
    return inner if outer is None else ComposedScale(outer, inner)


def uncorrelated(scale: Scale, mask: Tensor) -> Scale:
    """The simplest `restricted` map, which keeps each output's deviation and no correlation."""
    return LowRankScale(torch.where(mask, scale.deviations(), 1.0))


def concatenate(parts: Sequence[Any]) -> Any:
    """Join the per-row maps of successive chunks, which have one structure."""
    first = parts[0]
    if all(part is first for part in parts):  # whatever is one object in every chunk is shared by all rows
        return first
    if isinstance(first, Tensor):
        return first if is_shared(first) else torch.cat(list(parts))  # the first of several chunks has many rows
    if not is_dataclass(first):
        return first
    members = {field.name: concatenate([getattr(part, field.name) for part in parts]) for field in fields(first)}
    return replace(first, **members)  # type: ignore[type-var]


def exportable_cholesky(matrices: Tensor) -> Tensor:
    """The Cholesky factors of (m, l, l) matrices, column by column while exporting: ONNX has no such operator."""
    if not torch.compiler.is_compiling():
        return torch.linalg.cholesky(matrices)
    columns, below = [], matrices.new_ones(matrices.shape[1:]).tril()
    for j in range(matrices.shape[1]):
        columns.append(matrices[:, :, j] * below[:, j] / matrices[:, j, j, None].sqrt())
        matrices = matrices - columns[-1][:, :, None] * columns[-1][:, None, :]
    return torch.stack(columns, 2)


def is_shared(values: Tensor) -> bool:
    """Whether there is one row for all. While exporting, a batch size is a symbol and never counts as 1."""
    return isinstance(values.shape[0], int) and values.shape[0] == 1


def _rows_of(values: Tensor, rows: Tensor | slice) -> Tensor:
    return values if is_shared(values) else values[rows]


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)[None]


def _capacitance_root(factor: Tensor) -> Tensor:
    """Cholesky factor of I + U'U, the small matrix in Woodbury's identity."""
    return exportable_cholesky(_identity(factor.shape[-1], factor) + factor.mT @ factor)
