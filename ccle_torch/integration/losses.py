"""Remembering the last training losses, which tell a poor model from one whose outputs are in other units."""

from collections import deque
from statistics import median
from typing import Any

from torch import Tensor

_STEPS = 8


class RecentLosses:
    """They stay on their device until asked for, so that no training step waits."""

    def __init__(self) -> None:
        self._losses: deque[Tensor] = deque(maxlen=_STEPS)

    def note(self, outputs: Any) -> None:
        loss = outputs.get("loss") if isinstance(outputs, dict) else outputs
        if isinstance(loss, Tensor) and not loss.ndim:
            self._losses.append(loss.detach() if loss.requires_grad else loss)

    def typical(self, trainer: Any) -> float | None:
        """As `training_step` returned it, before the Trainer divided it among accumulated batches."""
        return (
            median(loss.real.item() for loss in self._losses) * trainer.accumulate_grad_batches
            if self._losses
            else None
        )
