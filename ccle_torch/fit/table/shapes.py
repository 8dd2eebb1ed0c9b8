"""One shape for all rows: the robust stand-in for a covariance whose ellipsoids are smallest."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit.estimates import independent_units, rank_weights
from ccle_torch.fit.table.sizes import log_radius, squared_distances, typical_size
from ccle_torch.fit.table.table import MAX_JUDGING_ROWS, Table
from ccle_torch.rows import folds

_FOLDS = 3  # each costs a fit of the shapes, and a shape has few parameters
_JITTER = 1e-8  # keeps the shape of dependent outputs positive definite
_MAX_ENTRIES = 400_000  # of the errors, which bounds the time
_MAX_EVIDENCE = 1000  # rows: beyond this the average would be a single candidate, and rounding could decide which


class Shape(NamedTuple):
    """A shape, and how large its sets are.

    Args:
        root: Its Cholesky factor, (l, l).
        scores: The squared volume^(1/l), over the unit ball's, at which the set would reach each judging row, (m,).
    """

    root: Tensor
    scores: Tensor

    @classmethod
    def measured(cls, root: Tensor, errors: Tensor) -> Shape:
        """Measure a given shape on errors (m, l)."""
        distances = torch.linalg.solve_triangular(root, errors.T, upper=False).square().sum(0)
        return cls(root, distances * (2 * root.diagonal().log().mean()).exp())


def fit_shape(table: Table, errors: Tensor) -> Shape:
    """Fit a shape to the judging rows' errors (m, l), and measure it on folds that it was not fitted to.

    Candidate shapes are averaged, each weighted by how small its sets are.
    """
    l, alpha = errors.shape[1], table.alpha
    errors = errors[-min(max(_MAX_ENTRIES // l, 4 * l), MAX_JUDGING_ROWS) :]
    clusters = table.clusters_of(slice(-len(errors), None))
    units = independent_units(len(errors), clusters)
    if units < 2 * _FOLDS:
        return Shape.measured((errors.square().mean(0) + _JITTER).sqrt().diag(), errors)
    size = typical_size(errors)
    errors = errors / size
    ball = (table.target_spread / size).square()

    fold = folds.fold_numbers(len(errors), _FOLDS, clusters)
    by_fold = []
    for number in fold.unique():
        distances, log_sides = squared_distances(
            errors[fold == number], _candidates(errors[fold != number], ball, alpha)
        )
        by_fold.append(distances * (2 * (log_sides[:, None] + size.log().mean())).exp())
    scores = torch.cat(by_fold, 1)
    weights = torch.softmax(-log_radius(scores, alpha) * min(units, _MAX_EVIDENCE) * l**0.5, 0)
    shape = torch.einsum("c,cij->ij", weights, _candidates(errors, ball, alpha))
    return Shape(size[:, None] * torch.linalg.cholesky(shape), (weights @ (scores + 1e-300).log()).exp())


def _candidates(errors: Tensor, ball: Tensor, alpha: float) -> Tensor:
    """List the smallest shape, and its blends with its diagonal and a `ball` (l,), which few rows need; (c, l, l)."""
    shape = smallest_shape(errors, alpha)
    diagonal = shape.diagonal().diag()
    rounded = torch.diag(ball * (shape.diagonal() / ball).log().mean().exp())
    return torch.stack([shape, (shape + diagonal) / 2, diagonal, (shape + rounded) / 2, rounded])


def smallest_shape(errors: Tensor, alpha: float) -> Tensor:
    """Approximate the shape of the smallest ellipsoid around 0 that holds 1 - alpha of `errors` (n, l).

    At that ellipsoid S is proportional to the mean of r r' / (r' S^-1 r) over the rows on its boundary. This iterates
    the equation with a band of ranks for the boundary, wider when there are few rows for each output.
    """
    count, outputs = errors.shape
    band = rank_weights(count, alpha, 3 * (outputs / count) ** (1 / 3))
    shrinkage = (outputs / (outputs + 1 / band.square().sum().item())) ** 3 + _JITTER
    shape = torch.diag(typical_size(errors).square())
    for _ in range(3 if count < 50 else 8):
        scores, order = squared_distances(errors, shape)[0].sort()
        weights = band / (scores + 1e-3 * (band @ scores) + 1e-14)
        shape = (errors[order].T * (weights / weights.sum())) @ errors[order]
        shape = (1 - shrinkage) * shape + torch.diag(shrinkage * shape.diagonal() + 1e-12)
    return shape
