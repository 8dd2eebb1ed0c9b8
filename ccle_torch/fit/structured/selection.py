"""The one measure by which candidates are compared: the size of the set that they would give on held-out rows."""

from __future__ import annotations

import torch
from torch import Tensor

from ccle_torch.fit.estimates import log_quantile
from ccle_torch.fit.structured.sample import Sample
from ccle_torch.sets.structured import StructuredScale


def log_size(held: list[tuple[StructuredScale, Sample]], alpha: float) -> float:
    """The log of the mean size, up to a constant, of the sets that scales give when their held-out rows are ranked."""
    lengths, log_stretches = [], []
    for shared, rows in held:
        shared = shared if rows.mask is None else shared.restricted(rows.mask)
        scale, counts = shared.stretched(rows.outer, rows.inner), rows.row_counts().clamp_min(1)
        log_det = shared.log_det()
        # Folds' scales differ by a constant factor, which is taken out before their rows are ranked together.
        log_side = log_det.expand(len(rows)).sum() / counts.sum()
        lengths.append(rows.holding(scale.solve(rows.values)).row_lengths() * log_side.exp())
        log_stretches.append((scale.log_det() - log_det) / counts)
    return float(log_quantile(torch.cat(lengths), alpha) + torch.cat(log_stretches).exp().mean().log())


def log_width(rows: Sample, widths: Tensor, stretch: Tensor, alpha: float) -> float:
    """The log of the mean width of intervals in proportion to `widths` (1, l) times `stretch` (n, l).

    It is the mean over simultaneous intervals and those of single outputs.
    """
    terms, seen = (rows.values / (widths * stretch)).abs_(), rows.seen()
    thresholds = log_quantile(terms.amax(1), alpha) + log_quantile(terms[seen], alpha)
    return float(thresholds / 2 + stretch[seen].mean().log())


def best(losses: Tensor | list[float], margin: float = 0.0) -> int:
    """The position of the least loss. The first candidate is the default, which others must beat by `margin`."""
    losses = torch.as_tensor(losses, dtype=torch.float64).nan_to_num(torch.inf)
    # Rounding must not decide between equal candidates, or a change of units would change the choice.
    winner = int((losses <= losses.min() + 1e-9).int().argmax())
    return winner if losses[winner] < losses[0] - margin else 0
