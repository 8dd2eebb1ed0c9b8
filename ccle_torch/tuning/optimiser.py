"""Adam on plain tensors. `torch.optim` would import the compiler and run the user's global optimiser hooks."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


class Adam:
    """Updates `parameters` in place from gradients that the caller supplies."""

    def __init__(self, parameters: Sequence[Tensor], momentum: float = 0.9, memory: float = 0.98) -> None:
        self.parameters, self.momentum, self.memory = list(parameters), momentum, memory
        self.means = [torch.zeros_like(parameter) for parameter in parameters]
        self.squares = [torch.zeros_like(parameter) for parameter in parameters]
        self.steps = 0

    @torch.no_grad()
    def step(self, gradients: Sequence[Tensor], rate: float) -> None:
        """Take one step of about `rate` in every coordinate."""
        self.steps += 1
        rate *= (1 - self.memory**self.steps) ** 0.5 / (1 - self.momentum**self.steps)
        for parameter, gradient, mean, square in zip(self.parameters, gradients, self.means, self.squares, strict=True):
            # An idle unit's averages would decay into slow subnormal numbers.
            gradient = gradient + 1e-15
            mean.lerp_(gradient, 1 - self.momentum)
            square.mul_(self.memory).addcmul_(gradient, gradient, value=1 - self.memory)
            parameter.addcdiv_(mean, square.add(1e-16).sqrt_(), value=-rate)
