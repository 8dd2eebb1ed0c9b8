"""Set sizes on real tables, against four conformal baselines: python benchmarks/tables.py [FOLDER]

Without a folder it builds five tables from data that scikit-learn and vega_datasets ship. A folder holds one .npz per
table, with these arrays:

    x           (rows, k)          features
    y           (rows, l)          targets
    part        (splits, rows)     0 training, 1 holdout, 2 calibration, 3 test
    prediction  (splits, rows, l)  a predictor fitted on part 0 (and stopped on part 1) of each split

An optional peers.json, {table: {method: size}}, adds a column with the smallest size that it records for each table.
A size is the test mean of volume^(1/l), targets divided by their training deviation, averaged over the splits. Every
method may learn on parts 0 and 1, and calibrates on part 2.
"""

import argparse
import json
import math
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ccle_torch import PredictionEllipsoid
from ccle_torch.conformal.ranks import conformal_rank

Table = Mapping[str, NDArray]


class Part(NamedTuple):
    x: NDArray
    prediction: NDArray
    y: NDArray

    @property
    def residual(self) -> NDArray:
        return self.y - self.prediction


class Split(NamedTuple):
    training: Part
    holdout: Part
    calibration: Part
    test: Part


class Result(NamedTuple):
    size: float
    coverage: float
    worst_fifth: float
    unbounded: float
    seconds: float


Sets = tuple[NDArray, NDArray]  # for each test row, whether it is covered and its set's volume^(1/l)


def standardised_split(table: Table, index: int) -> Split:
    """One split's four parts, in units of the training rows' deviations."""
    part, x, y = table["part"][index], table["x"].astype(float), table["y"].astype(float)

    def standardise(values: NDArray, like: NDArray) -> NDArray:
        deviation = like[part == 0].std(0)
        return (values - like[part == 0].mean(0)) / np.where(deviation > 0, deviation, 1)

    columns = standardise(x, x), standardise(table["prediction"][index], y), standardise(y, y)
    return Split(*(Part(*(values[part == which] for values in columns)) for which in range(4)))


def conformal_quantile(scores: NDArray, alpha: float) -> float:
    rank = conformal_rank(len(scores), alpha)
    return np.sort(scores)[rank - 1] if rank <= len(scores) else math.inf


def ellipsoids(split: Split, alpha: float, covariances: Callable[[Part], NDArray]) -> Sets:
    """Split conformal sets around the prediction, with the given (rows, l, l) or (1, l, l) shapes."""

    def distances(part: Part, shapes: NDArray) -> NDArray:
        return np.sqrt((part.residual * np.linalg.solve(shapes, part.residual[..., None])[..., 0]).sum(1))

    radius = conformal_quantile(distances(split.calibration, covariances(split.calibration)), alpha)
    shapes, l = covariances(split.test), split.test.y.shape[1]
    log_volumes = l / 2 * math.log(math.pi) - math.lgamma(l / 2 + 1) + np.linalg.slogdet(shapes)[1] / 2
    covered = distances(split.test, shapes) <= radius
    return covered, np.broadcast_to(radius * np.exp(log_volumes / l), covered.shape)


def learning_rows(split: Split) -> Part:
    return Part(*(np.concatenate(pair) for pair in zip(split.training, split.holdout, strict=True)))


def covariance(residual: NDArray) -> NDArray:
    return np.atleast_2d(np.cov(residual.T)) + 1e-9 * np.eye(residual.shape[1])


def ball(split: Split, alpha: float) -> Sets:
    return ellipsoids(split, alpha, lambda part: np.eye(part.y.shape[1])[None])


def box(split: Split, alpha: float) -> Sets:
    """The largest residual, each divided by its deviation on the learning rows."""
    deviation = np.sqrt(covariance(learning_rows(split).residual).diagonal())
    half_width = conformal_quantile(np.abs(split.calibration.residual / deviation).max(1), alpha)
    covered = np.abs(split.test.residual / deviation).max(1) <= half_width
    return covered, np.full(len(covered), 2 * half_width * np.exp(np.log(deviation).mean()))


