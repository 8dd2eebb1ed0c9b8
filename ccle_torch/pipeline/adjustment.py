"""A group's own centre and spreads, fitted on calibration rows that are not ranked.

The paper's step may use every row because its score is symmetric in them. A score for intervals, masks or weights
is not, so what it needs is estimated here.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.sets.masking import EXACT_OUTPUTS
from ccle_torch.storage.parts import Part

_LEAST_ROWS = 4
_ROUNDING = 1e-12  # an output that varies by less than this share of its mean is constant
_PENALTIES = [1e-12, 1e-8, *(10 ** (step / 3) for step in range(-15, 7)), 1e12]  # on a unit diagonal
_PRICE = 1.4  # of a degree of freedom in generalised cross-validation, which at 1 sometimes overfits small samples
_EM_STEPS, _EM_OPERATIONS, _EM_ELEMENTS = 25, 2**30, 2**24  # at most a second, and 128 MB


@dataclass(frozen=True, eq=False)
class Adjustment(Part, stored_as="adjustment"):
    """e = (y - anchor) / widths is taken to have mean `mean` + (x - `feature_mean`) `slope`, and this spread.

    Args:
        feature_mean: (k,).
        slope: (k, l).
        mean: (l,).
        spread: The deviation of each output, (l,).
        root: A triangular square root of the covariance, (l, l), where the fixed map gives none.
    """

    feature_mean: Tensor
    slope: Tensor
    mean: Tensor
    spread: Tensor
    root: Tensor | None

    @classmethod
    def fit(
        cls, features: Tensor, errors: Tensor, mask: Tensor | None, alpha: float, *, alike: bool, with_root: bool
    ) -> Adjustment:
        """From features (n, k) and e (n, l), which is 0 where `mask` is False.

        Args:
            alike: Whether a tuning has already put the outputs on one scale.
            with_root: Whether to estimate the covariance too.
        """
        (n, k), l = features.shape, errors.shape[1]
        feature_mean = features[0] + (features - features[0]).mean(0) if n else features.new_zeros(k)
        centred, counts = features - feature_mean, errors.new_full((l,), n) if mask is None else mask.sum(0).double()
        slope, freedom = _slopes(centred, errors, mask)
        errors = _observed(errors - centred @ slope, mask)
        mean = errors.sum(0) / counts.clamp_min(1)
        variance = _observed(errors - mean, mask).square().sum(0) / (counts - 1 - freedom).clamp_min(1)
        mean = torch.where(counts >= _LEAST_ROWS, mean, 0.0)
        mean = mean * _credence(mean.square() * counts / variance)
        errors = _observed(errors - mean, mask) * (variance > (_ROUNDING * mean).square())
        spread = _spread(errors, counts, freedom, alpha, alike)
        root = spread[:, None] * _correlation_root(errors / spread, mask, counts) if with_root else None
        return cls(feature_mean, slope, mean, spread, root)

    def center(self, features: Tensor, anchor: Tensor, widths: Tensor | None) -> Tensor:
        shift = (features - self.feature_mean) @ self.slope + self.mean
        return anchor + (shift if widths is None else shift * widths)


def _observed(values: Tensor, mask: Tensor | None) -> Tensor:
    return values if mask is None else values * mask


def _slopes(features: Tensor, errors: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each output's slope, (k, l), on the rows in which it was observed, and the degrees of freedom it cost, (l,)."""
    slope, freedom = features.new_zeros(features.shape[1], errors.shape[1]), errors.new_zeros(errors.shape[1])
    if not features.numel():
        return slope, freedom
    if mask is None:
        slope[:], freedom[:] = _ridge(features, errors)
        return slope, freedom
    patterns, which = mask.unique(dim=1, return_inverse=True)
    for index, rows in enumerate(patterns.T):
        outputs = which == index
        slope[:, outputs], freedom[outputs] = _ridge(features[rows], errors[rows][:, outputs])
    return slope, freedom


def _ridge(features: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """Ridge regression with one penalty for all outputs, which keeps any exact linear relation among them."""
    n, k = features.shape
    if n < 2 * _LEAST_ROWS:
        return features.new_zeros(k, errors.shape[1]), features.new_zeros(())
    features, errors = features - features[0], errors - errors.mean(0)
    features = features - features.mean(0)
    gram = features.T @ features
    gain = gram.diagonal().rsqrt().nan_to_num(posinf=0.0)
    values, vectors = torch.linalg.eigh(gram * gain * gain[:, None])
    values, vectors = values.clamp_min(0), vectors * gain[:, None]
    projected, total = vectors.T @ (features.T @ errors), errors.square().sum(0)
    inverse = 1 / (values + values.new_tensor(_PENALTIES)[:, None])
    freedom = (values * inverse).sum(1)
    left = (total - (inverse * (2 - values * inverse)) @ projected.square()) / total.clamp_min(1e-300)
    varying = total > 0
    loss = (left.clamp_min(1e-14).log() * varying).sum(1) / varying.sum().clamp_min(1)
    best = (loss - 2 * (n - 1 - _PRICE * freedom).clamp_min(1e-300).log()).argmin()
    return vectors @ (inverse[best, :, None] * projected), freedom[best]


def _credence(squared_t: Tensor) -> Tensor:
    """The share of the sample means to keep: James and Stein's, or more if one stands out from all the noise."""
    squared_t = squared_t.nan_to_num(nan=0.0, posinf=1e300)
    l = (squared_t > 0).sum().clamp_min(1)
    return (1 - torch.minimum(l / squared_t.sum(), 2 * (2 * l).log() / squared_t.max())).clamp_min(0)


def _spread(errors: Tensor, counts: Tensor, freedom: Tensor, alpha: float, alike: bool) -> Tensor:
    squares = errors.square()
    variance = squares.sum(0) / (counts - freedom).clamp_min(1)
    known = (variance > 0) & (counts >= _LEAST_ROWS)
    if not known.any():
        return torch.ones_like(variance)
    logs = variance.log() / 2
    if alike:  # keep only as much of the differences as sampling does not explain
        noise = ((squares.square().sum(0) / squares.sum(0).square() - 1 / counts) / 4)[known].mean()
        typical, scatter = logs[known].mean(), logs[known].var(correction=0)
        logs = typical + (logs - typical) * (1 - noise / scatter).nan_to_num(nan=0.0).clamp(0, 1)
    # An output that never varied may yet do so in a share alpha of rows, with chance about exp(-alpha n).
    unknown = logs[known].median() - (alpha * counts).clamp_max(-math.log(1e-6))
    return torch.where(known, logs, unknown).exp()


def _correlation_root(z: Tensor, mask: Tensor | None, counts: Tensor) -> Tensor:
    """The Cholesky factor of the covariance of unit-spread z: by EM where it is masked, and shrunk if rows are few."""
    n, l = z.shape
    identity = torch.eye(l, dtype=z.dtype, device=z.device)
    shrinkage = ((l / counts.mean()) ** 2).clamp(1e-10, 1)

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
