"""Functions of a site's inputs that all sites share, and the linear ones fitted by cross-validated ridge."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit.base import Examples
from ccle_torch.fit.estimates import PENALTIES, Directions, best_penalty, log_error
from ccle_torch.fit.structured.inputs import Inputs
from ccle_torch.fit.structured.sample import Sample, evenly, leave_out
from ccle_torch.rows.chunks import row_chunks
from ccle_torch.storage.parts import Part

# A regression is fitted on about this many numbers at most, from sites drawn evenly over the rows: 32 MB.
_MOST_NUMBERS = 2**22
# The penalty is one number, and this many channels are plenty to choose it.
_MOST_COMPARED_CHANNELS = 1024
_REFINEMENTS = 4  # with half of the values missing, each halves what is left of the slope's error
# Evaluating a row takes about this many numbers an output, which sets the size of a chunk.
_WORK_PER_OUTPUT = 8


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
        return torch.cat([self._evaluate(features[rows], prediction[rows]) for rows in _chunks(prediction)])

    def _evaluate(self, features: Tensor, prediction: Tensor) -> Tensor:
        values = self.inputs(features, prediction).transpose(0, 1)
        outputs = forward(self.weights, self.biases, values.flatten(1))
        return self.inputs.layout.flat(outputs.reshape(outputs.shape[0], *values.shape[1:]).transpose(0, 1))


def forward(weights: list[Tensor], biases: list[Tensor], columns: Tensor) -> Tensor:
    """The layers' outputs, (channels, sites), for inputs (columns, sites)."""
    values = weights[0] @ columns
    for weight, bias in zip(weights[1:], biases, strict=True):
        values = torch.addmm(bias, weight, values.relu())
    return values


class Sites(NamedTuple):
    """Sites drawn from n rows.

    Args:
        columns: Their inputs, (n, sites, columns).
        targets: (n, sites, channels), and 0 where not observed.
        seen: Where they are, likewise.
    """

    columns: Tensor
    targets: Tensor
    seen: Tensor

    def of_channels(self, channels: slice | Tensor) -> Sites:
        return Sites(self.columns, self.targets[..., channels], self.seen[..., channels])

    def pooled(self, rows: slice) -> Sites:
        """The sites of these rows in one list."""
        return Sites(*(values[rows].flatten(0, 1) for values in self))


def draw_sites(inputs: Inputs, rows: Examples, target: Sample, most: int, seed: int) -> Sites:
    """All the sites of these rows, or equally many at random from each, up to `most` in all."""
    layout, generator, drawn = inputs.layout, torch.Generator().manual_seed(seed), []
    for chunk in _chunks(rows.prediction):
        part = target.take(chunk)
        blocks = [
            inputs(rows.features[chunk], rows.prediction[chunk]),
            *map(layout.by_site, (part.values, part.seen())),
        ]
        count = max(1, min(most, _MOST_NUMBERS // (blocks[0].shape[1] + blocks[1].shape[1])) // len(rows))
        if count < layout.sites:
            chosen = torch.randint(layout.sites, (len(part), 1, count), generator=generator)
            blocks = [block.gather(2, chosen.expand(-1, block.shape[1], -1)) for block in blocks]
        drawn.append([block.mT for block in blocks])
    return Sites(*map(torch.cat, zip(*drawn, strict=True)))


def fit_linear(inputs: Inputs, sites: Sites, rows: Sample) -> list[Regression] | None:
    """The ridge regression without each fold of `rows`, and lastly with all; None if it predicts no held-out rows."""
    parts = [sites.pooled(part) for part in rows.folds()]
    parts = [part._replace(columns=part.columns * part.seen.any(1, keepdim=True)) for part in parts]
    grams = leave_out(torch.stack([part.columns.T @ part.columns for part in parts]))
    totals = grams[:, 0, 0].clamp_min(1)
    directions = [Directions.of_moments(gram / total) for gram, total in zip(grams, totals, strict=True)]
    products = leave_out(torch.stack([part.columns.T @ part.targets for part in parts]))
    counts = leave_out(torch.stack([part.seen.count_nonzero(0).double() for part in parts]))
    compared = evenly(counts.shape[1], _MOST_COMPARED_CHANNELS)

    def slopes(fold: int, penalty: float, channels: slice | Tensor) -> Tensor:
        return directions[fold].slope(products[fold][:, channels] / counts[fold, channels].clamp_min(1), penalty)

    def row_errors(penalty: float) -> Tensor:
        held = enumerate(part.of_channels(compared) for part in parts)
        errors = [(p.columns @ slopes(fold, penalty, compared)).sub_(p.targets).mul_(p.seen) for fold, p in held]
        return torch.cat([part.square_().sum(1) for part in errors]).view(len(rows), -1).sum(1, keepdim=True).sqrt()

    path = torch.stack([row_errors(penalty) for penalty in PENALTIES])
    if (penalty := PENALTIES[best_penalty(path, log_error(path), rows.clusters)]) == math.inf:
        return None
    is_ragged, found = bool(((counts[-1] > 0) & (counts[-1] != grams[-1, 0, 0])).any()), []
    for fold in range(len(grams)):
        slope, others = slopes(fold, penalty, slice(None)), parts[:fold] + parts[fold + 1 :]
        # Each channel has its own observed sites. The shared Gram matrix preconditions its normal equations.
        for _ in range(_REFINEMENTS if is_ragged else 0):
            gradient = products[fold] - sum(part.columns.T @ (part.columns @ slope * part.seen) for part in others)
            slope = slope + directions[fold].slope((gradient - penalty * counts[fold] * slope) / totals[fold], penalty)
        found.append(Regression(inputs, [slope.T.contiguous()], []))
    return found


def _chunks(prediction: Tensor) -> Iterator[slice]:
    return row_chunks(len(prediction), _WORK_PER_OUTPUT * prediction.shape[1], least=1)
