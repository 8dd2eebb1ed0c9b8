"""Fitting the structured tuning."""

import torch

from ccle_torch.sets.structured import StructuredScale
from ccle_torch.tuning.base import Examples, Settings, Tuning
from ccle_torch.tuning.structured.tuning import StructuredTuning


def fit(examples: Examples, holdout: Examples | None, settings: Settings) -> Tuning:
    """Each output's own deviation, around the prediction."""
    rows = examples if holdout is None else holdout
    counts = len(rows) if rows.mask is None else rows.mask.sum(0).clamp_min(1)
    spread = (rows.residual.square().sum(0) / counts).sqrt()[None]
    spread = spread.clamp_min(1e-4 * float(spread.mean()) or 1.0)
    return StructuredTuning(torch.zeros_like(spread), StructuredScale(spread, torch.ones_like(spread)), {})
