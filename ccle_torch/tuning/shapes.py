"""The ridge on the residual block: a multiple of a shape that outliers do not inflate.

CCLE's matrix is the calibration covariance plus this ridge, so a large one imposes its shape. It is not free: the
squared radius carries a term of about 1 / n that does not shrink with the scores. Shapes and multiples are therefore
judged together, by replaying CCLE on held-out errors.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.tuning.sample import MAX_HOLDOUT_ROWS, typical_size
from ccle_torch.tuning.sizes import log_radius, rank_weights, squared_distances

_STRENGTHS = (0.001, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0)
_FOLDS = 3
_JITTER = 1e-8  # keeps the shape of dependent outputs positive definite
_MAX_ENTRIES = 400_000  # of the errors, which bounds the time
_MAX_EVIDENCE = 1000  # rows: beyond this the average would be a single candidate, and rounding could decide which


@dataclass(frozen=True)
class ResidualRidge:
    """The penalty `strength * shape`.

    Args:
        shape: A robust stand-in for the errors' covariance, (l, l).
        strength: Its weight against the calibration covariance.
        log_size: The held-out log volume^(1/l) of the sets, up to a constant.
        scores: The squared size, on that scale, at which the set would reach each judge, in no order, (m,).
    """

    shape: Tensor
    strength: float
    log_size: float
    scores: Tensor


def fit_residual_ridge(
    errors: Tensor, judges: int, spread: Tensor, alpha: float, calibration_rows: int
) -> ResidualRidge:
    """Average the candidate ridges, each weighted by how small its held-out sets are.

    Args:
        errors: What CCLE will see as residuals, (n, l), in random order but for the judges coming last.
        judges: How many of the last rows are honest; the others may be too small.
        spread: The axes of the ball that shapes may be shrunk to, (l,).
        alpha: The miscoverage level.
        calibration_rows: How many rows are expected to calibrate.
    """
    outputs = errors.shape[1]
    if judges < 2 * _FOLDS:
        variance = errors[-judges:].square().mean(0) + _JITTER
        scores = (errors[-judges:].square() / variance).sum(1) * variance.log().mean().exp()
        return ResidualRidge(variance.diag(), min(0.1, judges / calibration_rows / 4), 0.0, scores)
    limit = max(_MAX_ENTRIES // outputs, 4 * outputs)
    errors = errors[-limit:]
    honest = errors[-min(judges, MAX_HOLDOUT_ROWS) :]
    others = errors[: -len(honest)]
    honest = honest - honest.mean(0)
    size = typical_size(honest)
    honest = honest / size
    others = _rescale((others - others.mean(0)) / size, honest)
    ball = (spread / size).square()

    strengths = errors.new_tensor(_STRENGTHS)
    fold = torch.arange(len(honest)) % _FOLDS
    covariance = honest.T @ honest / len(honest)
    replays = []
    for which in range(_FOLDS):
        shapes = _candidate_shapes(others, honest[fold != which], ball, alpha)
        replays.append(_replay(honest[fold == which], covariance, len(honest), shapes, strengths, calibration_rows))
    replayed = torch.cat(replays, -1)
    sizes = log_radius(replayed, alpha)
    weights = torch.softmax(-(sizes * min(len(honest), _MAX_EVIDENCE) * outputs**0.5).flatten(), 0).view_as(sizes)
    # A shape that did well only at a negligible strength has not been tested, and gets a negligible share.
    shares = weights @ (strengths / (1 + strengths))
    shape = torch.einsum("c,cij->ij", shares / shares.sum(), _candidate_shapes(others, honest, ball, alpha))
    strength = (weights.sum(0) @ strengths.log()).exp().item()
    log_size = ((weights * sizes).sum() + size.log().mean()).item()
    scores = (torch.einsum("cs,csm->m", weights, replayed.log()) + 2 * size.log().mean()).exp()
    return ResidualRidge((shape + shape.T) / 2 * size * size[:, None], strength, log_size, scores)


def _rescale(others: Tensor, honest: Tensor) -> Tensor:
    """`others` brought to the overall size of `honest`; none of them if some output's are far too small."""
    if not len(others):
        return others
    ratio = typical_size(honest) / typical_size(others)
    return others[:0] if ratio.max() > 4 else others * ratio.log().mean().exp()


def _candidate_shapes(others: Tensor, honest: Tensor, ball: Tensor, alpha: float) -> Tensor:
    """Small-volume shapes of all rows and of the honest ones, and blends with a diagonal and a ball, (c, l, l)."""
    rows = torch.cat([others, honest])
    shape = smallest_shape(rows, alpha)
    diagonal = shape.diagonal()
    round_shape = torch.diag(ball * (diagonal / ball).log().mean().exp())
    shapes = [shape, (shape + torch.diag(diagonal)) / 2, torch.diag(diagonal), (shape + round_shape) / 2, round_shape]
    if len(others):
        shapes.append(smallest_shape(honest, alpha))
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


def _replay(rows: Tensor, covariance: Tensor, count: int, shapes: Tensor, strengths: Tensor, expected: int) -> Tensor:
    """The squared size at which CCLE's set would reach each of `rows` (m, l), for each shape and strength, (c, s, m).

    `covariance` is that of `count` rows, these among them, so each row's own part in it is taken out.
    """
    root = torch.linalg.cholesky(shapes)
    half = torch.linalg.solve_triangular(root, covariance.expand_as(root), upper=False)
    values, vectors = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.mT, upper=False))
    coordinates = rows @ torch.linalg.solve_triangular(root.mT, vectors, upper=True)
    axes = values.clamp_min(0)[:, None] + strengths[:, None]
    scores = (1 / axes) @ coordinates.square().mT
    slack = (1 - scores / count).clamp_min(1e-6)
    log_det = axes.log().mean(-1) + 2 * root.diagonal(dim1=-2, dim2=-1).log().mean(-1, keepdim=True)
    return (scores / slack + 1 / expected) * log_det.exp()[..., None] * slack ** (1 / rows.shape[1])
