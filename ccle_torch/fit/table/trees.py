"""Forests and boosted trees, which scikit-learn fits and which are then converted to tensors."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ccle_torch.fit.table.task import Task, draw_seed
from ccle_torch.models.table.centres import Boosting, Forest, Trees
from ccle_torch.rows import folds

Kind = TypeVar("Kind", bound=Trees)

# A cut halfway between two levels is where a new level of an evenly spaced column lands, and rounding would decide.
_NUDGE = 1e-5
_FOLDS = 3  # a tree is fitted without one; more would cost time for little more data
_LEAF_ROWS = 3  # so that no leaf follows one outlier

_FOREST_SPLITS = 21  # into folds: the 21 trees that leave a row out predict it nearly as well as all 63
_COLUMN_SHARE, _LEAST_COLUMNS = 0.6, 3  # offered to each cut; with one, the cuts would ignore the values
_FOREST_DEPTH = 20  # prediction takes one pass for each level
_FOREST_BYTES = 1_500_000  # in every checkpoint; finer leaves would only follow the noise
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
        children: Left and right, (nodes, 2).
        values: (nodes, o). The other arrays are (nodes,).
    """

    is_leaf: NDArray
    columns: NDArray
    thresholds: NDArray
    children: NDArray
    values: NDArray
    depth: int


def join_trees(kind: type[Kind], trees: list[Tree]) -> Kind:
    """Number the nodes of all trees together, leaves first, and keep them in single precision to halve their size."""
    starts = np.cumsum([0, *(len(tree.is_leaf) for tree in trees)])[:-1]
    is_leaf = np.concatenate([tree.is_leaf for tree in trees])
    columns = np.concatenate([tree.columns for tree in trees])
    thresholds = np.concatenate([tree.thresholds for tree in trees])
    pairs = np.concatenate([tree.children + start for tree, start in zip(trees, starts, strict=True)])
    order = np.argsort(~is_leaf, kind="stable")
    number = order.argsort()
    children = number[np.where(is_leaf[:, None], np.arange(len(order))[:, None], pairs)]
    return kind(
        roots=torch.tensor(number[starts], dtype=torch.int64),
        columns=torch.tensor(np.where(is_leaf, 0, columns)[order], dtype=torch.int32),
        thresholds=torch.tensor(np.where(is_leaf, 0, thresholds + _NUDGE)[order], dtype=torch.float32),
        children=torch.tensor(children[order], dtype=torch.int32),
        leaves=torch.tensor(np.concatenate([tree.values for tree in trees])[is_leaf], dtype=torch.float32),
        depth=max(tree.depth for tree in trees),
    )


def fit_forest(task: Task) -> tuple[Forest, Tensor]:
    """Average extremely randomised trees, each fitted without one fold of a random split."""
    from sklearn.tree import ExtraTreeRegressor

    count, outputs = task.values.shape
    width = task.coordinates.shape[1]
    coordinates, values, weights = task.coordinates.float().numpy(), task.values.numpy(), task.weights.numpy()
    leaves = int(_FOREST_BYTES / (_FOREST_SPLITS * _FOLDS) / (_LEAF_BYTES + 4 * outputs))
    trees = []
    held_out = np.zeros_like(values)
    for _ in range(_FOREST_SPLITS):
        order = folds.shuffled(count, draw_seed(task.generator), task.clusters)
        for fold in folds.folds(count, _FOLDS, None if task.clusters is None else task.clusters[order]):
            held, others = order[fold].numpy(), np.delete(order.numpy(), fold)
            model = ExtraTreeRegressor(
                min_samples_leaf=_LEAF_ROWS + 1,
                max_features=max(int(_COLUMN_SHARE * width), min(width, _LEAST_COLUMNS)),
                max_depth=_FOREST_DEPTH,
                max_leaf_nodes=max(leaves, 2),
                random_state=draw_seed(task.generator),
            )
            nodes = model.fit(coordinates[others], values[others], weights[others]).tree_
            held_out[held] += nodes.predict(coordinates[held]).reshape(-1, outputs)
            children = np.stack([nodes.children_left, nodes.children_right], 1)
            is_leaf = nodes.children_left < 0
            trees.append(Tree(is_leaf, nodes.feature, nodes.threshold, children, nodes.value[:, :, 0], nodes.max_depth))
    return join_trees(Forest, _divided(trees, len(trees))), torch.from_numpy(held_out) / _FOREST_SPLITS


def fit_boosting(task: Task) -> tuple[Boosting, Tensor] | None:
    """Average one booster for each fold, all cut at the round that is best out of fold. It takes one output."""
    from sklearn.ensemble import HistGradientBoostingRegressor
    from threadpoolctl import threadpool_limits

    count = len(task.values)
    rounds = max(int(task.effort * _MAX_ROUNDS), _LEAST_ROUNDS)
    # Rounding merges the levels that differ only by the encoder's own.
    coordinates = task.coordinates.round(decimals=6)
    fold = folds.fold_numbers(count, _FOLDS, task.clusters)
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
            random_state=draw_seed(task.generator),
        )
        for _ in fold.unique()
    ]
    for share in _STAGES:
        done = int(share * rounds)
        by_round = task.values.new_empty(count, done + 1)
        for number, model in enumerate(models):
            held = fold == number
            with threadpool_limits(torch.get_num_threads(), "openmp"):
                model.set_params(max_iter=done).fit(coordinates[~held].numpy(), task.values[~held, 0].numpy())
            by_round[held] = join_trees(Boosting, trees_of(model)).each(task.coordinates[held])[..., 0].cumsum(1)
        best = int((by_round - task.values).abs().mean(0).argmin())
        if best < _STILL_GAINING * done:
            break
    if best == 0:
        return None
    trees = [tree for model in models for tree in trees_of(model)[: best + 1]]
    return join_trees(Boosting, _divided(trees, len(models))), by_round[:, best, None].clone()


def trees_of(model: Any) -> list[Tree]:
    """Read a fitted booster's constant, as a tree of one leaf, and its trees. scikit-learn has no public way."""
    zero = np.zeros(1, np.int64)
    trees = [Tree(zero == 0, zero, zero, np.zeros((1, 2), np.int64), np.reshape(model._baseline_prediction, (1, 1)), 0)]
    for (predictor,) in model._predictors:
        nodes = predictor.nodes
        children = np.stack([nodes["left"], nodes["right"]], 1).astype(np.int64)
        is_leaf, depth = nodes["is_leaf"] > 0, int(nodes["depth"].max())
        trees.append(
            Tree(is_leaf, nodes["feature_idx"], nodes["num_threshold"], children, nodes["value"][:, None], depth)
        )
    return trees


def _divided(trees: list[Tree], divisor: int) -> list[Tree]:
    return [tree._replace(values=tree.values / divisor) for tree in trees]
