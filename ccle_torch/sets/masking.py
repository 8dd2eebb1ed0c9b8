"""A scale for some of the outputs: the rest get the identity, so that zeros in their place add no distance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccle_torch.rows.chunks import row_chunks
from ccle_torch.sets.scales import ComposedScale, LowRankScale, Scale, TriangularScale

# An exact marginal costs l^3 a row. This limit decides which score a stored head ranked, so it is part of the format.
EXACT_OUTPUTS = 256
_JITTER = 1e-13  # of each variance, for each output: more than forming C C' can lose


def observed(scale: Scale, mask: Tensor) -> Scale:
    """The scale by which masked rows are ranked: the exact marginal where that is cheap, and otherwise near it."""
    return marginal(scale, mask) if mask.shape[1] <= EXACT_OUTPUTS else scale.restricted(mask)


def marginal(scale: Scale, mask: Tensor) -> Scale:
    """The scale whose ellipsoids are the shadows of this one's on the outputs where `mask`, (m, l) or (1, l), holds."""
    if _is_diagonal(scale):
        return scale.restricted(mask)
    if isinstance(scale, ComposedScale) and _is_diagonal(scale.outer):
        return ComposedScale(scale.outer.restricted(mask), marginal(scale.inner, mask))
    return MarginalScale(scale, mask)


@dataclass(frozen=True)
class MarginalScale:
    """The Cholesky factor of each row's block of C C', found a chunk of rows at a time and never kept."""

    full: Scale
    mask: Tensor

    @property
    def shared(self) -> bool:
        return self.full.shared and len(self.mask) == 1

    def apply(self, columns: Tensor) -> Tensor:
        return self._each(TriangularScale.apply, columns)

    def apply_transposed(self, columns: Tensor) -> Tensor:
        return self._each(TriangularScale.apply_transposed, columns)

    def solve(self, vectors: Tensor) -> Tensor:
        return self._each(TriangularScale.solve, vectors)

    def deviations(self) -> Tensor:
        return torch.where(self.mask, self.full.deviations(), 1.0)

    def restricted(self, mask: Tensor) -> Scale:
        return MarginalScale(self.full, self.mask & mask)

    def log_det(self) -> Tensor:
        return self._each(lambda root, _: root.log_det(), self.mask)

    def dense(self) -> Tensor:
        return self._each(lambda root, _: root.dense(), self.mask)

    def take(self, rows: Tensor | slice) -> MarginalScale:
        return MarginalScale(self.full.take(rows), self.mask if len(self.mask) == 1 else self.mask[rows])

    def to(self, device: torch.device) -> MarginalScale:
        return MarginalScale(self.full.to(device), self.mask.to(device))

    def _each(self, function: Callable[[TriangularScale, Tensor], Tensor], operand: Tensor) -> Tensor:
        common = _covariance(self.full) if self.full.shared else None
        if len(self.mask) == 1:
            return function(_block_root(_covariance(self.full) if common is None else common, self.mask), operand)
        results = []
        for rows in row_chunks(len(self.mask), self.mask.shape[1] ** 2, least=1):
            covariance = _covariance(self.full.take(rows)) if common is None else common
            root = _block_root(covariance, self.mask[rows])
            results.append(function(root, operand if len(operand) == 1 else operand[rows]))
        return torch.cat(results)


@dataclass(frozen=True)
class CroppedScale:
    """A scale without some outputs, on which it is the identity.

    Args:
        kept: The positions of the others among its `outputs`.
    """

    full: Scale
    kept: Tensor
    outputs: int

    @property
    def shared(self) -> bool:
        return self.full.shared

    def apply(self, columns: Tensor) -> Tensor:
        return self.full.apply(self._padded(columns))[:, self.kept]

    def apply_transposed(self, columns: Tensor) -> Tensor:
        return self.full.apply_transposed(self._padded(columns))[:, self.kept]

    def solve(self, vectors: Tensor) -> Tensor:
        return self.full.solve(self._padded(vectors))[:, self.kept]

    def deviations(self) -> Tensor:
        return self.full.deviations()[:, self.kept]

    def restricted(self, mask: Tensor) -> Scale:
        return replace(self, full=self.full.restricted(self._padded(mask)))

    def log_det(self) -> Tensor:
        return self.full.log_det()

    def dense(self) -> Tensor:
        return self.apply(torch.eye(len(self.kept), dtype=torch.float64, device=self.kept.device)[None])

    def take(self, rows: Tensor | slice) -> CroppedScale:
        return replace(self, full=self.full.take(rows))

    def to(self, device: torch.device) -> CroppedScale:
        return CroppedScale(self.full.to(device), self.kept.to(device), self.outputs)

    def _padded(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(values), self.outputs, *values.shape[2:]).index_copy(1, self.kept, values)


def _is_diagonal(scale: Scale) -> bool:
    return isinstance(scale, LowRankScale) and scale.factor is None


def _covariance(scale: Scale) -> Tensor:
    root = scale.dense()
    covariance = root @ root.mT
    return covariance + (covariance.diagonal(dim1=1, dim2=2) * (_JITTER * root.shape[1])).diag_embed()


def _block_root(covariance: Tensor, mask: Tensor) -> TriangularScale:
    block = covariance * (mask[:, :, None] & mask[:, None, :]) + (~mask).diag_embed()
    return TriangularScale(torch.linalg.cholesky_ex(block).L)
