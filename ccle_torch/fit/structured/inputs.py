"""What a regression sees at each site: the features and the prediction around it, free of their units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccle_torch.fit.base import Examples
from ccle_torch.fit.structured.layouts import WHOLE_ROW, Layout
from ccle_torch.storage.parts import Part

# Inputs are clipped this share of their range beyond it, so that a level that drifts is not extrapolated.
_OVERSHOOT = 0.25
# The patch is the widest that stays within these many columns a site and, past a radius of 1, numbers a row,
# which bound the time of the fit and of a query.
_MOST_RADIUS, _MOST_PATCH_COLUMNS, _MOST_PATCH_NUMBERS = 3, 128, 2**18
# Inputs off the grid reach every site, or a whole row's outputs, as this many principal components at most,
# so that they do not outnumber the local inputs or the rows.
_SITE_COMPONENTS, _ROW_COMPONENTS = 8, 256
# Longer lists, or larger grids, are left out: a few components would say little of them, at a great cost.
_MOST_ROW_COLUMNS, _MOST_ROW_GRID = 8192, 2048
# No stored matrix has more numbers than this: 16 MB.
_MOST_WEIGHTS = 2**21
# Added to a mean square of standardised inputs before its log is taken, which a flat patch would send to -inf.
_QUIET = 1e-6


@dataclass(frozen=True, eq=False)
class Reader(Part, stored_as="site_reader"):
    """The features or the prediction as standardised channels, (m, channels, sites of `layout`).

    Args:
        source: 0 for the features, 1 for the prediction.
        projection: For a whole row, the directions kept, (kept, channels); None for all.
    """

    source: int
    layout: Layout
    mean: Tensor
    gain: Tensor
    lower: Tensor
    upper: Tensor
    projection: Tensor | None = None

    def __call__(self, features: Tensor, prediction: Tensor) -> Tensor:
        values = self.layout.by_site((features, prediction)[self.source]).to(self.mean.dtype)
        values = ((values - self.mean) * self.gain).clamp(self.lower, self.upper)
        return values if self.projection is None else (values[..., 0] @ self.projection.T)[..., None]


@dataclass(frozen=True, eq=False)
class Inputs(Part, stored_as="site_inputs"):
    """The columns of a regression at each site, (m, columns, sites), of which the first is 1.

    Args:
        radius: How far a field's patch reaches along each axis.
        context: Whether to add the site's position and how rough the inputs are there and over the row.
    """

    layout: Layout
    readers: list[Reader]
    radius: int = 0
    context: bool = False

    def __call__(self, features: Tensor, prediction: Tensor) -> Tensor:
        columns = [torch.ones_like(prediction[:, :1, None], dtype=torch.float64)]
        for reader in self.readers:
            values = reader(features, prediction)
            if reader.layout.kind == "field":
                columns.append(self._patch(values))
            elif reader.layout.kind == "series" and values.shape[1] > 1:
                columns.append(values - values.mean(1, keepdim=True))  # a series' level is the first thing to drift
            else:
                columns.append(values)
            if self.context:
                columns += self._activity(values, reader.layout)
        if self.context and self.layout.kind == "field":
            columns.append(self._positions(columns[0])[None])
        return torch.cat([column.expand(prediction.shape[0], -1, self.layout.sites) for column in columns], 1)

    def _patch(self, values: Tensor) -> Tensor:
        values = values.unflatten(2, self.layout.grid)
        for axis, length in reversed(list(enumerate(self.layout.grid, 2))):
            first, last = values.narrow(axis, 0, 1), values.narrow(axis, length - 1, 1)
            padded = torch.cat([first] * self.radius + [values] + [last] * self.radius, axis)
            values = torch.cat([padded.narrow(axis, start, length) for start in range(2 * self.radius + 1)], 1)
        return values.flatten(2)

    def _activity(self, values: Tensor, layout: Layout) -> list[Tensor]:
        if layout.kind == "field":
            steps = values.unflatten(2, layout.grid).diff(dim=-1).flatten(2)
            return [values.mean(2, keepdim=True), _log_energy(values, 2), _log_energy(steps, 2)]
        local = [values.mean(1, keepdim=True), _log_energy(values, 1)]
        if layout.kind == "series" and values.shape[1] > 1:
            steps = values.diff(dim=1)
            local += [_log_energy(steps, 1), _log_energy(steps[:, -max(1, steps.shape[1] // 4) :], 1)]
        return local if layout.sites == 1 else local + [column.mean(2, keepdim=True) for column in local]

    def _positions(self, like: Tensor) -> Tensor:
        steps = [torch.arange(length, dtype=like.dtype, device=like.device) for length in self.layout.grid]
        columns = []
        for index, length in zip(torch.meshgrid(*steps, indexing="ij"), self.layout.grid, strict=True):
            columns += [index / length, (-index).exp(), (index + 1 - length).exp()]
        return torch.stack(columns).flatten(1)


def fit_inputs(rows: Examples, layout: Layout, seed: int) -> Inputs:
    """The inputs that `layout` can take, leaving out any that never varies."""
    readers, outputs = [], rows.prediction.shape[1]
    for source, (values, shape) in enumerate([(rows.features, rows.feature_shape), (rows.prediction, rows.shape)]):
        if not values.shape[1] or (values == values[0]).all():
            continue
        if layout.holds(shape):
            readers.append(_fit_reader(values, source, layout))
            continue
        if values.shape[1] > (_MOST_ROW_COLUMNS if len(shape) == 1 else _MOST_ROW_GRID):
            continue
        reader = _fit_reader(values, source, WHOLE_ROW)
        most = _SITE_COMPONENTS if layout.grid else min(_ROW_COMPONENTS, _MOST_WEIGHTS // outputs)
        if values.shape[1] > most:
            kept = max(1, min(most, _MOST_WEIGHTS // values.shape[1]))
            reader = replace(reader, projection=_principal(reader(values, values)[..., 0], kept, seed))
        readers.append(reader)
    channels = sum(len(reader.mean) for reader in readers if reader.layout.kind == "field")
    return Inputs(layout, readers, _radius(layout, channels) if channels else 0)


def _radius(layout: Layout, channels: int) -> int:
    for radius in range(_MOST_RADIUS, 0, -1):
        columns = channels * (2 * radius + 1) ** len(layout.grid)
        if columns <= _MOST_PATCH_COLUMNS and (radius == 1 or columns * layout.sites <= _MOST_PATCH_NUMBERS):
            return radius
    return 0


def _fit_reader(values: Tensor, source: int, layout: Layout) -> Reader:
    pooled = {"field": (0, 2), "series": (0, 1), "row": (0,)}[layout.kind]
    values = layout.by_site(values).double()
    spread, mean = (moment[0] for moment in torch.std_mean(values, pooled, correction=0, keepdim=True))
    least, most = values.amin(pooled, keepdim=True)[0], values.amax(pooled, keepdim=True)[0]
    gain, slack = torch.where(most > least, 1 / spread, 0.0), _OVERSHOOT * (most - least)
    return Reader(source, layout, mean, gain, (least - slack - mean) * gain, (most + slack - mean) * gain)


def _principal(values: Tensor, count: int, seed: int) -> Tensor:
    """Nearly the leading principal directions, (count, columns), by subspace iteration."""
    generator = torch.Generator().manual_seed(seed)
    basis = torch.randn(
        len(values), min(count + _SITE_COMPONENTS, *values.shape), dtype=values.dtype, generator=generator
    )
    basis = torch.linalg.qr(values @ (values.T @ basis)).Q
    reduced = basis.T @ values
    squares, vectors = (found.flip(-1)[..., :count] for found in torch.linalg.eigh(reduced @ reduced.T))
    kept = squares > 1e-12 * squares[0]
    return (vectors[:, kept] / squares[kept].sqrt()).T @ reduced * (len(values) / squares[0]).sqrt()


def _log_energy(values: Tensor, dim: int) -> Tensor:
    return (values.square().mean(dim, keepdim=True) + _QUIET).log()
