"""Each output's own interval on tables, against MAPIE and crepes."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks import data, scores
from benchmarks.data import Problem, Rows
from benchmarks.scores import ALPHA, Ends
from ccle_torch import PredictionEllipsoid

Method = Callable[[Problem], Ends]
LEVELS = (ALPHA / 2, 1 - ALPHA / 2, 0.5)  # in the order that MAPIE wants
SMALL_TABLES = ("concrete", "meats")  # one split of these says little, so they get three


def one_output(rows: Rows, output: int) -> Rows:
    return Rows(rows.features, rows.prediction[:, output], rows.target[:, output])


def each_output(peer: Callable[[Rows, Rows], np.ndarray], problem: Problem) -> Ends:
    """The intervals of a method that serves one output at a time."""
    outputs = range(problem.test.target.shape[1])
    found = np.stack([peer(one_output(problem.calibration, j), one_output(problem.test, j)) for j in outputs], 1)
    return found[..., 0], found[..., 1]


def calibrated(problem: Problem, adaptive: bool = False, tuned: bool = False) -> PredictionEllipsoid:
    head = PredictionEllipsoid(ALPHA, adaptive=adaptive, progress=False)
    if tuned:
        head.tune(*problem.training, holdout=problem.holdout)
    return head.calibrate(*problem.calibration)


def ours(problem: Problem, **options: bool) -> Ends:
    found = calibrated(problem, **options).intervals(problem.test.features, problem.test.prediction, simultaneous=False)
    return found.lower.numpy(), found.upper.numpy()


def quantile_trees(problem: Problem, output: int) -> list[HistGradientBoostingRegressor]:
    """Boosted trees for each of `LEVELS`, fitted on all the rows that neither calibrate nor test."""
    features = np.concatenate([problem.training.features, problem.holdout.features])
    target = np.concatenate([problem.training.target, problem.holdout.target])[:, output]
    return [HistGradientBoostingRegressor("quantile", quantile=level).fit(features, target) for level in LEVELS]


def mapie_on_quantile_trees(problem: Problem) -> Ends:
    from benchmarks import peers

    found = []
    for output in range(problem.test.target.shape[1]):
        rows = one_output(problem.calibration, output), one_output(problem.test, output)
        found.append(peers.mapie_quantiles(*rows, quantile_trees(problem, output)))
    lower, upper = np.transpose(found, (2, 1, 0))
    return lower, upper


def ours_on_quantile_trees(problem: Problem) -> Ends:
    """The trees take the network's place, as they do for MAPIE: their median is the prediction."""
    trees = [quantile_trees(problem, output) for output in range(problem.test.target.shape[1])]

    def quantiles(rows: Rows) -> dict[float, np.ndarray]:
        values = np.array([[model.predict(rows.features) for model in models] for models in trees])
        return dict(zip(LEVELS, values.transpose(1, 2, 0), strict=True))

    known, new = quantiles(problem.calibration), quantiles(problem.test)
    head = PredictionEllipsoid(ALPHA)
    head.calibrate(problem.calibration.features, known[0.5], problem.calibration.target, quantiles=known)
    found = head.intervals(problem.test.features, new[0.5], simultaneous=False, quantiles=new)
    return found.lower.numpy(), found.upper.numpy()


def hardest_tenth(problem: Problem) -> np.ndarray:
    """The test rows of each output for which boosted trees, fitted on the training rows, expect the largest errors."""
    expected = []
    for errors in np.abs(problem.training.errors).T:
        trees = HistGradientBoostingRegressor(max_iter=50, max_depth=4).fit(problem.training.features, errors)
        expected.append(trees.predict(problem.test.features))
    expected = np.transpose(expected)
    return expected >= np.quantile(expected, 0.9, axis=0)


def measure(problem: Problem, methods: dict[str, Method]) -> list[dict]:
    """A record for each method. Its seconds are for all that it fits, and for answering the test rows."""
    target, hardest = problem.test.target, hardest_tenth(problem)
    records = []
    for name, method in methods.items():
        np.random.seed(0)  # MAPIE and crepes draw from the global generator
        start = time.process_time()
        ends = method(problem)
        seconds = time.process_time() - start
        inside = scores.inside(ends, target)
        figures = {"coverage": inside.mean(), "hardest tenth": inside[hardest].mean(), "seconds": seconds}
        records.append({"method": name, "score": scores.interval_score(ends, target), **figures})
    return records


def draw(table: pd.DataFrame, path: Path) -> None:
    """Score against seconds, with a point for each method."""
    colours = {"ccle_torch": "#0072B2", "MAPIE": "#D55E00", "crepes": "#009E73"}
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    ax = figure.add_subplot(xscale="log")
    for name, row in table.iterrows():
        point, colour = (row["seconds"], row["all"]), colours[name.split(",")[0]]
        ax.plot(*point, "o", color=colour)
        ax.annotate(name, point, (0, 6), textcoords="offset points", color=colour, ha="center", fontsize="small")
    ax.set(xlabel="seconds to fit, calibrate and predict", ylabel="interval score over split conformal's")
    ax.set_title(f"90% intervals on {len(data.TABLES)} public tables: lower is better", fontsize="medium")
    ax.margins(x=0.18, y=0.1)
    figure.savefig(path, dpi=100)


def main() -> None:
    from benchmarks import peers

    peers_on_calibration_rows = {
        "MAPIE, split": partial(each_output, peers.mapie_split),
        "MAPIE, normalised": partial(each_output, peers.mapie_normalised),
        "crepes, neighbours": partial(each_output, peers.crepes_neighbours),
        "crepes, bins": partial(each_output, peers.crepes_bins),
    }
    methods = {
        **peers_on_calibration_rows,
        "ccle_torch, default": ours,
        "ccle_torch, adaptive": partial(ours, adaptive=True),
        "MAPIE, quantile trees": mapie_on_quantile_trees,
        "ccle_torch, quantile trees": ours_on_quantile_trees,
        "ccle_torch, tuned adaptive": partial(ours, adaptive=True, tuned=True),
    }
    found = []
    for name in data.TABLES:
        for seed in range(3 if name in SMALL_TABLES else 1):
            found += [{"data": name, **record} for record in measure(data.table(name, seed), methods)]
    records = pd.DataFrame(found)

    ratios = scores.ratios(records, "score", "MAPIE, split")
    table = ratios.join(scores.means(records, "coverage", "hardest tenth", "seconds"))
    scores.show(table)
    draw(table, Path("score_against_seconds.png"))

    by_table = ratios.drop(columns="all")
    best_of_four = by_table.loc[list(peers_on_calibration_rows)].min()
    best_of_five = np.minimum(best_of_four, by_table.loc["MAPIE, quantile trees"])
    over_best = {
        "default, over the best of the first four": by_table.loc["ccle_torch, default"] / best_of_four,
        "tuned adaptive, over the best of all five": by_table.loc["ccle_torch, tuned adaptive"] / best_of_five,
    }
    table = pd.DataFrame(over_best).T.rename_axis("against each table's best peer")
    scores.show(table.assign(all=scores.geometric_mean(table)))
