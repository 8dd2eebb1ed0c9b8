"""What every local scale is given, and what it gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.sets.scales import Scale
from ccle_torch.storage.parts import Part
from ccle_torch.tuning.members import TrainingRows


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


class LocalScale(Part):
    """A last shift and a map C for each row, which give z = C^-1 (error - shift) about the same law in all."""

    def __call__(self, coordinates: Tensor) -> tuple[Tensor, Scale]:
        """The shift (m, l) and C, in the residuals' own units, each row alone, by operators that export."""
        raise NotImplementedError

    @classmethod
    def fit(cls, task: Scatter) -> FittedScale | None:
        """The model and how it does, or None if it does not suit the task."""
        raise NotImplementedError


class FittedScale(NamedTuple):
    """A local scale, and how it does on selection rows that it did not see.

    Args:
        model: The scale.
        root: A lower triangular map that all rows share, (l, l); the model's sets are the balls of root^-1 z.
        z: (m, l).
        log_scales: log det(C) / l, free of units, (m,).
        varies: Which of "centre", "size" and "shape" vary by row.
    """

    model: LocalScale
    root: Tensor
    z: Tensor
    log_scales: Tensor
    varies: list[str]
