"""One shape for all rows: as the ridge of the paper's step, or as the covariance under which distances are ranked.

The step's matrix is the calibration covariance plus its ridge, so a large ridge imposes its shape. That is not free:
the squared radius carries a term of about 1 / n that does not shrink with the scores. Shapes and multiples are
therefore compared together, by replaying the step on held-out errors.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.data import roles
from ccle_torch.tuning.estimates import independent_units, rank_weights
from ccle_torch.tuning.sample import MAX_HOLDOUT_ROWS, Sample, typical_size
from ccle_torch.tuning.sizes import log_radius, squared_distances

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


def fit_shape(sample: Sample, errors: Tensor, ball: Tensor, *, for_step: bool) -> Shape:
    """The average of the candidate shapes and strengths, each weighted by how small its held-out sets are.

    Args:
        sample: The tuning rows.
        errors: Those of its last rows, (n, l).
        ball: The axes of the ball that shapes may be shrunk to, (l,).
        for_step: Whether the shape is for the paper's step.
    """
    outputs, alpha = errors.shape[1], sample.alpha
    errors = errors[-max(_MAX_ENTRIES // outputs, 4 * outputs) :]
    held = errors[-min(sample.selection_rows, MAX_HOLDOUT_ROWS) :]
    others, clusters = errors[: -len(held)], sample.clusters_of(slice(-len(held), None))
    if (units := independent_units(len(held), clusters)) < 2 * _FOLDS:
        diagonal = Shape.given((held.square().mean(0) + _JITTER).sqrt().diag(), held, alpha)
        return diagonal._replace(strength=min(0.1, len(held) / sample.calibration_rows / 4)) if for_step else diagonal
    held = held - held.mean(0) if for_step else held  # the step finds its own centre
    size = typical_size(held)
    held, ball = held / size, (ball / size).square()
    # The other rows may be of the clusters that are held out.
    others = _rescale((others - others.mean(0)) / size, held) if clusters is None else others[:0]

    fold, strengths, by_fold = roles.fold_numbers(len(held), _FOLDS, clusters), held.new_tensor(_STRENGTHS), []
    for rows in (fold == number for number in fold.unique()):
        shapes = _candidate_shapes(others, held[~rows], ball, alpha)
        if for_step:
            by_fold.append(_replay(held, rows, shapes, sample.calibration_rows))
        else:
            distances, log_sides = squared_distances(held[rows], shapes)
            by_fold.append((distances * (2 * log_sides).exp()[:, None] + 1e-14)[:, None])
    scores = torch.cat(by_fold, -1)
    sizes = log_radius(scores, alpha)
    weights = torch.softmax(-(sizes * min(units, _MAX_EVIDENCE) * outputs**0.5).flatten(), 0).view_as(sizes)
    # A shape that did well only at a negligible strength has not been tested, and gets a negligible share.
    shares = weights @ (strengths / (1 + strengths)) if for_step else weights[:, 0]
    shape = torch.einsum("c,cij->ij", shares / shares.sum(), _candidate_shapes(others, held, ball, alpha))
    return Shape(
        root=size[:, None] * torch.linalg.cholesky((shape + shape.T) / 2),
        strength=(weights.sum(0) @ strengths.log()).exp().item() if for_step else None,
        scores=(torch.einsum("cs,csm->m", weights, scores.log()) + 2 * size.log().mean()).exp(),
        log_radius=((weights * sizes).sum() + size.log().mean()).item(),
    )


def _rescale(others: Tensor, held: Tensor) -> Tensor:
    """`others` brought to the overall size of `held`; none of them if some output's are far too small."""
    if not len(others):
        return others
    ratio = typical_size(held) / typical_size(others)
    return others[:0] if ratio.max() > 4 else others * ratio.log().mean().exp()


def _candidate_shapes(others: Tensor, held: Tensor, ball: Tensor, alpha: float) -> Tensor:
    """Small-volume shapes of all rows and of the selection rows, and blends with a diagonal and a ball, (c, l, l)."""
    rows = torch.cat([others, held])
    shape = smallest_shape(rows, alpha)
    diagonal = shape.diagonal()
    round_shape = torch.diag(ball * (diagonal / ball).log().mean().exp())
    shapes = [shape, (shape + torch.diag(diagonal)) / 2, torch.diag(diagonal), (shape + round_shape) / 2, round_shape]
    if len(others):
        shapes.append(smallest_shape(held, alpha))
    return torch.stack(shapes)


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


def _replay(errors: Tensor, chosen: Tensor, shapes: Tensor, expected: int) -> Tensor:
    """The squared size at which the step's set would reach the `chosen` errors, by shape and strength, (c, s, m).

    All `errors` stand in for the `expected` calibration rows, so each row's own part in their covariance is taken out.
    """
    rows, count, strengths = errors[chosen], len(errors), errors.new_tensor(_STRENGTHS)
    covariance = errors.T @ errors / count
    root = torch.linalg.cholesky(shapes)
    half = torch.linalg.solve_triangular(root, covariance.expand_as(root), upper=False)
    values, vectors = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.mT, upper=False))
    coordinates = rows @ torch.linalg.solve_triangular(root.mT, vectors, upper=True)
    axes = values.clamp_min(0)[:, None] + strengths[:, None]
    scores = (1 / axes) @ coordinates.square().mT
    slack = (1 - scores / count).clamp_min(1e-6)
    log_det = axes.log().mean(-1) + 2 * root.diagonal(dim1=-2, dim2=-1).log().mean(-1, keepdim=True)
    return (scores / slack + 1 / expected) * log_det.exp()[..., None] * slack ** (1 / rows.shape[1])
