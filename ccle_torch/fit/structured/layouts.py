"""The ways in which a row's outputs can be read as channels at sites that share one regression."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ccle_torch.storage.parts import Part

# Neighbours mean little along a shorter axis, and a longer one is not taken for a list of channels.
_LEAST_SIDE, _MOST_FIELD_CHANNELS = 8, 16
_LEAST_STEPS = 4  # fewer channels are more likely coordinates than a horizon
# Reading the lines of a larger image as series costs much time for little gain.
_LARGE_IMAGE = 2048
# A site's inputs are the columns of a regression, which is solved densely.
_MOST_CHANNELS = 1024


@dataclass(frozen=True)
class Layout(Part, stored_as="layout"):
    """A grid of sites, which is the first or the last axes of a row. The other axes are its channels.

    Args:
        kind: "field" when neighbouring sites inform each other and each channel has its own units; "series" when each
            site has its own units and its channels are steps; "row" when the whole row is one site.
        grid: The lengths of the grid's axes.
        leads: Whether the grid's axes come first.
    """

    kind: str
    grid: list[int]
    leads: bool = False

    @property
    def sites(self) -> int:
        return math.prod(self.grid)

    def holds(self, shape: tuple[int, ...]) -> bool:
        """Whether rows of this shape lie on the grid, with few enough channels."""
        axes = [length for length in shape if length != 1]
        ends = axes[: len(self.grid)] if self.leads else axes[len(axes) - len(self.grid) :]
        return bool(self.grid) and ends == self.grid and 0 < math.prod(shape) <= _MOST_CHANNELS * self.sites

    def by_site(self, rows: Tensor) -> Tensor:
        """Flat rows as (m, channels, sites)."""
        return rows.unflatten(1, (self.sites, -1)).mT if self.leads else rows.unflatten(1, (-1, self.sites))

    def flat(self, by_site: Tensor) -> Tensor:
        """The inverse of `by_site`."""
        return (by_site.mT if self.leads else by_site).flatten(1)


WHOLE_ROW = Layout("row", [])


def shared_layouts(shape: tuple[int, ...], feature_shape: tuple[int, ...]) -> list[Layout]:
    """The best field and series readings of these shapes, if any. Those that the features share are preferred."""
    axes = [length for length in shape if length != 1]
    grids = [(axes[-count:], False) for count in range(len(axes), 0, -1)]
    grids += [(axes[:count], True) for count in range(len(axes), 0, -1)]
    fields, series = [], []
    for grid, leads in grids:
        channels = math.prod(shape) // math.prod(grid)
        if min(grid) >= _LEAST_SIDE and channels <= _MOST_FIELD_CHANNELS:
            fields.append(Layout("field", grid, leads))
        if len(axes) == 1 or (len(axes) == len(grid) + 1 and _LEAST_STEPS <= channels <= _MOST_CHANNELS):
            series.append(Layout("series", grid, leads))
    fields.sort(key=lambda layout: (not layout.holds(feature_shape), -layout.sites))
    series.sort(key=lambda layout: (not layout.holds(feature_shape), layout.sites))
    is_image = len(axes) > 1 and (len(shape) > 2 or axes[0] == axes[1]) and math.prod(shape) > _LARGE_IMAGE
    return fields[:1] if fields and is_image else fields[:1] + series[:1]
