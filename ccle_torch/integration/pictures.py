"""The figure that goes to TensorBoard, chosen by the output's shape. Needs matplotlib."""

from __future__ import annotations

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator
from torch import Tensor

from ccle_torch import plots
from ccle_torch.metrics.evaluation import Examples
from ccle_torch.metrics.functional import observed
from ccle_torch.sets.intervals import Intervals

_LEAST_SIDE = 8  # of a map; fewer cells across are variables or channels
_LEAST_STEPS = 12  # of a flat output that is drawn as a horizon; fewer are more often unrelated targets
_LEAST_STEPS_BY_VARIABLE = 3  # a second axis is itself a sign of one
_ROWS = 2  # drawn as bands or maps, which is what one TensorBoard card shows legibly


def picture(examples: Examples) -> np.ndarray:
    """An RGB image, (height, width, 3), drawn without pyplot so that no backend is selected."""
    canvas = FigureCanvasAgg(figure(examples))
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def figure(examples: Examples) -> Figure:
    """Maps for a field, bands for a horizon, and otherwise the sets on two outputs."""
    intervals = examples.intervals
    target = examples.target
    sides = sorted(size for size in target.shape[1:] if size > 1)
    if intervals is None or not sides:
        return _outlines(examples)
    rows = min(_ROWS, len(target))
    drawn = Figure(figsize=(9, 2.7 * rows), dpi=90, layout="constrained")
    if len(sides) > 1 and sides[-2] >= _LEAST_SIDE:
        for row, axes in enumerate(drawn.subplots(rows, 3, squeeze=False)):
            plots.plot_field(intervals[row], target[row : row + 1], axes=list(axes))
    elif sides[-1] >= (_LEAST_STEPS_BY_VARIABLE if len(sides) > 1 else _LEAST_STEPS):
        members = map(_by_step, (intervals.lower, intervals.upper, intervals.center, intervals.prediction))
        bands = Intervals(*members, mask=None if intervals.mask is None else _by_step(intervals.mask))
        for row, ax in enumerate(drawn.subplots(rows, squeeze=False)[:, 0]):
            plots.plot_bands(bands[row], _by_step(target)[row : row + 1], ax=ax)
    else:
        return _outlines(examples)
    return drawn


def _outlines(examples: Examples) -> Figure:
    """The sets on two outputs. A small model's fit is short enough for this to matter, so nothing is laid out."""
    drawn = Figure(figsize=(5.6, 4.4), dpi=90)
    sets = examples.sets if examples.union is None else examples.union
    most_seen = observed(sets).sum(0).argsort(descending=True, stable=True)[:2].tolist()
    ax = drawn.add_axes((0.15, 0.12, 0.82, 0.77))
    plots.draw_sets(ax, sets, examples.target, examples.balls, sorted(most_seen))
    ax.apply_aspect()
    for axis, place in ((ax.xaxis, (0.5, -0.08)), (ax.yaxis, (-0.14, 0.5))):
        low, high = axis.get_view_interval()  # ticks are the dearest part, and those out of view are built too
        ticks = MaxNLocator(4, steps=(1, 2, 5, 10)).tick_values(low, high)
        axis.set_major_locator(FixedLocator([tick for tick in ticks if low <= tick <= high]))
        axis.set_label_coords(*place)
    for left, (text, color) in zip((0.15, 0.24, 0.45, 0.66, 0.9), plots.SETS_KEY.items(), strict=True):
        drawn.text(left, 0.955, text, color=color, fontsize="small", family="DejaVu Sans")  # it has these symbols
    return drawn


def _by_step(values: Tensor) -> Tensor:
    """As (m, horizon, d), taking the longest axis for the horizon."""
    longest = 1 + int(np.argmax(values.shape[1:]))
    return values.movedim(longest, 1).reshape(len(values), values.shape[longest], -1)
