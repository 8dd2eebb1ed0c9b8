"""The shape of a series' ellipsoids: how its scores are correlated along the horizon and across variables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ccle_torch.sets.scales import Scale, uncorrelated
from ccle_torch.streams.learners import TINY, Learner, Shape, filled, known_mean

_BLOCK = 256  # the most variables that are correlated with each other; a window of rows cannot estimate more
_FEW = 2  # the rows that a target counts as at least, since so few cannot tell how noisy they are


class Correlations(Learner):
    """For each series, a Cholesky factor along the horizon for each variable, and one across the variables.

    Attributes:
        along: (m, d, h, h).
        across: (m, 1, d, d), for what is left once `along` is taken out; (m, 1, 0, 0) with too many variables.
    """

    def __init__(self, shape: Shape) -> None:
        m, h, d = shape
        self.along = np.tile(np.eye(h, dtype=np.float32), (m, d, 1, 1))
        self.across = np.tile(np.eye(d if d <= _BLOCK else 0, dtype=np.float32), (m, 1, 1, 1))

    def distances(self, rows: np.ndarray) -> np.ndarray:
        """The Mahalanobis lengths of rows (m, h, d), as (m,), scaled up by the share that is missing; NaN if all is."""
        white = _whitened(self.along, rows.transpose(0, 2, 1)[:, :, None]).transpose(0, 2, 3, 1)
        if self.across.size:
            white = _whitened(self.across, white)
        return np.sqrt(rows[0].size * known_mean(white**2, (1, 2, 3)).ravel())

    def refitted(self, scores: np.ndarray) -> Correlations:
        """The correlations of scores (m, h, d, n). Gaps are filled with what the present ones expect there."""
        m, _, d, _ = scores.shape
        new = Correlations(scores.shape[:3])
        by_variable = scores.transpose(0, 2, 3, 1)
        new.along[...] = _factor(self.along, by_variable)
        if self.across.size > m:
            white = _whitened(new.along, by_variable).transpose(0, 2, 3, 1).reshape(m, 1, -1, d)
            new.across[...] = _factor(self.across, white)
        return new

    def start_from_typical(self, known: int) -> None:
        """Give the series after the first `known` the typical correlations of those."""
        for factors in (self.along, self.across):
            mean = factors[: max(known, 1)].mean(0)
            factors[known:] = mean / np.linalg.norm(mean, axis=-1, keepdims=True)

    def root(self, rows: np.ndarray, scale: np.ndarray) -> HorizonScale:
        """The map from white noise to residuals of these series, which have this scale, (m, h, d)."""
        diagonal, along, across = (torch.tensor(part).double() for part in (scale, self.along[rows], self.across[rows]))
        return HorizonScale(diagonal.flatten(1), along, across[:, 0])


def _whitened(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """factor^-1 times each of rows (..., n, k), by forward substitution in which a missing entry is as expected."""
    missing = np.isnan(rows)
    if not missing.any():
        upper, right = torch.from_numpy(factor.astype(float)), torch.from_numpy(rows.astype(float))
        return torch.linalg.solve_triangular(upper.mT, right, upper=True, left=False).numpy()
    white = np.zeros(rows.shape)
    for j in range(rows.shape[-1]):
        expected = (white[..., :j] @ factor[..., j, :j, None])[..., 0]
        white[..., j] = np.where(missing[..., j], 0.0, (rows[..., j] - expected) / factor[..., j, j, None])
    white[missing] = np.nan
    return white


def _factor(previous: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The Cholesky factors of the correlations of rows (m, ..., n, k).

    Each series' are shrunk towards those of all series together, and those towards none.
    """
    identity, missing = np.eye(rows.shape[-1]), np.isnan(rows)
    counts = (np.abs(rows) > 0).any(-1).sum(-1)[..., None, None] + TINY
    if missing.any():
        rows = np.where(missing, filled(_whitened(previous, rows)) @ previous.swapaxes(-1, -2), rows)
    # Long rows are shortened, as in Tyler's estimator, so that a few wild ones do not decide the shape.
    rows = rows / np.sqrt(1 + (rows**2).mean(-1, keepdims=True, dtype=float))
    rows /= np.linalg.norm(rows, axis=-2, keepdims=True) + TINY
    own = rows.swapaxes(-1, -2) @ rows * (1 - identity)
    squares = rows**2
    noise = _total(squares.sum(-1, keepdims=True) ** 2) - _total(squares**2) - _total(own**2) / counts
    weights = counts / counts.sum(0)
    pooled = _shrunk((weights * own).sum(0), 0.0, (weights**2 * noise).sum(0), counts.sum(0))
    return np.linalg.cholesky(identity + _shrunk(own, pooled, noise, counts))


