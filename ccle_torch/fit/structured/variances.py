"""One variance an output, pooled along the axes as far as cross-validation supports."""

from __future__ import annotations

import torch
from torch import Tensor

from ccle_torch.fit.estimates import log_quantile
from ccle_torch.fit.structured.residuals import Residuals, leave_out
from ccle_torch.fit.structured.selection import best

# Weights of a blend. Those near an end act as floors, and so are spaced by factors.
_SHARES = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 1.0)
_FLOORS = (0.0, 1e-3, 0.01, 0.1, 0.3, 0.6, 1.0)
# Pooling all outputs ties the result to their units, so it must shrink the sets by this much.
_UNITS_MARGIN = 0.02
# The variance of an output that never varied, as a share of the median one's: as thin as a constant output.
_CONSTANT_SHARE = 1e-10
_SWEEPS = 2  # over the axes; from the additive fit of the logs, one is nearly enough


def fit_variances(sample: Residuals, alpha: float, *, own: bool, has_units: bool) -> Tensor:
    """Estimate positive variances, (l,), as a product of one factor an axis, blended with other estimates.

    Each estimate is made without every fold and lastly with all, (folds + 1, l), so that blends can be compared.

    Args:
        sample: Centred rows.
        alpha: The miscoverage at which estimates are compared.
        own: Whether to blend in each output's own variance.
        has_units: Whether the outputs may be in different units.
    """
    squares = sample.values.square()
    parts = sample.folds()
    sums = leave_out(torch.stack([squares[part].sum(0) for part in parts]))
    counts = leave_out(torch.stack([sample.take(part).output_counts() for part in parts]))
    sizes = sample.row_counts().clamp_min(1)
    shares = counts[-1] / counts[-1].sum().clamp_min(1)

    def blend(first: Tensor, second: Tensor, weights: tuple[float, ...], margin: float = 0.0) -> Tensor:
        """Take the blend whose sets are smallest on the folds."""
        weight = first.new_tensor(weights)[:, None]
        lengths = []
        for fold, part in enumerate(parts):
            tried = (1 - weight) * first[fold] + weight * second[fold]
            lengths.append((tried.log() @ shares).exp()[:, None] * (tried.reciprocal() @ squares[part].T))
        chosen = weights[best(log_quantile((torch.cat(lengths, 1) / sizes).sqrt(), alpha), margin)]
        return (1 - chosen) * first + chosen * second

    variances = _separable(sums, counts, sample.shape)
    if own:
        variances = blend(variances, _positive(torch.where(counts > 0, sums / counts, variances)), _SHARES)
    pooled = _positive(sums.sum(1, keepdim=True) / counts.sum(1, keepdim=True).clamp_min(1))
    variances = blend(variances, pooled, _FLOORS, _UNITS_MARGIN if has_units else 0.0)
    return variances[-1]


def _separable(sums: Tensor, counts: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Find the likeliest variances that are a product over the axes, for each row of sums of squares and counts."""
    sums, counts = sums.unflatten(1, (1, *shape)), counts.unflatten(1, (1, *shape))
    others = [[1, *(2 + other for other in range(len(shape)) if other != axis)] for axis in range(len(shape))]
    # Starting from the additive fit of the logs makes every sweep follow a change of units exactly.
    known = sums > 0
    fitted = torch.zeros_like(sums)
    logs = torch.where(known, sums / counts, 1.0).log()
    for rest in [list(range(1, sums.ndim)), *others]:
        fitted += ((logs - fitted) * known).sum(rest, keepdim=True) / known.sum(rest, keepdim=True).clamp_min(1)
    fitted = fitted.exp()
    for rest in others * _SWEEPS:
        total = counts.sum(rest, keepdim=True)
        ratio = torch.where(total > 0, (sums / fitted).sum(rest, keepdim=True) / total, 1.0)
        fitted = _positive((fitted * ratio).flatten(1)).view_as(fitted)
    return fitted.flatten(1)


def _positive(variances: Tensor) -> Tensor:
    """Raise the zeros among rows of variances to a small share of their row's median."""
    if variances.all():
        return variances
    typical = torch.where(variances > 0, variances, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(1.0)
    return torch.where(variances > 0, variances, _CONSTANT_SHARE * typical)
