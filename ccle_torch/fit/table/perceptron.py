"""An ensemble of small networks, for smooth interactions along directions that no single coordinate follows."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.fit.table.members import Members, Schedule, TrainingRows, train_members
from ccle_torch.fit.table.regression import Centre, Regression

_LEAST_ROWS = 250  # on fewer it adds nothing to a kernel
# Wider, longer trained and less smoothed than a scale, since a centre has more signal to resolve.
_WIDTH, _STEPS_A_ROW, _MAX_STEPS, _JITTER = 128, 2, 2000, 1.0


@dataclass(frozen=True, eq=False)
class Perceptron(Centre, stored_as="perceptron"):
    """The members' average, trained on the length of the error, which outliers sway less than its square."""

    network: Members

    def __call__(self, coordinates: Tensor) -> Tensor:
        return self.network(coordinates)

    @classmethod
    def fit(cls, task: Regression) -> tuple[Perceptron, Tensor] | None:
        if (count := len(task.values)) < _LEAST_ROWS:
            return None
        spread = task.values.std(0) + 1e-9
        values = (task.values / spread).float()

        def loss(outputs: Tensor, rows: Tensor) -> Tensor:
            return ((outputs - values[rows]).square().mean(-1) + 1e-4).sqrt()

        schedule = Schedule(_WIDTH, int(task.effort * min(_STEPS_A_ROW * count, _MAX_STEPS)), _JITTER)
        training = TrainingRows.of(task.coordinates, count, task.clusters)
        network = train_members(training, torch.ones_like(spread), loss, task.generator, schedule)
        network = network.then(lambda outputs: outputs * spread)
        return cls(network), network.held_out(training)
