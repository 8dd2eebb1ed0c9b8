"""Two ways to bend a global shape by a network's outputs. Each gives the map C and, for training, its inverse."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.sets.scales import LowRankScale, Scale, TriangularScale
from ccle_torch.storage.parts import Part

MAX_TRIANGULAR = 8  # outputs; beyond, the l (l - 1) / 2 terms are too many to learn
_RANK = 4  # directions whose strength varies by row; each is one more output to learn


@dataclass(frozen=True, eq=False)
class TriangularFrame(Part, stored_as="triangular_frame"):
    """For few outputs: C = root D (I + N)^-1, with D diagonal and N strictly lower triangular.

    Args:
        root: The Cholesky factor of the global shape, (l, l).
    """

    root: Tensor

    @property
    def terms(self) -> int:
        """How many terms the correlation takes."""
        return len(self.root) * (len(self.root) - 1) // 2

    def place(self, shift: Tensor, log_scales: Tensor, terms: Tensor) -> tuple[Tensor, Scale]:
        """The shift (m, l) out of the frame, and C."""
        return shift @ self.root.T, TriangularScale(unsheared(self.root * log_scales.exp()[:, None, :], terms))

    def divide(self, errors: Tensor) -> Tensor:
        """Errors (n, l) in the frame."""
        return torch.linalg.solve_triangular(self.root.T, errors, upper=True, left=False)

    def standardise(self, divided: Tensor, log_scales: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
        """z (..., l) for shifted errors in the frame, and log det(C) / l (...)."""
        log_scale = self.root.diagonal().log().mean().item()
        return sheared(divided * (-log_scales).exp(), terms), log_scale + log_scales.mean(-1)

    def in_units(self, unit: Tensor) -> TriangularFrame:
        return TriangularFrame(unit[:, None] * self.root)


@dataclass(frozen=True, eq=False)
class LowRankFrame(Part, stored_as="low_rank_frame"):
    """For many outputs: C = root D (I + U S U'), with D and S diagonal.

    Args:
        root: The global scales, (l,).
        directions: U, the leading eigenvectors of the global correlation, (l, r).
    """

    root: Tensor
    directions: Tensor

    @property
    def terms(self) -> int:
        return self.directions.shape[1]

    def place(self, shift: Tensor, log_scales: Tensor, terms: Tensor) -> tuple[Tensor, Scale]:
        return shift * self.root, LowRankScale(self.root * log_scales.exp(), self.directions * terms.exp()[:, None])

    def divide(self, errors: Tensor) -> Tensor:
        return errors / self.root

    def standardise(self, divided: Tensor, log_scales: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
        directions = self.directions.to(divided.dtype)
        z, stretch = divided * (-log_scales).exp(), (2 * terms).exp()
        z = z - (z @ directions * (stretch / (1 + stretch))) @ directions.T
        return z, self.root.log().mean().item() + log_scales.mean(-1) + stretch.log1p().sum(-1) / len(self.root)

    def in_units(self, unit: Tensor) -> LowRankFrame:
        return LowRankFrame(unit * self.root, self.directions)


Frame = TriangularFrame | LowRankFrame


def frame_of(shape: Tensor) -> tuple[Frame, Tensor]:
    """The frame for a global shape (l, l), and the Cholesky factor of what it leaves of it when its outputs are 0."""
    identity = torch.eye(len(shape), dtype=shape.dtype)
    if len(shape) <= MAX_TRIANGULAR:
        return TriangularFrame(torch.linalg.cholesky(shape)), identity
    root = shape.diagonal().sqrt()
    correlation = shape / root / root[:, None]
    directions = torch.linalg.eigh(correlation).eigenvectors[:, -_RANK:].contiguous()
    start = identity - directions @ directions.T / 2
    return LowRankFrame(root, directions), torch.linalg.cholesky(start @ correlation @ start)


def sheared(vectors: Tensor, terms: Tensor) -> Tensor:
    """(I + N) times vectors (..., l), where the terms fill N below its diagonal, row by row. No terms mean N = 0."""
    if not terms.shape[-1]:
        return vectors
    rows, columns = torch.tril_indices(vectors.shape[-1], vectors.shape[-1], -1)
    return vectors.index_add(-1, rows, terms * vectors.index_select(-1, columns))


def strictly_lower(terms: Tensor, l: int) -> Tensor:
    """N, (m, l, l), for terms (m, l (l - 1) / 2)."""
    places = [row * (row - 1) // 2 + column + 1 if column < row else 0 for row in range(l) for column in range(l)]
    padded = torch.cat([torch.zeros_like(terms[:, :1]), terms], 1)
    return padded.index_select(1, torch.tensor(places, device=terms.device)).reshape(-1, l, l)


def unsheared(matrices: Tensor, terms: Tensor) -> Tensor:
    """Matrices (m, l, l) times (I + N)^-1 = (I - N)(I + N^2)(I + N^4)..., which ends, and so needs no solver."""
    if not terms.shape[-1]:
        return matrices
    l = matrices.shape[-1]
    power = strictly_lower(terms, l)
    matrices = matrices - matrices @ power
    for _ in range((l - 1).bit_length() - 1):
        power = power @ power
        matrices = matrices + matrices @ power
    return matrices
