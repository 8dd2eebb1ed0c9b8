"""An ensemble of small networks, for smooth interactions along directions that no single coordinate follows."""

from __future__ import annotations

import torch
from torch import Tensor

from ccle_torch.fit.table.task import Task
from ccle_torch.fit.training import Schedule, held_out, member_folds, train_members
from ccle_torch.models.table.centres import Perceptron

_LEAST_ROWS = 250  # on fewer it adds nothing to a kernel
# Wider, longer trained and less smoothed than a scale, since a centre has more signal to resolve.
_WIDTH, _STEPS_A_ROW, _MAX_STEPS, _JITTER = 128, 2, 2000, 1.0


def fit_perceptron(task: Task) -> tuple[Perceptron, Tensor] | None:
    """Train on the length of the error, which outliers sway less than its square."""
    count = len(task.values)
    if count < _LEAST_ROWS:
        return None
    spread = task.values.std(0) + 1e-9
    values = (task.values / spread).float()

    def loss(outputs: Tensor, rows: Tensor) -> Tensor:
        return ((outputs - values[rows]).square().mean(-1) + 1e-4).sqrt()

    schedule = Schedule(int(task.effort * min(_STEPS_A_ROW * count, _MAX_STEPS)), _WIDTH, jitter=_JITTER)
    fold = member_folds(count, count, task.clusters)
    network, _ = train_members(task.coordinates, fold, count, torch.ones_like(spread), loss, schedule, task.generator)
    network = network.then(lambda outputs: outputs * spread)
    return Perceptron(network), held_out(network, task.coordinates, fold)
