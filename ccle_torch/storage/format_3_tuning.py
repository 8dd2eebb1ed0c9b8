"""A part of tunings up to format 3, which left some features to the paper's step. No tuning is made with it now."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.storage.parts import Part


@dataclass(frozen=True, eq=False)
class Projection(Part, stored_as="projection"):
    """The step's features: inputs @ matrix, shortened to at most `radius`.

    Args:
        matrix: (k + l, k').
        radius: (1,).
        least_rows: The calibration rows from which that radius keeps every set bounded.
    """

    matrix: Tensor
    radius: Tensor
    least_rows: int

    def __call__(self, inputs: Tensor) -> Tensor:
        projected = inputs @ self.matrix
        length = torch.maximum((projected * projected).sum(1, keepdim=True), self.radius * self.radius).sqrt()
        return projected * (self.radius / length)

    def safe_penalty(self, penalty: Tensor, calibration_rows: int) -> Tensor:
        """Mute these features in the step's ridge if so few rows calibrate that they could make a set unbounded."""
        if calibration_rows >= self.least_rows:
            return penalty
        kept = self.matrix.shape[1]
        muted = penalty.clone()
        muted[:kept, :kept] *= 1e30
        return muted
