"""How far to trust what a network says of its own errors: its quantiles or samples, and the sums of its paths."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ccle_torch.fit.gathering import cluster_numbers, observed
from ccle_torch.models.network_spread import NetworkSpread, network_ends, scale_and_skew
from ccle_torch.models.paths import PathSpread
from ccle_torch.models.spans import MOST_SKEW, Spans
from ccle_torch.rows.chunks import bounded_chunks
from ccle_torch.rows.folds import effective_rows, sample
from ccle_torch.rows.rows import Rows

# A floor keeps a zero spread harmless, and a power flattens a noisy spread or steepens a timid one.
_FLOORS = (0.02, 0.2, 1.0, 3.0)
_POWERS = (0.0, 0.4, 0.7, 1.0, 1.2, 1.4)
_SKEW_SHARES = (0.0, 1.0)
_LEAST_POWER = 0.1  # below it, widths would vary too little to matter
_BANDWIDTH = 0.3  # in normal scores: an end is the mean of the quantiles near its own level, which is less noisy
_LEAST_ROWS = 12  # fewer cannot compare two powers
# More rows, or more errors in all, would not change the choice.
_MOST_ROWS = 2048
_MOST_ERRORS = 2**15
# A ranked row's paths are stored, so a row keeps at most so many draws, and so many values in all.
_MOST_DRAWS = 64
_MOST_PATH_VALUES = 2**14
_LEAST_DRAWS = 4  # fewer show no correlation


def fit_network_spread(rows: Rows, alpha: float, seed: int) -> NetworkSpread | None:
    """The mean of some candidates for `NetworkSpread.choice`, by their chances; None if constant widths do as well."""
    outputs = rows.prediction.shape[1]
    most = min(_MOST_ROWS, max(_MOST_ERRORS // outputs, 8 * _LEAST_ROWS))
    rows = rows.take(sample(len(rows), most, seed, cluster_numbers(rows)))
    if len(rows) < _LEAST_ROWS:
        return None
    weights = _end_weights(rows.levels or [], alpha).to(rows.prediction.device)
    half, lean = network_ends(weights, rows)
    seen = observed(rows)
    typical = half.where(seen & (half > 0), math.nan).nanmedian(0).values.nan_to_num(1.0)
    errors = rows.residual() if rows.scale is None else rows.residual() / rows.scale

    some = sample(outputs, _MOST_ERRORS // len(rows), seed).to(errors.device)
    grid = torch.cartesian_prod(*(half.new_tensor(values) for values in (_FLOORS, _POWERS, _SKEW_SHARES)))
    scales, skews = scale_and_skew((half / typical)[:, some], (lean / typical)[:, some], grid.T[..., None, None])
    choice = _chances(errors.where(seen, math.nan)[:, some], scales, skews, rows) @ grid
    _, power, _ = choice
    if power > _LEAST_POWER and (half != half[0]).any():
        return NetworkSpread(weights, typical, choice)
    return None


def fit_path_spread(rows: Rows, spans: Spans) -> PathSpread | None:
    """How far the errors of the rows' totals follow their summed paths; None if they do not. `spans` are the rows'."""
    assert rows.samples is not None
    assert rows.target is not None
    outputs = rows.prediction.shape[1]
    draws = min(rows.samples.shape[1], _MOST_DRAWS, _MOST_PATH_VALUES // outputs)
    if outputs == 1 or draws < _LEAST_DRAWS or len(rows) < _LEAST_ROWS:
        return None
    errors, widths = rows.target - spans.center, spans.width
    if rows.mask is not None:  # a total is then of the outputs that were observed
        errors, widths = errors * rows.mask, widths * rows.mask
    # Each output counts in its usual width, so that its units do not matter.
    weights = 1 / spans.width.mean(0, keepdim=True)
    totals = errors @ weights.T / (widths.square() @ weights.square().T).sqrt()

    believed = PathSpread(draws, power=1.0)
    factors = []
    for chunk in bounded_chunks(len(rows), draws * outputs):
        factors.append(believed.factor(believed.paths(rows.take(chunk)), widths.expand_as(errors)[chunk], weights))
    powers = totals.new_tensor(_POWERS)
    scales = torch.cat(factors) ** powers[:, None, None]
    power = float(_chances(totals, scales, torch.zeros_like(totals), rows) @ powers)
    return PathSpread(draws, power) if power > _LEAST_POWER else None


def _chances(errors: Tensor, scales: Tensor, skews: Tensor, rows: Rows) -> Tensor:
    """How probable each of c candidates is, if errors are Laplace on each side of their median.

    Args:
        errors: (n, j), and NaN where not observed.
        scales: The candidates' mean reach, up to a factor for each output, (c, n, j).
        skews: The share by which their upper reach exceeds that, and their lower one falls short.
        rows: The n rows.
    """
    errors = errors - errors.nanmedian(0).values
    reaches = scales * (1 + errors.sign() * skews.clamp(-MOST_SKEW, MOST_SKEW))
    sizes = errors.abs() / reaches
    levels = sizes.nanmean(1, keepdim=True)
    counted = ~errors.isnan() & (levels > 0)
    losses = (reaches * levels).log().where(counted, math.nan).nanmean((1, 2))

    # Heavy tails, and outputs or rows that err together, all make the evidence weaker than their number suggests.
    by_row = (sizes / levels)[losses.argmin()].nanmean(1, keepdim=True).nan_to_num(1.0)
    evidence = effective_rows(by_row, cluster_numbers(rows)) / by_row.var()
    return torch.softmax(-evidence * (losses - losses.min()), 0)


def _end_weights(levels: list[float], alpha: float) -> Tensor:
    """What makes the ends near alpha / 2 and 1 - alpha / 2 from the sorted members at these levels, (2, q)."""
    if len(levels) == 1:  # the prediction is then the other end
        return torch.eye(2, dtype=torch.float64, device="cpu")
    given = torch.special.ndtri(torch.tensor(levels, dtype=torch.float64, device="cpu"))
    wanted = torch.special.ndtri(given.new_tensor([[alpha / 2], [1 - alpha / 2]])).clamp(given[0], given[-1])
    bandwidth = min(_BANDWIDTH, float(given[-1] - given[0]) / 3)
    return torch.softmax(-((given - wanted) / bandwidth).square() / 2, 1)
