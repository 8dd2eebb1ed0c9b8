"""A group's own centre and spreads, fitted on calibration rows that are not ranked.

The paper's step may use every row because its score is symmetric in them. A score for intervals, masks or weights
is not, so what it needs is estimated here.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit import estimates
from ccle_torch.models.correction import Adjustment
from ccle_torch.rows.folds import effective_rows
from ccle_torch.sets.masking import EXACT_OUTPUTS

_LEAST_ROWS = 4  # fewer say nothing of an output's mean or spread
_ROUNDING = 1e-12  # an output that varies by less than this share of its mean is constant
_EM_STEPS, _EM_OPERATIONS, _EM_ELEMENTS = 25, 2**30, 2**24  # at most a second, and 128 MB


class FitRows(NamedTuple):
    """Features (n, k), errors (n, l) that are 0 where `mask` is False, and each row's cluster, or block."""

    features: Tensor
    errors: Tensor
    mask: Tensor | None
    clusters: Tensor | None
    ordered: bool


def fit_adjustment(sample: FitRows, alpha: float, *, one_scale: bool, with_root: bool) -> tuple[Adjustment, Tensor]:
    """The estimates, and the errors that they leave, (n, l), each as if its row had been held out.

    Args:
        sample: The rows.
        alpha: The miscoverage rate.
        one_scale: Whether a tuning has already put the outputs on one scale.
        with_root: Whether to estimate the covariance too.
    """
    features, errors, mask, clusters, _ = sample
    (n, k), l = features.shape, errors.shape[1]
    feature_mean = features[0] + (features - features[0]).mean(0) if n else features.new_zeros(k)
    counts = errors.new_full((l,), n) if mask is None else mask.sum(0).double()
    slope, optimism = _slopes(sample)
    errors = errors - (features - feature_mean) @ slope
    mean = torch.where(counts >= _LEAST_ROWS, estimates.shrunk_mean(errors, mask, clusters), 0.0)
    errors = _observed(errors - mean, mask)
    errors = (errors + optimism) * (errors.square().sum(0) > counts * (_ROUNDING * mean).square())
    sample = sample._replace(errors=errors)
    spread, root = _spread(sample, counts, alpha, one_scale), None
    if with_root:
        units = float(counts.mean()) / max(n, 1) * effective_rows((errors / spread).square(), clusters)
        root = spread[:, None] * _correlation_root(errors / spread, mask, units)
    return Adjustment(feature_mean, slope, mean, spread, root), errors


def _observed(values: Tensor, mask: Tensor | None) -> Tensor:
    return values if mask is None else values * mask


def _slopes(sample: FitRows) -> tuple[Tensor, Tensor]:
    """Each output's slope, (k, l), on the rows that observe it, and what holding out adds to each error, (n, l)."""
    features, errors, mask, clusters, ordered = sample
    slope, optimism = features.new_zeros(features.shape[1], errors.shape[1]), torch.zeros_like(errors)
    if not features.numel():
        return slope, optimism
    patterns, which = errors.new_ones(len(errors), 1).bool(), errors.new_zeros(errors.shape[1]).long()
    if mask is not None:
        patterns, which = mask.unique(return_inverse=True, dim=1)
    for index, pattern in enumerate(patterns.T):
        rows, outputs = pattern.nonzero()[:, 0], (which == index).nonzero()[:, 0]
        if len(rows) >= 2 * _LEAST_ROWS:
            inputs, targets = features[rows], errors[rows[:, None], outputs]
            own = None if clusters is None else clusters[rows.cpu()]
            fit = estimates.fit_ridge(inputs, targets, clusters=own, ordered=ordered)
            if fit.freedom:
                slope[:, outputs] = fit.slope
                optimism[rows[:, None], outputs] = fit.errors - (targets - inputs @ fit.slope - fit.intercept)
    return slope, optimism


def _spread(sample: FitRows, counts: Tensor, alpha: float, one_scale: bool) -> Tensor:
    spread = (sample.errors.square().sum(0) / counts.clamp_min(1)).sqrt()
    known = (spread > 0) & (counts >= _LEAST_ROWS)
    if not known.any():
        return torch.ones_like(spread)
    logs = (estimates.shrunk_spread(sample.errors * known, sample.mask, sample.clusters) if one_scale else spread).log()
    # An output that never varied may yet do so in a share alpha of rows, with chance about exp(-alpha n).
    unknown = logs[known].median() - (alpha * counts).clamp_max(-math.log(1e-6))
    return torch.where(known, logs, unknown).exp()


def _correlation_root(z: Tensor, mask: Tensor | None, units: float) -> Tensor:
    """The Cholesky factor of the covariance of unit-spread z: by EM where it is masked, and shrunk if rows are few."""
    n, l = z.shape
    identity = torch.eye(l, dtype=z.dtype, device=z.device)
    shrinkage = max((l / max(units, l)) ** 2, 1e-10)

    def shrunk(scatter: Tensor) -> Tensor:
        covariance = scatter / max(n, 1)
        unit = covariance.diagonal().rsqrt().nan_to_num(posinf=0.0)
        return (1 - shrinkage) * (covariance * unit * unit[:, None]) * (1 - identity) + identity

    correlation = shrunk(z.T @ z)
    if mask is None or l > EXACT_OUTPUTS or not n:
        return torch.linalg.cholesky(correlation)
    patterns, which, repeats = mask.unique(dim=0, return_inverse=True, return_counts=True)
    steps = min(_EM_STEPS, _EM_OPERATIONS // (max(len(patterns) * l, n) * l**2))
    for _ in range(steps if n * l**2 <= _EM_ELEMENTS else 0):
        pairs = patterns[:, :, None] & patterns[:, None, :]
        precision = torch.linalg.inv(correlation * pairs + (~patterns).diag_embed()) * pairs
        filled = (precision[which] @ z[..., None])[..., 0] @ correlation
        unseen = n * correlation - correlation @ (precision * repeats[:, None, None]).sum(0) @ correlation
        correlation = shrunk(filled.T @ filled + (unseen + unseen.T) / 2)
        correlation = correlation if not torch.linalg.cholesky_ex(correlation).info else shrunk(z.T @ z)
    return torch.linalg.cholesky(correlation)
