"""Streams and online heads as formats 1 to 3 stored them, turned into the arrays of today's learners.

An `OnlineEllipsoid` goes on as it would have. A `ForecastStream` keeps its means, regressions, scores, correlations,
periods and counts of misses, and still judges the sets that were outstanding. Its sets move a little, since they are
now made otherwise from these. In both forms NaN is stored as -inf.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

_CENTRE_FEATURES = [0, 1, 2, 3, 4, 5, 7, 8]  # where each of today's stood; the medium level was dropped
_SCALE_FEATURES = [4, 1, 2, 5, 6]  # likewise, after the first, which is new


def online(state: dict[str, Any]) -> dict[str, Any]:
    learners = {}
    for kind, old in state["trackers"].items():
        arrays = {"log_factor": old["log_factor"], "anchor": old["log_factor"], "keys": old["keys"]}
        past = {"times": old["times"].tolist(), "arrays": old["factors"]}
        learners[kind] = [{**arrays, "times": old["times"][old["calls"]]}, past]
    old = state.get("offset")
    if old:
        arrays = _flattened({name: old[name] for name in ("means", "sizes", "clipper")})
        arrays["products"] = old["regression"]["products"].sum((0, 1, 2))
        learners["offset"] = [arrays, {"times": old["times"], "arrays": old["issued"]}]
    return {"recenter": False, **state, "learners": learners}  # formats 1 and 2 kept the head's centre


def stream(state: dict[str, Any]) -> dict[str, Any]:
    new = {"alpha": state["alpha"], "delay": 0, "outputs": state["shape"][1:], "ids": [], "is_named": False}
    if state["panel"] is None:
        return {**new, "panel": None}
    old = {path: _array(value) for path, value in _flattened(state["panel"]).items()}
    now, kinds = state["panel"]["now"], list(state["panel"]["trackers"])
    m, h, d = old["each.count"].shape
    arrays = {**_flattened({"predictor": _predictor(old, now)}), **_scores(old, state["alpha"])}
    for kind in kinds:
        excess, pending = old[f"trackers.{kind}.excess"], old[f"trackers.{kind}.pending"]
        if kind == "each":
            given = _queue(pending, now)
        else:
            excess, given = excess[:, None, None], pending.swapaxes(0, 1)[:, :, None]
        ledger = {"excess": excess, "given.items": given.clip(-1e30), "most_outstanding": np.full((m, 1, 1), h)}
        arrays.update(_flattened({f"ledgers.{kind}": ledger}))
    panel = {path: torch.tensor(np.ascontiguousarray(array)) for path, array in arrays.items()}
    return {**new, "ids": list(range(m)), "shape": [m, h, d], "now": now, "kinds": kinds, "panel": panel}


def _predictor(old: dict[str, np.ndarray], now: int) -> dict[str, Any]:
    def below(prefix: str) -> dict[str, np.ndarray]:
        return {path.removeprefix(prefix): array for path, array in old.items() if path.startswith(prefix)}

    values, centre, scale = (below(f"predictor.{name}.") for name in ("values", "centre", "spread"))
    shape = centre["means.count"].shape
    # The outstanding forecasts keep their sets, but teach the regressions nothing, as their features are not kept.
    given = [old[f"predictor.{name}"] for name in ("forecasts", "centers", "scales")]
    given[2] = np.where(np.isnan(given[2]), np.inf, given[2])
    return {
        "last": values["last"],
        "last_error": centre["latest"],
        "level": {"means": values["level.means"], "count": values["level.count"]},
        "spread": _robust_means(values, "spread"),
        "errors": _robust_means(centre, "means"),
        "sizes": _robust_means(scale, "sizes"),
        "previous": np.broadcast_to(np.nan_to_num(old["previous"]), shape),
        "repeats": np.broadcast_to(old["repeats"], shape),
        "stillness.means": np.broadcast_to(scale["stillness.means"], (*shape, 3)),
        "stillness.count": np.broadcast_to(scale["stillness.count"], shape),
        "worth": np.broadcast_to(np.minimum(1, 3 / np.arange(1, shape[1] + 1))[:, None], shape),
        "centre": _regression(centre, _CENTRE_FEATURES, added=0),
        "scale": _regression(scale, _SCALE_FEATURES, added=1),
        "given.items": _queue(np.stack([*given, scale["pending"][..., -1]], -1), now),
        "seasons": _seasons(values, centre, scale, below("predictor.seasons."), now),
    }


def _robust_means(old: dict[str, np.ndarray], name: str) -> dict[str, np.ndarray]:
    means = {"means": old[f"{name}.means"], "count": old[f"{name}.count"]}
    clipper = {path: old[path] for path in ("clipper.record", "clipper.count")}
    return {**means, **clipper, "calm_steps": old["clipper.calm_steps"], "calm_record": old["clipper.calm_record"]}


def _regression(old: dict[str, np.ndarray], kept: list[int], added: int) -> dict[str, np.ndarray]:
    """The regression on the kept features, after some new ones of which nothing is known."""
    products = old["regression.products"][..., kept, :][..., [*kept, -1]]
    coefficients = old["regression.coefficients"][..., kept]
    same, front = [(0, 0)] * 3, (added, 0)
    return {"products": np.pad(products, [*same, front, front]), "coefficients": np.pad(coefficients, [*same, front])}


def _seasons(values: Any, centre: Any, scale: Any, of_errors: Any, now: int) -> dict[str, np.ndarray]:
    """The histories were of each step, and in the series' units. Now they are of the mean step, in usual sizes."""
    length = min(1024, 208 * centre["means.count"].shape[1])
    spread = values["spread.means"][..., -1] + 1e-150
    histories = [
        (values["seasons.history.steps"] - values["level.means"][..., -1]) / spread,
        np.ma.masked_invalid(centre["errors.steps"]).mean(2, keepdims=True).filled(np.nan) / spread,
        np.ma.masked_invalid(scale["surprises.steps"]).mean(2, keepdims=True).filled(np.nan),
    ]
    history = np.full((*spread.shape, 3, length), np.nan)
    for place, steps in enumerate(histories):
        times = np.arange(now - min(length, len(steps)), now)
        history[..., place, times % length] = np.moveaxis(steps[times % len(steps)], 0, -1).clip(-1e4, 1e4)
    found = {"history": history}
    for name in ("periods", "weights"):
        found[name] = np.moveaxis(np.stack([values[f"seasons.{name}"], of_errors[name], of_errors[name]], -1), 0, -1)
    return found


