"""Casts that never round against the guarantee."""

import math

import torch
from torch import Tensor


def round_down(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast without ever rounding up, so that a p-value equal to alpha does not come to exceed it."""
    cast = values.to(dtype)
    if dtype == values.dtype:
        return cast
    exact = cast.detach()
    return torch.where(exact > values, exact.nextafter(exact.new_full((), -math.inf)), cast)


def round_up(values: Tensor, dtype: torch.dtype) -> Tensor:
    return -round_down(-values, dtype)


def definite(matrices: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast (m, l, l) positive definite matrices, first thickening any that the rounding could make singular."""
    # Rounding moves an eigenvalue of the correlation matrix by at most l eps / 2.
    margin = matrices.diagonal(dim1=1, dim2=2).detach() * (2 * matrices.shape[1] * torch.finfo(dtype).eps)
    thin = torch.linalg.cholesky_ex(matrices.detach() - margin.diag_embed()).info != 0
    return (matrices + (margin * thin[:, None]).diag_embed()).to(dtype)
