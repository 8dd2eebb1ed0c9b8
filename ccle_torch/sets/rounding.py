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
    return torch.where(exact > values, exact.nextafter(exact.new_tensor(-math.inf)), cast)
