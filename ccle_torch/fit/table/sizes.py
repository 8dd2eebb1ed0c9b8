"""Estimates of set size from held-out residuals: the one criterion behind every choice."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import betainc
from torch import Tensor

from ccle_torch.conformal.ranks import conformal_rank, rows_needed
from ccle_torch.fit.estimates import log_quantile

_MAX_CORRELATED_OUTPUTS = 32  # beyond this a full shape for each of a dozen ridges costs more than the fit itself


def typical_size(residual: Tensor) -> Tensor:
    """Measure each column by its squared mean root, (..., l), which outliers sway less than a deviation."""
    return residual.abs().sqrt().mean(-2).square() + 1e-7


def log_radius(scores: Tensor, alpha: float, width: float | None = None) -> Tensor:
    """Estimate the log of the radius that holds 1 - alpha of squared distances (..., m), by `log_quantile`."""
    return log_quantile(scores + 1e-14, alpha, width) / 2  # they are free of units, and less than that is rounding


def expected_radius(scores: Tensor, alpha: float, calibration_rows: int) -> float:
    """Estimate the mean radius that calibration would find among squared distances like these (m,).

    The conformal rank's level follows a beta law. Averaging radii under it, not their logarithms, shows a tail that
    calibration reaches only now and then.
    """
    rows = max(min(calibration_rows, len(scores)), rows_needed(alpha))
    rank = conformal_rank(rows, alpha)
    weights = np.diff(betainc(rank, rows + 1 - rank, np.linspace(0, 1, len(scores) + 1)))
    return (scores.sort().values.sqrt() @ torch.from_numpy(weights)).item()


def squared_distances(residual: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
    """Compute r' S^-1 r for residuals (..., m, l) and shapes (..., l, l), and log det(S) / 2l."""
    root = torch.linalg.cholesky(shape)
    white = torch.linalg.solve_triangular(root.mT, residual, upper=True, left=False)
    return white.square().sum(-1), root.diagonal(dim1=-2, dim2=-1).log().mean(-1)


def student_weights(scores: Tensor) -> Tensor:
    """Weigh rows, with mean 1, by weights that fall like a Student-t fit's as the squared distance (..., m) grows."""
    usual = 4 * scores.median(-1, keepdim=True).values + 0.01 * scores.mean(-1, keepdim=True) + 1e-14
    weights = 1 / (1 + scores / usual)
    return weights / weights.mean(-1, keepdim=True)


def robust_distances(residual: Tensor, thorough: bool = False) -> tuple[Tensor, Tensor]:
    """Give the squared distances of residuals (..., m, l) under a quick robust shape, and that shape's log det / 2l.

    For many outputs the shape is diagonal, unless `thorough`.
    """
    count, outputs = residual.shape[-2:]
    size = typical_size(residual)
    residual = residual / size[..., None, :]
    scores = residual.square().sum(-1)
    log_scale = size.log().mean(-1)
    if outputs == 1 or (outputs > _MAX_CORRELATED_OUTPUTS and not thorough):
        return scores, log_scale
    shape = (residual * student_weights(scores)[..., None]).mT @ residual / count
    shrinkage = (outputs / (outputs + count)) ** 2 + 1e-8
    shape = shape + torch.diag_embed(shrinkage * shape.diagonal(dim1=-2, dim2=-1) + 1e-10)
    scores, log_det = squared_distances(residual, shape)
    return scores, log_scale + log_det


def log_size(residual: Tensor, alpha: float, thorough: bool = False) -> Tensor:
    """Estimate log volume^(1/l) of one ellipsoid around 0 that holds 1 - alpha of residuals (..., m, l).

    A constant is left out. The window of ranks is broad: centres are compared with it, and a better centre helps
    at every level.
    """
    scores, log_scale = robust_distances(residual, thorough)
    return log_scale + log_radius(scores, alpha, width=1.0)
