"""The ways in which a row's outputs can be read as channels at sites that share one regression."""

from __future__ import annotations

import math

from ccle_torch.conformal.allocation import MOST_TABLE_OUTPUTS
from ccle_torch.models.structured.sites import Layout

# Neighbours mean little along a shorter axis, and a longer one is not taken for a list of channels.
_LEAST_SIDE, _MOST_FIELD_CHANNELS = 8, 16
_LEAST_STEPS = 4  # fewer channels are more likely coordinates than a horizon
_LARGE_IMAGE = 2048  # reading the lines of a larger image as series costs much time for little gain
_MOST_CHANNELS = 1024  # a site's inputs are the columns of a regression, which is solved densely

WHOLE_ROW = Layout("row", [])


def lies_on(shape: tuple[int, ...], layout: Layout) -> bool:
    """Whether rows of this shape lie on the layout's grid, with few enough channels."""
    if not layout.grid:
        return False
    axes = [length for length in shape if length != 1]
    ends = axes[: len(layout.grid)] if layout.leads else axes[-len(layout.grid) :]
    return ends == layout.grid and 0 < math.prod(shape) <= _MOST_CHANNELS * layout.sites


def shared_layouts(shape: tuple[int, ...], feature_shape: tuple[int, ...]) -> list[Layout]:
    """Find the best field and series readings of these shapes, if any. Those that the features share are preferred."""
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
    fields.sort(key=lambda layout: (not lies_on(feature_shape, layout), -layout.sites))
    series.sort(key=lambda layout: (not lies_on(feature_shape, layout), layout.sites))
    is_image = len(shape) > 2 or (len(axes) == 2 and axes[0] == axes[1])
    if fields and is_image and len(axes) > 1 and math.prod(shape) > _LARGE_IMAGE:
        return fields[:1]
    return fields[:1] + series[:1]


def accepts_features(feature_shape: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether the features lie on the outputs' grid, where they are read site by site however many they are."""
    layouts = shared_layouts(shape, feature_shape)
    return math.prod(shape) > MOST_TABLE_OUTPUTS and any(lies_on(feature_shape, layout) for layout in layouts)
