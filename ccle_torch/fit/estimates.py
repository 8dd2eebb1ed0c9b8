"""The estimates that every learner of a centre or a spread shares: ridge regression, shrinkage and a smooth quantile.

All take float64 rows on one device. `clusters`, (n,), numbers the rows that depend on each other, in any order. Each
cluster then has the same weight, is held out whole, and counts once towards a standard error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from ccle_torch.rows import folds

# Relative to a column's variance, from no slope at all to least squares. Small ones barely differ, so they are sparser.
PENALTIES = (math.inf, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9)
# With as many directions as rows, a smaller penalty leaves held-out errors of 0 / 0. With as many as clusters, it
# magnifies directions in which those clusters hardly vary and the next one may.
_LEAST_WIDE_PENALTY = 1e-3
_CLUSTER_FOLDS = 8  # each fit then lacks only an eighth of the clusters
_MOST_COMPARED = 2**18  # errors on which penalties are compared, which bounds the time and the memory
_MOST_DIRECTIONS = 512  # beyond twice this many, a sketch is much cheaper than the whole decomposition
_OVERSAMPLING = 64  # further columns of a sketch for a few directions, which make those nearly exact
_ALL = 2**31  # directions
_NEGLIGIBLE = 1 / 16  # of the quantile: ties at 0, whose logarithm has no bound, count as this
_CONFIDENCE = 0.995  # high, as a dozen penalties and every output each get a chance
_TINY = 1e-300


def cluster_weights(clusters: Tensor) -> Tensor:
    """Row weights of mean 1, (n,), under which every cluster has the same total."""
    _, codes, sizes = clusters.unique(return_inverse=True, return_counts=True)
    return len(codes) / (len(sizes) * sizes[codes].double())


def independent_units(rows: int, clusters: Tensor | None) -> int:
    """How many clusters there are, or rows if there are none."""
    return rows if clusters is None else len(clusters.unique())


def selection_bias(units: int) -> float:
    """By how much the least of several log sizes, on so many rows or clusters, is too low: three parameters' worth."""
    return 1.5 / units


def student_factor(clusters: Tensor | None) -> float:
    """The factor on a standard error from so few clusters that makes chance exceed it as seldom as a known one."""
    if clusters is None:
        return 1.0
    return float(special.stdtrit(max(len(clusters.unique()) - 1, 1), _CONFIDENCE) / special.ndtri(_CONFIDENCE))


def standard_error(values: Tensor, clusters: Tensor | None = None) -> Tensor:
    """Of the mean of `values`, (n, ...), over rows or clusters, times `student_factor`; infinite for only one."""
    if clusters is not None:
        _, codes, sizes = clusters.unique(return_inverse=True, return_counts=True)
        totals = values.new_zeros(len(sizes), *values.shape[1:]).index_add_(0, codes.to(values.device), values)
        values = (totals.movedim(0, -1) / sizes.to(values)).movedim(-1, 0)
    if len(values) < 2:
        return values.new_full(values.shape[1:], math.inf)
    return student_factor(clusters) * values.std(0) / math.sqrt(len(values))


def comparison_error(first: Tensor, second: Tensor, clusters: Tensor | None) -> float:
    """The standard error of the log ratio of the sizes of two methods' errors, (n, l), on the same rows."""
    shares = [(errors.square() / errors.square().mean(0).clamp_min(_TINY)).mean(1) for errors in (first, second)]
    return float(standard_error(shares[0] - shares[1], clusters)) / 2


class Directions(NamedTuple):
    """The nonzero eigenvalues, (d,), and eigenvectors, (k, d), of the inputs' second moments, largest last."""

    variances: Tensor
    vectors: Tensor

    @classmethod
    def of_moments(cls, moments: Tensor, most: int = _ALL) -> Directions:
        """Find at `most` so many from the symmetric matrix itself, (k, k)."""
        values, vectors = torch.linalg.eigh(moments)
        values, vectors = values[-most:], vectors[:, -most:]
        kept = values > 1e-11 * values[-1:].clamp_min(1e-11)  # the rest is rounding
        return cls(values[kept], vectors[:, kept])

    @classmethod
    def of_rows(cls, matrix: Tensor, most: int = _ALL) -> Directions:
        """Find at `most` so many of M'M, for M of any proportions (n, k). A large M gives only its leading ones."""
        count, width = matrix.shape
        if min(count, width) > 2 * _MOST_DIRECTIONS:
            sketched = min(_MOST_DIRECTIONS, 2 * most + _OVERSAMPLING)
            generator = torch.Generator().manual_seed(0)
            sketch = torch.randn(count, sketched, generator=generator, dtype=matrix.dtype, device="cpu")
            basis = torch.linalg.qr(matrix.T @ sketch.to(matrix.device)).Q
            variances, vectors = cls.of_rows(matrix @ basis, most)
            return cls(variances, basis @ vectors)
        if count >= width:
            return cls.of_moments(matrix.T @ matrix, most)
        variances, vectors = cls.of_moments(matrix @ matrix.T, most)
        return cls(variances, matrix.T @ (vectors / variances.sqrt()))

    def slope(self, cross_moments: Tensor, penalty: float) -> Tensor:
        """The ridge regression's, (k, l), given the moments of the inputs with the targets, (k, l)."""
        return self.vectors @ (self.vectors.T @ cross_moments / (self.variances + penalty)[:, None])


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
    """A weighted regression on standardised inputs, decomposed once for all penalties."""

    def __init__(self, inputs: Tensor, targets: Tensor, weights: Tensor) -> None:
        self.share = weights / weights.sum()
        self.input_mean, self.target_mean = self.share @ inputs, self.share @ targets
        centred = inputs - self.input_mean
        self.directions = Directions.of_rows(centred * self.share.sqrt()[:, None])
        self.cross_moments = (centred.T * self.share) @ (targets - self.target_mean)

    def errors(self, inputs: Tensor, targets: Tensor, penalties: Tensor, outputs: slice) -> Tensor:
        """(p, m, j) for rows (m, k) and penalties (p,)."""
        variances, vectors = self.directions
        slopes = vectors.T @ self.cross_moments[:, outputs] / (variances + penalties[:, None])[..., None]
        return targets[:, outputs] - self.target_mean[outputs] - (inputs - self.input_mean) @ vectors @ slopes


