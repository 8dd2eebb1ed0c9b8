"""Kernel ridge regression with one learned length scale per coordinate, and its held-out predictions."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.fit.table.regression import Centre, Regression
from ccle_torch.rows import folds

_STEPS, _RATE = 50, 0.3  # enough for a length scale to move by e^10
_BATCH = 320  # a step costs the cube of this
_CLUSTER_FOLDS = 4  # each costs a Cholesky factor of the anchors
_FIRST_ANCHORS = 768  # a quarter of the most, at a sixteenth of the cost
_SATURATION = 0.4  # more anchors are tried only if the fit has this many degrees of freedom for each
_MAX_ANCHORS = 3072  # each is one kernel value for every query
_MAX_COEFFICIENTS = 200_000  # 1.6 MB
_MAX_WORK = 5e10  # rows times anchors squared: a few seconds


@dataclass(frozen=True, eq=False)
class Kernel(Centre, stored_as="kernel"):
    """sum_a (1 + d_a) exp(-d_a) coefficients_a, where d_a = |coordinates * sharpness - anchors_a|.

    Args:
        sharpness: Inverse length scales, (d,).
        anchors: (a, d).
        coefficients: (a, o).
    """

    sharpness: Tensor
    anchors: Tensor
    coefficients: Tensor

    def __call__(self, coordinates: Tensor) -> Tensor:
        return _matern(coordinates * self.sharpness, self.anchors) @ self.coefficients

    @classmethod
    def fit(cls, task: Regression) -> tuple[Kernel, Tensor] | None:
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
        return cls(sharpness, anchors, coefficients), task.values - errors


def _regress(task: Regression, points: Tensor, anchors: Tensor, noise: float) -> tuple[Tensor, Tensor, float]:
    """A linear model on the kernel's values at the anchors: coefficients, held-out errors, degrees of freedom."""

    def at_anchors(rows: Tensor) -> Tensor:
        values = rows.new_empty(len(rows), len(anchors))
        for chunk, part in zip(values.split(64), rows.split(64), strict=True):  # which stays in cache
            chunk.copy_(_matern(part, anchors))
        return values

    roots = task.weights.sqrt()[:, None]
    design = at_anchors(points).mul_(roots)
    normal = at_anchors(anchors).addmm_(design.T, design, beta=noise)
    normal.diagonal().add_(1e-6 * noise + 1e-10 * normal.diagonal().mean())
    root = torch.linalg.cholesky(normal)
    coefficients = torch.cholesky_solve(design.T @ (roots * task.values), root)
    leverage = torch.cat(
        [torch.linalg.solve_triangular(root, chunk.T, upper=False).square().sum(0) for chunk in design.split(2048)]
    )
    errors = (task.values - design @ coefficients / roots) / (1 - leverage).clamp_min(1e-6)[:, None]
    if task.clusters is not None:
        fold = folds.fold_numbers(len(points), _CLUSTER_FOLDS, task.clusters)
        for rows in (fold == number for number in fold.unique()):
            root = torch.linalg.cholesky(normal - design[rows].T @ design[rows])
            without = torch.cholesky_solve(design[~rows].T @ (roots * task.values)[~rows], root)
            errors[rows] = task.values[rows] - design[rows] @ without / roots[rows]
    return coefficients, errors, leverage.sum().item()


def _distances(first: Tensor, second: Tensor) -> Tensor:
    squared = (first * first).sum(1, keepdim=True) + (second * second).sum(1) - 2 * first @ second.T
    # The offset keeps the root differentiable where a row meets an anchor.
    return (squared.abs() + 2.0**-40).sqrt()


def _matern(first: Tensor, second: Tensor) -> Tensor:
    distances = _distances(first, second)
    return (1 + distances) * (-distances).exp()


def _fit_length_scales(task: Regression) -> tuple[Tensor, float, float]:
    """Inverse length scales, the noise-to-signal ratio, and the log-likelihood gained per value over pure noise.

    They maximise a Gaussian process's likelihood on batches: alternately random rows, and one row's neighbours, which
    show the short-range structure that a thin random batch misses. The rows of a cluster share a level, which the
    length scales then need not explain.
    """
    coordinates, targets, weights = task.coordinates, task.values, task.weights
    count, width = coordinates.shape
    outputs = targets.shape[1]
    log_sharpness = coordinates.new_full((width,), -0.5 * math.log(width))
    log_noise, log_level = coordinates.new_zeros(()), coordinates.new_zeros(())
    optimiser = torch.optim.Adam([log_sharpness, log_noise, log_level], betas=(0.7, 0.99))
    gains = []
    for step in range(_STEPS):
        points = coordinates * log_sharpness.exp()
        rows = torch.randperm(count, generator=task.generator)[:_BATCH]
        if step % 2 and count > 2 * _BATCH:
            rows = (points - points[rows[0]]).square().sum(1).topk(_BATCH, largest=False).indices
        points, values, noise = points[rows], targets[rows], log_noise.exp() / weights[rows]
        distances = _distances(points, points)
        decay = (-distances).exp()
        shared = 0.0 if task.clusters is None else log_level.exp() * (task.clusters[rows, None] == task.clusters[rows])
        root = torch.linalg.cholesky((1 + distances) * decay + noise.diag() + shared)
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
        log_sharpness.grad, log_noise.grad = on_sharpness + prior, slope.diagonal() @ noise
        log_level.grad = (slope * shared).sum()
        optimiser.param_groups[0]["lr"] = _RATE * min(1, 2 - 2 * step / _STEPS)
        optimiser.step()
        log_sharpness.clamp_(-7, 4)
        log_noise.clamp_(-10, 5)
        log_level.clamp_(-10, 5)
    # To a fit that ignores clusters, a level that m rows share is as much noise as m independent ones.
    level = 0.0 if task.clusters is None else log_level.exp().item() * count / len(task.clusters.unique())
    return log_sharpness.exp(), log_noise.exp().item() + level, torch.stack(gains[_STEPS // 2 :]).mean().item() / 2
