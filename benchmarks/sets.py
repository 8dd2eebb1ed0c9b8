"""Ellipsoids and bands that hold all of a row's outputs at once, on tables and on forecast horizons.

MAPIE and crepes have no such sets. The baselines are split conformal with a covariance or with a spread for each
output, which is estimated on half of the calibration rows.
"""

import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from sklearn.covariance import LedoitWolf

from benchmarks import data, scores
from benchmarks.data import Problem
from benchmarks.intervals import SMALL_TABLES, calibrated

BASELINE = "Ledoit-Wolf ellipsoid, or box"


def baseline(problem: Problem) -> dict[str, float]:
    known, new = (rows.errors.reshape(len(rows.target), -1) for rows in (problem.calibration, problem.test))
    fitting, ranked = np.array_split(known, 2)
    mean, spread = fitting.mean(0), fitting.std(0)
    fitting, ranked, new = ((errors - mean) / spread for errors in (fitting, ranked, new))

    l = known.shape[1]
    estimate = LedoitWolf().fit(fitting)
    squared_radius = scores.conformal_quantile(estimate.mahalanobis(ranked))
    log_det = np.linalg.slogdet(estimate.covariance_ * np.outer(spread, spread)).logabsdet
    log_volume = l / 2 * math.log(math.pi * squared_radius) - math.lgamma(l / 2 + 1) + log_det / 2

    reach = scores.conformal_quantile(np.abs(ranked).max(1))
    return {
        "size": math.exp(log_volume / l),
        "set coverage": np.mean(estimate.mahalanobis(new) <= squared_radius),
        "width": 2 * reach * spread.mean(),
        "band coverage": np.mean(np.abs(new).max(1) <= reach),
    }


def ours(problem: Problem, **options: bool) -> dict[str, float]:
    features, prediction, target = problem.test
    head = calibrated(problem, **options)
    sets, band = head(features, prediction), head.intervals(features, prediction)
    return {
        "size": sets.size().numpy().mean(),
        "set coverage": sets.contains(target).numpy().mean(),
        "width": band.width.numpy().mean(),
        "band coverage": band.contains(target).numpy().mean(),
    }


METHODS: dict[str, Callable[[Problem], dict[str, float]]] = {
    BASELINE: baseline,
    "default": ours,
    "tuned": partial(ours, tuned=True),
    "tuned adaptive": partial(ours, tuned=True, adaptive=True),
}


def main() -> None:
    problems = []
    for name, (_, _, targets) in data.TABLES.items():
        if len(targets) > 1:
            problems += [(name, data.table(name, seed)) for seed in range(3 if name in SMALL_TABLES else 1)]
    problems += [(name, data.horizons(name, seed=0)) for name in data.SERIES]

    found = []
    for name, problem in problems:
        for method, measure in METHODS.items():
            start = time.process_time()
            figures = measure(problem)
            found.append({"data": name, "method": method, **figures, "seconds": time.process_time() - start})
    records = pd.DataFrame(found)

    sizes = scores.ratios(records, "size", BASELINE).join(scores.means(records, "set coverage", "seconds"))
    scores.show(sizes.rename_axis("ellipsoids' size"))
    widths = scores.ratios(records, "width", BASELINE).join(scores.means(records, "band coverage"))
    scores.show(widths.rename_axis("bands' width"))