def log_error(errors: Tensor) -> Tensor:
    """The mean over outputs of the log of the root mean square of errors (..., n, l)."""
    return errors.square().mean(-2).clamp_min(_TINY).log().mean(-1) / 2


def fit_ridge(
    inputs: Tensor,
    targets: Tensor,
    *,
    clusters: Tensor | None = None,
    weights: Tensor | None = None,
    loss: Callable[[Tensor], Tensor] = log_error,
    standardise: bool = True,
    ordered: bool = False,
) -> RidgeFit:
    """Ridge regression with one penalty for all outputs, which keeps any exact linear relation among them.

    Independent rows are left out one at a time, and the penalty with the least loss is taken. Clusters are left out
    in folds, and the largest penalty is taken whose loss is within a standard error of the least. One row or one
    cluster gives no slope, and errors that are the targets.

    Args:
        inputs: (n, k), in any units; n is at least 1.
        targets: (n, l).
        clusters: Each row's.
        weights: Each row's precision, (n,).
        loss: From each penalty's held-out errors, (p, n, j), to the logs of their sizes, (p,).
        standardise: False if the columns are already on the scale on which they should be penalised alike.
        ordered: Whether the clusters are consecutive blocks. A fold's fit then leaves out the blocks beside it too.
    """
    (n, k), l = inputs.shape, targets.shape[1]
    weights = torch.ones_like(targets[:, 0]) if weights is None else weights
    weights = weights if clusters is None else weights * cluster_weights(clusters).to(weights.device)
    units = independent_units(n, clusters)
    if units < 2:
        return RidgeFit(inputs.new_zeros(k, l), weights @ targets / weights.sum(), targets.clone(), math.inf, 0.0)
    standard = inputs - inputs[0]  # which leaves a constant column exactly 0
    gain = (math.sqrt(n) / (standard - standard.mean(0)).norm(dim=0)).nan_to_num(0, 0)
    gain = gain if standardise else torch.ones_like(gain)
    whole = _Ridge(standard.mul_(gain), targets, weights)
    if clusters is None:
        held_out = _by_rows(whole, standard, targets)
    else:
        held_out = _by_folds(standard, targets, weights, folds.cross_validation(clusters, _CLUSTER_FOLDS, gap=ordered))
    variances = whole.directions.variances
    penalties = targets.new_tensor([p for p in PENALTIES if p >= _LEAST_WIDE_PENALTY or len(variances) < units - 2])
    every = math.ceil(n * l / max(_MOST_COMPARED, 8 * n))  # so that at least eight outputs are compared
    path = held_out(penalties, slice(None, None, every))
    losses = loss(path)
    best = best_penalty(path, losses, clusters)
    best = 0 if clusters is None and losses[best] > losses[0] - selection_bias(n) else best
    errors = path[best].clone() if every == 1 else held_out(penalties[best, None], slice(None))[0]
    penalty = float(penalties[best])
    slope = whole.directions.slope(whole.cross_moments, penalty)
    intercept = whole.target_mean - (whole.input_mean + inputs[0] * gain) @ slope
    freedom = float((variances / (variances + penalty)).sum())
    return RidgeFit(slope * gain[:, None], intercept, errors, penalty, freedom)


def _by_rows(whole: _Ridge, inputs: Tensor, targets: Tensor) -> Callable[[Tensor, slice], Tensor]:
    """From penalties and outputs to their leave-one-out errors, (p, n, j)."""
    squares = ((inputs - whole.input_mean) @ whole.directions.vectors).square()

    def errors(penalties: Tensor, outputs: slice) -> Tensor:
        leverage = whole.share * (1 + (1 / (whole.directions.variances + penalties[:, None])) @ squares.T)
        return whole.errors(inputs, targets, penalties, outputs) / (1 - leverage).clamp_min(1e-12)[..., None]

    return errors


