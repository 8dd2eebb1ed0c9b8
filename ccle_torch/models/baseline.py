"""What the part of a model that all groups share says of some rows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ccle_torch.rows.rows import Rows
from ccle_torch.sets.scales import Scale


class Baseline(NamedTuple):
    """The shared part of a model at m rows, in float64. The paper's step, or a group's correction, builds on it.

    Args:
        rows: The rows.
        anchor: The prediction plus the tuning's shift, (m, l).
        features: What the paper's step regresses on, (m, k').
        scale: What the step divides the errors by before it estimates their covariance; None for nothing.
        root: The square root of the errors' covariance as far as it is known without the step; None if it is not.
        widths: What the widths of intervals are proportional to, (m or 1, l); None if nothing is known.
        skew: How far the network's own interval leans upwards, (m, l); None if it gives none.
    """

    rows: Rows
    anchor: Tensor
    features: Tensor
    scale: Scale | None
    root: Scale | None
    widths: Tensor | None
    skew: Tensor | None

    def take(self, index: Tensor) -> Baseline:
        """The same for the rows at these positions, less their labels, which would have to be picked on the host."""
        return Baseline(
            rows=replace(self.rows, groups=None, clusters=None, index=None).take(index),
            anchor=self.anchor[index],
            features=self.features[index],
            scale=None if self.scale is None else self.scale.take(index),
            root=None if self.root is None else self.root.take(index),
            widths=self.widths if self.widths is None or len(self.widths) == 1 else self.widths[index],
            skew=None if self.skew is None else self.skew[index],
        )
