"""Extremely randomised trees, which find local bias among noisy and heavy-tailed errors."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.tuning.centres.base import Regression
from ccle_torch.tuning.centres.trees import Tree, Trees

_TREES = 64  # a row is left out of a third of them, which is enough to judge by
_LEAF_ROWS = 4
_COLUMN_SHARE, _LEAST_COLUMNS = 0.6, 3  # offered to each split; with one, the splits would ignore the values
_MAX_DEPTH = 20  # prediction takes one pass for each level
_MAX_BYTES = 3_000_000
_LEAF_BYTES = 32  # for a leaf and its parent, besides four for each value


@dataclass(frozen=True, eq=False)
class Forest(Trees, stored_as="forest"):
    """Fitted by scikit-learn's `ExtraTreesRegressor`, and judged out of bag."""

    @classmethod
    def fit(cls, task: Regression) -> tuple[Forest, Tensor]:
        from sklearn.ensemble import ExtraTreesRegressor

        (count, outputs), width = task.values.shape, task.coordinates.shape[1]
        forest = ExtraTreesRegressor(
            _TREES,
            min_samples_leaf=_LEAF_ROWS,
            max_features=max(int(_COLUMN_SHARE * width), min(width, _LEAST_COLUMNS)),
            max_depth=_MAX_DEPTH,
            max_leaf_nodes=max(int(task.effort * _MAX_BYTES / _TREES / (_LEAF_BYTES + 4 * outputs)), 2),
            bootstrap=True,
            random_state=task.seed(),
            n_jobs=torch.get_num_threads(),
        )
        coordinates = task.coordinates.float().numpy()
        forest.fit(coordinates, task.values.squeeze(1).numpy(), task.weights.numpy())
        trees, total, votes = [], torch.zeros_like(task.values), task.values.new_zeros(count, 1)
        for estimator, drawn in zip(forest.estimators_, forest.estimators_samples_, strict=True):
            nodes = estimator.tree_
            left, right, values = nodes.children_left, nodes.children_right, nodes.value[:, :, 0]
            trees.append(Tree(left < 0, nodes.feature, nodes.threshold, left, right, values / _TREES, nodes.max_depth))
            unseen = torch.ones_like(votes).index_fill_(0, torch.from_numpy(drawn).long(), 0)
            total += unseen * torch.from_numpy(values[nodes.apply(coordinates)])
            votes += unseen
        return cls.joining(trees), total / votes.clamp_min(1)
