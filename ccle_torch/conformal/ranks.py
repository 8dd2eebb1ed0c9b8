"""Conformal ranks and p-values, free of the rounding in (1 - alpha)(n + 1)."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor


def conformal_rank(n: int, alpha: float) -> int:
    """The rank r = ceil((1 - alpha)(n + 1)); above n the set is unbounded.

    It is n + 1 minus the number of attainable p-values j / (n + 1) that do not exceed alpha. Each is one correctly
    rounded division, so 45 / 100 equals the float 0.45, and ranks agree with `p_value > alpha` at every alpha.
    """
    numerator, denominator = alpha.as_integer_ratio()
    rejected = numerator * (n + 1) // denominator
    if (rejected + 1) / (n + 1) <= alpha:
        rejected += 1
    return n + 1 - rejected


def rows_needed(alpha: float, delta: float | None = None) -> int:
    """The fewest calibration rows whose greatest score covers 1 - alpha: on average, and with chance 1 - `delta`."""
    numerator, denominator = alpha.as_integer_ratio()
    n = (denominator - 1) // numerator
    n = n - 1 if n > 1 and 1 / n <= alpha else n
    return n if delta is None else max(n, math.ceil(math.log(delta) / math.log1p(-alpha)))


def rows_to_set_aside(rows: int, wanted: int, alpha: float) -> int:
    """`wanted`, and the other rows that allow no further miss, which would only add coverage that was not asked for."""
    ranked = rows - wanted
    misses = ranked + 1 - conformal_rank(ranked, alpha)
    return rows - min(ranked, max(math.ceil(misses / alpha) - 1, rows_needed(alpha)))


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
