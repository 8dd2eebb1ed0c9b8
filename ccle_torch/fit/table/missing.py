"""Stand-ins for the errors of outputs that were not observed.

Centres are fitted to observed values alone. Shapes and scales need whole rows, so they see the missing errors drawn at
random given the observed ones: filling in an expectation would make the sets too thin.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ccle_torch.rows.chunks import row_chunks

_ROUNDS = 6  # each recovers about half of the correlation that is still lacking when 40% of the values are missing
_FREEDOM = 3  # of the Student-t law drawn from, so that a row with large observed errors gets large missing ones


def completed(errors: Tensor, mask: Tensor, generator: torch.Generator) -> Tensor:
    """Fill in `errors` (n, l), of about unit size or less, with random draws where `mask` is False."""
    if mask.all():
        return errors
    count, l = errors.shape
    observed = mask.sum(0)
    mean = (errors * mask).sum(0) / observed.clamp_min(1)
    centred = (errors - mean) * mask
    deviation = torch.where(observed > 1, (centred.square().sum(0) / observed).sqrt() + 1e-7, 1.0)
    known = centred / deviation
    rows = known.clone()
    correlation = identity = torch.eye(l, dtype=errors.dtype)
    for _ in range(_ROUNDS):
        draws = torch.randn(count, l, generator=generator, dtype=errors.dtype) @ torch.linalg.cholesky(correlation).T
        for chunk in row_chunks(count, l * l):
            rows[chunk] = _conditioned(draws[chunk], known[chunk], mask[chunk], correlation)
        shrinkage = l / (l + count)
        correlation = (1 - shrinkage) * rows.T @ rows / count + shrinkage * identity
    return torch.where(mask, errors, mean + rows * deviation)


def _conditioned(draws: Tensor, known: Tensor, mask: Tensor, correlation: Tensor) -> Tensor:
    """Move Gaussian draws to agree with the known values, and scale them to how large those are."""
    observed = torch.where(mask[:, None] & mask[..., None], correlation, torch.eye(mask.shape[1], dtype=draws.dtype))
    solved = torch.linalg.solve(observed, torch.stack([known, draws * mask], 2))
    size = (_FREEDOM - 2 + (solved[..., 0] * known).sum(1)) / (_FREEDOM - 2 + mask.sum(1))
    noise = draws - solved[..., 1] @ correlation
    return torch.where(mask, known, solved[..., 0] @ correlation + size.sqrt()[:, None] * noise)
