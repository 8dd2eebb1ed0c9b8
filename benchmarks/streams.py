"""Forecasts in the order of time. Every method learns each value as soon as it is known, and no sooner."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import data, scores
from benchmarks.data import Rows
from benchmarks.scores import ALPHA, Ends
from ccle_torch import Ellipsoids, ForecastStream, Intervals, PredictionEllipsoid, concatenate

HISTORY, STEPS = 700, 1000  # the forecasts that a method starts from, and those on which it is then scored
REFERENCE = "crepes, latest errors"

# A baseline takes one output's errors, the first to answer, and how many steps late each error becomes known.
Baseline = Callable[[np.ndarray, int, int], np.ndarray]


def quantile_tracking(errors: np.ndarray, start: int, delay: int, rate: float) -> np.ndarray:
    """Each end moves out after a miss and in after a hit (Angelopoulos, Candes and Tibshirani 2023)."""
    outwards = np.array([-1, 1])
    ends = np.quantile(errors[: start - delay], [ALPHA / 2, 1 - ALPHA / 2])
    given = []
    for t in range(start, len(errors)):
        given.append(ends)
        settled = t - delay
        if settled >= start:
            missed = outwards * (errors[settled] - given[settled - start]) > 0
            step = rate * np.abs(errors[: settled + 1][-100:]).max()
            ends = ends + outwards * step * (missed - ALPHA / 2)
    return np.array(given)


def scored_outputs(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The steps and variables that are scored: the first, middle and last step of up to two variables.

    MAPIE takes milliseconds for each output at each step, which is too slow for all of them.
    """
    horizon, variables = rows.target.shape[1:]
    steps, chosen = np.meshgrid([0, horizon // 2, horizon - 1], range(min(variables, 2)))
    return steps.ravel(), chosen.ravel()


def figures(ends: Ends, target: np.ndarray) -> dict[str, float]:
    return {"score": scores.interval_score(ends, target), "each output": scores.inside(ends, target).mean()}


def of_baseline(baseline: Baseline, rows: Rows, start: int) -> dict[str, float]:
    steps, variables = scored_outputs(rows)
    errors = rows.errors[:, steps, variables]
    found = [baseline(column, start, step) for column, step in zip(errors.T, steps, strict=True)]
    lower, upper = np.transpose(found, (2, 1, 0))
    return figures((lower, upper), errors[start:])


def of_answers(each: Intervals, band: Intervals, ellipsoids: Ellipsoids, later: Rows) -> dict[str, float]:
    scored = (slice(None), *scored_outputs(later))
    return {
        **figures((each.lower.numpy()[scored], each.upper.numpy()[scored]), later.target[scored]),
        "band": band.contains(later.target).numpy().mean(),
        "ellipsoid": ellipsoids.contains(later.target).numpy().mean(),
    }


def of_head(rows: Rows, start: int) -> dict[str, float]:
    """A head that is calibrated once, on the forecasts that were settled by the start."""
    horizon = rows.target.shape[1]
    head = PredictionEllipsoid(ALPHA).calibrate(*rows.take(slice(start - horizon + 1)))
    later = rows.take(slice(start, None))
    query = later.features, later.prediction
    return of_answers(head.intervals(*query, simultaneous=False), head.intervals(*query), head(*query), later)


def of_stream(rows: Rows, start: int) -> dict[str, float]:
    """A stream of one series, which is asked for all three kinds of set at each step."""
    values, forecasts = rows.target[:, None, 0], rows.prediction[:, None]
    stream = ForecastStream(ALPHA).calibrate(values[:start], forecasts[:start])
    each, bands, ellipsoids = [], [], []
    began = time.process_time()
    for value, forecast in zip(values[start:], forecasts[start:], strict=True):
        each.append(stream.intervals(forecast, simultaneous=False))
        bands.append(stream.intervals(forecast))
        ellipsoids.append(stream(forecast))
        stream.observe(value)
    milliseconds = 1000 * (time.process_time() - began) / len(each)
    found = of_answers(concatenate(each), concatenate(bands), concatenate(ellipsoids), rows.take(slice(start, None)))
    return {**found, "ms a step": milliseconds}


def main() -> None:
    from benchmarks import peers

    methods = {
        REFERENCE: partial(of_baseline, peers.crepes_window),
        "MAPIE, adaptive inference": partial(of_baseline, peers.mapie_adaptive_inference),
        "quantile tracking, rate 0.01": partial(of_baseline, partial(quantile_tracking, rate=0.01)),
        "quantile tracking, rate 0.1": partial(of_baseline, partial(quantile_tracking, rate=0.1)),
        "head, calibrated once": of_head,
        "`ForecastStream`": of_stream,
    }
    found = []
    for name in data.SERIES:
        rows = data.forecasts(name).take(slice(HISTORY + STEPS))
        found += [{"data": name, "method": method, **measure(rows, HISTORY)} for method, measure in methods.items()]
    records = pd.DataFrame(found)
    means = scores.means(records, "each output", "band", "ellipsoid", "ms a step")
    scores.show(scores.ratios(records, "score", REFERENCE).join(means))
