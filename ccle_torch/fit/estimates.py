"""The estimates that every learner of a centre or a spread shares: directions, shrinkage and a smooth quantile.

All take float64 rows on one device. `clusters`, (n,), numbers the rows that depend on each other, in any order. Each
cluster then has the same weight, and counts once towards a standard error.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

# Relative to a column's variance, from no slope at all to least squares. Small ones barely differ, so they are sparser.
PENALTIES = (math.inf, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9)
_MOST_DIRECTIONS = 512  # beyond twice this many, a sketch is much cheaper than the whole decomposition
_OVERSAMPLING = 64  # further columns of a sketch for a few directions, which make those nearly exact
_ALL = 2**31  # directions
_NEGLIGIBLE = 1 / 16  # of the quantile: ties at 0, whose logarithm has no bound, count as this
_CONFIDENCE = 0.995  # high, as a dozen penalties and every output each get a chance
_TINY = 1e-300


def cluster_weights(clusters: Tensor) -> Tensor:
    """Weigh rows, with mean 1, so that every cluster has the same total."""
    _, codes, sizes = clusters.unique(return_inverse=True, return_counts=True)
    return len(codes) / (len(sizes) * sizes[codes].double())


def independent_units(rows: int, clusters: Tensor | None) -> int:
    """Count the clusters, or the rows if there are none."""
    return rows if clusters is None else len(clusters.unique())


def selection_bias(units: int) -> float:
    """Say by how much the least of several log sizes on so many rows or clusters is too low: three parameters'."""
    return 1.5 / units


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
        """Give a ridge regression's slope, (k, l), given the moments of the inputs with the targets, (k, l)."""
        return self.vectors @ (self.vectors.T @ cross_moments / (self.variances + penalty)[:, None])


def log_error(errors: Tensor) -> Tensor:
    """Average over outputs the log of the root mean square of errors (..., n, l)."""
    return errors.square().mean(-2).clamp_min(_TINY).log().mean(-1) / 2


def best_penalty(errors: Tensor, losses: Tensor, clusters: Tensor | None) -> int:
    """Pick the penalty with the least loss, given held-out errors (p, n, j) from the largest penalty down.

    With clusters it is the largest whose loss is within a standard error of the least.
    """
    values = losses.nan_to_num(math.inf).tolist()
    # Among losses equal to rounding the first is taken, so that a change of units cannot change the choice.
    best = next(position for position, value in enumerate(values) if value <= min(values) + 1e-6)
    if clusters is None:
        return best
    shares = (errors.square() / errors.square().mean(1, keepdim=True).clamp_min(_TINY)).mean(2)
    _, noise = mean_and_noise((shares - shares[best]).T / 2, None, clusters)
    return next((position for position in range(best) if values[position] <= values[best] + noise[position]), best)


def shrunk_mean(errors: Tensor, mask: Tensor | None = None, clusters: Tensor | None = None) -> Tensor:
    """Estimate the mean, (l,), of errors (n, l) where `mask` is True, shrunk towards 0 by one factor.

    The factor is James and Stein's, or larger if one output's mean stands out from the noise of all.
    """
    mean, noise = mean_and_noise(errors, mask, clusters)
    squared_t = (mean / noise).square().nan_to_num(nan=0.0, posinf=1 / _TINY)
    is_known = squared_t > 0
    l = is_known.sum().clamp_min(1)
    shrinkage = torch.minimum(l / squared_t.sum(), 2 * (2 * l).log() / squared_t.max())
    return torch.where(is_known, mean, 0.0) * (1 - shrinkage).relu()


def shrunk_spread(errors: Tensor, mask: Tensor | None = None, clusters: Tensor | None = None) -> Tensor:
    """Estimate the root mean square, (l,), of outputs on one scale, keeping only the differences that are not noise.

    It is 0 for an output whose errors are all 0 or never observed.
    """
    variance, noise = mean_and_noise(errors.square(), mask, clusters)
    known = variance > 0
    if not known.any():
        return variance
    logs = variance[known].log()
    log_noise = (noise / variance)[known].square().nanmean()
    kept = (1 - log_noise / logs.var(correction=0)).nan_to_num(0.0).clamp(0, 1)
    return torch.where(known, (logs.mean() + kept * (variance.log() - logs.mean())).exp().sqrt(), 0.0)


def mean_and_noise(values: Tensor, mask: Tensor | None, clusters: Tensor | None) -> tuple[Tensor, Tensor]:
    """Give each output's mean over the clusters or rows that observe it, and that mean's standard error, each (l,).

    The error from few clusters is widened by Student's law, so that chance exceeds it as seldom as a known one.
    """
    seen = torch.ones_like(values[:, :1]) if mask is None else mask.to(values.dtype)
    values = values * seen
    widening = 1.0
    if clusters is not None:
        distinct, codes = clusters.to(values.device).unique(return_inverse=True)
        totals, sizes = (v.new_zeros(len(distinct), v.shape[1]).index_add_(0, codes, v) for v in (values, seen))
        values = totals / sizes.clamp_min(1)
        seen = (sizes > 0).to(values.dtype)
        widening = float(special.stdtrit(max(len(distinct) - 1, 1), _CONFIDENCE) / special.ndtri(_CONFIDENCE))
    count = seen.sum(0)
    mean = values.sum(0) / count.clamp_min(1)
    variance = ((values - mean) * seen).square().sum(0) / (count * (count - 1))
    return mean, torch.where(count > 1, widening * variance.sqrt(), math.inf)


def rank_weights(count: int, alpha: float, width: float | None = None) -> Tensor:
    """Give weights on `count` sorted scores that peak at the 1 - alpha quantile and sum to 1.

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
    """Estimate the log of the 1 - alpha quantile of non-negative scores (..., m), averaged over nearby ranks.

    One order statistic is too noisy to choose by. `width` is that of `rank_weights`.
    """
    weights = rank_weights(scores.shape[-1], alpha, width).to(scores)
    ordered = scores.sort().values
    floor = _NEGLIGIBLE * ordered[..., int(weights.argmax()), None] + _TINY
    return ordered.maximum(floor).log() @ weights
