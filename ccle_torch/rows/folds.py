"""Seeded samples and folds of rows that never cut a cluster, and what dependent rows are worth."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor

BLOCKS = 8  # of ordered rows: enough for a standard error, and long, as neighbours leak


def shuffled(n: int, seed: int, clusters: Tensor | None = None) -> Tensor:
    """A permutation in which each cluster's rows stand together. It leaves the global generator alone."""
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(n, generator=generator, device="cpu")
    if clusters is None or not n:
        return order
    places = torch.randperm(int(clusters.max()) + 1, generator=generator, device="cpu")
    return order[places[clusters[order]].argsort(stable=True)]


def sample(n: int, most: int, seed: int, clusters: Tensor | None = None) -> Tensor:
    """The positions, in order, of at most so many random rows. No cluster's size bears on whether it is kept."""
    if n <= most:
        return torch.arange(n, device="cpu")
    if clusters is None:
        return shuffled(n, seed)[:most].sort().values
    distinct, clusters = clusters.unique(return_inverse=True)
    cluster_is_kept = turns_within(shuffled(len(distinct), seed), None) < most
    row_is_kept = turns_within(shuffled(n, seed), clusters) < max(1, most // len(distinct))
    return (cluster_is_kept[clusters] & row_is_kept).nonzero()[:, 0]


def blocks(n: int) -> Tensor:
    """The block of each of n ordered rows."""
    return torch.arange(n, device="cpu") * BLOCKS // n


def folds(n: int, count: int, clusters: Tensor | None = None) -> list[slice]:
    """Up to `count` runs of about equal length. None cuts a cluster, whose rows must stand together."""
    ends = torch.arange(count + 1, device="cpu") * n // count
    if clusters is not None and n:
        starts = torch.cat([ends[:1], clusters.unique_consecutive(return_counts=True)[1].cumsum(0)])
        ends = starts[(starts - ends[:, None]).abs().argmin(1)]
    return [slice(*pair) for pair in pairwise(ends.unique().tolist())]


def fold_numbers(n: int, count: int, clusters: Tensor | None = None) -> Tensor:
    """Each row's fold, (n,). Independent rows take turns, and clusters with near numbers share a fold."""
    numbers = torch.arange(n, device="cpu") % count
    if clusters is not None:
        together, order = clusters.cpu().sort(stable=True)
        for number, rows in enumerate(folds(n, count, together)):
            numbers[order[rows]] = number
    return numbers


def turns_within(order: Tensor, labels: Tensor | None) -> Tensor:
    """For each row, how many rows of its own label come before it in the permutation `order`."""
    turns = torch.empty_like(order)
    if labels is None:
        turns[order] = torch.arange(len(order), device="cpu")
        return turns
    together = order[labels[order].argsort(stable=True)]
    sizes = labels.bincount()
    starts = sizes.cumsum(0) - sizes
    turns[together] = torch.arange(len(order), device="cpu") - starts[labels[together]]
    return turns


def by_group(positions: Tensor, groups: Tensor | None) -> tuple[Tensor, ...]:
    """The positions of all rows, parted by the number of each row's group, and otherwise in the order given."""
    if groups is None:
        return (positions,)
    return positions[groups[positions].argsort(stable=True)].split(groups.bincount().tolist())


def effective_rows(values: Tensor, clusters: Tensor | None) -> float:
    """How many independent rows would give the means of `values`, (n, c), as precisely as these clusters do."""
    if clusters is None or not len(values):
        return float(len(values))
    distinct, codes = clusters.to(values.device).unique(return_inverse=True)
    centred, count = values - values.mean(0), len(distinct)
    totals = centred.new_zeros(count, values.shape[1]).index_add_(0, codes, centred)
    inflation = float((totals.square().sum(0) / centred.square().sum(0)).nanmean().nan_to_num(1.0))
    if count == 1:
        return 1.0
    inflation = inflation * count / (count - 1)
    return max(len(values) / max(inflation, 1.0), float(count))
