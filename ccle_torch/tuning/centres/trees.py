"""Sums of decision trees as tensors, so that what scikit-learn fitted is applied and stored by torch alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from typing_extensions import Self

from ccle_torch.tuning.centres.base import Centre

# A cut halfway between two levels is where a new level of an evenly spaced column lands, and rounding would decide.
_NUDGE = 1e-5


class Tree(NamedTuple):
    """One tree's nodes, the root first. A row goes right where its column exceeds the threshold.

    Args:
        values: (nodes, o). The other arrays are (nodes,).
    """

    is_leaf: NDArray
    columns: NDArray
    thresholds: NDArray
    left: NDArray
    right: NDArray
    values: NDArray
    depth: int


@dataclass(frozen=True, eq=False)
class Trees(Centre):
    """The sum of the leaves that a row reaches. The nodes of all trees are numbered together, leaves first.

    Args:
        roots: Each tree's first node, (trees,).
        columns: The coordinate that each node tests, (nodes,).
        thresholds: (nodes,).
        children: Where a row goes if it is at most, and if it is above, the threshold. A leaf is its own, (nodes, 2).
        leaves: (leaves, o).
        depth: The longest path.
    """

    roots: Tensor
    columns: Tensor
    thresholds: Tensor
    children: Tensor
    leaves: Tensor
    depth: int

    def __call__(self, coordinates: Tensor) -> Tensor:
        return self.each(coordinates).sum(1)

    def each(self, coordinates: Tensor) -> Tensor:
        """Every tree's value, (m, trees, o)."""
        node = torch.zeros_like(coordinates[:, :1], dtype=torch.int64) + self.roots
        children = self.children.flatten()
        for _ in range(self.depth):
            tested = coordinates.gather(1, _at(self.columns, node).long())
            node = _at(children, 2 * node + (tested > _at(self.thresholds, node).to(tested.dtype)).long()).long()
        return _at(self.leaves, node).to(coordinates.dtype)

    @classmethod
    def joining(cls, trees: Sequence[Tree]) -> Self:
        """These trees, in single precision to halve their size."""
        starts = np.cumsum([0, *(len(tree.is_leaf) for tree in trees)])[:-1]
        is_leaf, columns, thresholds, values = (
            np.concatenate([getattr(tree, name) for tree in trees])
            for name in ("is_leaf", "columns", "thresholds", "values")
        )
        pairs = np.concatenate([np.stack([t.left, t.right], 1) + start for t, start in zip(trees, starts, strict=True)])
        order = np.argsort(~is_leaf, kind="stable")
        number = order.argsort()
        children = number[np.where(is_leaf[:, None], np.arange(len(order))[:, None], pairs)]
        return cls(
            roots=torch.tensor(number[starts], dtype=torch.int64),
            columns=torch.tensor(np.where(is_leaf, 0, columns)[order], dtype=torch.int32),
            thresholds=torch.tensor(np.where(is_leaf, 0, thresholds + _NUDGE)[order], dtype=torch.float32),
            children=torch.tensor(children[order], dtype=torch.int32),
            leaves=torch.tensor(values[is_leaf], dtype=torch.float32),
            depth=max(tree.depth for tree in trees),
        )


def _at(table: Tensor, places: Tensor) -> Tensor:
    """table[places], several times faster."""
    return table.index_select(0, places.flatten()).reshape(*places.shape, *table.shape[1:])
