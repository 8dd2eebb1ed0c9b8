"""Sorting and order statistics, by whichever routine is fastest on the device."""

from collections.abc import Iterable

import torch
from torch import Tensor


def sort_values(values: Tensor) -> tuple[Tensor, Tensor]:
    """A vector in ascending order, and that order; numpy's vectorised sort is several times faster on the CPU."""
    order = torch.from_numpy(values.numpy().argsort()) if values.is_cpu else values.argsort()
    return values[order], order


def kth_largest_of_few(vectors: Iterable[Tensor], rank: int) -> Tensor:
    """The elementwise order statistic of a few long vectors, from the top, by insertion into the best so far."""
    best: list[Tensor] = []
    for vector in vectors:
        for place, held in enumerate(best):
            best[place] = torch.maximum(held, vector)
            vector = torch.minimum(held, vector) if place < rank - 1 else vector
        if len(best) < rank:
            best.append(vector)
    return best[-1]


def kth_smallest(values: Tensor, rank: int) -> Tensor:
    """The order statistic along the last dimension, counting from 1. May reorder `values` in place."""
    if not values.is_cpu:
        return values.kthvalue(rank, dim=-1).values
    values.numpy().partition(rank - 1, axis=-1)
    return values[..., rank - 1]
