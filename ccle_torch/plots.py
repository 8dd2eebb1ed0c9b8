"""Figures of prediction sets. They need matplotlib (the `plots` extra), and each returns the axes that it drew on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy import stats

from ccle_torch.conformal.ranks import conformal_rank
from ccle_torch.metrics.functional import widths
from ccle_torch.rows import inputs
from ccle_torch.rows.inputs import Array
from ccle_torch.sets.batch import read_points
from ccle_torch.sets.ellipsoids import Ellipsoids
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.unions import Unions

try:
    from matplotlib.axes import Axes
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Polygon
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("`ccle_torch.plots` needs matplotlib. Run `pip install matplotlib`.") from error

__all__ = ["plot_bands", "plot_coverage", "plot_field", "plot_sets"]

_SET, _RAW, _BALL, _TRUTH = "#0072B2", "#D55E00", "#8C8C8C", "black"  # distinct to colour-blind readers too
# What `draw_sets` draws, for a key in coloured text, which takes a third of a legend's time.
SETS_KEY = {
    "○ ball": _BALL,
    "○ prediction set": _SET,
    "● raw prediction": _RAW,
    "● corrected centre": _SET,
    "✕ truth": _TRUTH,
}
_MARKED_STEPS = 48  # along a longer horizon, markers would hide the band
_MOST_TICKS = 12  # more labels along a horizon would touch
_FAN_DEPTHS = (0.2, 0.55)  # the share of full colour in the widest and the narrowest band; lines still show on both

_Band: TypeAlias = Intervals | Ellipsoids


def plot_sets(
    sets: Ellipsoids | Unions,
    target: Array | None = None,
    ball: Ellipsoids | None = None,
    outputs: Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each set with its raw prediction and corrected centre. Empty and unbounded sets get no outline.

    Args:
        sets: A few sets, such as `sets[:5]`. Of a union, each component in use is drawn with its centre.
        target: The true values of those rows.
        ball: The uncorrected baseline for those rows, from `head.ball`.
        outputs: The positions of up to three flattened outputs that the sets are projected on; by default the first
            three. A single output is drawn against the row's number.
        ax: The axes to draw on, which need `projection="3d"` for three outputs.
    """
    if not isinstance(sets, Ellipsoids | Unions):
        raise ValueError(
            f"`sets` must be Ellipsoids or Unions, got {type(sets).__name__}. `plot_bands` draws Intervals."
        )
    l = math.prod(sets.prediction.shape[1:])
    outputs = list(range(min(l, 3)) if outputs is None else outputs)
    if len(outputs) not in (1, 2, 3):
        raise ValueError(f"`outputs` must name one, two or three outputs, got {outputs}.")
    ax = ax or _new_axes("3d" if len(outputs) == 3 else None)
    draw_sets(ax, sets, target, ball, outputs)
    ax.legend(loc="best", fontsize="small")
    return ax


def draw_sets(
    axes: Any, sets: Ellipsoids | Unions, target: Array | None, ball: Ellipsoids | None, outputs: list[int]
) -> None:
    """`plot_sets` for checked arguments, without the legend."""
    components = sets.components if isinstance(sets, Unions) else [sets]
    shadows = [component.project(outputs) for component in components]
    if ball is not None:
        _outline(axes, [ball.project(outputs)], _BALL, "ball", filled=False)
    _outline(axes, shadows, _SET, "prediction set", filled=True)

    raw = _points(shadows[0].prediction)
    centers = np.stack([_points(shadow.center) for shadow in shadows])  # (components, rows, coordinates)
    if len(shadows) > 1:  # a component that a row does not use has no centre to show
        centers[np.stack([shadow.is_empty.cpu().numpy() for shadow in shadows])] = np.nan
    every_center = np.concatenate(list(centers))
    axes.plot(*_segments(np.tile(raw, (len(shadows), 1)), every_center).T, color=_RAW, linewidth=0.8)
    axes.plot(*raw.T, "o", color=_RAW, markersize=4, label="raw prediction")
    axes.plot(*every_center.T, "o", color=_SET, markersize=4, label="corrected centre")
    if target is not None:
        truth = _points(_observed(target, sets)[:, outputs])
        nearest = np.nan_to_num(np.square(centers - truth).sum(2), nan=np.inf).argmin(0)
        axes.plot(*_segments(centers[nearest, range(len(raw))], truth).T, ":", color=_TRUTH, linewidth=0.6)
        axes.plot(*truth.T, "x", color=_TRUTH, markersize=6, label="truth")

    names = [f"output {output}" for output in outputs]
    if len(outputs) == 1:
        names.insert(0, "row")
    elif ball is not None:  # a ball should look like one
        axes.set_aspect("equal", adjustable="datalim")
    axes.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))


