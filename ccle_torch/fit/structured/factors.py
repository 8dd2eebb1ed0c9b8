"""The few directions along which innovations still vary together, sized on rows that did not find them."""

from __future__ import annotations

import torch
from torch import Tensor

from ccle_torch.fit.estimates import Directions
from ccle_torch.fit.structured.residuals import Residuals

_MOST_WORK = 2e7  # a row with a mask costs outputs x rank^2 operations, which this bounds
# The weakest directions are dropped for as long as they shrink the sets by less than this in all: each slows a query.
_LEAST_GAIN = 5e-4


def fit_factor(sample: Residuals) -> Tensor | None:
    """Find U, (1, l, r), such that (I + U U')^2 is proportional to the covariance; None if no direction stands out.

    The rows must be centred, and their outputs have about equal variances.
    """
    values, folds = sample.values, sample.folds()
    n, l = values.shape
    outputs = int(sample.output_counts().count_nonzero())
    rank = min(int((_MOST_WORK / l) ** 0.5), n - max(fold.stop - fold.start for fold in folds), outputs - 1)
    if rank < 1:
        return None
    energy = values.new_zeros(rank)
    for fold in folds:
        directions = Directions.of_rows(torch.cat([values[: fold.start], values[fold.stop :]]), most=rank).vectors
        energy[: directions.shape[1]] += (values[fold] @ directions).square().sum(0).flip(0)
    # Held-out variances fall with the order of the directions, down to that of all the directions left over.
    total = torch.linalg.vector_norm(values).square()
    rest = (total - energy.sum()).clamp_min(1e-10 * total)
    levels = _decreasing(torch.cat([energy, rest[None]]), energy.new_tensor([1] * rank + [outputs - rank]))
    # Zeros in place of missing values weaken the correlations by the share that is observed.
    excess = (levels[:-1] / levels[-1] - 1) * n * outputs / sample.row_counts().sum()
    gains = (excess - excess.log1p()) / (2 * outputs)
    kept = int((gains.flip(0).cumsum(0) > _LEAST_GAIN).sum())
    if not kept:
        return None
    directions = torch.linalg.qr(Directions.of_rows(values, most=kept).vectors.flip(1)).Q
    lengths = ((1 + excess[: directions.shape[1]]).sqrt() - 1).sqrt()
    return (directions * lengths)[None].contiguous()


def _decreasing(totals: Tensor, counts: Tensor) -> Tensor:
    """Find the decreasing sequence nearest to totals / counts: the least over starts of the greatest mean over ends."""
    means = totals.expand(len(totals), -1).triu().cumsum(1) / counts.expand(len(counts), -1).triu().cumsum(1)
    greatest = means.nan_to_num(0.0).flip(1).cummax(1).values.flip(1)
    return greatest.cummin(0).values.diagonal()
