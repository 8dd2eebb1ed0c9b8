"""How far an interval reaches on each side of its centre."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.rows.rows import Rows

MOST_SKEW = 0.9  # so that neither side of an interval loses all its room


class Spans(NamedTuple):
    """The increasing map between a target y and its standardised error z, for each output of m rows.

    y = center + width (shift + z + skew |z|). So z = 0 lies at center + width shift, and a unit of z reaches
    width (1 - skew) below that and width (1 + skew) above it. Members are (m or 1, l), and |skew| < 1.
    """

    center: Tensor
    width: Tensor
    shift: Tensor
    skew: Tensor

    def take(self, rows: Tensor | slice) -> Spans:
        return Spans(*(values if len(values) == 1 else values[rows] for values in self))

    def standardise(self, target: Tensor) -> Tensor:
        """The z of these targets."""
        error = (target - self.center).div_(self.width).sub_(self.shift)
        return error.div_(error.sign().mul_(self.skew).add_(1))

    def standardised(self, rows: Rows) -> Tensor:
        """The z of these rows' targets, and 0 where they were not observed."""
        assert rows.target is not None
        z = self.standardise(rows.target)
        return z if rows.mask is None else z.masked_fill_(~rows.mask, 0.0)

    def at(self, z: Tensor) -> Tensor:
        """The target whose standardised error this is, which may be infinite."""
        unbounded = z.abs() == math.inf
        finite = torch.where(unbounded, 0.0, z)  # keeps NaN out of the gradients
        return torch.where(unbounded, z, self.center + self.width * (self.shift + finite + self.skew * finite.abs()))

    def rounding(self) -> Tensor:
        """More than float64 can lose on the way from a target to z and back, so that ties stay inside."""
        return 4 * torch.finfo(torch.float64).eps * (self.center.abs() + self.width * self.shift.abs()).detach()
