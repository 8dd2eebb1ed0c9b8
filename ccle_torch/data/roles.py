"""Which rows fit, which select and which are ranked. Every split and fold in the package is made here.

The guarantee needs the ranked rows to be exchangeable with new ones once the fit is fixed. So nothing here sees a
value: only positions, labels and a seed.
"""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

LEAST_TUNING_ROWS = 4  # two to fit on and two to choose by


def shuffled(n: int, seed: int, clusters: Tensor | None = None) -> Tensor:
    """A permutation in which each cluster's rows stand together. It leaves the global generator alone."""
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(n, generator=generator, device="cpu")
    if clusters is None or not n:
        return order
    places = torch.randperm(int(clusters.max()) + 1, generator=generator, device="cpu")
    return order[places[clusters[order]].argsort(stable=True)]


def folds(n: int, count: int, clusters: Tensor | None = None) -> list[slice]:
    """Up to `count` runs of about equal length. None cuts a cluster, whose rows must stand together."""
    ends = torch.arange(count + 1, device="cpu") * n // count
    if clusters is not None and n:
        starts = torch.cat([ends[:1], clusters.unique_consecutive(return_counts=True)[1].cumsum(0)])
        ends = starts[(starts - ends[:, None]).abs().argmin(1)]
    distinct = ends.unique().tolist()
    return [slice(*pair) for pair in pairwise(distinct)]


def set_aside(n: int, codes: Tensor | None, wanted: Callable[[int], int], seed: int) -> Tensor:
    """A mask of `wanted(size)` random rows of each group."""
    order, spare = shuffled(n, seed), torch.zeros(n, dtype=torch.bool, device="cpu")
    groups = [order] if codes is None else order[codes[order].argsort(stable=True)].split(codes.bincount().tolist())
    for members in groups:
        spare[members[: max(0, wanted(len(members)))]] = True
    return spare
