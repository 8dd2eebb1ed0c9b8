"""The few directions along which innovations still vary together, sized on rows that did not find them."""

from __future__ import annotations

import torch
from torch import Tensor

from ccle_torch.fit.structured.sample import Sample

# A row with a mask costs outputs x rank^2 operations, which this bounds.
_MOST_WORK = 2e7
# The directions come from an eigenproblem of the fewer of the rows and the outputs, which this bounds.
MOST_EIGENVALUES = 512
# The weakest directions are dropped for as long as they shrink the sets by less than this in all: each slows a query.
_LEAST_GAIN = 5e-4


def fit_factor(sample: Sample, known: Tensor | None) -> Tensor | None:
    """U, (1, l, r), such that (I + U U')^2 is proportional to the covariance; None if no direction stands out.

    Args:
        sample: Centred rows whose outputs have about equal variances.
        known: Rows (j, l) that only propose directions, as strongly as if they were part of the sample.
    """
    values, outputs = sample.values, int(sample.output_counts().count_nonzero())
    parts, (n, l) = sample.folds(), values.shape
    rows = values if known is None else torch.cat([values, known])
    rank = min(int((_MOST_WORK / l) ** 0.5), len(rows) - max(part.stop - part.start for part in parts), outputs - 1)
    if rank < 1:
        return None
    gram, energy = rows @ rows.T if len(rows) < l else None, values.new_zeros(rank)
    for part in parts:
        others = torch.ones(len(rows), dtype=torch.bool)
        others[part] = False
        if gram is None:
            loads = rows[part] @ _leading(rows[others].T @ rows[others], rank)[1]
        else:
            inverse_lengths, vectors = _leading(gram[others][:, others], rank)
            loads = gram[part][:, others] @ vectors * inverse_lengths
        energy += loads.square().sum(0)
    # Held-out variances fall with the order of the directions, down to that of all the directions left over.
    total = torch.linalg.vector_norm(values).square()
    rest = (total - energy.sum()).clamp_min(1e-10 * total)
    levels = _decreasing(torch.cat([energy, rest[None]]), energy.new_tensor([1] * rank + [outputs - rank]))
    # Zeros in place of missing values weaken the correlations by the share that is observed.
    excess = (levels[:-1] / levels[-1] - 1) * n * outputs / sample.row_counts().sum()
    gains = (excess - excess.log1p()) / (2 * outputs)
    if not (rank := int((gains.flip(0).cumsum(0) > _LEAST_GAIN).sum())):
        return None
    if gram is None:
        directions = _leading(rows.T @ rows, rank)[1]
    else:
        inverse_lengths, vectors = _leading(gram, rank)
        directions = rows.T @ (vectors * inverse_lengths)
    return (torch.linalg.qr(directions).Q * ((1 + excess[:rank]).sqrt() - 1).sqrt())[None].contiguous()


def _leading(scatter: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The inverse roots of the largest eigenvalues, 0 for those lost in rounding, and their eigenvectors."""
    values, vectors = torch.linalg.eigh(scatter)
    values, vectors = values.flip(0)[:count], vectors.flip(1)[:, :count]
    return torch.where(values > 1e-12 * values[0], values.rsqrt(), 0.0), vectors


def _decreasing(totals: Tensor, counts: Tensor) -> Tensor:
    """The decreasing sequence nearest to totals / counts: the least over starts of the greatest mean over ends."""
    means = totals.expand(len(totals), -1).triu().cumsum(1) / counts.expand(len(counts), -1).triu().cumsum(1)
    greatest = means.nan_to_num(0.0).flip(1).cummax(1).values.flip(1)
    return greatest.cummin(0).values.diagonal()
