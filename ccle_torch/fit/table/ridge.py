"""Weighted ridge regression with one penalty for all outputs, which keeps any exact linear relation among them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ccle_torch.fit.estimates import (
    PENALTIES,
    Directions,
    best_penalty,
    cluster_weights,
    independent_units,
    selection_bias,
)
from ccle_torch.rows import folds

# With as many columns as rows or clusters, a smaller penalty magnifies directions in which those hardly vary and the
# next one may, as in a spectrum. It can also leave held-out errors of 0 / 0.
_LEAST_WIDE_PENALTY = 1e-3
_CLUSTER_FOLDS = 8  # each fit then lacks only an eighth of the clusters
_MOST_COMPARED = 2**18  # errors on which penalties are compared, which bounds the time and the memory


class RidgeFit(NamedTuple):
    """targets = inputs @ slope + intercept + errors.

    Args:
        slope: (k, l); zero if no slope was found.
        intercept: (l,), not shrunk.
        errors: Each row's, under the fit without it or without its fold of clusters, (n, l).
        penalty: One of `PENALTIES`; infinite if no slope was found.
        freedom: The degrees of freedom that the slope cost.
    """

    slope: Tensor
    intercept: Tensor
    errors: Tensor
    penalty: float
    freedom: float


class _Ridge:
    """A weighted regression, decomposed once for all penalties."""

    def __init__(self, inputs: Tensor, targets: Tensor, weights: Tensor) -> None:
        self.share = weights / weights.sum()
        self.input_mean, self.target_mean = self.share @ inputs, self.share @ targets
        centred = inputs - self.input_mean
        self.directions = Directions.of_rows(centred * self.share.sqrt()[:, None])
        self.cross_moments = (centred.T * self.share) @ (targets - self.target_mean)

    def errors(self, inputs: Tensor, targets: Tensor, penalties: Tensor, outputs: slice) -> Tensor:
        """Give some outputs' errors, (p, m, j), at rows (m, k) under penalties (p,)."""
        variances, vectors = self.directions
        slopes = vectors.T @ self.cross_moments[:, outputs] / (variances + penalties[:, None])[..., None]
        return targets[:, outputs] - self.target_mean[outputs] - (inputs - self.input_mean) @ vectors @ slopes

    def leverage(self, inputs: Tensor, penalties: Tensor) -> Tensor:
        """Give the weight, (p, n), that each of the fitted rows has in its own prediction."""
        squares = ((inputs - self.input_mean) @ self.directions.vectors).square()
        return self.share * (1 + (1 / (self.directions.variances + penalties[:, None])) @ squares.T)


def fit_ridge(
    inputs: Tensor, targets: Tensor, weights: Tensor, clusters: Tensor | None, loss: Callable[[Tensor], Tensor]
) -> RidgeFit:
    """Fit with the penalty that `best_penalty` picks from held-out errors.

    Independent rows are left out one at a time, and clusters in folds. One row or one cluster gives no slope, and
    errors that are the targets.

    Args:
        inputs: Standardised, (n, k); n is at least 1.
        targets: (n, l).
        weights: Each row's precision, (n,).
        clusters: Each row's, (n,). They then all have the same weight.
        loss: From each penalty's held-out errors, (p, n, j), to the logs of their sizes, (p,).
    """
    n, l = targets.shape
    if clusters is not None:
        weights = weights * cluster_weights(clusters)
    whole = _Ridge(inputs, targets, weights)
    units = independent_units(n, clusters)
    if units < 2:
        return RidgeFit(inputs.new_zeros(inputs.shape[1], l), whole.target_mean, targets.clone(), math.inf, 0.0)
    without_folds = []
    if clusters is not None:
        fold = folds.fold_numbers(n, _CLUSTER_FOLDS, clusters)
        for held in (fold == number for number in fold.unique()):
            without_folds.append((held, _Ridge(inputs[~held], targets[~held], weights[~held])))

    def held_out_errors(penalties: Tensor, outputs: slice) -> Tensor:
        errors = whole.errors(inputs, targets, penalties, outputs)
        if clusters is None:
            return errors / (1 - whole.leverage(inputs, penalties)).clamp_min(1e-12)[..., None]
        for held, fit in without_folds:
            errors[:, held] = fit.errors(inputs[held], targets[held], penalties, outputs)
        return errors

    variances = whole.directions.variances
    penalties = targets.new_tensor(PENALTIES)
    if inputs.shape[1] >= units - 2:
        penalties = penalties[penalties >= _LEAST_WIDE_PENALTY]
    every = math.ceil(n * l / max(_MOST_COMPARED, 8 * n))  # so that at least eight outputs are compared
    path = held_out_errors(penalties, slice(None, None, every))
    losses = loss(path)
    best = best_penalty(path, losses, clusters)
    if clusters is None and losses[best] > losses[0] - selection_bias(n):
        best = 0
    penalty = float(penalties[best])
    slope = whole.directions.slope(whole.cross_moments, penalty)
    errors = held_out_errors(penalties[best, None], slice(None))[0]
    freedom = float((variances / (variances + penalty)).sum())
    return RidgeFit(slope, whole.target_mean - whole.input_mean @ slope, errors, penalty, freedom)
