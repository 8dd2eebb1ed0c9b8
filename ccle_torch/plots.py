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
    shadows = [part.project(outputs) for part in (sets.components if isinstance(sets, Unions) else [sets])]
    if ball is not None:
        _outline(axes, [ball.project(outputs)], _BALL, "ball", filled=False)
    _outline(axes, shadows, _SET, "prediction set", filled=True)
    raw, centers = _points(shadows[0].prediction), np.stack([_points(part.center) for part in shadows])
    if len(shadows) > 1:
        centers[np.stack([part.is_empty.cpu().numpy() for part in shadows])] = np.nan
    every_center = np.concatenate(list(centers))
    axes.plot(*_segments(np.tile(raw, (len(shadows), 1)), every_center).T, color=_RAW, linewidth=0.8)
    axes.plot(*raw.T, "o", color=_RAW, markersize=4, label="raw prediction")
    axes.plot(*every_center.T, "o", color=_SET, markersize=4, label="corrected centre")
    if target is not None:
        truth = _points(_observed(target, sets)[:, outputs])
        nearest = np.nan_to_num(np.square(centers - truth).sum(2), nan=np.inf).argmin(0)
        axes.plot(*_segments(centers[nearest, range(len(raw))], truth).T, ":", color=_TRUTH, linewidth=0.6)
        axes.plot(*truth.T, "x", color=_TRUTH, markersize=6, label="truth")
    names = ["row"] * (len(outputs) == 1) + [f"output {output}" for output in outputs]
    axes.set(**{f"{axis}label": name for axis, name in zip("xyz", names, strict=False)})
    if ball is not None and len(outputs) > 1:  # a ball should look like one
        axes.set_aspect("equal", adjustable="datalim")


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
    bands = _labelled_bands(sets)
    first = bands[0][1]
    horizon, d = math.prod(first.prediction.shape[1:2]), math.prod(first.prediction.shape[2:])
    if inputs.check_count("variable", variable, least=0) >= d:
        raise ValueError(f"`variable` must be below {d}, the number of variables, got {variable}.")

    def along(values: torch.Tensor, band: _Band = first) -> np.ndarray:
        return _shown(values, band).reshape(horizon, d)[:, variable]

    raw, center = along(first.prediction), along(first.center)
    truth = None if target is None else along(_observed(target, first))
    ends = np.array([[along(end, band) for end in band.bounds()] for _, band in bands])
    floor, ceiling = _padded_range(np.vstack([*ends, raw, center, center if truth is None else truth]))
    for (_, band), (lower, upper) in zip(bands, ends, strict=True):
        if _side(band) == "upper":
            lower.fill(floor)
        elif _side(band) == "lower":
            upper.fill(ceiling)

    ax, steps, marked = ax or _new_axes(), np.arange(1, horizon + 1), horizon <= _MARKED_STEPS
    spans = ends[:, 1] - ends[:, 0]
    widest_first = np.lexsort([-np.nansum(spans, 1), -np.isnan(spans).sum(1)])  # more gaps are more unbounded steps
    across = steps if horizon > 1 else np.array([0.75, 1.25])  # a single step would have no area
    for place, depth in zip(widest_first, np.linspace(*_FAN_DEPTHS, len(bands)), strict=True):
        # A fan's bands are opaque, so that each has the colour that the legend shows.
        color = (*to_rgb(_SET), depth) if len(bands) == 1 else tuple(1 - depth * (1 - np.array(to_rgb(_SET))))
        area = ax.fill_between(across, *ends[place], color=color, linewidth=0, label=bands[place][0])
        area.sticky_edges.y.extend([floor, ceiling])  # no margin beyond an open end
    ax.plot(steps, raw, "o--" if marked else "--", color=_RAW, markersize=4, label="raw prediction")
    ax.plot(steps, center, "o-" if marked else "-", color=_SET, markersize=4, label="corrected centre")
    if truth is not None:
        ax.plot(steps, truth, "x", color=_TRUTH, markersize=6 if marked else 3, label="truth")
    ax.set(xlabel="steps ahead", xticks=steps[:: math.ceil(horizon / _MOST_TICKS)])
    ax.legend(fontsize="small")
    return ax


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
    if inputs.check_count("channel", channel, least=0) >= (channels := math.prod(shape) // (height * width)):
        raise ValueError(f"`channel` must be below {channels}, the number of maps in shape {shape}, got {channel}.")
    if axes is None:
        from matplotlib import pyplot

        axes = list(pyplot.figure(figsize=(11, 3.2), layout="constrained").subplots(1, 3))
    if len(axes) != 3:
        raise ValueError(f"`axes` must be three axes, got {len(axes)}.")
    first = {"corrected centre": intervals.center} if target is None else {"truth": _observed(target, intervals)}
    spread = "interval width" if intervals.side == "both" else f"distance to the {intervals.side} bound"
    maps = {**first, "correction": intervals.center - intervals.prediction, spread: widths(intervals)}
    for ax, (title, values) in zip(axes, maps.items(), strict=True):
        cells = np.moveaxis(_shown(values, intervals).reshape(shape), plane, (-2, -1))
        cells = cells.reshape(channels, height, width)[channel]
        style: dict[str, Any] = {"cmap": "magma" if title == spread else "viridis"}
        if title == "correction":
            reach = np.nan_to_num(np.abs(cells)).max() or 1.0
            style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        elongated = max(height, width) > 4 * min(height, width)
        ax.figure.colorbar(ax.imshow(cells, aspect="auto" if elongated else "equal", **style), ax=ax, shrink=0.85)
        ax.set(title=title, xticks=[], yticks=[])
    return axes


def plot_coverage(p_values: Array, calibration_rows: int, ax: Axes | None = None) -> Axes:
    """Draw achieved against nominal coverage, with the band in which chance keeps 95% of runs at each level.

    Args:
        p_values: What `head.p_value` gives for m test rows, (m,).
        calibration_rows: `head.calibration_rows`. The band allows for the sampling of both calibration and test rows.
        ax: The axes to draw on; by default those of a new figure.
    """
    values, n = _numpy(inputs.as_tensor("p_values", p_values)), inputs.check_count("calibration_rows", calibration_rows)
    if values.ndim != 1 or not len(values) or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"`p_values` must be a non-empty vector of values in [0, 1], got shape {values.shape}.")
    alphas = np.arange(1, 100) / 100
    ranks = np.array([conformal_rank(n, float(alpha)) for alpha in alphas])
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


