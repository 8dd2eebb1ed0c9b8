"""Learning a few bounded coordinates of the inputs, which is all that the nonlinear models see of a row."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ccle_torch.fit.estimates import Directions
from ccle_torch.fit.table.sizes import typical_size
from ccle_torch.models.table.inputs import Encoder

_PIECES = 16  # follows the normal scores of a skewed column to about a tenth
_MAX_COLUMNS, _MAX_PREDICTIONS = 48, 8  # kernels and small networks gain nothing from more coordinates of each
_RANKING_ROWS = 4000  # enough to rank columns by their correlation with the errors


def fit_encoder(inputs: Tensor, residual: Tensor) -> tuple[Encoder, int]:
    """Make an encoder that evens out skewed columns, and count its first coordinates, which come from features alone.

    Each coordinate is the average of the column's normal scores and its clipped value, standardised.

    Args:
        inputs: Standardised features and prediction, (n, k + l).
        residual: What the models will explain, (n, l); it picks the columns when there are too many.
    """
    k = inputs.shape[1] - residual.shape[1]
    blocks = [
        _reduce(inputs[:, :k], residual, _MAX_COLUMNS),
        _reduce(inputs[:, k:], residual, _MAX_PREDICTIONS),
    ]
    projection = torch.block_diag(*blocks)
    if not projection.shape[1]:  # nothing varies, but models need a coordinate
        projection = inputs.new_zeros(inputs.shape[1], 1)
    ordered = (inputs @ projection).T.sort().values.contiguous()
    count = ordered.shape[1]
    levels = torch.special.ndtr(torch.linspace(-3, 3, _PIECES + 1, dtype=ordered.dtype))
    knots = ordered[:, (levels * (count - 1)).round().long()].contiguous()
    # Tied values share the middle of their ranks, so a binary column keeps one step.
    ranks = torch.searchsorted(ordered, knots - 1e-9) + torch.searchsorted(ordered, knots + 1e-9)
    heights = torch.special.ndtri(ranks.to(ordered.dtype) / (2 * count)) + knots.clamp(-4, 4)
    widths = knots.diff()
    steepness = torch.where(widths > 1e-8, 1 / widths, 0.0)
    encoder = Encoder(projection, knots[:, :-1].clone(), steepness, heights.diff(), knots.new_zeros(len(knots)))
    coordinates = encoder(inputs)
    mean = coordinates.mean(0)
    spread = (coordinates - mean).square().mean(0).sqrt().clamp_min(0.1)
    return replace(encoder, rise=encoder.rise / spread[:, None], base=-mean / spread), blocks[0].shape[1]


def _reduce(columns: Tensor, residual: Tensor, limit: int) -> Tensor:
    """Map to at most `limit` unit-variance columns: all that vary, or else half the most telling and half PCA."""
    kept = columns.any(0).nonzero()[:, 0]
    components = columns.new_zeros(columns.shape[1], 0)
    if len(kept) > limit:
        columns, residual = columns[-_RANKING_ROWS:], residual[-_RANKING_ROWS:]
        variances, directions = Directions.of_rows(columns / len(columns) ** 0.5)
        components = (directions / variances.sqrt())[:, -limit // 2 :]
        kept = _relevance(columns, residual).topk(limit // 2).indices
    selection = columns.new_zeros(columns.shape[1], len(kept))
    selection[kept, torch.arange(len(kept))] = 1
    return torch.cat([selection, components], 1)


def _relevance(columns: Tensor, residual: Tensor) -> Tensor:
    """Find the greatest correlation of each column, or of its magnitude, with any error or any error's magnitude."""
    clipped = (residual / typical_size(residual)).clamp(-5, 5)
    effects = torch.cat([clipped, clipped.abs(), clipped.abs().mean(1, keepdim=True)], 1)
    causes = torch.stack([columns, columns.abs()])
    correlations = normalize(causes - causes.mean(1, keepdim=True), dim=1).mT @ normalize(
        effects - effects.mean(0), dim=0
    )
    return correlations.abs().amax((0, 2))