def plot_bands(
    sets: _Band | Sequence[_Band] | Mapping[Any, _Band],
    target: Array | None = None,
    variable: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw one row's intervals along its forecast horizon, or a fan of them at several levels.

    Steps that are masked or unbounded leave a gap. A one-sided interval is shaded from its bound to the edge of the
    plot. An ellipsoid is drawn by its `bounds`, which are wider than intervals.

    Args:
        sets: One row, such as `intervals[i]`, whose prediction is shaped (1, horizon) or (1, horizon, d). For a fan,
            pass a list of them, or a dict whose keys label them in the legend, as in
            `{f"{1 - alpha:.0%}": head.intervals(x, prediction, alpha)[i] for alpha in (0.5, 0.2, 0.05)}`.
        target: The row's truth.
        variable: Which of the d variables to draw.
        ax: The axes to draw on; by default those of a new figure.
    """
    labels, bands = _labelled_bands(sets)
    first = bands[0]
    horizon = math.prod(first.prediction.shape[1:2])
    d = math.prod(first.prediction.shape[2:])
    if inputs.check_count("variable", variable, least=0) >= d:
        raise ValueError(f"`variable` must be below {d}, the number of variables, got {variable}.")

    def along_horizon(values: torch.Tensor, band: _Band) -> np.ndarray:
        return _shown(values, band).reshape(horizon, d)[:, variable]

    raw = along_horizon(first.prediction, first)
    center = along_horizon(first.center, first)
    truth = None if target is None else along_horizon(_observed(target, first), first)
    ends = np.array([[along_horizon(end, band) for end in band.bounds()] for band in bands])  # (bands, 2, horizon)

    # The open side of a one-sided band reaches to the edge of all that is drawn.
    lines = [raw, center] if truth is None else [raw, center, truth]
    floor, ceiling = _padded_range(np.vstack([*ends, *lines]))
    for band, (lower, upper) in zip(bands, ends, strict=True):
        if _side(band) == "upper":
            lower.fill(floor)
        elif _side(band) == "lower":
            upper.fill(ceiling)

    ax = ax or _new_axes()
    steps = np.arange(1, horizon + 1)
    _shade(ax, steps, ends, labels, edges=[floor, ceiling])
    marker = "o" if horizon <= _MARKED_STEPS else None
    ax.plot(steps, raw, marker=marker, linestyle="--", color=_RAW, markersize=4, label="raw prediction")
    ax.plot(steps, center, marker=marker, color=_SET, markersize=4, label="corrected centre")
    if truth is not None:
        ax.plot(steps, truth, "x", color=_TRUTH, markersize=3 if marker is None else 6, label="truth")
    ax.set(xlabel="steps ahead", xticks=steps[:: math.ceil(horizon / _MOST_TICKS)])
    ax.legend(fontsize="small")
    return ax


def _shade(ax: Axes, steps: np.ndarray, ends: np.ndarray, labels: list[str], edges: list[float]) -> None:
    """Fill each band, from the widest and palest to the narrowest and deepest."""
    widths = ends[:, 1] - ends[:, 0]
    widest_first = np.lexsort([-np.nansum(widths, 1), -np.isnan(widths).sum(1)])  # a gap is an unbounded step
    if len(steps) == 1:
        steps = np.array([0.75, 1.25])  # a single step would have no area
    for place, depth in zip(widest_first, np.linspace(*_FAN_DEPTHS, len(ends)), strict=True):
        color = (*to_rgb(_SET), depth)
        if len(ends) > 1:  # a fan's bands are opaque, so that each has the colour that the legend shows
            color = tuple(1 - depth * (1 - np.array(to_rgb(_SET))))
        area = ax.fill_between(steps, *ends[place], color=color, linewidth=0, label=labels[place])
        area.sticky_edges.y.extend(edges)  # no margin beyond an open end


def plot_field(
    intervals: Intervals, target: Array | None = None, channel: int = 0, axes: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """Draw one field as three maps: the truth, the correction to the prediction, and the intervals' width.

    For one-sided intervals, the third map is the distance from the centre to the bound.

    Args:
        intervals: One row, such as `intervals[i]`. Its two longest axes are drawn, and masked cells are left blank.
        target: The row's truth. Without it, the first map is the corrected centre.
        channel: Which map to draw, if the row has further axes. They are flattened, and counted from 0.
        axes: The three axes to draw on; by default those of a new figure.
    """
    _check_one_row("intervals", intervals, (Intervals,))
    shape = tuple(intervals.prediction.shape[1:])
    if len(shape) < 2:
        raise ValueError(f"`intervals` must have rows with two axes or more, got shape {shape}. Use `plot_bands`.")
    plane = sorted(np.argsort(shape, kind="stable")[-2:].tolist())
    height, width = (shape[axis] for axis in plane)
    channels = math.prod(shape) // (height * width)
    if inputs.check_count("channel", channel, least=0) >= channels:
        raise ValueError(f"`channel` must be below {channels}, the number of maps in shape {shape}, got {channel}.")
    if axes is None:
        from matplotlib import pyplot

        axes = list(pyplot.figure(figsize=(11, 3.2), layout="constrained").subplots(1, 3))
    if len(axes) != 3:
        raise ValueError(f"`axes` must be three axes, got {len(axes)}.")

    def cells(values: torch.Tensor) -> np.ndarray:
        maps = np.moveaxis(_shown(values, intervals).reshape(shape), plane, (-2, -1))
        return maps.reshape(channels, height, width)[channel]

    if target is None:
        _draw_map(axes[0], "corrected centre", cells(intervals.center), cmap="viridis")
    else:
        _draw_map(axes[0], "truth", cells(_observed(target, intervals)), cmap="viridis")
    correction = cells(intervals.center - intervals.prediction)
    reach = np.nan_to_num(np.abs(correction)).max() or 1.0  # the scale is symmetric, so that white is no correction
    _draw_map(axes[1], "correction", correction, cmap="RdBu_r", vmin=-reach, vmax=reach)
    title = "interval width" if intervals.side == "both" else f"distance to the {intervals.side} bound"
    _draw_map(axes[2], title, cells(widths(intervals)), cmap="magma")
    return axes


def _draw_map(ax: Axes, title: str, cells: np.ndarray, **colors: Any) -> None:
    is_elongated = max(cells.shape) > 4 * min(cells.shape)
    image = ax.imshow(cells, aspect="auto" if is_elongated else "equal", **colors)
    ax.figure.colorbar(image, ax=ax, shrink=0.85)
    ax.set(title=title, xticks=[], yticks=[])


def plot_coverage(p_values: Array, calibration_rows: int, ax: Axes | None = None) -> Axes:
    """Draw achieved against nominal coverage, with the band in which chance keeps 95% of runs at each level.

    Args:
        p_values: What `head.p_value` gives for m test rows, (m,).
        calibration_rows: `head.calibration_rows`. The band allows for the sampling of both calibration and test rows.
        ax: The axes to draw on; by default those of a new figure.
    """
    values = _numpy(inputs.as_tensor("p_values", p_values))
    n = inputs.check_count("calibration_rows", calibration_rows)
    if values.ndim != 1 or not len(values) or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"`p_values` must be a non-empty vector of values in [0, 1], got shape {values.shape}.")
    alphas = np.arange(1, 100) / 100
    ranks = np.array([conformal_rank(n, float(alpha)) for alpha in alphas])
    # Coverage at rank r is Beta(r, n + 1 - r) over calibrations, and the test rows' hits are binomial given that.
    hits = stats.betabinom.ppf([[0.025], [0.975]], len(values), ranks, np.maximum(n + 1 - ranks, 1))
    low, high = np.where(ranks > n, 1.0, hits / len(values))
    ax = ax or _new_axes()
    ax.fill_between(1 - alphas, low, high, color=_BALL, alpha=0.3, linewidth=0, label="95% sampling band")
    ax.plot([0, 1], [0, 1], color=_TRUTH, linewidth=0.6)
    ax.plot(1 - alphas, (values > alphas[:, None]).mean(1), color=_SET, label="achieved")
    ax.set(xlabel="nominal coverage", ylabel="achieved coverage", xlim=(0, 1), ylim=(0, 1))
    ax.legend(loc="upper left", fontsize="small")
    return ax


def _new_axes(projection: str | None = None) -> Axes:
    from matplotlib import pyplot  # only here, so that drawing on given axes never selects a backend

    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def _numpy(values: torch.Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def _points(values: torch.Tensor) -> np.ndarray:
    """Coordinates to draw, a single output getting its row as the first."""
    points = _numpy(values)
    return np.column_stack([np.arange(len(points)), points]) if points.shape[1] == 1 else points


def _check_one_row(name: str, sets: Any, kinds: tuple[type[_Band], ...]) -> None:
    if not isinstance(sets, kinds):
        raise ValueError(
            f"`{name}` must be Intervals, such as `model.predict_intervals(x)`, got {type(sets).__name__}."
        )
    if len(sets) != 1:
        raise ValueError(f"`{name}` must hold one set, got {len(sets)}. Pass `{name}[i]`.")


def _labelled_bands(sets: Any) -> tuple[list[str], list[_Band]]:
    """The legend's entries for the `sets` of `plot_bands`, and the checked bands."""
    if isinstance(sets, Mapping):
        bands = list(sets.values())
    elif isinstance(sets, Sequence):
        bands = list(sets)
    else:
        bands = [sets]
    for band in bands:
        _check_one_row("sets", band, (Intervals, Ellipsoids))
    shapes = {tuple(band.prediction.shape) for band in bands}
    if len(shapes) != 1:
        raise ValueError(f"`sets` must hold one or more bands of the same row, got shapes {sorted(shapes)}.")
    if isinstance(sets, Mapping):
        return [str(label) for label in sets], bands
    labels: list[str] = []
    for promise in map(_promise, bands):
        labels.append("" if promise in labels else promise)  # the legend names each kind once
    return labels, bands


def _side(band: _Band) -> str:
    return band.side if isinstance(band, Intervals) else "both"


def _promise(band: _Band) -> str:
    """What a band holds, in words for the legend."""
    simultaneous = band.simultaneous if isinstance(band, Intervals) else True
    kind = "interval" if simultaneous is False else "band"
    if _side(band) != "both":
        kind = f"{_side(band)} bound"
    if simultaneous is True:
        return f"simultaneous {kind}"
    if simultaneous is False:
        return f"{kind} at each step"
    return f"{kind} for {100 * simultaneous:g}% of the outputs"


def _padded_range(values: np.ndarray) -> tuple[float, float]:
    """The range of the finite values, widened by a tenth at each end so that an open side shows as one."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        finite = np.zeros(1)
    low, high = finite.min(), finite.max()
    margin = (high - low) / 10
    if margin == 0:
        margin = abs(high) / 10 if high else 0.1
    return low - margin, high + margin


def _observed(target: Array, sets: Ellipsoids | Intervals | Unions) -> torch.Tensor:
    """The flat target, with NaN where it is masked."""
    points = read_points(sets, "target", target)
    return points if sets.mask is None else points.where(sets.mask.reshape(points.shape).to(points.device), math.nan)


def _shown(values: torch.Tensor, sets: Ellipsoids | Intervals) -> np.ndarray:
    """Flat values, with NaN where they are masked or infinite."""
    flat = _numpy(values).ravel()
    visible = np.isfinite(flat)
    if sets.mask is not None:
        visible &= sets.mask.cpu().numpy().ravel()
    return np.where(visible, flat, np.nan)


def _segments(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """One line with a gap after each segment."""
    return np.stack([start, end, np.full_like(start, np.nan)], 1).reshape(-1, start.shape[1])


def _outline(ax: Any, parts: Sequence[Ellipsoids], color: str, label: str | None, filled: bool) -> None:
    """Draw the edge of each set that has one. Only the first gets the label, so that the legend shows it once."""
    for part in parts:
        rows = (~(part.is_empty | part.is_unbounded)).nonzero()[:, 0]
        if not len(rows):
            continue
        proper = part[rows]
        if proper.prediction.shape[1] == 1:
            lower, upper = (_numpy(end[:, 0]) for end in proper.bounds())
            ax.vlines(_numpy(rows), lower, upper, color=color, linewidth=9 if filled else 2, alpha=0.3, label=label)
            label = None
            continue
        semi_axes = _numpy(proper.principal_axes() * proper.semi_axes()[:, None])
        draw = _draw_ellipse if proper.prediction.shape[1] == 2 else _draw_wireframe
        for center, own_axes in zip(_numpy(proper.center), semi_axes, strict=True):
            draw(ax, center, own_axes, color, label, filled)
            label = None


def _draw_ellipse(ax: Any, center: np.ndarray, axes: np.ndarray, color: str, label: str | None, filled: bool) -> None:
    angles = np.linspace(0, 2 * np.pi, 97)
    curve = center + np.column_stack([np.cos(angles), np.sin(angles)]) @ axes.T
    face = (color, 0.15 if filled else 0)
    ax.add_artist(Polygon(curve, facecolor=face, edgecolor=color, linewidth=1, label=label))
    ax.update_datalim(curve)  # `fill` would find these limits a segment at a time


def _draw_wireframe(ax: Any, center: np.ndarray, axes: np.ndarray, color: str, label: str | None, filled: bool) -> None:
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 97), np.linspace(0, np.pi, 25))
    sphere = np.stack([np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)], -1)
    surface = (center + sphere @ axes.T).transpose(2, 0, 1)
    ax.plot_wireframe(*surface, rstride=3, cstride=8, color=color, linewidth=0.7 if filled else 0.3, label=label)