def _by_folds(
    inputs: Tensor, targets: Tensor, weights: Tensor, folds: list[tuple[Tensor, Tensor]]
) -> Callable[[Tensor, slice], Tensor]:
    """From penalties and outputs to their errors under the fit without each row's fold, (p, n, j)."""
    masks = [(fit.to(inputs.device), held.to(inputs.device)) for fit, held in folds]
    fits = [(held, _Ridge(inputs[fit], targets[fit], weights[fit])) for fit, held in masks]

    def errors(penalties: Tensor, outputs: slice) -> Tensor:
        found = targets.new_empty(len(penalties), *targets[:, outputs].shape)
        for rows, fit in fits:
            found[:, rows] = fit.errors(inputs[rows], targets[rows], penalties, outputs)
        return found

    return errors


def best_penalty(errors: Tensor, losses: Tensor, clusters: Tensor | None) -> int:
    """Which of the penalties' held-out errors, (p, n, j), has the least loss; with clusters, the first within noise."""
    values = losses.nan_to_num(math.inf).tolist()
    # Among losses equal to rounding the first is taken, so that a change of units cannot change the choice.
    best = next(position for position, value in enumerate(values) if value <= min(values) + 1e-6)
    for position in range(0 if clusters is None else best):
        if values[position] <= values[best] + comparison_error(errors[position], errors[best], clusters):
            return position
    return best


def shrunk_mean(errors: Tensor, mask: Tensor | None = None, clusters: Tensor | None = None) -> Tensor:
    """The mean, (l,), of errors (n, l) where `mask` is True, shrunk towards 0 by one factor.

    The factor is James and Stein's, or larger if one output's mean stands out from the noise of all.
    """
    mean, noise = mean_and_noise(errors, mask, clusters)
    squared_t = (mean / noise).square().nan_to_num(nan=0.0, posinf=1 / _TINY)
    l = (squared_t > 0).sum().clamp_min(1)
    return mean * (squared_t > 0) * (1 - torch.minimum(l / squared_t.sum(), 2 * (2 * l).log() / squared_t.max())).relu()


def shrunk_spread(errors: Tensor, mask: Tensor | None = None, clusters: Tensor | None = None) -> Tensor:
    """The root mean square, (l,), of outputs that are on one scale, keeping only the differences that are not noise.

    It is 0 for an output whose errors are all 0 or never observed.
    """
    variance, noise = mean_and_noise(errors.square(), mask, clusters)
    if not (known := variance > 0).any():
        return variance
    logs, log_noise = variance[known].log(), (noise / variance)[known].square().nanmean()
    kept = (1 - log_noise / logs.var(correction=0)).nan_to_num(0.0).clamp(0, 1)
    return torch.where(known, (logs.mean() + kept * (variance.log() - logs.mean())).exp().sqrt(), 0.0)


def mean_and_noise(values: Tensor, mask: Tensor | None, clusters: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each output's mean over the clusters or rows that observe it, and that mean's standard error, each (l,)."""
    seen = torch.ones_like(values[:, :1]) if mask is None else mask.to(values.dtype)
    values = values * seen
    if clusters is not None:
        distinct, codes = clusters.to(values.device).unique(return_inverse=True)
        totals, sizes = (v.new_zeros(len(distinct), v.shape[1]).index_add_(0, codes, v) for v in (values, seen))
        values, seen = totals / sizes.clamp_min(1), (sizes > 0).to(values.dtype)
    count = seen.sum(0)
    mean = values.sum(0) / count.clamp_min(1)
    variance = ((values - mean) * seen).square().sum(0) / (count * (count - 1))
    return mean, torch.where(count > 1, student_factor(clusters) * variance.sqrt(), math.inf)


def rank_weights(count: int, alpha: float, width: float | None = None) -> Tensor:
    """Weights on `count` sorted scores that peak at the 1 - alpha quantile and sum to 1.

    Args:
        count: The number of scores.
        alpha: The miscoverage level.
        width: The window's standard deviation on the normal-quantile scale. By default it shrinks as a bandwidth
            does, with the cube root of the count: 0.6 at 125 scores.
    """
    width = width or 3 / count ** (1 / 3)
    levels = torch.special.ndtri((torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count)
    peak = torch.special.ndtri(levels.new_tensor(min(max(1 - alpha, 0.01), 0.9999)))
    return torch.softmax(-0.5 * ((levels - peak) / width).square(), 0)


def log_quantile(scores: Tensor, alpha: float, width: float | None = None) -> Tensor:
    """The log of the 1 - alpha quantile of non-negative scores (..., m), averaged over nearby ranks.

    One order statistic is too noisy to choose by. `width` is that of `rank_weights`.
    """
    weights, ordered = rank_weights(scores.shape[-1], alpha, width).to(scores), scores.sort().values
    floor = _NEGLIGIBLE * ordered[..., int(weights.argmax()), None] + _TINY
    return ordered.maximum(floor).log() @ weights
