"""The correlation of a group's errors, for ellipsoids that are made without the paper's step."""

from __future__ import annotations

import torch
from torch import Tensor

from ccle_torch.rows.folds import effective_rows
from ccle_torch.sets.masking import EXACT_OUTPUTS

# These bound EM at about a second, and 128 MB.
_EM_STEPS = 25
_EM_OPERATIONS = 2**30
_EM_ELEMENTS = 2**24


def correlation_root(z: Tensor, mask: Tensor | None, clusters: Tensor | None) -> Tensor:
    """The Cholesky factor of the correlation of z, (n, l), which has unit spread and is 0 where `mask` is False.

    It is shrunk towards the identity when rows are few for the outputs, and found by EM where some are masked.
    """
    n, l = z.shape
    units = effective_rows(z.square(), clusters)
    if mask is not None and n:
        units *= float(mask.double().mean())
    shrinkage = max((l / max(units, l)) ** 2, 1e-10)
    plain = _shrunk(z.T @ z, shrinkage)
    if mask is None or l > EXACT_OUTPUTS or not 0 < n * l**2 <= _EM_ELEMENTS:
        return torch.linalg.cholesky(plain)

    patterns, which, repeats = mask.unique(dim=0, return_inverse=True, return_counts=True)
    pairs = patterns[:, :, None] & patterns[:, None, :]
    correlation = plain
    for _ in range(min(_EM_STEPS, _EM_OPERATIONS // (max(len(patterns) * l, n) * l**2))):
        # Each missing value is filled with its mean given the row's others, and `unseen` adds its variance about that.
        precision = torch.linalg.inv(correlation * pairs + (~patterns).diag_embed()) * pairs
        filled = (precision[which] @ z[..., None])[..., 0] @ correlation
        unseen = n * correlation - correlation @ (precision * repeats[:, None, None]).sum(0) @ correlation
        correlation = _shrunk(filled.T @ filled + (unseen + unseen.T) / 2, shrinkage)
        if torch.linalg.cholesky_ex(correlation).info:
            correlation = plain
    return torch.linalg.cholesky(correlation)


def _shrunk(scatter: Tensor, shrinkage: float) -> Tensor:
    """The correlation matrix of these sums of products, moved so far towards the identity."""
    unit = scatter.diagonal().rsqrt().nan_to_num(posinf=0.0)
    return ((1 - shrinkage) * scatter * unit * unit[:, None]).fill_diagonal_(1.0)
