"""Principal directions of a matrix of any proportions."""

from __future__ import annotations

import torch
from torch import Tensor

_MAX_DIRECTIONS = 512  # beyond twice this many, a sketch is much cheaper than the whole decomposition


def principal_directions(matrix: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The leading nonzero eigenvalues (d,) and eigenvectors (k, d) of M'M, for M of shape (n, k), largest last."""
    count, width = matrix.shape
    if min(count, width) > 2 * _MAX_DIRECTIONS:
        sketch = torch.randn(count, _MAX_DIRECTIONS, generator=generator, dtype=matrix.dtype)
        basis = torch.linalg.qr(matrix.T @ sketch).Q
        values, vectors = principal_directions(matrix @ basis, generator)
        return values, basis @ vectors
    values, vectors = torch.linalg.eigh(matrix @ matrix.T if count < width else matrix.T @ matrix)
    kept = values > 1e-11 * values[-1].clamp_min(1e-11)
    values, vectors = values[kept], vectors[:, kept]
    return values, matrix.T @ (vectors / values.sqrt()) if count < width else vectors
