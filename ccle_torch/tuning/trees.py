"""Gradient-boosted trees of fixed depth, for the steps and interactions that tables are full of."""

from __future__ import annotations

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_BINS = 64
_DEPTH = 6
_RATE = 0.16
_MAX_ROUNDS = 150
_MAX_LEAF_VALUES = 200_000
_MAX_SPLIT_ROWS = 4000
_PATIENCE = 12
_SHRINKAGE = 5.0
_FOLDS = 3


def predict_trees(model: dict[str, Tensor], coordinates: Tensor) -> Tensor:
    """The sum (m, l) of the leaves that coordinates (m, d) reach. Node i has the children 2 i + 1 and 2 i + 2."""
    trees, leaves, outputs = model["leaves"].shape
    first = torch.arange(trees, device=coordinates.device)
    columns, thresholds = model["columns"].flatten().long(), model["thresholds"].flatten()
    node = torch.zeros_like(coordinates[:, :1], dtype=torch.int64) + torch.zeros_like(first)
    for _ in range(leaves.bit_length() - 1):
        place = node + first * (leaves - 1)
        node = 2 * node + 1 + (coordinates.gather(1, columns[place]) > thresholds[place]).long()
    return model["leaves"].reshape(-1, outputs)[node + first * leaves - (leaves - 1)].sum(1)


def fit_trees(
    coordinates: Tensor, targets: Tensor, generator: torch.Generator
) -> tuple[dict[str, Tensor], Tensor] | None:
    """The average of one boosted model per fold, and out-of-fold predictions of the centred targets (n, l).

    Returns None when no tree helps.
    """
    random = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
    count, outputs = targets.shape
    edges = _bin_edges(coordinates)
    bins = torch.searchsorted(edges, coordinates.T.contiguous()).numpy()
    depth = min(_DEPTH, max(2, int(math.log2(count / 12))))
    rounds = min(_MAX_ROUNDS, _MAX_LEAF_VALUES // (_FOLDS * outputs << depth))
    fold = np.arange(count) % _FOLDS
    # Each fold's model has its own errors on every row, (folds, l, n); it is fitted to those outside its fold.
    errors = np.repeat(targets.numpy().T[None], _FOLDS, 0)
    trees: list[tuple[NDArray, NDArray, NDArray]] = []
    least, kept, held_out = math.inf, 0, targets.numpy()
    for done in range(rounds + 1):
        unseen = errors[fold, :, np.arange(count)]
        size = np.abs(unseen).mean(0) + 1e-9
        loss = np.log(size).mean()
        if loss < least - 1e-4:
            least, kept, held_out = loss, done, unseen
        if done in (rounds, kept + _PATIENCE):
            break
        for which in range(_FOLDS):
            columns, cuts, leaves = _boost(bins, errors[which], np.flatnonzero(fold != which), size, depth, random)
            trees.append((columns, edges.numpy()[columns, cuts], leaves / _FOLDS))
    if kept == 0:
        return None
    parts = [torch.from_numpy(np.stack(part)) for part in zip(*trees[: kept * _FOLDS], strict=True)]
    model = {"columns": parts[0].int(), "thresholds": parts[1], "leaves": parts[2]}
    return model, targets - torch.from_numpy(held_out)


def _boost(
    bins: NDArray, errors: NDArray, rows: NDArray, size: NDArray, depth: int, random: np.random.Generator
) -> tuple[NDArray, NDArray, NDArray]:
    """One more tree (columns, cuts, leaves), fitted to the clipped errors (l, n) of `rows` and subtracted in place."""
    size = size[:, None]
    pulls = np.clip(errors.take(rows, 1), -4 * size, 4 * size)
    chosen = random.permutation(len(rows))[: min(len(rows) * 4 // 5, _MAX_SPLIT_ROWS)]
    guide = pulls.take(chosen, 1) / size
    if len(guide) > 2:
        # Two random mixtures of the outputs find nearly the same splits as all of them.
        guide = random.standard_normal((2, len(guide))) @ guide
    columns, cuts, leaf = _grow(bins, rows[chosen], guide, depth, random)
    reached = leaf[rows]
    sums = np.stack([np.bincount(reached, pull, 1 << depth) for pull in pulls])
    leaves = _RATE * sums / (np.bincount(reached, minlength=1 << depth) + _SHRINKAGE)
    errors -= leaves.take(leaf, 1)
    return columns, cuts, leaves.T


def _bin_edges(coordinates: Tensor) -> Tensor:
    """Cuts (d, bins) between neighbouring values; the last of each column sends every row left.

    They sit just off the middle, where a new level of an evenly spaced column would land and rounding would decide.
    """
    edges = coordinates.new_full((coordinates.shape[1], _BINS), 1e6)
    for column, values in enumerate(coordinates.T):
        distinct, counts = values.round(decimals=6).unique(return_counts=True)
        places = torch.arange(len(distinct) - 1)
        if len(distinct) > _BINS:
            levels = torch.arange(1, _BINS) * len(values) // _BINS
            places = torch.searchsorted(counts.cumsum(0), levels).clamp_max(len(distinct) - 2).unique()
        edges[column, : len(places)] = distinct[places].lerp(distinct[places + 1], 0.4937)
    return edges


def _grow(
    bins: NDArray, chosen: NDArray, guide: NDArray, depth: int, random: np.random.Generator
) -> tuple[NDArray, NDArray, NDArray]:
    """Each node's column and cut, by least squares on the chosen rows and half the columns, and every row's leaf."""
    width, count = bins.shape
    offered = random.permutation(width)[: min(max((width + 1) // 2, 4), 16)]
    cells = bins[offered].take(chosen, 1) * len(offered) + np.arange(len(offered))[:, None]
    repeated = [np.tile(column, len(offered)) for column in guide]
    node, rows = np.zeros(count, np.int64), np.arange(count)
    columns, cuts = [], []
    for level in range(depth):
        nodes = 1 << level
        index = (cells * nodes + node[chosen]).ravel()
        shape = (_BINS, len(offered), nodes)
        left = np.bincount(index, minlength=np.prod(shape)).reshape(shape).cumsum(0)
        gain = np.zeros(shape)
        for weights in repeated:
            sums = np.bincount(index, weights, left.size).reshape(shape).cumsum(0)
            gain += sums**2 / (left + _SHRINKAGE) + (sums[-1] - sums) ** 2 / (left[-1] - left + _SHRINKAGE)
        cut, column = np.divmod(gain.reshape(-1, nodes).argmax(0), len(offered))
        columns.append(offered[column])
        cuts.append(cut)
        node = 2 * node + (bins.take(offered[column].take(node) * count + rows) > cut.take(node))
    return np.concatenate(columns), np.concatenate(cuts), node
