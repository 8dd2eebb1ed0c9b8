"""Extremely randomised trees, which find local bias among noisy and heavy-tailed errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ccle_torch.data import roles
from ccle_torch.tuning.centres.base import Regression
from ccle_torch.tuning.centres.trees import Tree, Trees

_SPLITS, _FOLDS = 21, 3  # a tree for each fold; the 21 that leave a row out predict it nearly as well as all 63
_LEAF_ROWS = 4
_COLUMN_SHARE, _LEAST_COLUMNS = 0.6, 3  # offered to each split; with one, the splits would ignore the values
_MAX_DEPTH = 20  # prediction takes one pass for each level
_MAX_BYTES = 3_000_000
_LEAF_BYTES = 32  # for a leaf and its parent, besides four for each value


@dataclass(frozen=True, eq=False)
class Forest(Trees, stored_as="forest"):
    """scikit-learn's `ExtraTreeRegressor`, each fitted without one fold of a random split into three."""

    @classmethod
    def fit(cls, task: Regression) -> tuple[Forest, Tensor]:
        from sklearn.tree import ExtraTreeRegressor

        (count, outputs), width = task.values.shape, task.coordinates.shape[1]
        coordinates, values, weights = task.coordinates.float().numpy(), task.values.numpy(), task.weights.numpy()
        options = {
            "min_samples_leaf": _LEAF_ROWS,
            "max_features": max(int(_COLUMN_SHARE * width), min(width, _LEAST_COLUMNS)),
            "max_depth": _MAX_DEPTH,
            "max_leaf_nodes": max(int(task.effort * _MAX_BYTES / (_SPLITS * _FOLDS) / (_LEAF_BYTES + 4 * outputs)), 2),
        }
        fitted, held_out = [], torch.zeros_like(task.values)
        for _ in range(_SPLITS):
            order = roles.shuffled(count, task.seed(), task.clusters)
            for fold in roles.folds(count, _FOLDS, None if task.clusters is None else task.clusters[order]):
                held, others = order[fold], torch.cat([order[: fold.start], order[fold.stop :]]).numpy()
                tree = ExtraTreeRegressor(**options, random_state=task.seed())
                fitted.append(tree.fit(coordinates[others], values[others], weights[others]).tree_)
                held_out[held] += torch.from_numpy(fitted[-1].predict(coordinates[held.numpy()])).view(-1, outputs)
        return cls.joining([_tree(nodes, 1 / len(fitted)) for nodes in fitted]), held_out / _SPLITS


def _tree(nodes: Any, weight: float) -> Tree:
    left, right, values = nodes.children_left, nodes.children_right, weight * nodes.value[:, :, 0]
    return Tree(left < 0, nodes.feature, nodes.threshold, left, right, values, nodes.max_depth)