def _shrunk(estimate: np.ndarray, target: np.ndarray | float, noise: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Ledoit and Wolf's step towards the target, for matrices whose entries have this sampling variance in all."""
    share = np.maximum(noise / (_total((estimate - target) ** 2) + TINY), _FEW / rows)
    return estimate + np.minimum(share, 1) * (target - estimate)


def _total(matrices: np.ndarray) -> np.ndarray:
    return matrices.sum((-1, -2), keepdims=True)


@dataclass(frozen=True)
class HorizonScale:
    """The `Scale` that mixes the variables, then each variable's steps, and then sizes each output.

    Args:
        diagonal: (m, h d).
        along: Lower triangular, (m, d, h, h), with rows of length one.
        across: Likewise, (m, d, d), or (m, 0, 0) for the identity.
    """

    diagonal: Tensor
    along: Tensor
    across: Tensor

    @property
    def shared(self) -> bool:
        return len(self.diagonal) == 1

    def apply(self, columns: Tensor) -> Tensor:
        grid = self._grid(columns)
        grid = self.across[:, None] @ grid if self.across.shape[1] else grid
        return self.diagonal[..., None] * (self.along @ grid.transpose(1, 2)).transpose(1, 2).flatten(1, 2)

    def apply_transposed(self, columns: Tensor) -> Tensor:
        grid = (self.along.mT @ self._grid(self.diagonal[..., None] * columns).transpose(1, 2)).transpose(1, 2)
        return (self.across.mT[:, None] @ grid if self.across.shape[1] else grid).flatten(1, 2)

    def solve(self, vectors: Tensor) -> Tensor:
        grid = self._grid((vectors / self.diagonal)[..., None]).transpose(1, 2)
        white = torch.linalg.solve_triangular(self.along, grid, upper=False)[..., 0]
        white = torch.linalg.solve_triangular(self.across, white, upper=False) if self.across.shape[1] else white
        return white.mT.flatten(1)

    def deviations(self) -> Tensor:
        return self.diagonal

    def restricted(self, mask: Tensor) -> Scale:
        return uncorrelated(self, mask)

    def log_det(self) -> Tensor:
        along, across = (part.diagonal(dim1=-2, dim2=-1).log() for part in (self.along, self.across))
        return self.diagonal.log().sum(1) + along.sum((1, 2)) + self.along.shape[2] * across.sum(1)

    def dense(self) -> Tensor:
        return self.apply(torch.eye(self.diagonal.shape[1], dtype=self.along.dtype, device=self.along.device)[None])

    def take(self, rows: Tensor | slice) -> HorizonScale:
        return self if self.shared else HorizonScale(self.diagonal[rows], self.along[rows], self.across[rows])

    def to(self, device: torch.device) -> HorizonScale:
        return HorizonScale(self.diagonal.to(device), self.along.to(device), self.across.to(device))

    def _grid(self, columns: Tensor) -> Tensor:
        """Columns (m, h d, j) as (m, h, d, j)."""
        return columns.unflatten(1, (self.along.shape[2], self.along.shape[1]))
