"""The width of a total or a difference, from how the network's sampled paths move together."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ccle_torch.rows.rows import Rows
from ccle_torch.storage.parts import Part

FLOOR = 0.003  # of the variance of uncorrelated outputs: paths that cancel exactly still leave an interval


@dataclass(frozen=True, eq=False)
class PathSpread(Part, stored_as="path_spread"):
    """A combination is as wide as if the outputs were uncorrelated, times a power of what their paths add to that.

    Args:
        draws: How many of a row's samples are used.
        power: 1 if the paths are to be believed, and less if they are noisy.
    """

    draws: int
    power: float

    def paths(self, rows: Rows) -> Tensor:
        """The first draws, (m, draws, l), centred and of unit length for each output, or 0 if they are all equal."""
        assert rows.samples is not None
        samples = rows.samples[:, : self.draws].double()
        samples = samples - samples[:, :1]  # which leaves equal draws exactly 0
        centred = samples - samples.mean(1, keepdim=True)
        squares = centred.square().sum(1, keepdim=True)
        return centred / squares.where(squares > 0, 1.0).sqrt()

    def factor(self, paths: Tensor, widths: Tensor, matrix: Tensor) -> Tensor:
        """What the correlation of the paths multiplies each combination's width by, (m, j).

        Args:
            paths: From `paths`.
            widths: What each output is scaled to, (m or 1, l).
            matrix: The weights of the combinations, (j, l).
        """
        scaled = paths * widths[:, None]
        floor = FLOOR * widths.square() @ matrix.square().T
        together = (scaled @ matrix.T).square().sum(1)
        apart = scaled.square().sum(1) @ matrix.square().T
        return ((together + floor) / (apart + floor)) ** (self.power / 2)
