"""What the learned models see of a row: a few bounded coordinates, each a piecewise linear function of one input."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ccle_torch.tuning.regression import principal_directions
from ccle_torch.tuning.sample import typical_size

_CHUNK = 512
_PIECES = 16
_MAX_COLUMNS = 48
_MAX_PREDICTIONS = 8


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """A row-wise function applied to a few rows at a time, to bound its memory; to all at once while exporting."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or rows.shape[0] <= _CHUNK:
        return function(rows)
    return torch.cat([function(chunk) for chunk in rows.split(_CHUNK)])


def encode(encoder: dict[str, Tensor], inputs: Tensor) -> Tensor:
    """Coordinates (m, d) of standardised inputs (m, k + l): a projection, then a sum of ramps, flat beyond the data."""

    def add_ramps(columns: Tensor) -> Tensor:
        ramps = (columns[:, :, None] - encoder["start"]) * encoder["steepness"]
        return (ramps.clamp(0, 1) * encoder["rise"]).sum(2) + encoder["base"]

    return in_chunks(add_ramps, inputs @ encoder["projection"])


def fit_encoder(inputs: Tensor, residual: Tensor, generator: torch.Generator) -> tuple[dict[str, Tensor], int]:
    """An encoder that evens out skewed columns, and how many of its coordinates, the first, come from features alone.

    Each coordinate is the average of the column's normal scores and its clipped value, standardised.

    Args:
        inputs: Standardised features and prediction, (n, k + l).
        residual: What the models will explain, (n, l); it picks the columns when there are too many.
        generator: The source of the sketch that very wide inputs need.
    """
    k = inputs.shape[1] - residual.shape[1]
    blocks = [
        _reduce(inputs[:, :k], residual, _MAX_COLUMNS, generator),
        _reduce(inputs[:, k:], residual, _MAX_PREDICTIONS, generator),
    ]
    projection = torch.block_diag(*blocks)
    ordered = (inputs @ projection).T.sort().values.contiguous()
    count = ordered.shape[1]
    levels = torch.special.ndtr(torch.linspace(-3, 3, _PIECES + 1, dtype=ordered.dtype))
    knots = ordered[:, (levels * (count - 1)).round().long()].contiguous()
    # Tied values share the middle of their ranks, so a binary column keeps one step.
    ranks = torch.searchsorted(ordered, knots - 1e-9) + torch.searchsorted(ordered, knots + 1e-9)
    heights = torch.special.ndtri(ranks.to(ordered.dtype) / (2 * count)) + knots.clamp(-4, 4)
    widths = knots.diff()
    encoder = {
        "projection": projection,
        "start": knots[:, :-1].clone(),
        "steepness": torch.where(widths > 1e-8, 1 / widths, 0.0),
        "rise": heights.diff(),
        "base": knots.new_zeros(len(knots)),
    }
    coordinates = encode(encoder, inputs)
    mean = coordinates.mean(0)
    spread = (coordinates - mean).square().mean(0).sqrt().clamp_min(0.1)
    return {**encoder, "rise": encoder["rise"] / spread[:, None], "base": -mean / spread}, blocks[0].shape[1]


def _reduce(columns: Tensor, residual: Tensor, limit: int, generator: torch.Generator) -> Tensor:
    """A map to at most `limit` unit-variance columns: all that vary, or else half the most telling and half PCA."""
    varying = columns.any(0).nonzero()[:, 0]
    components = columns.new_zeros(columns.shape[1], 0)
    if len(varying) > limit:
        columns, residual = columns[-4000:], residual[-4000:]
        variances, directions = principal_directions(columns / len(columns) ** 0.5, generator)
        components = (directions / variances.sqrt())[:, -limit // 2 :]
        clipped = (residual / typical_size(residual)).clamp(-5, 5)
        effects = torch.cat([clipped, clipped.abs(), clipped.abs().mean(1, keepdim=True)], 1)
        effects = torch.nn.functional.normalize(effects - effects.mean(0), dim=0)
        shapes = [torch.nn.functional.normalize(shape - shape.mean(0), dim=0) for shape in (columns, columns.abs())]
        relevance = torch.maximum(*((shape.T @ effects).abs().amax(1) for shape in shapes))
        varying = relevance.topk(limit // 2).indices
    selection = columns.new_zeros(columns.shape[1], len(varying))
    selection[varying, torch.arange(len(varying))] = 1
    return torch.cat([selection, components], 1)
