"""Kernel ridge regression with one learned length scale per coordinate, and its leave-one-out predictions."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ccle_torch.tuning.optimiser import Adam

_STEPS = 50
_BATCH = 320
_MAX_ANCHORS = 2048
_MAX_COEFFICIENTS = 200_000
_MAX_WORK = 1.5e10


def predict_kernel(model: dict[str, Tensor], coordinates: Tensor) -> Tensor:
    """The regression's values (m, l) at coordinates (m, d)."""
    return _matern(coordinates * model["sharpness"], model["anchors"]) @ model["coefficients"]


def fit_kernel(
    coordinates: Tensor, used: int, targets: Tensor, weights: Tensor, effort: float, generator: torch.Generator
) -> tuple[dict[str, Tensor], Tensor] | None:
    """A model of centred targets and its leave-one-out predictions (n, l); None when they look like pure noise.

    Args:
        coordinates: Encoded rows, (n, d).
        used: How many of the coordinates, the first, the model may use.
        targets: What to predict, (n, l).
        weights: Each row's precision, of mean 1, (n,).
        effort: The share of the full budget for anchors to spend.
        generator: The source of batches and anchors.
    """
    count = len(targets)
    sharpness, noise, evidence = _fit_length_scales(coordinates[:, :used], targets, weights, generator)
    if evidence <= 0:
        return None
    sharpness = torch.cat([sharpness, sharpness.new_zeros(coordinates.shape[1] - used)])
    points = coordinates * sharpness
    limit = min(_MAX_ANCHORS, _MAX_COEFFICIENTS // targets.shape[1] + 1, int(math.sqrt(effort * _MAX_WORK / count)))
    anchors = points[torch.randperm(count, generator=generator)[:limit]]
    # Subset of regressors: a linear model on the kernel's values at the anchors.
    design = torch.cat([_matern(chunk, anchors) for chunk in points.split(256)]).mul_(weights.sqrt()[:, None])
    normal = design.T @ design + noise * _matern(anchors, anchors)
    normal.diagonal().add_(1e-6 * noise + 1e-10 * normal.diagonal().mean())
    root = torch.linalg.cholesky(normal)
    coefficients = torch.cholesky_solve(design.T @ (weights.sqrt()[:, None] * targets), root)
    leverage = torch.cat(
        [torch.linalg.solve_triangular(root, chunk.T, upper=False).square().sum(0) for chunk in design.split(2048)]
    )
    errors = (targets - design @ coefficients / weights.sqrt()[:, None]) / (1 - leverage).clamp_min(1e-6)[:, None]
    return {"sharpness": sharpness, "anchors": anchors, "coefficients": coefficients}, targets - errors


def _distances(first: Tensor, second: Tensor) -> Tensor:
    squared = (first * first).sum(1, keepdim=True) + (second * second).sum(1) - 2 * first @ second.T
    # The offset keeps the root differentiable where a row meets an anchor.
    return (squared.abs() + 2.0**-40).sqrt()


def _matern(first: Tensor, second: Tensor) -> Tensor:
    distances = _distances(first, second)
    return (1 + distances) * (-distances).exp()


def _fit_length_scales(
    coordinates: Tensor, targets: Tensor, weights: Tensor, generator: torch.Generator
) -> tuple[Tensor, float, float]:
    """Inverse length scales, the noise-to-signal ratio, and the log-likelihood gained per value over pure noise.

    They maximise a Gaussian process's likelihood on batches: alternately random rows, and one row's neighbours, which
    show the short-range structure that a thin random batch misses.
    """
    count, width = coordinates.shape
    outputs = targets.shape[1]
    log_sharpness = coordinates.new_full((width,), -0.5 * math.log(width))
    log_noise = coordinates.new_zeros(())
    optimiser = Adam([log_sharpness, log_noise], momentum=0.7)
    gains = []
    for step in range(_STEPS):
        points = coordinates * log_sharpness.exp()
        rows = torch.randperm(count, generator=generator)[:_BATCH]
        if step % 2 and count > 2 * _BATCH:
            rows = (points - points[rows[0]]).square().sum(1).topk(_BATCH, largest=False).indices
        points, values, noise = points[rows], targets[rows], log_noise.exp() / weights[rows]
        distances = _distances(points, points)
        decay = (-distances).exp()
        root = torch.linalg.cholesky((1 + distances) * decay + noise.diag())
        inverse = torch.cholesky_inverse(root)
        solved = inverse @ values
        # Each output's signal variance is profiled out.
        variance = (values * solved).mean(0) + 1e-12
        slope = inverse - (solved / variance) @ solved.T / outputs
        pull = slope * decay
        on_sharpness = 2 * (points * (pull @ points)).sum(0) - 2 * pull.sum(1) @ points.square()
        plain = (values.square() / noise[:, None]).mean(0) + 1e-12
        gains.append((plain / variance).log().mean() + noise.log().mean() - 2 * root.diagonal().log().mean())
        # A weak prior ties the length scales together when the rows are few.
        prior = 0.5 * (log_sharpness - log_sharpness.mean()) * len(rows) / count
        optimiser.step([on_sharpness + prior, slope.diagonal() @ noise], 0.3 * min(1, 2 - 2 * step / _STEPS))
        log_sharpness.clamp_(-7, 4)
        log_noise.clamp_(-10, 5)
    return log_sharpness.exp(), log_noise.exp().item(), torch.stack(gains[_STEPS // 2 :]).mean().item() / 2