def _scores(old: dict[str, np.ndarray], alpha: float) -> dict[str, np.ndarray]:
    """The windows, the scores that are still settling, and the correlations."""
    length = max(350, math.ceil(8 / alpha))
    rows, count = _latest(np.moveaxis(old["rows.items"], 1, -1), old["rows.count"], length)
    distances, _ = _latest(old["distances.items"][:, None, None], old["distances.count"], length)
    # A slot of settling scores is overwritten a step at a time, so its later steps are still an older forecast's.
    h = rows.shape[1]
    settled = np.arange(h)[:, None, None] < (old["now"] - np.arange(h)) % h
    exact, learned = np.where(settled, np.moveaxis(old["scores"], 1, -1), np.nan)
    return {
        "window.scores": rows,
        "window.distances": distances.clip(max=1e4),
        "window.count": count,
        "window.run": old["rows.run"],
        "window.sizes.means": old["rows.sizes.means"],
        "window.sizes.count": old["rows.sizes.count"],
        "exact": exact.clip(-1e30, 1e30),
        "learned": learned,
        **{path: array for path, array in old.items() if "correlations." in path},
    }


def _latest(items: np.ndarray, count: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The last `length` of each series' ring of items (m, h, d, n), oldest first, and how many there are."""
    kept = np.minimum(count, length)
    places = ((count - kept)[:, None] + np.arange(length)) % items.shape[-1]
    return np.take_along_axis(items, places[:, None, None], -1), kept


def _queue(pending: np.ndarray, now: int) -> np.ndarray:
    """From the last h forecasts, (h, m, h, ...) at their times modulo h, to a ring of j + 1 places for each step j."""
    h = len(pending)
    items = [pending[(now - (now - place) % (j + 1)) % h, :, j] for j in range(h) for place in range(j + 1)]
    return np.stack(items, 1)


def _flattened(nested: dict[str, Any]) -> dict[str, Any]:
    flat = {}
    for name, member in nested.items():
        if isinstance(member, dict):
            flat.update({f"{name}.{path}": leaf for path, leaf in _flattened(member).items()})
        else:
            flat[name] = member
    return flat


def _array(stored: Any) -> np.ndarray:
    array = np.asarray(stored)
    return np.where(array == -np.inf, np.nan, array) if array.dtype.kind == "f" else array