def _check_one_row(name: str, sets: Any, kinds: tuple[type, ...]) -> None:
    if not issubclass(type(sets), kinds):
        raise ValueError(
            f"`{name}` must be Intervals, such as `model.predict_intervals(x)`, got {type(sets).__name__}."
        )
    if len(sets) != 1:
        raise ValueError(f"`{name}` must hold one set, got {len(sets)}. Pass `{name}[i]`.")


def _labelled_bands(sets: Any) -> list[tuple[str, _Band]]:
    """The checked bands of `plot_bands`, each with its entry in the legend."""
    given = list(sets.values() if isinstance(sets, Mapping) else sets if isinstance(sets, Sequence) else [sets])
    for band in given:
        _check_one_row("sets", band, (Intervals, Ellipsoids))
    if len(shapes := {tuple(band.prediction.shape) for band in given}) != 1:
        raise ValueError(f"`sets` must hold one or more bands of the same row, got shapes {sorted(shapes)}.")
    if isinstance(sets, Mapping):
        return [(str(label), band) for label, band in sets.items()]
    labels = [_promise(band) for band in given]
    return [("" if labels[i] in labels[:i] else labels[i], band) for i, band in enumerate(given)]


def _side(band: _Band) -> str:
    return band.side if isinstance(band, Intervals) else "both"


def _promise(band: _Band) -> str:
    simultaneous = band.simultaneous if isinstance(band, Intervals) else True
    bound = None if _side(band) == "both" else f"{_side(band)} bound"
    if isinstance(simultaneous, bool):
        return f"simultaneous {bound or 'band'}" if simultaneous else f"{bound or 'interval'} at each step"
    return f"{bound or 'band'} for {100 * simultaneous:g}% of the outputs"


def _padded_range(values: np.ndarray) -> tuple[float, float]:
    """The range of the finite values, widened by a tenth at each end so that an open side shows as one."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    margin = (high - low or abs(high) or 1.0) / 10
    return low - margin, high + margin


def _observed(target: Array, sets: Ellipsoids | Intervals | Unions) -> torch.Tensor:
    """The flat target, with NaN where it is masked."""
    points = read_points(sets, "target", target)
    return points if sets.mask is None else points.where(sets.mask.reshape(points.shape).to(points.device), math.nan)


def _shown(values: torch.Tensor, sets: Ellipsoids | Intervals) -> np.ndarray:
    """Flat values, with NaN where they are masked or infinite."""
    flat = _numpy(values).ravel()
    return np.where(np.isfinite(flat) & (sets.mask is None or _numpy(sets.mask).ravel() > 0), flat, np.nan)


def _segments(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """One line with a gap after each segment."""
    return np.stack([start, end, np.full_like(start, np.nan)], 1).reshape(-1, start.shape[1])


def _outline(ax: Any, parts: Sequence[Ellipsoids], color: str, label: str | None, filled: bool) -> None:
    for part in parts:
        if len(rows := (~(part.is_empty | part.is_unbounded)).nonzero()[:, 0]):
            _outline_rows(ax, part[rows], rows, color, label, filled)
            label = None


def _outline_rows(ax: Any, proper: Ellipsoids, rows: torch.Tensor, color: str, label: str | None, filled: bool) -> None:
    if proper.prediction.shape[1] == 1:
        lower, upper = (_numpy(side[:, 0]) for side in proper.bounds())
        ax.vlines(_numpy(rows), lower, upper, color=color, linewidth=9 if filled else 2, alpha=0.3, label=label)
        return
    axes = _numpy(proper.principal_axes() * proper.semi_axes()[:, None])
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 97), np.linspace(0, np.pi, 25))
    sphere = np.stack([np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)], -1)
    for position, (center, spans) in enumerate(zip(_numpy(proper.center), axes, strict=True)):
        name = None if position else label
        if len(center) == 2:
            curve = center + sphere[len(sphere) // 2, :, :2] @ spans.T
            face = (color, 0.15 if filled else 0)
            ax.add_artist(Polygon(curve, facecolor=face, edgecolor=color, linewidth=1, label=name))
            ax.update_datalim(curve)  # `fill` would find these limits a segment at a time
        else:
            surface = (center + sphere @ spans.T).transpose(2, 0, 1)
            ax.plot_wireframe(*surface, rstride=3, cstride=8, color=color, linewidth=0.7 if filled else 0.3, label=name)
