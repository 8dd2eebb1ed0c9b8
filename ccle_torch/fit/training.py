"""The one loop that trains networks: AdamW on a small ensemble, stopped on rows that each member left out."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ccle_torch.models.table.members import Members
from ccle_torch.rows import folds
from ccle_torch.storage.parts import map_tensors

_MEMBERS = 4  # and so folds: each member learns from three quarters of the judging rows
_DECAY = 0.1  # AdamW's
_CHECKS = 30  # of the held-out loss, evenly spaced over the steps
_MAX_JITTER = 0.4  # of a coordinate's deviation; more would blur even a linear trend

# From each member's outputs (e, b, o) on the rows with these numbers (b,), to each one's loss on each row (e, b).
Loss: TypeAlias = Callable[[Tensor, Tensor], Tensor]


class Schedule(NamedTuple):
    """How much an ensemble may learn. The defaults suit a table's errors, in which there is little to find.

    Args:
        steps: The most that are taken.
        width: Of the two hidden layers.
        batch: Rows a step.
        rate: AdamW's. It is high, as steps are few and averaging removes their noise.
        patience: How many checks may pass without progress.
        least_progress: A smaller fall in the held-out loss does not count as such.
        jitter: Noise on the coordinates, times the root of the rows, so that few rows give a smooth model.
        sparsity: Each coordinate's weights shrink together by this times the rate, so that useless ones fall silent.
    """

    steps: int
    width: int = 64
    batch: int = 256
    rate: float = 8e-3
    patience: int = 8
    least_progress: float = 0.0
    jitter: float = 5.0
    sparsity: float = 0.0


def member_folds(rows: int, judging_rows: int, clusters: Tensor | None) -> Tensor:
    """Say which member leaves out each row, or -1 for none, (rows,).

    Each leaves out a fold of the last `judging_rows`, and every other row of their clusters.
    """
    units = torch.arange(rows) if clusters is None else clusters
    judging_clusters = None if clusters is None else clusters[-judging_rows:]
    fold = torch.full((int(units.max()) + 1,), -1)
    fold[units[-judging_rows:]] = folds.fold_numbers(judging_rows, _MEMBERS, judging_clusters)
    return fold[units]


def held_out(members: Members, coordinates: Tensor, fold: Tensor) -> Tensor:
    """Give each row's outputs, (m, o), from the member that left it out."""
    return members.each(coordinates)[fold, torch.arange(len(fold))]


def train_members(
    coordinates: Tensor,
    fold: Tensor,
    judging_rows: int,
    pace: Tensor,
    loss: Loss,
    schedule: Schedule,
    generator: torch.Generator,
) -> tuple[Members, float]:
    """Train one network for each fold, from outputs of 0.

    Args:
        coordinates: (n, d).
        fold: The member that leaves each row out, or -1 for none, (n,).
        judging_rows: How many of the last rows decide when to stop.
        pace: How fast each output learns, (o,).
        loss: It is given single precision.
        schedule: How long and how fast to train.
        generator: The source of initial weights and batches.

    Returns:
        The running average of the weights at the check where the held-out loss was least, and how far that loss fell.
    """
    coordinates, pace = coordinates.float(), pace.float()
    count, width = coordinates.shape
    may_learn = fold != torch.arange(int(fold.max()) + 1)[:, None]
    members = _initial(len(may_learn), width, schedule.width, len(pace), generator)
    average = map_tensors(members, torch.clone)
    parameters = [values.requires_grad_() for values in members.weights + members.biases]
    groups = [{"params": members.weights, "weight_decay": _DECAY}, {"params": members.biases, "weight_decay": 0.0}]
    optimiser = torch.optim.AdamW(groups, schedule.rate, betas=(0.9, 0.99), fused=True)
    batch = min(schedule.batch, count)
    jitter = min(schedule.jitter / math.sqrt(count), _MAX_JITTER)
    steps_a_check = math.ceil(schedule.steps / _CHECKS)
    judging = torch.arange(count)[-judging_rows:]

    def take_step() -> None:
        rows = torch.randint(count, (batch,), generator=generator)
        inputs = coordinates[rows]
        if jitter:
            inputs = inputs + jitter * torch.randn(batch, width, generator=generator, dtype=inputs.dtype)
        with torch.enable_grad():
            losses = loss(members.each(inputs) * pace, rows)
            gradients = torch.autograd.grad((losses * may_learn[:, rows]).mean(), parameters)
        for values, gradient in zip(parameters, gradients, strict=True):
            # The offset keeps an idle unit's running averages from decaying into slow subnormal numbers.
            values.grad = gradient.nan_to_num(0, 0, 0) + 1e-15
        optimiser.step()
        if schedule.sparsity:
            first = members.weights[0]
            first.mul_((1 - schedule.rate * schedule.sparsity / first.norm(dim=2, keepdim=True)).clamp_min(0))
        for averaged, values in zip(average.weights + average.biases, parameters, strict=True):
            averaged.lerp_(values, 0.5 / steps_a_check)

    def held_out_loss() -> float:
        outputs = held_out(average, coordinates[judging], fold[judging])
        return loss(outputs[None] * pace, judging).mean().item()

    start = least = held_out_loss()
    best = map_tensors(average, Tensor.double)
    idle_checks = 0
    for _ in range(_CHECKS):
        for _ in range(steps_a_check):
            take_step()
        current = held_out_loss()
        idle_checks = 0 if current < least - schedule.least_progress else idle_checks + 1
        if current < least:
            least = current
            best = map_tensors(average, Tensor.double)
        if idle_checks == schedule.patience:
            break
    return best.then(lambda outputs: outputs * pace), start - least


def _initial(count: int, inputs: int, width: int, outputs: int, generator: torch.Generator) -> Members:
    weights, biases = [], []
    for fan_in, fan_out, gain in [(inputs, width, 1.0), (width, width, 1.0), (width, outputs, 0.0)]:
        normal = torch.randn(count, fan_in + 1, fan_out, generator=generator, dtype=torch.float32)
        weights.append(normal[:, 1:] * gain / math.sqrt(fan_in))
        biases.append(normal[:, :1] * gain * 0.3)
    return Members(weights, biases)
