"""A candidate for the whole map, with the figures by which `fitting.py` compares it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.tuning.centres.stack import FittedStack
from ccle_torch.tuning.scales.base import FittedScale, Scatter
from ccle_torch.tuning.shapes import ResidualRidge
from ccle_torch.tuning.sizes import expected_radius, log_radius
from ccle_torch.tuning.view import View


@dataclass(frozen=True)
class Choice:
    """A centre, perhaps a local scale, and how the z that they leave becomes a set. All is free of units.

    Args:
        z: The judges' errors behind the centre and the scale, (m, l).
        log_scales: Their log det(C) / l, (m,) or (1,).
        ridge: For the paper's step.
        root: Without the step, sets are the balls of root^-1 z; (l, l).
        stepped: Whether the step is taken.
        scatter: What the scale learned from, through `view`.
    """

    centre: FittedStack
    z: Tensor
    log_scales: Tensor
    ridge: ResidualRidge
    root: Tensor
    stepped: bool = True
    view: View | None = None
    scatter: Scatter | None = None
    scale: FittedScale | None = None

    @property
    def distances(self) -> Tensor:
        """|root^-1 z|^2, (m,)."""
        return torch.linalg.solve_triangular(self.root, self.z.T, upper=False).square().sum(0)

    @property
    def scores(self) -> Tensor:
        """The squared volume^(1/l), over the unit ball's, at which the set for z would reach each judge."""
        return self.ridge.scores if self.stepped else self.distances * (2 * self.root.diagonal().log().mean()).exp()

    def log_size(self, alpha: float) -> float:
        """The logarithm of the judges' mean size."""
        radius = self.ridge.log_size if self.stepped else log_radius(self.scores, alpha).item()
        return radius + self.log_scales.exp().mean().log().item()

    def loss(self, alpha: float) -> float:
        """Halfway between that and their mean log size.

        One shape for all rows buys a small mean by missing the noisy rows, and the mean log size holds that against it.
        """
        return self.log_size(alpha) - (self.log_scales.exp().mean().log() - self.log_scales.mean()).item() / 2

    def size_with_tail(self, alpha: float, calibration_rows: int) -> float:
        """The mean size to expect after calibrating on so many rows."""
        return expected_radius(self.scores, alpha, calibration_rows) * self.log_scales.exp().mean().item()
