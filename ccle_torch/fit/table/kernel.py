"""Kernel ridge regression with one learned length scale per coordinate, and its held-out predictions."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ccle_torch.fit.table.task import Task
from ccle_torch.models.table.centres import Kernel, matern
from ccle_torch.rows import folds

_STEPS, _RATE = 50, 0.3  # enough for a length scale to move by e^10
_BATCH = 320  # a step costs the cube of this
_CLUSTER_FOLDS = 4  # each costs a Cholesky factor of the anchors
_FIRST_ANCHORS = 768  # a quarter of the most, at a sixteenth of the cost
_SATURATION = 0.4  # more anchors are tried only if the fit has this many degrees of freedom for each
_MAX_ANCHORS = 3072  # each is one kernel value for every query
_MAX_COEFFICIENTS = 200_000  # 1.6 MB
_MAX_WORK = 5e10  # rows times anchors squared: a few seconds


def fit_kernel(task: Task) -> tuple[Kernel, Tensor] | None:
    """Learn the length scales, and then regress on the kernel's values at random rows, the anchors."""
    count, outputs = task.values.shape
    sharpness, noise, evidence = _fit_length_scales(task)
    if evidence <= 0:
        return None
    points = task.coordinates * sharpness
    limit = min(_MAX_ANCHORS, _MAX_COEFFICIENTS // outputs + 1, int(math.sqrt(task.effort * _MAX_WORK / count)))
    candidates = points[torch.randperm(count, generator=task.generator)[:limit]]
    for anchors in (candidates[:_FIRST_ANCHORS].clone(), candidates):
        coefficients, errors, freedom = _regress(task, points, anchors, noise)
        if len(anchors) == len(candidates) or freedom < _SATURATION * len(anchors):
            break
    return Kernel(sharpness, anchors, coefficients), task.values - errors


def _regress(task: Task, points: Tensor, anchors: Tensor, noise: float) -> tuple[Tensor, Tensor, float]:
    """Fit the anchors' coefficients, and give them with the held-out errors and the degrees of freedom."""
    roots = task.weights.sqrt()[:, None]
    design = _kernel_matrix(points, anchors).mul_(roots)
    values = roots * task.values
    normal = _kernel_matrix(anchors, anchors).addmm_(design.T, design, beta=noise)
    normal.diagonal().add_(1e-6 * noise + 1e-10 * normal.diagonal().mean())
    root = torch.linalg.cholesky(normal)
    coefficients = torch.cholesky_solve(design.T @ values, root)
    leverage = torch.cat(
        [torch.linalg.solve_triangular(root, chunk.T, upper=False).square().sum(0) for chunk in design.split(2048)]
    )
    errors = (values - design @ coefficients) / (1 - leverage).clamp_min(1e-6)[:, None]
    if task.clusters is not None:
        # Leaving out one row would leave its cluster in, so whole folds are left out instead.
        fold = folds.fold_numbers(len(points), _CLUSTER_FOLDS, task.clusters)
        for held in (fold == number for number in fold.unique()):
            root = torch.linalg.cholesky(normal - design[held].T @ design[held])
            errors[held] = values[held] - design[held] @ torch.cholesky_solve(design[~held].T @ values[~held], root)
    return coefficients, errors / roots, leverage.sum().item()


def _kernel_matrix(points: Tensor, anchors: Tensor) -> Tensor:
    """Compute `matern` a few rows at a time, so that its temporaries stay in cache."""
    values = points.new_empty(len(points), len(anchors))
    for chunk, part in zip(values.split(64), points.split(64), strict=True):
        chunk.copy_(matern(part, anchors))
    return values


@torch.no_grad()
def _fit_length_scales(task: Task) -> tuple[Tensor, float, float]:
    """Find the inverse length scales, the noise-to-signal ratio, and the log-likelihood gained over pure noise.

    They maximise a Gaussian process's likelihood on batches: alternately random rows, and one row's neighbours, which
    show the short-range structure that a thin random batch misses. The rows of a cluster share a level, which the
    length scales then need not explain.
    """
    count, width = task.coordinates.shape
    log_sharpness = task.coordinates.new_full((width,), -0.5 * math.log(width), requires_grad=True)
    log_noise = task.coordinates.new_zeros((), requires_grad=True)
    log_level = task.coordinates.new_zeros((), requires_grad=True)
    optimiser = torch.optim.Adam([log_sharpness, log_noise, log_level], betas=(0.7, 0.99))
    gains = []
    for step in range(_STEPS):
        rows = torch.randperm(count, generator=task.generator)[:_BATCH]
        if step % 2 and count > 2 * _BATCH:
            distances = (task.coordinates - task.coordinates[rows[0]]).square() @ (2 * log_sharpness).exp()
            rows = distances.topk(_BATCH, largest=False).indices
        with torch.enable_grad():
            points = task.coordinates[rows] * log_sharpness.exp()
            noise = log_noise.exp() / task.weights[rows]
            covariance = matern(points, points) + noise.diag()
            if task.clusters is not None:
                covariance = covariance + log_level.exp() * (task.clusters[rows, None] == task.clusters[rows])
            gain, slope = _likelihood(covariance.detach(), noise.detach(), task.values[rows])
            # A weak prior ties the length scales together when the rows are few.
            prior = (log_sharpness - log_sharpness.mean()).square().sum() * len(rows) / (4 * count)
            optimiser.zero_grad()
            ((covariance * slope).sum() + prior).backward()
        gains.append(gain)
        optimiser.param_groups[0]["lr"] = _RATE * min(1, 2 - 2 * step / _STEPS)
        optimiser.step()
        log_sharpness.clamp_(-7, 4)
        log_noise.clamp_(-10, 5)
        log_level.clamp_(-10, 5)
    # To a fit that ignores clusters, a level that m rows share is as much noise as m independent ones.
    level = 0.0 if task.clusters is None else log_level.exp().item() * count / len(task.clusters.unique())
    return log_sharpness.exp(), log_noise.exp().item() + level, sum(gains[_STEPS // 2 :])


def _likelihood(covariance: Tensor, noise: Tensor, values: Tensor) -> tuple[float, Tensor]:
    """Say how much likelier values (b, o) are under a covariance than under its noise alone, and give a gradient.

    The gradient is that of -2 log-likelihood by the covariance, whose closed form is cheaper than autograd's. Each
    output's signal variance is profiled out.
    """
    root = torch.linalg.cholesky(covariance)
    inverse = torch.cholesky_inverse(root)
    solved = inverse @ values
    variance = (values * solved).mean(0) + 1e-12
    noise_variance = (values.square() / noise[:, None]).mean(0) + 1e-12
    gain = (noise_variance / variance).log().mean() + noise.log().mean() - 2 * root.diagonal().log().mean()
    return gain.item(), inverse - (solved / variance) @ solved.T / values.shape[1]
