"""Regressions that all sites of a row share, such as an image's pixels or a panel's series, and what they read."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.rows.chunks import row_chunks
from ccle_torch.storage.parts import Part

_QUIET = 1e-6  # added to a mean square of standardised inputs before its log, which a flat patch would send to -inf
_WORK_PER_OUTPUT = 8  # evaluating a row takes about this many numbers an output, which sets the size of a chunk


@dataclass(frozen=True)
class Layout(Part, stored_as="layout"):
    """A grid of sites, which is the first or the last axes of a row. The other axes are its channels.

    Args:
        kind: "field" when neighbouring sites inform each other and each channel has its own units; "series" when each
            site has its own units and its channels are steps; "row" when the whole row is one site.
        grid: The lengths of the grid's axes.
        leads: Whether the grid's axes come first.
    """

    kind: str
    grid: list[int]
    leads: bool = False

    @property
    def sites(self) -> int:
        return math.prod(self.grid)

    def by_site(self, rows: Tensor) -> Tensor:
        """View flat rows as (m, channels, sites)."""
        return rows.unflatten(1, (self.sites, -1)).mT if self.leads else rows.unflatten(1, (-1, self.sites))

    def flat(self, by_site: Tensor) -> Tensor:
        """Undo `by_site`."""
        return (by_site.mT if self.leads else by_site).flatten(1)


@dataclass(frozen=True, eq=False)
class Reader(Part, stored_as="site_reader"):
    """The features or the prediction as standardised and clipped channels, (m, channels, sites of `layout`).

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
        values = self.layout.by_site(features if self.source == 0 else prediction).to(self.mean.dtype)
        values = ((values - self.mean) * self.gain).clamp(self.lower, self.upper)
        if self.projection is None:
            return values
        return (values[..., 0] @ self.projection.T)[..., None]


@dataclass(frozen=True, eq=False)
class Inputs(Part, stored_as="site_inputs"):
    """The columns of a regression at each site, (m, columns, sites), of which the first is 1.

    Args:
        radius: How far a field's patch reaches along each axis.
        context: Whether to add the site's position, and how rough the inputs are there and over the row.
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
                columns += _activity(values, reader.layout)
        if self.context and self.layout.kind == "field":
            columns.append(self._positions(columns[0])[None])
        return torch.cat([column.expand(prediction.shape[0], -1, self.layout.sites) for column in columns], 1)

    def _patch(self, values: Tensor) -> Tensor:
        """Add each site's neighbours as channels. Beyond an edge, the edge's value is repeated."""
        values = values.unflatten(2, self.layout.grid)
        for axis, length in reversed(list(enumerate(self.layout.grid, 2))):
            first, last = values.narrow(axis, 0, 1), values.narrow(axis, length - 1, 1)
            padded = torch.cat([first] * self.radius + [values] + [last] * self.radius, axis)
            values = torch.cat([padded.narrow(axis, start, length) for start in range(2 * self.radius + 1)], 1)
        return values.flatten(2)

    def _positions(self, like: Tensor) -> Tensor:
        """Give each site's place along each axis, and its nearness to either edge."""
        steps = [torch.arange(length, dtype=like.dtype, device=like.device) for length in self.layout.grid]
        columns = []
        for index, length in zip(torch.meshgrid(*steps, indexing="ij"), self.layout.grid, strict=True):
            columns += [index / length, (-index).exp(), (index + 1 - length).exp()]
        return torch.stack(columns).flatten(1)


def _activity(values: Tensor, layout: Layout) -> list[Tensor]:
    """Measure the level, the size and the roughness of values (m, channels, sites), which foretell the noise."""
    if layout.kind == "field":
        steps = values.unflatten(2, layout.grid).diff(dim=-1).flatten(2)
        return [values.mean(2, keepdim=True), _log_energy(values, 2), _log_energy(steps, 2)]
    local = [values.mean(1, keepdim=True), _log_energy(values, 1)]
    if layout.kind == "series" and values.shape[1] > 1:
        steps = values.diff(dim=1)
        recent = steps[:, -max(1, steps.shape[1] // 4) :]
        local += [_log_energy(steps, 1), _log_energy(recent, 1)]
    if layout.sites == 1:
        return local
    return local + [column.mean(2, keepdim=True) for column in local]


def _log_energy(values: Tensor, dim: int) -> Tensor:
    return (values.square().mean(dim, keepdim=True) + _QUIET).log()


@dataclass(frozen=True, eq=False)
class Regression(Part, stored_as="site_regression"):
    """One value an output, (m, l), from layers applied at each site. A single layer is a linear filter.

    Args:
        weights: Each layer's, (outputs, inputs). Between layers comes a rectifier.
        biases: Those of the layers after the first, whose inputs include a 1, (outputs, 1).
    """

    inputs: Inputs
    weights: list[Tensor]
    biases: list[Tensor]

    def __call__(self, features: Tensor, prediction: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return self._evaluate(features, prediction)
        return torch.cat([self._evaluate(features[rows], prediction[rows]) for rows in site_chunks(prediction)])

    def _evaluate(self, features: Tensor, prediction: Tensor) -> Tensor:
        columns = self.inputs(features, prediction).transpose(0, 1)
        values = self.weights[0] @ columns.flatten(1)
        for weight, bias in zip(self.weights[1:], self.biases, strict=True):
            values = torch.addmm(bias, weight, values.relu())
        return self.inputs.layout.flat(values.reshape(values.shape[0], *columns.shape[1:]).transpose(0, 1))


def site_chunks(prediction: Tensor) -> Iterator[slice]:
    """Cut the rows into slices whose sites' columns stay small."""
    return row_chunks(len(prediction), _WORK_PER_OUTPUT * prediction.shape[1], least=1)
