"""Gradient-boosted trees, for the steps and interactions that tables are full of."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ccle_torch.data import roles
from ccle_torch.tuning.centres.base import Regression
from ccle_torch.tuning.centres.trees import Tree, Trees

_FOLDS = 3
_MAX_ROUNDS = 300  # prediction visits `_FOLDS` trees for each, so outputs share them through `effort`
_LEAST_ROUNDS = 20
_STAGES = (0.15, 0.4, 1.0)  # shares of the rounds; boosting goes on to the next
_STILL_GAINING = 0.75  # only if the best round so far is this far along
_REACH = 25  # the learning rate times the rounds, so that fewer rounds go as far
_MAX_RATE = 0.3
_DEPTH = 6
_LEAF_ROWS = 3
_SHRINKAGE = 3.0  # a leaf's value is shrunk as if it had this many more rows of zeros
_ROWS_A_LEAF = 20  # on average, which keeps the trees of small tables small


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
        fold = roles.fold_numbers(count, _FOLDS, task.clusters).numpy()
        models = [
            HistGradientBoostingRegressor(
                learning_rate=min(_REACH / rounds, _MAX_RATE),
                max_depth=_DEPTH,
                max_leaf_nodes=min(max(count // _ROWS_A_LEAF, 4), 2 ** (_DEPTH - 1)),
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
