"""Learning what scales and mixtures see of a row, and preparing the errors that they learn from."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccle_torch.fit.estimates import independent_units
from ccle_torch.fit.table.encoding import fit_encoder
from ccle_torch.fit.table.sizes import typical_size
from ccle_torch.fit.table.stack import FittedStack
from ccle_torch.fit.table.table import MAX_JUDGING_ROWS, Table
from ccle_torch.fit.table.task import Task
from ccle_torch.fit.table.trees import fit_forest
from ccle_torch.fit.training import Loss, Schedule, held_out, member_folds, train_members
from ccle_torch.models.table.centres import Forest
from ccle_torch.models.table.members import Members
from ccle_torch.models.table.scale import View

_SMALL_ERROR = 0.3  # of the typical size: added before the logarithm, so that errors near 0 are not outliers
_DITHER, _MAX_DITHER = 3.0, 0.3  # typical errors, over the root of the rows; the leaning falls with the rows themselves
_LEAST_SPREAD = 0.25  # of the log sizes': guesses that vary less are not magnified, for they lean likewise
_MAX_NOISE_COLUMNS = 8  # for more outputs the forest predicts their average, as its leaves store a value for each
_STEPS_A_ROW, _LEAST_STEPS, _MAX_STEPS = 40 / 256, 240, 1200  # forty passes, and a few seconds at most


@dataclass(frozen=True)
class Scatter:
    """The errors that a centre leaves, with the judging rows last, and the view through which to explain them.

    Args:
        view: What gives new rows their coordinates.
        coordinates: Those of these rows, (n, d).
        errors: Free of units, (n, l).
        shift: The centre's shift that left them, in the residuals' own units, (n, l).
        fold: The member of an ensemble that leaves each row out, (n,).
        judging_rows: How many of the last rows judge.
    """

    view: View
    coordinates: Tensor
    errors: Tensor
    shift: Tensor
    fold: Tensor
    judging_rows: int

    @property
    def judging(self) -> slice:
        return slice(-self.judging_rows, None)

    def train(self, pace: Tensor, loss: Loss, generator: torch.Generator) -> Members:
        """Train an ensemble on these rows; the arguments are those of `train_members`."""
        schedule = Schedule(min(max(int(_STEPS_A_ROW * len(self.errors)), _LEAST_STEPS), _MAX_STEPS))
        return train_members(self.coordinates, self.fold, self.judging_rows, pace, loss, schedule, generator)[0]

    def held_out(self, members: Members) -> Tensor:
        """Give each judging row's outputs from the member that left it out."""
        return held_out(members, self.coordinates[self.judging], self.fold[self.judging])


def fit_view(table: Table, centre: FittedStack, first_row: int) -> Scatter:
    """Learn a view of the rows behind a centre, from `first_row` on: the first of all, or the first that judges."""
    l = len(table.unit)
    rows = slice(first_row, None)
    clusters = table.clusters_of(rows)
    errors = centre.errors[table.judging]
    if first_row < table.first_judge:
        # Rows that the network has seen are brought to the judging rows' size and mean.
        seen = centre.errors[: table.first_judge] - centre.errors[: table.first_judge].mean(0)
        mean = errors.mean(0)
        errors = torch.cat([mean + seen * typical_size(errors - mean) / typical_size(seen), errors])

    shift = (table.residual - centre.errors) * table.unit + table.offset
    if not table.mask.all():
        shift = torch.where(table.mask, shift, centre.stack(table.inputs))
    corrected = (table.inputs[rows, -l:] * table.spread[-l:] + shift[rows] - table.offset) / table.unit
    # A shift fitted without a row leans away from that row's target. Where rows are otherwise alike, as behind a
    # constant prediction, that would give the error away, so it is drowned in noise.
    dither = min(_DITHER / math.sqrt(independent_units(len(errors), clusters)), _MAX_DITHER)
    noise = torch.randn(corrected.shape, generator=table.generator, dtype=corrected.dtype)
    corrected = corrected + dither * typical_size(centre.errors[table.judging]) * noise
    gain = 1 / (corrected.std(0) + 1e-6)
    inputs = torch.cat([table.inputs[rows, :-l], corrected * gain], 1)

    encoder, _ = fit_encoder(inputs, errors)
    coordinates = encoder(inputs)
    forest, guesses = _fit_noise(coordinates, errors, clusters, table.generator)
    shift_gain = gain / table.unit
    view = View(table.spread[-l:] * shift_gain, shift_gain, -table.offset * shift_gain, encoder, forest)
    judging_rows = min(table.judging_rows, MAX_JUDGING_ROWS)
    fold = member_folds(len(errors), judging_rows, clusters)
    return Scatter(view, torch.cat([coordinates, guesses], 1), errors, shift[rows], fold, judging_rows)


def _fit_noise(
    coordinates: Tensor, errors: Tensor, clusters: Tensor | None, generator: torch.Generator
) -> tuple[Forest, Tensor]:
    """Fit a forest to the errors' log sizes, and give it with its held-out guesses, both on a coordinate's scale."""
    sizes = ((errors / typical_size(errors)).abs() + _SMALL_ERROR).log()
    if sizes.shape[1] > _MAX_NOISE_COLUMNS:
        sizes = sizes.mean(1, keepdim=True)
    task = Task(coordinates, sizes - sizes.mean(0), torch.ones_like(sizes[:, 0]), clusters, generator)
    forest, guesses = fit_forest(task)
    spread = max(guesses.std().item(), _LEAST_SPREAD * sizes.std().item(), 1e-6)
    return replace(forest, leaves=forest.leaves / spread), guesses / spread
