"""One shape for all rows: as the ridge of the paper's step, or as the covariance under which distances are ranked.

The step's matrix is the calibration covariance plus its ridge, so a large ridge imposes its shape. That is not free:
the squared radius carries a term of about 1 / n that does not shrink with the scores. Its multiples are
therefore compared by replaying the step on held-out errors.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit.estimates import independent_units, rank_weights
from ccle_torch.fit.table.sample import MAX_HOLDOUT_ROWS, Sample, typical_size
from ccle_torch.fit.table.sizes import log_radius, squared_distances
from ccle_torch.rows import folds

_STRENGTHS = (0.001, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0)  # from the covariance alone to the shape alone
_FOLDS = 3  # each costs a fit of the shapes, and a shape has few parameters
_JITTER = 1e-8  # keeps the shape of dependent outputs positive definite
_MAX_ENTRIES = 400_000  # of the errors, which bounds the time
_MAX_EVIDENCE = 1000  # rows: beyond this the average would be a single candidate, and rounding could decide which


class Shape(NamedTuple):
    """A shape, and how large its sets are.

    Args:
        root: The Cholesky factor of a robust stand-in for the errors' covariance, (l, l).
        strength: The step's ridge is this times root root'. None if no step is taken.
        scores: The squared volume^(1/l), over the unit ball's, at which the set would reach each selection row, (m,).
        log_radius: The log of that size at the 1 - alpha quantile.
    """

    root: Tensor
    strength: float | None
    scores: Tensor
    log_radius: float

    @classmethod
    def given(cls, root: Tensor, errors: Tensor, alpha: float) -> Shape:
        """The balls of root^-1 errors, with no step."""
        distances = torch.linalg.solve_triangular(root, errors.T, upper=False).square().sum(0)
        scores = distances * (2 * root.diagonal().log().mean()).exp()
        return cls(root, None, scores, log_radius(scores, alpha).item())


def fit_shape(sample: Sample, errors: Tensor, *, for_step: bool) -> Shape:
    """The smallest shape of the selection rows' errors (m, l), with its size on folds that it was not fitted to.

    Candidate shapes, and for the step its strengths, are averaged, each weighted by how small its sets are.
    """
    outputs, alpha = errors.shape[1], sample.alpha
    errors = errors[-min(max(_MAX_ENTRIES // outputs, 4 * outputs), MAX_HOLDOUT_ROWS) :]
    clusters = sample.clusters_of(slice(-len(errors), None))
    if (units := independent_units(len(errors), clusters)) < 2 * _FOLDS:
        diagonal = Shape.given((errors.square().mean(0) + _JITTER).sqrt().diag(), errors, alpha)
        # So few rows get a quarter of their share of the weight: their variances may be far too large.
        return diagonal._replace(strength=min(0.1, len(errors) / sample.calibration_rows / 4)) if for_step else diagonal
    errors = errors - errors.mean(0) if for_step else errors  # the step finds its own centre
    errors = errors / (size := typical_size(errors))

    ball = (sample.target_spread / size).square()
    fold, by_fold = folds.fold_numbers(len(errors), _FOLDS, clusters), []
    for held in (fold == number for number in fold.unique()):
        roots = torch.linalg.cholesky(_candidates(errors[~held], ball, alpha))
        if for_step:
            by_fold.append(torch.stack([_replay(errors, held, root, sample.calibration_rows) for root in roots]))
        else:
            by_fold.append(torch.stack([Shape.given(root, errors[held], alpha).scores[None] for root in roots]))
    scores = torch.cat(by_fold, 2) * (2 * size.log().mean()).exp()
    sizes = log_radius(scores, alpha)
    weights = torch.softmax(-sizes.flatten() * min(units, _MAX_EVIDENCE) * outputs**0.5, 0).view_as(sizes)
    strengths = errors.new_tensor(_STRENGTHS)
    # A shape that did well only at a negligible strength has not been tested, and gets a negligible share.
    shares = weights @ (strengths / (1 + strengths)) if for_step else weights[:, 0]
    shape = torch.einsum("c,cij->ij", shares / shares.sum(), _candidates(errors, ball, alpha))
    return Shape(
        root=size[:, None] * torch.linalg.cholesky(shape),
        strength=(weights.sum(0) @ strengths.log()).exp().item() if for_step else None,
        scores=torch.einsum("cs,csm->m", weights, scores.log()).exp(),
        log_radius=(weights * sizes).sum().item(),
    )


def _candidates(errors: Tensor, ball: Tensor, alpha: float) -> Tensor:
    """The smallest shape, and its blends with its diagonal and with a `ball` (l,), which few rows need; (c, l, l)."""
    shape = smallest_shape(errors, alpha)
    diagonal, rounded = shape.diagonal().diag(), torch.diag(ball * (shape.diagonal() / ball).log().mean().exp())
    return torch.stack([shape, (shape + diagonal) / 2, diagonal, (shape + rounded) / 2, rounded])


def smallest_shape(errors: Tensor, alpha: float) -> Tensor:
    """Approximately the shape of the smallest ellipsoid around 0 that holds 1 - alpha of `errors` (n, l).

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


def _replay(errors: Tensor, chosen: Tensor, root: Tensor, expected: int) -> Tensor:
    """The squared size at which the step's set would reach the `chosen` errors, for each strength, (s, m).

    All `errors` stand in for the `expected` calibration rows, so each row's own part in their covariance is taken out.
    """
    white = torch.linalg.solve_triangular(root, errors.T, upper=False)
    values, vectors = torch.linalg.eigh(white @ white.T / len(errors))
    axes = values.clamp_min(0) + errors.new_tensor(_STRENGTHS)[:, None]
    scores = (1 / axes) @ (vectors.T @ white[:, chosen]).square()
    slack = (1 - scores / len(errors)).clamp_min(1e-6)
    log_det = axes.log().mean(1, keepdim=True) + 2 * root.diagonal().log().mean()
    return (scores / slack + 1 / expected) * log_det.exp() * slack ** (1 / len(root))
