"""The one measure by which candidates are compared: the size of the set that they would give on held-out rows."""

from __future__ import annotations

import torch
from torch import Tensor

from ccle_torch.fit.estimates import log_quantile
from ccle_torch.fit.structured.residuals import Residuals
from ccle_torch.sets.structured import StructuredScale


def log_size(rows: Residuals, shared: StructuredScale, alpha: float) -> float:
    """Estimate the log of the mean size, up to a constant, of a scale's sets when these rows are ranked."""
    if rows.mask is not None:
        shared = shared.restricted(rows.mask)
    scale = shared.stretched(None, rows.stretch)
    counts = rows.row_counts().clamp_min(1)
    log_det = shared.log_det()
    log_side = log_det.expand(len(rows)).sum() / counts.sum()
    mean_stretch = ((scale.log_det() - log_det) / counts).exp().mean()
    lengths = rows.holding(scale.solve(rows.values)).row_lengths()
    return float(log_quantile(lengths, alpha) + log_side + mean_stretch.log())


def log_width(rows: Residuals, widths: Tensor, stretch: Tensor, alpha: float) -> float:
    """Estimate the log of the mean width of intervals in proportion to `widths` (1, l) times `stretch` (n, l).

    It is the mean over simultaneous intervals and those of single outputs.
    """
    terms = (rows.values / (widths * stretch)).abs_()
    thresholds = log_quantile(terms.amax(1), alpha) + log_quantile(terms[rows.seen()], alpha)
    return float(thresholds / 2 + stretch[rows.seen()].mean().log())


def best(losses: Tensor | list[float], margin: float = 0.0) -> int:
    """Find the position of the least loss. The first candidate is the default, which others must beat by `margin`."""
    losses = torch.as_tensor(losses, dtype=torch.float64).nan_to_num(torch.inf)
    # Rounding must not decide between equal candidates, or a change of units would change the choice.
    winner = int((losses <= losses.min() + 1e-9).int().argmax())
    return winner if losses[winner] < losses[0] - margin else 0
