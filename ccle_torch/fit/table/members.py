"""A small ensemble of networks, each of which leaves out one fold of the selection rows, and its training."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit.table.encoding import in_chunks
from ccle_torch.rows import folds
from ccle_torch.storage.parts import Part, map_tensors

_MEMBERS = 4  # and so folds: each member learns from three quarters of the selection rows
_BATCH, _RATE, _DECAY = 256, 8e-3, 0.1  # AdamW's: a high rate, as steps are few and averaging removes their noise
_CHECKS, _PATIENCE = 30, 8  # of the held-out loss, which is noisy enough to need a quarter of them without progress
_EPOCHS, _LEAST_STEPS, _MAX_STEPS = 40, 240, 1200  # by default: a few seconds at most
_MAX_JITTER = 0.4  # of a coordinate's deviation; more would blur even a linear trend

# Each member's outputs (e, b, o) on the rows with these numbers (b,), to each one's loss on each row (e, b).
Loss = Callable[[Tensor, Tensor], Tensor]


class Schedule(NamedTuple):
    """How much an ensemble may learn. The defaults suit errors, in which there is little to find.

    Args:
        width: Of the two hidden layers.
        steps: The most; by default it depends on the rows.
        jitter: Noise on the coordinates, times the root of the rows, so that few rows give a smooth model.
    """

    width: int = 64
    steps: int | None = None
    jitter: float = 5.0


class TrainingRows(NamedTuple):
    """What an ensemble learns from.

    Args:
        coordinates: (n, d).
        fold: The member that leaves each row out, or -1 for none, (n,).
        selection_rows: How many of the last rows decide when to stop.
    """

    coordinates: Tensor
    fold: Tensor
    selection_rows: int

    @classmethod
    def of(cls, coordinates: Tensor, selection_rows: int, clusters: Tensor | None) -> TrainingRows:
        """A member leaves out a fold of the selection rows, and every other row of their clusters."""
        units, last = torch.arange(len(coordinates)) if clusters is None else clusters, slice(-selection_rows, None)
        fold = torch.full((int(units.max()) + 1,), -1)
        fold[units[last]] = folds.fold_numbers(selection_rows, _MEMBERS, None if clusters is None else clusters[last])
        return cls(coordinates, fold[units], selection_rows)


@dataclass(frozen=True, eq=False)
class Members(Part, stored_as="members"):
    """The average output of e ReLU networks.

    Args:
        weights: For each layer, (e, in, out).
        biases: For each layer, (e, 1, out).
    """

    weights: list[Tensor]
    biases: list[Tensor]

    def __call__(self, coordinates: Tensor) -> Tensor:
        """(m, o) for coordinates (m, d)."""
        return in_chunks(lambda rows: self.each(rows).sum(0), coordinates) / self.weights[0].shape[0]

    def each(self, coordinates: Tensor) -> Tensor:
        """Every member's outputs, (e, m, o)."""
        hidden = coordinates
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            hidden = (hidden @ weight + bias).relu()
        return hidden @ self.weights[-1] + self.biases[-1]

    def held_out(self, rows: TrainingRows) -> Tensor:
        """The outputs (m, o) for the selection rows, each through the member that left it out."""
        last = slice(-rows.selection_rows, None)
        outputs = self.each(rows.coordinates[last].to(self.weights[0].dtype))
        return outputs[rows.fold[last], torch.arange(rows.selection_rows)]

    def only(self, member: int) -> Members:
        """One member alone."""
        return map_tensors(self, lambda values: values[member, None].clone())

    def then(self, linear: Callable[[Tensor], Tensor], offset: Tensor | float = 0.0) -> Members:
        """The members whose outputs are linear(outputs) + offset."""
        weights, biases = linear(self.weights[-1]), linear(self.biases[-1]) + offset
        return replace(self, weights=[*self.weights[:-1], weights], biases=[*self.biases[:-1], biases])


def train_members(
    training: TrainingRows,
    pace: Tensor,
    loss: Loss,
    generator: torch.Generator,
    schedule: Schedule | None = None,
) -> Members:
    """The running average of the weights, at the check where the held-out loss was least. Outputs start at 0.

    Args:
        training: The rows.
        pace: How fast each output learns, (o,).
        loss: It is given single precision.
        generator: The source of initial weights and batches.
        schedule: None for the default one.
    """
    count, coordinates, pace = len(training.fold), training.coordinates.float(), pace.float()
    width, steps, jitter = schedule or Schedule()
    members = _initial(coordinates.shape[1], width, len(pace), generator)
    average = map_tensors(members, torch.clone)
    parameters = [values.requires_grad_() for values in members.weights + members.biases]
    groups = [{"params": members.weights, "weight_decay": _DECAY}, {"params": members.biases, "weight_decay": 0.0}]
    optimiser = torch.optim.AdamW(groups, _RATE, betas=(0.9, 0.99), fused=True)
    allowed, selection = (
        training.fold != torch.arange(_MEMBERS)[:, None],
        torch.arange(count)[-training.selection_rows :],
    )
    batch, jitter = min(_BATCH, count), min(jitter / math.sqrt(count), _MAX_JITTER)
    steps = math.ceil((steps or min(max(_EPOCHS * count // batch, _LEAST_STEPS), _MAX_STEPS)) / _CHECKS)

    def take_step() -> None:
        rows = torch.randint(count, (batch,), generator=generator)
        noise = torch.randn(batch, coordinates.shape[1], generator=generator, dtype=coordinates.dtype)
        with torch.enable_grad():
            losses = loss(members.each(coordinates[rows] + jitter * noise) * pace, rows)
            gradients = torch.autograd.grad((losses * allowed[:, rows]).mean(), parameters)
        for values, gradient in zip(parameters, gradients, strict=True):
            # The offset keeps an idle unit's running averages from decaying into slow subnormal numbers.
            values.grad = gradient.nan_to_num(0, 0, 0) + 1e-15
        optimiser.step()
        for averaged, values in zip(average.weights + average.biases, parameters, strict=True):
            averaged.lerp_(values, 0.5 / steps)

    least, best, best_check = math.inf, average, 0
    for check in range(_CHECKS):
        for _ in range(steps if check else 0):
            take_step()
        current = loss(average.held_out(training)[None] * pace, selection).mean()
        if current < least or check == 0:
            least, best_check, best = current.item(), check, map_tensors(average, Tensor.double)
        if check == best_check + _PATIENCE:
            break
    return best.then(lambda outputs: outputs * pace)


def _initial(inputs: int, width: int, outputs: int, generator: torch.Generator) -> Members:
    weights, biases = [], []
    for fan_in, fan_out, gain in [(inputs, width, 1.0), (width, width, 1.0), (width, outputs, 0.0)]:
        normal = torch.randn(_MEMBERS, fan_in + 1, fan_out, generator=generator, dtype=torch.float32)
        weights.append(normal[:, 1:] * gain / math.sqrt(fan_in))
        biases.append(normal[:, :1] * gain * 0.3)
    return Members(weights, biases)
