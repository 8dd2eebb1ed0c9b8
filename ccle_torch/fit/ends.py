"""How far an interval reaches on each side of its centre."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ccle_torch.conformal.ranks import Ranks
from ccle_torch.fit.adjustment import FitRows
from ccle_torch.fit.estimates import student_factor
from ccle_torch.models.correction import MOST_SKEW, Ends
from ccle_torch.models.spans import Spans
from ccle_torch.rows.folds import effective_rows

_LEAST_ROWS = 60  # three in each 5% tail; with fewer, chance skews make bands wider
_EVIDENCE = 3.0  # squared standard errors; symmetric errors are then left alone 11 times in 12


def fit_ends(sample: FitRows, alpha: float) -> Ends | None:
    """From the errors' median and two outer quantiles, as far as they differ from symmetry beyond noise."""
    errors, mask, clusters = sample.errors, sample.mask, sample.clusters
    if len(errors) < _LEAST_ROWS:
        return None
    quantile, tail = Quantiles(errors, mask), min(max(alpha / 2, 1 / len(errors)), 1 / 4)
    levels = errors.new_tensor([[tail], [0.5], [1 - tail]])
    low, median, high = quantile(levels)
    half, sides = (high - low) / 2, (errors > high).double() - (errors < low).double()
    counts = quantile.counts * effective_rows((errors - median).sign(), clusters) / len(errors)
    counts = counts / student_factor(clusters) ** 2
    # A quantile's standard error is half the distance between those one binomial deviation to either side.
    deviation = (levels * (1 - levels) / counts.clamp_min(1)).sqrt()
    noise = ((quantile(levels + 2 * deviation) - quantile(levels - 2 * deviation)) / (4 * half)).square()
    known = (half > 0) & (counts >= _LEAST_ROWS)
    if not known.any():
        return None
    shared = float(sides[:, known].mean(1).square().mean() / sides[:, known].square().mean().clamp_min(1e-300))
    shift = _shrunk(median / half, noise[1], known, shared)
    skew = _shrunk((high + low) / (2 * half) - shift, (noise[0] + noise[2]) / 4, known, shared)
    if not shift.any() and not skew.any():
        return None
    return Ends((shift * half)[None], skew.clamp(-MOST_SKEW, MOST_SKEW)[None])


class Quantiles:
    """The quantiles of each output, over the rows of errors (n, l) that observe it."""

    def __init__(self, errors: Tensor, mask: Tensor | None) -> None:
        self.counts = errors.new_full(errors.shape[1:], len(errors)) if mask is None else mask.sum(0).double()
        self.sorted = Ranks.of((errors if mask is None else errors.masked_fill(~mask, math.inf)).T).values.T

    def __call__(self, levels: Tensor) -> Tensor:
        """(j, l), at levels (j, l or 1); 0 for an output that was never observed."""
        places = (levels * (self.counts + 1) - 1).minimum(self.counts - 1).clamp_min(0)
        below, above = (self.sorted.gather(0, rounded.long()) for rounded in (places.floor(), places.ceil()))
        return torch.where(self.counts > 0, below + places.frac() * (above - below), 0.0)


def interval_scores(errors: Tensor, mask: Tensor | None, scale: Tensor, skew: Tensor, alpha: float) -> Tensor:
    """Winkler's, (n, l), of intervals with this scale and skew whose ends are each output's own quantiles."""
    zero = torch.zeros_like(errors[:1])
    spans = Spans(zero, scale, zero, skew.clamp(-MOST_SKEW, MOST_SKEW))
    ends = Quantiles(spans.standardise(errors), mask)(zero.new_tensor([[alpha / 2], [1 - alpha / 2]]))
    low, high = map(spans.at, ends)
    scores = high - low + 2 / alpha * ((low - errors).relu() + (errors - high).relu())
    return scores if mask is None else scores * mask


def _shrunk(values: Tensor, noise: Tensor, known: Tensor, shared: float) -> Tensor:
    """Estimates (l,) with these variances, shrunk towards their mean, and that towards 0.

    `shared` is the share of one output's variance that remains in the mean of all.
    """
    mean, noise = values[known].mean(), noise[known].mean()
    differences = torch.where(known, values - mean, 0.0)
    freedom = int(known.sum()) - 1
    kept = [
        1 - _EVIDENCE * shared * noise / mean.square(),
        1 - (freedom - 1 + _EVIDENCE) * noise / differences.square().sum(),
    ]
    of_mean, of_differences = (share.nan_to_num(0.0).clamp(0, 1) for share in kept)
    return (of_mean * mean + of_differences * differences) * known
