"""What every nonlinear centre is given, and what it gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ccle_torch.storage.parts import Part


@dataclass(frozen=True)
class Regression:
    """Complete rows in random order, free of units, in float64.

    Args:
        coordinates: Bounded and standardised, (n, d).
        values: What to predict, roughly centred, (n, o).
        weights: Each row's precision, of mean 1, (n,).
        clusters: Each row's, (n,); None when rows are independent.
        effort: The share of its usual time and storage that the model may take.
        generator: The only source of randomness.
    """

    coordinates: Tensor
    values: Tensor
    weights: Tensor
    clusters: Tensor | None
    effort: float
    generator: torch.Generator

    def seed(self) -> int:
        """A seed for another library's generator."""
        return int(torch.randint(2**31, (), generator=self.generator))


class Centre(Part):
    """A regression model. Units, missing values, and its weight among the others are the stack's business."""

    is_joint: ClassVar[bool] = True  # False for a model of one output, which is then fitted to each

    def __call__(self, coordinates: Tensor) -> Tensor:
        """The values (m, o) at coordinates (m, d), each row alone, by operators that export."""
        raise NotImplementedError

    @classmethod
    def fit(cls, task: Regression) -> tuple[Centre, Tensor] | None:
        """The model, and a prediction (n, o) of each row made without it or its cluster. None for mere noise."""
        raise NotImplementedError
