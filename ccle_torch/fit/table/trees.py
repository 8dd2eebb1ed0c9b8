"""Forests and boosted trees, which scikit-learn fits and torch alone applies and stores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from typing_extensions import Self

from ccle_torch.fit.table.regression import Centre, Regression
from ccle_torch.rows import folds

# A cut halfway between two levels is where a new level of an evenly spaced column lands, and rounding would decide.
_NUDGE = 1e-5
_FOLDS = 3  # a tree is fitted without one; more would cost time for little more data
_LEAF_ROWS = 3  # so that no leaf follows one outlier

_FOREST_SPLITS = 21  # into folds: the 21 trees that leave a row out predict it nearly as well as all 63
_COLUMN_SHARE, _LEAST_COLUMNS = 0.6, 3  # offered to each cut; with one, the cuts would ignore the values
_FOREST_DEPTH = 20  # prediction takes one pass for each level
_FOREST_BYTES = 3_000_000  # in every checkpoint
_LEAF_BYTES = 32  # for a leaf and its parent, besides four for each value

_MAX_ROUNDS, _LEAST_ROUNDS = 300, 20  # of boosting; prediction visits each, so outputs share them through `effort`
_STAGES = (0.15, 0.4, 1.0)  # shares of the rounds; boosting goes on to the next
_STILL_GAINING = 0.75  # only if the best round so far is this far along
_REACH, _MAX_RATE = 25, 0.3  # the learning rate times the rounds, so that fewer go as far; and XGBoost's default rate
_BOOSTED_DEPTH = 6  # XGBoost's default too
_SHRINKAGE = 3.0  # a leaf's value is shrunk as if it had this many more rows of zeros
_ROWS_A_LEAF = 20  # on average, which keeps the trees of small tables small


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


@dataclass(frozen=True, eq=False)
class Forest(Trees, stored_as="forest"):
    """scikit-learn's `ExtraTreeRegressor`, each fitted without one fold of a random split into three."""

    @classmethod
    def fit(cls, task: Regression) -> tuple[Forest, Tensor]:
        from sklearn.tree import ExtraTreeRegressor

        (count, outputs), width = task.values.shape, task.coordinates.shape[1]
        coordinates, values, weights = task.coordinates.float().numpy(), task.values.numpy(), task.weights.numpy()
        options = {
            "min_samples_leaf": _LEAF_ROWS + 1,
            "max_features": max(int(_COLUMN_SHARE * width), min(width, _LEAST_COLUMNS)),
            "max_depth": _FOREST_DEPTH,
            "max_leaf_nodes": max(
                int(task.effort * _FOREST_BYTES / (_FOREST_SPLITS * _FOLDS) / (_LEAF_BYTES + 4 * outputs)), 2
            ),
        }
        fitted, held_out = [], torch.zeros_like(task.values)
        for _ in range(_FOREST_SPLITS):
            order = folds.shuffled(count, task.seed(), task.clusters)
            for fold in folds.folds(count, _FOLDS, None if task.clusters is None else task.clusters[order]):
                held, others = order[fold], torch.cat([order[: fold.start], order[fold.stop :]]).numpy()
                tree = ExtraTreeRegressor(**options, random_state=task.seed())
                fitted.append(tree.fit(coordinates[others], values[others], weights[others]).tree_)
                held_out[held] += torch.from_numpy(fitted[-1].predict(coordinates[held.numpy()])).view(-1, outputs)
        return cls.joining([_tree(nodes, 1 / len(fitted)) for nodes in fitted]), held_out / _FOREST_SPLITS


def _tree(nodes: Any, weight: float) -> Tree:
    left, right, values = nodes.children_left, nodes.children_right, weight * nodes.value[:, :, 0]
    return Tree(left < 0, nodes.feature, nodes.threshold, left, right, values, nodes.max_depth)


@dataclass(frozen=True, eq=False)
class Boosting(Trees, stored_as="boosting"):
    """The average over folds of scikit-learn's `HistGradientBoostingRegressor`, cut at the best round out of fold."""

    is_joint: ClassVar[bool] = False

    @classmethod
    def fit(cls, task: Regression) -> tuple[Boosting, Tensor] | None:
        from sklearn.ensemble import HistGradientBoostingRegressor
        from threadpoolctl import threadpool_limits

        count, rounds = len(task.values), max(int(task.effort * _MAX_ROUNDS), _LEAST_ROUNDS)
        # Rounding merges the levels that differ only by the encoder's own.
        coordinates, values = task.coordinates.round(decimals=6).numpy(), task.values[:, 0].numpy()
        fold = folds.fold_numbers(count, _FOLDS, task.clusters).numpy()
        models = [
            HistGradientBoostingRegressor(
                learning_rate=min(_REACH / rounds, _MAX_RATE),
                max_depth=_BOOSTED_DEPTH,
                max_leaf_nodes=min(max(count // _ROWS_A_LEAF, 4), 2 ** (_BOOSTED_DEPTH - 1)),
                min_samples_leaf=_LEAF_ROWS,
                l2_regularization=_SHRINKAGE,
                max_features=0.5,
                early_stopping=False,
                warm_start=True,
                random_state=task.seed(),
            )
            for _ in np.unique(fold)
        ]
        for share in _STAGES:
            done, by_fold = int(share * rounds), []
            staged = task.values.new_empty(count, done + 1)
            for which, model in zip(np.unique(fold), models, strict=True):
                with threadpool_limits(torch.get_num_threads(), "openmp"):
                    model.set_params(max_iter=done).fit(coordinates[fold != which], values[fold != which])
                by_fold.append(trees_of(model))
                unseen = torch.from_numpy(fold == which)
                staged[unseen] = cls.joining(by_fold[-1]).each(task.coordinates[unseen])[..., 0].cumsum(1)
            kept = int((staged - task.values).abs().mean(0).argmin())
            if kept < _STILL_GAINING * done:
                break
        if kept == 0:
            return None
        trees = [tree._replace(values=tree.values / len(models)) for trees in by_fold for tree in trees[: kept + 1]]
        return cls.joining(trees), staged[:, kept, None].clone()


def trees_of(model: Any) -> list[Tree]:
    """A fitted booster's constant, as a tree of one leaf, and its trees. scikit-learn has no public way to them."""
    zero = np.zeros(1, np.int64)
    trees = [Tree(zero == 0, zero, zero, zero, zero, np.reshape(model._baseline_prediction, (1, 1)), 0)]
    for (predictor,) in model._predictors:
        nodes = predictor.nodes
        columns, left, right = (nodes[name].astype(np.int64) for name in ("feature_idx", "left", "right"))
        is_leaf, depth = nodes["is_leaf"] > 0, int(nodes["depth"].max())
        trees.append(Tree(is_leaf, columns, nodes["num_threshold"], left, right, nodes["value"][:, None], depth))
    return trees
