"""What scales and mixtures see of a row, and the errors that they learn from."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccle_torch.fit.estimates import independent_units
from ccle_torch.fit.table.encoding import Encoder, fit_encoder, in_chunks
from ccle_torch.fit.table.members import TrainingRows
from ccle_torch.fit.table.regression import Centre, Regression
from ccle_torch.fit.table.sample import MAX_HOLDOUT_ROWS, Sample, typical_size
from ccle_torch.fit.table.stack import FittedStack
from ccle_torch.fit.table.trees import Forest
from ccle_torch.storage.parts import Part

_SMALL_ERROR = 0.3  # of the typical size: added before the logarithm, so that errors near 0 are not outliers
_DITHER, _MAX_DITHER = 3.0, 0.3  # typical errors, over the root of the rows; the leaning falls with the rows themselves
_LEAST_SPREAD = 0.25  # of the log sizes': guesses that vary less are not magnified, for they lean likewise
_FOREST_EFFORT = 0.5  # sizes are noisier than means, and finer leaves would follow that
_MAX_NOISE_COLUMNS = 8  # for more outputs the forest predicts their average, as its leaves store a value for each


@dataclass(frozen=True, eq=False)
class View(Part, stored_as="view"):
    """Coordinates of the features and the corrected prediction, which says more of the noise than the raw one.

    Args:
        prediction_gain: The corrected prediction is prediction * this + shift * `shift_gain` + `offset`, each (l,).
        encoder: For the features and that.
        noise: A forest's guess of the errors' log sizes, as further coordinates. It finds the sharp local changes
            that a small network misses.
    """

    prediction_gain: Tensor
    shift_gain: Tensor
    offset: Tensor
    encoder: Encoder
    noise: Centre | None = None

    def __call__(self, inputs: Tensor, shift: Tensor) -> Tensor:
        """Coordinates (m, d) for standardised inputs (m, k + l) and the centre's shift (m, l)."""
        k = inputs.shape[1] - shift.shape[1]
        corrected = inputs[:, k:] * self.prediction_gain + shift * self.shift_gain + self.offset
        coordinates = self.encoder(torch.cat([inputs[:, :k], corrected], 1))
        return coordinates if self.noise is None else torch.cat([coordinates, in_chunks(self.noise, coordinates)], 1)


@dataclass(frozen=True)
class Scatter:
    """The errors that a centre leaves, in random order but for the selection rows coming last, in float64.

    Args:
        rows: Their coordinates and folds.
        units: How many independent rows or clusters select.
        errors: Centred and free of units, (n, l).
        unit: What they were divided by, (l,).
        shift: The centre's shift that left them, in the residuals' own units, (n, l).
        prediction: About its mean, (n, l).
        alpha: The miscoverage level.
        generator: The only source of randomness.
    """

    rows: TrainingRows
    units: int
    errors: Tensor
    unit: Tensor
    shift: Tensor
    prediction: Tensor
    alpha: float
    generator: torch.Generator


def fit_view(sample: Sample, centre: FittedStack, start: int) -> tuple[View, Scatter]:
    """A view, and the task of explaining through it a centre's errors from row `start` on."""
    l, split, errors, generator = len(sample.unit), sample.fit_only, centre.errors, sample.generator
    clusters = sample.clusters_of(slice(start, None))
    shift = centre.held_out_shift(sample)[start:]
    prediction = sample.inputs[start:, -l:] * sample.spread[-l:]
    corrected = (prediction + shift - sample.offset) / sample.unit
    # A shift fitted without a row leans away from that row's target. Where rows are otherwise alike, as behind a
    # constant prediction, that would give the error away, so it is drowned in noise.
    dither = min(_DITHER / math.sqrt(independent_units(len(corrected), clusters)), _MAX_DITHER) * typical_size(
        errors[split:]
    )
    corrected = corrected + dither * torch.randn(corrected.shape, generator=generator, dtype=corrected.dtype)
    gain = 1 / (corrected.std(0) + 1e-6)
    inputs = torch.cat([sample.inputs[start:, :-l], corrected * gain], 1)

    centred = errors[split:]
    if start < split:
        # Rows that the network has seen are brought to the selection rows' size and mean.
        seen, mean = errors[:split] - errors[:split].mean(0), centred.mean(0)
        centred = torch.cat([mean + seen * typical_size(centred - mean) / typical_size(seen), centred])
    encoder = fit_encoder(inputs, centred)[0]
    coordinates = encoder(inputs)

    sizes = ((centred / typical_size(centred)).abs() + _SMALL_ERROR).log()
    sizes = sizes if l <= _MAX_NOISE_COLUMNS else sizes.mean(1, keepdim=True)
    even = torch.ones_like(sizes[:, 0])
    forest, guesses = Forest.fit(
        Regression(coordinates, sizes - sizes.mean(0), even, clusters, _FOREST_EFFORT, generator)
    )
    spread = max(guesses.std().item(), _LEAST_SPREAD * sizes.std().item(), 1e-6)
    forest, coordinates = replace(forest, leaves=forest.leaves / spread), torch.cat([coordinates, guesses / spread], 1)

    gain = gain / sample.unit
    view = View(sample.spread[-l:] * gain, gain, -sample.offset * gain, encoder, forest)
    rows = TrainingRows.of(coordinates, min(sample.selection_rows, MAX_HOLDOUT_ROWS), clusters)
    units = min(sample.selection_units, rows.selection_rows)
    return view, Scatter(rows, units, centred, sample.unit, shift, prediction, sample.alpha, generator)
