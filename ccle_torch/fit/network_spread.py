"""A scale and a skew from the network's own quantiles or samples, used only as far as they help on fit rows."""

from __future__ import annotations

import torch
from torch import Tensor

from ccle_torch.fit.ends import Quantiles, interval_scores
from ccle_torch.models.network_spread import NetworkSpread, network_ends, scale_and_skew
from ccle_torch.rows.folds import effective_rows, sample
from ccle_torch.rows.rows import Rows

# A floor keeps a zero spread harmless, and a power flattens a noisy spread or steepens a timid one.
_FLOORS, _POWERS, _SKEW_SHARES = (0.02, 0.2, 1.0, 3.0), (0.0, 0.5, 0.8, 1.0, 1.2), (0.0, 0.5, 1.0)
_LEAST_POWER = 0.1  # below it, widths would vary too little to matter
_EVIDENCE = 0.3  # times the rows, turns a relative interval score into a log likelihood: only the tails inform it
_BANDWIDTH = 0.3  # in normal scores: an end is the mean of the quantiles near its own level, which is less noisy
_LEAST_ROWS = 12  # fewer cannot compare two candidates
_MOST_ROWS, _MOST_COMPARED = 2048, 2**16  # rows, and errors; more would not change the choice


def fit_network_spread(rows: Rows, alpha: float, seed: int) -> NetworkSpread | None:
    """The mean of the candidates, weighted by their interval scores; None if constant widths do as well."""
    clusters = None if rows.clusters is None else rows.clusters.codes
    l = rows.prediction.shape[1]
    chosen = sample(len(rows), min(_MOST_ROWS, max(_MOST_COMPARED // l, 8 * _LEAST_ROWS)), seed, clusters)
    rows, clusters = rows.take(chosen), None if clusters is None else clusters[chosen]
    if len(rows) < _LEAST_ROWS:
        return None
    weights = _end_weights(rows.levels or [], alpha).to(rows.prediction.device)
    half, lean = network_ends(weights, rows)
    typical = Quantiles(half, half > 0 if rows.mask is None else (half > 0) & rows.mask)(half.new_tensor([[0.5]]))[0]
    typical = torch.where(typical > 0, typical, 1.0)

    outputs = slice(None, None, -(-len(rows) * l // _MOST_COMPARED))
    errors = (rows.residual() if rows.scale is None else rows.residual() / rows.scale)[:, outputs]
    half, lean = (half / typical)[:, outputs], (lean / typical)[:, outputs]
    mask = None if rows.mask is None else rows.mask[:, outputs]

    def averaged(choices: Tensor) -> Tensor:
        scores = torch.stack(
            [interval_scores(errors, mask, *scale_and_skew(half, lean, each), alpha) for each in choices]
        )
        means = scores.mean(1).clamp_min(1e-300)
        losses = means.log().mean(1).nan_to_num(1e300)
        # The outputs of a row, and the rows of a cluster, count for as much as their differences are independent.
        differences = (
            scores[losses.argmin()] / means[losses.argmin()] - scores[losses.argmax()] / means[losses.argmax()]
        )
        by_row = differences.mean(1, keepdim=True)
        units = effective_rows(by_row, clusters) * float((differences.var(0).mean() / by_row.var()).nan_to_num(1, 1))
        return torch.softmax(-_EVIDENCE * units * (losses - losses.min()), 0) @ choices

    grid = [half.new_tensor(values) for values in (_FLOORS, _POWERS, _SKEW_SHARES)]
    choice = averaged(torch.cartesian_prod(*grid))
    return NetworkSpread(weights, typical, choice) if choice[1] > _LEAST_POWER and (half != half[0]).any() else None


def _end_weights(levels: list[float], alpha: float) -> Tensor:
    if len(levels) == 1:  # the prediction is then the other end
        return torch.eye(2, dtype=torch.float64, device="cpu")
    scores = torch.special.ndtri(torch.tensor([*levels, alpha / 2, 1 - alpha / 2], dtype=torch.float64, device="cpu"))
    wanted = scores[-2:, None].clamp(scores[0], scores[-3])
    bandwidth = min(_BANDWIDTH, float(scores[-3] - scores[0]) / 3)
    return torch.softmax(-(((scores[:-2] - wanted) / bandwidth) ** 2) / 2, 1)