def mahalanobis(split: Split, alpha: float) -> Sets:
    shape = covariance(learning_rows(split).residual)
    return ellipsoids(split, alpha, lambda part: shape[None])


def neighbours(split: Split, alpha: float) -> Sets:
    """After Messoudi et al. (2022): 0.95 of the covariance of the nearest 5% of rows, and 0.05 of the global one."""
    known = learning_rows(split)
    tree, residual, count = KDTree(known.x), known.residual, max(len(known.x) // 20, 2)

    def shapes(part: Part) -> NDArray:
        local = np.stack([covariance(residual[rows]) for rows in np.asarray(tree.query(part.x, count)[1])])
        return 0.95 * local + 0.05 * covariance(residual)

    return ellipsoids(split, alpha, shapes)


def ccle(split: Split, alpha: float, tuned: bool, adaptive: bool, components: int = 1) -> Sets:
    training, holdout, calibration, test = (tuple(map(torch.from_numpy, part)) for part in split)
    head = PredictionEllipsoid(alpha, adaptive=adaptive, components=components, progress=False, ordered=False)
    if tuned:
        head.tune(training[0], training[1], training[2], holdout)
    head.calibrate(*calibration)
    sets = head.union(*test[:2]) if components > 1 else head(*test[:2])
    return sets.contains(test[2]).numpy(), (sets.log_volume() / test[2].shape[1]).exp().numpy()


METHODS: dict[str, Callable[[Split, float], Sets]] = {
    "ball": ball,
    "box": box,
    "Mahalanobis": mahalanobis,
    "neighbours": neighbours,
    "plain": partial(ccle, tuned=False, adaptive=False),
    "tuned": partial(ccle, tuned=True, adaptive=False),
    "adaptive": partial(ccle, tuned=True, adaptive=True),
    "union": partial(ccle, tuned=True, adaptive=True, components=5),
}


def measure(table: Table, method: str, alpha: float) -> Result:
    """A method's figures on one table, averaged over its splits."""
    figures = []
    for index in range(len(table["part"])):
        split, start = standardised_split(table, index), time.process_time()
        covered, sizes = METHODS[method](split, alpha)
        fifths = np.array_split(covered[sizes.argsort(kind="stable")], min(5, len(covered)))
        worst = min(fifth.mean() for fifth in fifths)
        figures.append((sizes.mean(), covered.mean(), worst, np.isinf(sizes).mean(), time.process_time() - start))
    return Result(*np.mean(figures, 0).tolist())


def shipped_data() -> Iterator[tuple[str, NDArray, NDArray]]:
    """Names, features and targets of tables that need no download."""
    from sklearn import datasets
    from vega_datasets import local_data

    weather = local_data.seattle_weather()
    days, season = weather[["temp_max", "temp_min", "wind", "precipitation"]].to_numpy(), weather.date.dt.day_of_year
    angle = 2 * np.pi * season.to_numpy()[2:] / 365.25
    yield "weather", np.column_stack([days[:-2], days[1:-1], np.sin(angle), np.cos(angle)]), days[2:, :3]
    cars = local_data.cars().dropna()
    design = np.column_stack([cars.Cylinders, cars.Displacement, cars.Weight_in_lbs, cars.Year.dt.year])
    yield "cars", design, cars[["Miles_per_Gallon", "Horsepower", "Acceleration"]].to_numpy()
    images = datasets.load_digits().images
    yield "digits", images[:, :4].reshape(-1, 32), images[:, 4:6, 1:7].reshape(-1, 12)
    cells = datasets.load_breast_cancer().data
    yield "cancer", cells[:, :10], cells[:, 20:26]
    patients = datasets.load_diabetes(scaled=False).data
    yield "diabetes", patients[:, :4], patients[:, 4:]


def make_table(x: NDArray, y: NDArray, splits: int = 2) -> Table:
    """Random 50/10/20/20 splits, each with a 128-64 ReLU network stopped on its holdout."""
    from sklearn.neural_network import MLPRegressor

    parts, predictions = [], []
    for seed in range(splits):
        part = np.digitize(np.random.default_rng(seed).permutation(len(x)) / len(x), [0.5, 0.6, 0.8])
        mean, deviation = y[part == 0].mean(0), y[part == 0].std(0)
        inputs, targets = (x - x[part == 0].mean(0)) / np.maximum(x[part == 0].std(0), 1e-3), (y - mean) / deviation
        network = MLPRegressor(hidden_layer_sizes=(128, 64), batch_size=32, random_state=seed)
        history = [network.partial_fit(inputs[part == 0], targets[part == 0]).predict(inputs) for _ in range(60)]
        best = min(history, key=lambda outputs: np.square(outputs - targets)[part == 1].mean())
        parts.append(part)
        predictions.append(best * deviation + mean)
    return {"x": x, "y": y, "part": np.stack(parts), "prediction": np.stack(predictions)}


def read_folder(folder: Path) -> dict[str, Table]:
    tables: dict[str, Table] = {path.stem: dict(np.load(path)) for path in sorted(folder.glob("*.npz"))}
    if not tables:
        raise SystemExit(f"Found no .npz table in {folder}.")
    for name, table in tables.items():
        if missing := {"x", "y", "part", "prediction"} - set(table):
            raise SystemExit(f"{name}.npz lacks {', '.join(sorted(missing))}; --help describes the format.")
    return tables


def report(tables: Mapping[str, Table], peers: Mapping[str, Mapping[str, float]], alpha: float) -> Iterator[str]:
    """The lines of a Markdown table: sizes relative to the ball's, then each method's figures over all tables."""
    recorded = all(name in peers for name in tables)
    columns = [*METHODS, *["best recorded"] * recorded]

    def line(*cells: object) -> str:
        return "| " + " | ".join([*map(str, cells), *[""] * (len(columns) + 2 - len(cells))]) + " |"

    yield line("table", "rows, k, l", *columns)
    yield "|---" * (len(columns) + 2) + "|"
    results, ratios = [], []
    for name, table in tables.items():
        results.append([measure(table, method, alpha) for method in METHODS])
        sizes = [result.size for result in results[-1]] + ([min(peers[name].values())] if recorded else [])
        ratios.append(np.array(sizes) / sizes[0])
        shape = ", ".join(map(str, [*table["x"].shape, table["y"].shape[1]]))
        yield line(name, shape, *(f"{ratio:.2f}" for ratio in ratios[-1]))
    yield line("geometric mean", "", *(f"{ratio:.2f}" for ratio in np.exp(np.log(ratios).mean(0))))
    _, coverage, worst_fifth, unbounded, seconds = np.moveaxis(np.array(results), -1, 0)
    test_rows = [(table["part"] == 3).sum() for table in tables.values()]
    for label, values in [("coverage", coverage), ("worst fifth", worst_fifth), ("unbounded", unbounded)]:
        yield line(label, "", *(f"{value:.3f}" for value in np.average(values, 0, test_rows)))
    yield line("CPU seconds per fit", "", *(f"{value:.2f}" for value in seconds.mean(0)))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, help="a folder of .npz tables")
    parser.add_argument("--alpha", type=float, default=0.1, help="the miscoverage level; peers.json must match it")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    peers = {}
    if options.folder is None:
        tables = {name: make_table(x, y) for name, x, y in shipped_data()}
    else:
        tables = read_folder(options.folder)
        if (options.folder / "peers.json").exists():
            peers = json.loads((options.folder / "peers.json").read_text())
    for text in report(tables, peers, options.alpha):
        print(text, flush=True)


if __name__ == "__main__":
    main()
