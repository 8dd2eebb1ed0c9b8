"""What the learned models see of a row: a few bounded coordinates, each a piecewise linear function of one input."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccle_torch.fit.estimates import Directions
from ccle_torch.fit.table.sample import typical_size
from ccle_torch.storage.parts import Part

_CHUNK = 512  # rows whose kernel values or tree nodes stay within a few megabytes
_PIECES = 16  # follows the normal scores of a skewed column to about a tenth
_MAX_COLUMNS, _MAX_PREDICTIONS = 48, 8  # kernels and small networks gain nothing from more coordinates of each
_RANKING_ROWS = 4000  # enough to rank columns by their correlation with the errors


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """A row-wise function applied to a few rows at a time, to bound its memory; to all at once while exporting."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or rows.shape[0] <= _CHUNK:
        return function(rows)
    return torch.cat([function(chunk) for chunk in rows.split(_CHUNK)])


@dataclass(frozen=True, eq=False)
class Encoder(Part, stored_as="encoder"):
    """base + sum of rise * clip((inputs @ projection - start) * steepness, 0, 1): ramps, flat beyond the data.

    Args:
        projection: (k + l, d).
        start: (d, pieces), as are `steepness` and `rise`.
        base: (d,).
    """

    projection: Tensor
    start: Tensor
    steepness: Tensor
    rise: Tensor
    base: Tensor

    def __call__(self, inputs: Tensor) -> Tensor:
        """Coordinates (m, d) of standardised inputs (m, k + l)."""
        return in_chunks(self._add_ramps, inputs @ self.projection)

    def _add_ramps(self, columns: Tensor) -> Tensor:
        return (((columns[:, :, None] - self.start) * self.steepness).clamp(0, 1) * self.rise).sum(2) + self.base


def fit_encoder(inputs: Tensor, residual: Tensor) -> tuple[Encoder, int]:
    """An encoder that evens out skewed columns, and how many of its coordinates, the first, come from features alone.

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
    """A map to at most `limit` unit-variance columns: all that vary, or else half the most telling and half PCA."""
    varying = columns.any(0).nonzero()[:, 0]
    components = columns.new_zeros(columns.shape[1], 0)
    if len(varying) > limit:
        columns, residual = columns[-_RANKING_ROWS:], residual[-_RANKING_ROWS:]
        variances, directions = Directions.of_rows(columns / len(columns) ** 0.5)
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
