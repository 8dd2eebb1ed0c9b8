"""Lower triangular maps that act along one axis of a row's outputs."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccle_torch.storage.parts import Part


@dataclass(frozen=True)
class Axis(Part, stored_as="axis"):
    """One axis of flattened rows, cut into fibres of `block` consecutive positions.

    Args:
        length: The positions along it.
        stride: How far apart they are in a flattened row.
        block: The length of a fibre. The last fibre of an axis is padded with zeros.
    """

    length: int
    stride: int
    block: int

    def fibres(self, rows: Tensor) -> Tensor:
        """Rows (m, l) as (m, fibres, block)."""
        lines = rows.unflatten(1, (-1, self.length, self.stride)).mT
        padding = -self.length % self.block
        if padding:
            lines = pad(lines, (0, padding))
        return lines.flatten(1).unflatten(1, (-1, self.block))

    def rows(self, fibres: Tensor) -> Tensor:
        """The inverse of `fibres`."""
        padded = math.ceil(self.length / self.block) * self.block
        return fibres.flatten(1).unflatten(1, (-1, self.stride, padded))[..., : self.length].mT.flatten(1)

    def multiply(self, matrix: Tensor, rows: Tensor, mask: Tensor | None = None) -> Tensor:
        """`matrix` times each fibre, using only its rows and columns under `mask`, and the identity elsewhere."""
        if mask is None:
            return self.rows(self.fibres(rows) @ matrix.T)
        return torch.where(mask, self.multiply(matrix, torch.where(mask, rows, 0.0)), rows)


@dataclass(frozen=True, eq=False)
class AxisRoot(Part, stored_as="axis_root"):
    """The map T from each fibre's innovations to its values: the Cholesky factor of the covariance along an axis.

    Under a mask a missing position has no innovation. That is the exact marginal when only a fibre's end is missing.

    Args:
        root: T, lower triangular with a positive diagonal, (block, block).
        inverse: T^-1.
    """

    axis: Axis
    root: Tensor
    inverse: Tensor

    @classmethod
    def of(cls, axis: Axis, covariance: Tensor) -> AxisRoot:
        root = torch.linalg.cholesky(covariance).contiguous()
        identity = torch.eye(len(root), dtype=root.dtype, device=root.device)
        return cls(axis, root, torch.linalg.solve_triangular(root, identity, upper=False).contiguous())

    def solve(self, rows: Tensor, mask: Tensor | None) -> Tensor:
        """The innovations of rows (m, l)."""
        if mask is None:
            return self.axis.multiply(self.inverse.to(rows.dtype), rows)
        values = self.axis.fibres(torch.where(mask, rows, 0.0)).permute(2, 0, 1).contiguous()
        gains = (self.axis.fibres(mask.to(rows.dtype)) / self.root.diagonal().to(rows.dtype)).permute(2, 0, 1)
        innovations = _substitute(self.root.to(rows.dtype), values, gains.contiguous())
        return torch.where(mask, self.axis.rows(innovations.permute(1, 2, 0)), rows)

    def log_diagonal(self, outputs: int) -> Tensor:
        """Each output's term of the log determinant, (1, l)."""
        positions = torch.arange(outputs, device=self.root.device) // self.axis.stride % self.axis.length
        return self.root.diagonal().log()[positions % self.axis.block][None]


def _substitute(root: Tensor, values: Tensor, gains: Tensor) -> Tensor:
    """Forward substitution along the first dimension, by halves so that most of the work is in large products."""
    if len(root) == 1:
        return values * gains
    half = len(root) // 2
    first = _substitute(root[:half, :half], values[:half], gains[:half])
    rest = values[half:] - torch.tensordot(root[half:, :half], first, 1)
    return torch.cat([first, _substitute(root[half:, half:], rest, gains[half:])])
