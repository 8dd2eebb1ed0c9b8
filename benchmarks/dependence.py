"""Coverage for new subjects and later times: python benchmarks/dependence.py [NAME ...] [--folder FOLDER ...]

There are three kinds of split:

    labelled    Two thirds of the clusters calibrate, shuffled and named by `clusters=`. The others test.
    unlabelled  The same, but each cluster's rows come together and the head is told nothing.
    time        Consecutive forecasts calibrate and later ones test, and the head is told nothing.

Without a folder it simulates two studies and a set of random walks, and builds three data sets from the weather records
that vega_datasets ships. A folder holds one .npz per data set, with either of these lists of arrays:

    x           (rows, ...)      features          series      (steps, d)       the values in time order
    y           (rows, ...)      targets           past        a number         how many steps a forecast sees
    prediction  as y             a frozen model's  prediction  (origins, h, d)  row t is for series[past + t :][:h]
    cluster     (rows,)          each row's label

`ellipsoid`, `band` and `each` are the coverages of ellipsoids, simultaneous intervals and single intervals. `ball` is
that of split conformal on the error's norm, which fits nothing. `score` is the single intervals' Winkler score over
that of split conformal on each output. Outputs are in units of their deviation. With labels, each cluster has the same
weight in the baselines and in the figures, as it has in the guarantee.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ccle_torch import Intervals, PredictionEllipsoid
from ccle_torch.metrics import interval_score

ALPHA = 0.1
KINDS, MODES = ("labelled", "unlabelled", "time"), ("plain", "adaptive")
MOST_ORIGINS = 600  # that calibrate; a longer series gives several such periods
Arrays = Mapping[str, NDArray]


class Rows(NamedTuple):
    x: NDArray
    prediction: NDArray
    y: NDArray
    cluster: NDArray

    def take(self, index: NDArray | slice) -> "Rows":
        return Rows(*(column[index] for column in self))


def study(rng: np.random.Generator, subjects: int, most_visits: int) -> Arrays:
    """Each subject has an error of its own, and fixed traits by which a correction can recognise it.

    The prediction also has a bias that holds for all subjects, which is worth correcting.
    """
    cluster = np.repeat(np.arange(subjects), rng.integers(1, most_visits + 1, subjects))
    traits, own_error = rng.standard_normal((subjects, 8))[cluster], rng.standard_t(5, (subjects, 3))[cluster]
    measured, noise = rng.standard_normal((2, len(cluster), 3))
    y = 1.5 * measured + own_error + 0.5 * noise
    return {"x": np.hstack([traits, measured]), "prediction": measured, "y": y, "cluster": cluster}


def forecasts(series: NDArray, past: int, horizon: int) -> Arrays:
    """Linear forecasts of the change from the last value, after the first quarter, on which they were fitted."""
    levels, start = windows_of(series, past + horizon), len(series) // 4
    last = levels[:, past - 1 : past]
    windows = levels - last
    design = np.column_stack([windows[:, :past].reshape(len(windows), -1), np.ones(len(windows))])
    fit, future = slice(start - horizon), windows[:, past:]
    slope = np.linalg.lstsq(design[fit], future.reshape(len(windows), -1)[fit], rcond=None)[0]
    prediction = last + (design @ slope).reshape(future.shape)
    return {"series": series[start:], "past": np.array(past), "prediction": prediction[start:]}


def walks(rng: np.random.Generator) -> Arrays:
    """Five random walks whose common volatility wanders. Their levels tell a correction the time and nothing else."""
    volatility = np.exp(0.01 * rng.standard_normal((4000, 1)).cumsum(0))
    return forecasts((volatility * rng.standard_normal((4000, 5))).cumsum(0), past=8, horizon=10)


def daily_weather(_: np.random.Generator) -> Arrays:
    from vega_datasets import local_data

    return forecasts(local_data.seattle_weather()[["temp_max", "temp_min", "wind"]].to_numpy(), past=5, horizon=3)


def hourly_temperatures(_: np.random.Generator) -> Arrays:
    from vega_datasets import local_data

    return forecasts(np.column_stack([local_data.seattle_temps().temp, local_data.sf_temps().temp]), 24, 12)


def weather_by_month(rng: np.random.Generator) -> Arrays:
    rows = rows_of(daily_weather(rng))
    return rows._replace(cluster=rows.cluster // 30)._asdict()


BUILDERS: dict[str, Callable[[np.random.Generator], Arrays]] = {
    "few_subjects": partial(study, subjects=30, most_visits=200),
    "many_subjects": partial(study, subjects=300, most_visits=10),
    **{build.__name__: build for build in (weather_by_month, walks, daily_weather, hourly_temperatures)},
}


def windows_of(series: NDArray, length: int) -> NDArray:
    return series[np.arange(len(series) - length + 1)[:, None] + np.arange(length)]


def rows_of(data: Arrays) -> Rows:
    """Either format as rows. In a series, each origin is a cluster of its own."""
    prediction = data["prediction"].astype(float)
    if "cluster" in data:
        return Rows(data["x"].astype(float), prediction, data["y"].astype(float), data["cluster"])
    past, (origins, horizon, _) = int(data["past"]), prediction.shape
    x, y = np.split(windows_of(data["series"].astype(float), past + horizon)[:origins], [past], 1)
    return Rows(x, prediction, y, np.arange(origins))


def splits(rows: Rows, kind: str, count: int) -> Iterator[tuple[Rows, Rows]]:
    """Calibration and test rows that share no cluster, or no step of their targets."""
    if kind == "time":
        origins, horizon = rows.y.shape[:2]
        known = min(MOST_ORIGINS, origins // 3)
        span = known + horizon + known // 2
        for start in np.linspace(0, origins - span, count, dtype=int):
            yield rows.take(slice(start, start + known)), rows.take(slice(start + known + horizon, start + span))
        return
    for rng in map(np.random.default_rng, range(count)):
        members = [np.flatnonzero(rows.cluster == label) for label in rng.permutation(np.unique(rows.cluster))]
        cut = round(2 / 3 * len(members))
        calibration, test = np.concatenate(members[:cut]), np.concatenate(members[cut:])
        yield rows.take(rng.permutation(calibration) if kind == "labelled" else calibration), rows.take(test)


def cluster_weights(cluster: NDArray) -> NDArray:
    """Weights that add up to 1 within each cluster."""
    _, codes, sizes = np.unique(cluster, return_inverse=True, return_counts=True)
    return 1 / sizes[codes]


def conformal_threshold(scores: NDArray, weights: NDArray) -> float:
    """The 1 - alpha quantile of the weighted scores and of a query, which has weight 1 and an infinite score."""
    order = scores.argsort()
    place = weights[order].cumsum().searchsorted((1 - ALPHA) * (weights.sum() + 1) * (1 - 1e-12))  # ties count
    return scores[order[place]] if place < len(scores) else math.inf


def measure_split(calibration: Rows, test: Rows, unit: NDArray, kind: str, mode: str) -> dict[str, float]:
    labelled = kind == "labelled"
    known_weights, test_weights = (
        cluster_weights(rows.cluster) if labelled else np.ones(len(rows.y)) for rows in (calibration, test)
    )
    head = PredictionEllipsoid(ALPHA, adaptive=mode == "adaptive", progress=False)
    head.calibrate(*calibration[:3], clusters=calibration.cluster if labelled else None)
    sets, band = head(test.x, test.prediction), head.intervals(test.x, test.prediction)
    each = head.intervals(test.x, test.prediction, simultaneous=False)

    known, errors = (((rows.y - rows.prediction) / unit).reshape(len(rows.y), -1) for rows in (calibration, test))
    radius = conformal_threshold(np.linalg.norm(known, axis=1), known_weights)
    reach = np.array([conformal_threshold(column, known_weights) for column in np.abs(known).T]) + 0 * errors
    values = {
        "ellipsoid": sets.contains(test.y),
        "band": band.contains(test.y),
        "each": each.contains_each(test.y),
        "ball": torch.from_numpy(np.linalg.norm(errors, axis=1) <= radius),
        "unbounded": sets.is_unbounded,
        "score": interval_score(each, test.y, ALPHA) / torch.from_numpy(unit),
        "baseline": interval_score(Intervals(-reach, reach), errors, ALPHA),
    }
    by_row = {name: found.double().reshape(len(errors), -1).mean(1).numpy() for name, found in values.items()}
    return {name: np.average(found, weights=test_weights) for name, found in by_row.items()}


def measure(data: Arrays, kind: str, mode: str, count: int) -> dict[str, float]:
    """The figures for one data set, over `count` splits."""
    rows = rows_of(data)
    deviation = rows.y.std(0, keepdims=True)
    unit = np.where(deviation > 0, deviation, 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # every calibration would say that it found dependence
        figures = averaged([measure_split(*split, unit, kind, mode) for split in splits(rows, kind, count)])
    figures["score"] /= figures.pop("baseline")
    return figures


def averaged(results: list[dict[str, float]]) -> dict[str, float]:
    return {name: float(np.mean([result[name] for result in results])) for name in results[0]}


def read_folders(folders: list[Path]) -> dict[str, Arrays]:
    found: dict[str, Arrays] = {p.stem: dict(np.load(p)) for folder in folders for p in sorted(folder.glob("*.npz"))}
    if not found:
        raise SystemExit(f"Found no .npz file in {', '.join(map(str, folders))}.")
    for name, data in found.items():
        if missing := {"prediction", *(("x", "y") if "cluster" in data else ("series", "past"))} - set(data):
            raise SystemExit(f"{name}.npz lacks {', '.join(sorted(missing))}; --help describes the formats.")
    return found


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="the data sets; all by default")
    parser.add_argument("--folder", nargs="+", type=Path)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    parser.add_argument("--splits", type=int, default=10, help="of each data set; few clusters need many")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    stored = read_folders(options.folder) if options.folder else {}
    if unknown := set(options.names) - set(stored or BUILDERS):
        parser.error(f"there is no data set {', '.join(sorted(unknown))}; choose from {', '.join(stored or BUILDERS)}")
    names = options.names or list(stored or BUILDERS)
    chosen = {name: stored[name] if stored else BUILDERS[name](np.random.default_rng(0)) for name in names}

    def show(*labels: str, figures: Mapping[str, float]) -> None:
        print("|", " | ".join([*labels, *(f"{value:.3f}" for value in figures.values())]), "|", flush=True)

    print("| kind | head | data | ellipsoid | band | each | ball | unbounded | score |\n" + "|---" * 9 + "|")
    for kind in options.kinds:
        suited = {name: data for name, data in chosen.items() if ("cluster" in data) != (kind == "time")}
        for mode in options.modes if suited else ():
            results = []
            for name, data in suited.items():
                results.append(measure(data, kind, mode, options.splits))
                show(kind, mode, name, figures=results[-1])
            show(kind, mode, "mean", figures=averaged(results))


if __name__ == "__main__":
    main()
