"""Estimates of set size from held-out residuals: the one criterion behind every choice."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import betainc
from torch import Tensor

from ccle_torch.conformal.ranks import conformal_rank, rows_needed
from ccle_torch.tuning.sample import typical_size

_MAX_CORRELATED_OUTPUTS = 32  # beyond this a full shape for each of a dozen ridges costs more than the fit itself
_NEGLIGIBLE = 1 / 16  # of the quantile: ties at 0, whose logarithm has no bound, count as this squared distance


def flattery(judges: int) -> float:
    """By how much the best of several estimates of log size flatters itself: about three parameters' worth."""
    return 1.5 / judges


def rank_weights(count: int, alpha: float, width: float | None = None) -> Tensor:
    """Weights on `count` sorted scores that peak at the 1 - alpha quantile and sum to 1.

    Args:
        count: The number of scores.
        alpha: The miscoverage level.
        width: The window's standard deviation on the normal-quantile scale; by default wider for fewer rows.
    """
    width = width or 3 / count ** (1 / 3)
    levels = torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    peak = torch.special.ndtri(torch.tensor(min(max(1 - alpha, 0.01), 0.9999), dtype=torch.float64))
    return torch.softmax(-0.5 * ((levels - peak) / width).square(), 0)


def log_radius(scores: Tensor, alpha: float, width: float | None = None) -> Tensor:
    """Half the logarithm of a smoothed 1 - alpha quantile of squared distances (..., m).

    `width` is that of `rank_weights`.
    """
    count = scores.shape[-1]
    weights = rank_weights(count, alpha, width).to(scores.dtype)
    ordered = scores.sort().values
    floor = _NEGLIGIBLE * ordered[..., int(weights.argmax()), None]
    return 0.5 * (torch.maximum(ordered, floor) + 1e-14).log() @ weights


def expected_radius(scores: Tensor, alpha: float, calibration_rows: int) -> float:
    """The mean radius that calibration would find among squared distances like these (m,).

    The conformal rank's level follows a beta law. Averaging radii under it, not their logarithms, shows a tail that
    calibration reaches only now and then.
    """
    rows = max(min(calibration_rows, len(scores)), rows_needed(alpha))
    rank = conformal_rank(rows, alpha)
    weights = np.diff(betainc(rank, rows + 1 - rank, np.linspace(0, 1, len(scores) + 1)))
    return (scores.sort().values.sqrt() @ torch.from_numpy(weights)).item()


def squared_distances(residual: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
    """r' S^-1 r for residuals (..., m, l) and shapes (..., l, l), and log det(S) / 2l."""
    root = torch.linalg.cholesky(shape)
    white = torch.linalg.solve_triangular(root.mT, residual, upper=True, left=False)
    return white.square().sum(-1), root.diagonal(dim1=-2, dim2=-1).log().mean(-1)


def student_weights(scores: Tensor) -> Tensor:
    """Row weights of mean 1 that fall like a Student-t fit's as the squared distance (..., m) grows."""
    weights = 1 / (1 + scores / (4 * scores.median(-1, keepdim=True).values + 0.01 * scores.mean(-1, True) + 1e-14))
    return weights / weights.mean(-1, keepdim=True)


def robust_distances(residual: Tensor, thorough: bool = False) -> tuple[Tensor, Tensor]:
    """Squared distances of residuals (..., m, l) under a quick robust shape, and that shape's log det / 2l.

    For many outputs the shape is diagonal, unless `thorough`.
    """
    count, outputs = residual.shape[-2:]
    size = typical_size(residual)
    residual = residual / size[..., None, :]
    scores, log_scale = residual.square().sum(-1), size.log().mean(-1)
    if outputs == 1 or (outputs > _MAX_CORRELATED_OUTPUTS and not thorough):
        return scores, log_scale
    shape = (residual * student_weights(scores)[..., None]).mT @ residual / count
    shrinkage = (outputs / (outputs + count)) ** 2 + 1e-8
    shape = shape + torch.diag_embed(shrinkage * shape.diagonal(dim1=-2, dim2=-1) + 1e-10)
    scores, log_det = squared_distances(residual, shape)
    return scores, log_scale + log_det


def log_size(residual: Tensor, alpha: float, thorough: bool = False) -> Tensor:
    """log volume^(1/l), up to a constant, of one ellipsoid around 0 that holds 1 - alpha of residuals (..., m, l).

    The window of ranks is broad: centres are compared with it, and a better centre helps at every level.
    """
    scores, log_scale = robust_distances(residual, thorough)
    return log_scale + log_radius(scores, alpha, width=1.0)
