"""The global shape that the ensemble starts from, and the inverse of `predict_scale`'s map, which training needs."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.tuning.network import split_outputs
from ccle_torch.tuning.shapes import smallest_shape

_MAX_TRIANGULAR = 8
_RANK = 4


@dataclass(frozen=True)
class TriangularFrame:
    """For few outputs: C = root D (I + N)^-1, with D diagonal and N strictly lower triangular.

    Args:
        root: The Cholesky factor of the global shape, (l, l).
    """

    root: Tensor

    @property
    def terms(self) -> int:
        """How many correlation terms a member returns."""
        return len(self.root) * (len(self.root) - 1) // 2

    @property
    def mixing(self) -> Tensor:
        """The map from the z of `standardise` to the z that CCLE sees, (l, l)."""
        return torch.eye(len(self.root), dtype=self.root.dtype)

    @property
    def log_scale(self) -> float:
        """log det(root) / l."""
        return self.root.diagonal().log().mean().item()

    def divide(self, errors: Tensor) -> Tensor:
        """Errors (n, l) in the frame."""
        return torch.linalg.solve_triangular(self.root.T, errors, upper=True, left=False)

    def standardise(self, outputs: Tensor, divided: Tensor) -> tuple[Tensor, Tensor]:
        """z (..., l) and the local log det / l (...), for errors in the frame and the members' outputs."""
        l = len(self.root)
        shift, log_scales, terms = split_outputs(outputs, l)
        z = (divided - shift) * (-log_scales).exp()
        rows, columns = torch.tril_indices(l, l, -1)
        return z.index_add(-1, rows, terms * z.index_select(-1, columns)), log_scales.mean(-1)

    def stored(self, unit: Tensor) -> dict[str, Tensor]:
        """What `predict_scale` needs, for errors that were divided by `unit` (l,)."""
        l = len(self.root)
        rows, columns = torch.tril_indices(l, l, -1)
        placement = torch.eye(l * l, dtype=unit.dtype)[rows * l + columns]
        return {"root": unit[:, None] * self.root, "placement": placement}


@dataclass(frozen=True)
class LowRankFrame:
    """For many outputs: C = root D (I + U S U'), with D and S diagonal.

    CCLE removes whatever correlation is common to all rows, so training measures z after removing it too.

    Args:
        root: The global scales, (l,).
        directions: U, the leading eigenvectors of the global correlation, (l, r).
        mixing: The Cholesky factor of the correlation that C leaves at the start, (l, l).
        unmixing: Its inverse.
    """

    root: Tensor
    directions: Tensor
    mixing: Tensor
    unmixing: Tensor

    @property
    def terms(self) -> int:
        return self.directions.shape[1]

    @property
    def log_scale(self) -> float:
        return self.root.log().mean().item()

    def divide(self, errors: Tensor) -> Tensor:
        return errors / self.root

    def standardise(self, outputs: Tensor, divided: Tensor) -> tuple[Tensor, Tensor]:
        l = len(self.root)
        directions, mixing, unmixing = (m.to(divided.dtype) for m in (self.directions, self.mixing, self.unmixing))
        shift, log_scales, terms = split_outputs(outputs, l)
        z, stretch = (divided - shift @ mixing.T) * (-log_scales).exp(), (2 * terms).exp()
        z = z - (z @ directions * (stretch / (1 + stretch))) @ directions.T
        return z @ unmixing.T, log_scales.mean(-1) + stretch.log1p().sum(-1) / l

    def stored(self, unit: Tensor) -> dict[str, Tensor]:
        return {"root": unit * self.root, "directions": self.directions}


Frame = TriangularFrame | LowRankFrame


def fit_frame(errors: Tensor, alpha: float) -> Frame:
    """The frame in which about 1 - alpha of the errors (n, l) start with a mean square below 1."""
    l = errors.shape[1]
    shape = smallest_shape(errors[-max(1_000_000 // l, 4 * l) :], alpha)
    if l <= _MAX_TRIANGULAR:
        return TriangularFrame(torch.linalg.cholesky(shape))
    root, identity = shape.diagonal().sqrt(), torch.eye(l, dtype=shape.dtype)
    correlation = shape / root / root[:, None]
    directions = torch.linalg.eigh(correlation).eigenvectors[:, -_RANK:].contiguous()
    start = identity - directions @ directions.T / 2
    mixing = torch.linalg.cholesky(start @ correlation @ start)
    return LowRankFrame(root, directions, mixing, torch.linalg.solve_triangular(mixing, identity, upper=False))
