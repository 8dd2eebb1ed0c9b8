"""ForecastStream against the usual online methods: python benchmarks/streams.py [NAME ...]

It makes seeded series of several kinds, or with --folder reads one .npz for each, with these arrays:

    series       (steps, d)       what happened
    prediction   (origins, h, d)  row t is for series[past + t : past + t + h]
    unit         (d,)             what each variable's errors are divided by before they are averaged
    past, calibration             the steps before the first origin, and the origins that are history

`score` is Winkler's interval score over the best, in hindsight, of split conformal, a trailing window, adaptive
conformal inference (Gibbs and Candes) and quantile tracking (Angelopoulos et al.) at two rates. `band` and `size` are
over a box and a Ledoit-Wolf ellipsoid that follow a trailing window and are scaled to 90% in hindsight. `error` is the
centre's RMSE over the forecast's. --without switches each learner off in turn, and --scaling times a step.
"""

import argparse
import math
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.covariance import LedoitWolf

from ccle_torch import ForecastStream
from ccle_torch.streams import correlations, learners, predictor, seasons, thresholds

ALPHA, WINDOW = 0.1, 500
RATIOS = ("score", "band", "size", "error")


class Series(NamedTuple):
    values: np.ndarray
    forecasts: np.ndarray
    unit: np.ndarray
    start: int

    @property
    def errors(self):
        truth = sliding_window_view(self.values, self.forecasts.shape[1], axis=0).swapaxes(1, 2)
        return (truth[: len(self.forecasts)] - self.forecasts) / self.unit


def read(path, longest):
    file = np.load(path)
    values, forecasts = file["series"][int(file["past"]) :], file["prediction"][:longest]
    return Series(values.astype(float), forecasts.astype(float), file["unit"], int(file["calibration"]))


def synthetic():
    """Each is forecast by the mean of its last few values."""
    rng, t = np.random.default_rng(0), np.arange(1200)[:, None]
    shocks, variance = rng.standard_t(5, (len(t), 2)) * math.sqrt(3 / 5), 1.0
    for shock in shocks:
        shock *= np.sqrt(variance)
        variance = 0.03 + 0.87 * variance + 0.1 * shock**2
    noise, cycle = rng.normal(size=(len(t), 2)), np.sin(2 * np.pi * t / 12)
    kinds = {
        "walk": (noise.cumsum(0), 1, 5),
        "volatile": (shocks.cumsum(0), 1, 1),
        "periods": (3 * cycle + 2 * np.sin(2 * np.pi * t / 31) + noise * (1 + 0.7 * cycle), 1, 6),
        "trend": ((t / 100) ** 2 + noise, 30, 4),
        "shifts": (8 * (t > 500) - 12 * (t > 900) + noise * np.where(t // 170 % 3 == 2, 4, 1), 100, 4),
        "counts": (rng.poisson(np.exp(np.sin(t / 40) + np.array([-2.5, -1, 1]))).astype(float), 30, 3),
        "short": (noise[:190, :1], 30, 3),
    }
    for name, (values, past, h) in kinds.items():
        forecasts = sliding_window_view(values[:-h], past, axis=0).mean(2)[:, None].repeat(h, 1)
        yield name, Series(values[past:], forecasts, values.std(0), len(forecasts) // 4)


def winkler(lower, upper, errors):
    return np.mean(upper - lower + 2 / ALPHA * (np.maximum(lower - errors, 0) + np.maximum(errors - upper, 0)))


def best_score(series):
    """Every method learns step j of a forecast j + 1 values later, as the stream does."""
    errors, start, steps = series.errors, series.start, np.arange(series.forecasts.shape[1])
    signed = np.stack([-errors, errors], 1)  # each end is then an upper quantile
    settled = np.stack([signed[np.maximum(np.arange(len(errors)) - j, 0), :, j] for j in steps], 2)[len(steps) :]

    def quantile(ordered, level):
        rank = np.ceil(np.broadcast_to(level, ordered.shape[1:]) * (len(ordered) + 1)).clip(1, len(ordered))
        return np.take_along_axis(ordered, rank[None].astype(int) - 1, 0)[0]

    split = quantile(np.sort(settled[: start - len(steps)], 0), 1 - ALPHA / 2)
    level, tracked = np.full(split.shape, 1 - ALPHA / 2), np.stack([split, split])
    ends = np.zeros((len(errors), 5, *split.shape))
    for t in range(start, len(errors)):
        known = settled[: t - len(steps)][-WINDOW:]
        ordered = np.sort(known, 0)
        ends[t] = split, quantile(ordered, 1 - ALPHA / 2), quantile(ordered, level), *tracked
        given = np.moveaxis(ends[t - steps, :, :, steps], 0, 2)
        excess = ((settled[t - len(steps)] > given) - ALPHA / 2) * (t - steps >= start)[:, None]
        level += 0.005 * excess[2]
        tracked += np.reshape([0.01, 0.1], (2, 1, 1, 1)) * np.abs(known[-100:]).max(0) * excess[3:]
    return min(winkler(-method[:, 0], method[:, 1], errors[start:]) for method in ends[start:].swapaxes(0, 1))


def box_and_ellipsoid(series):
    """The baselines' mean width and size."""
    rows, h = series.errors.reshape(len(series.forecasts), -1), series.forecasts.shape[1]
    l, scores, sizes = rows.shape[1], [], []
    ball = math.sqrt(math.pi) / math.exp(math.lgamma(l / 2 + 1) / l)
    for t in range(series.start, len(rows), 25):
        known = rows[: t - h + 1][-2 * WINDOW :]
        spread = known.std(0) + 1e-9
        estimate, new = LedoitWolf().fit(known / spread), rows[t : t + 25] / spread
        scores += zip(np.abs(new - estimate.location_).max(1), np.sqrt(estimate.mahalanobis(new)), strict=True)
        log_size = np.linalg.slogdet(estimate.covariance_)[1] / (2 * l) + np.log(spread).mean()
        sizes.append((2 * spread.mean(), ball * math.exp(log_size)))
    return np.mean(sizes, 0) * np.quantile(scores, 1 - ALPHA, axis=0)


def measure(series, baselines):
    values, forecasts, unit, start = series
    stream, errors, found = ForecastStream(ALPHA), series.errors, []
    stream.calibrate(values[:start, None], forecasts[:start, None])
    for t in range(start, len(forecasts)):
        began, forecast, truth = time.process_time(), forecasts[t, None], values[None, t : t + forecasts.shape[1]]
        each, band, sets = stream.intervals(forecast, simultaneous=False), stream.intervals(forecast), stream(forecast)
        stream.observe(values[t, None])
        seconds = time.process_time() - began
        lower, upper, center = ((v.numpy() - forecast) / unit for v in (*each.bounds(), each.center))
        sizes = (band.width.numpy() / unit).mean(), sets.size().item() / np.exp(np.log(unit).mean())
        hits = [
            v.double().mean().item() for v in (each.contains_each(truth), band.contains(truth), sets.contains(truth))
        ]
        found.append(
            (winkler(lower, upper, errors[t]), *sizes, np.mean((center - errors[t]) ** 2), *hits, 1000 * seconds)
        )
    figures = np.mean(found, 0)
    figures[:3] /= baselines
    figures[3] = np.sqrt(figures[3] / np.mean(errors[start:] ** 2))
    return dict(zip((*RATIOS, "coverage", "band_coverage", "set_coverage", "ms"), figures, strict=True))


def steady_spread(self, center, *others, predict=predictor.Spread.predict):
    self.regression.coefficients[...] = 0
    return predict(self, center, *others)


def unpooled(products, penalty, prior, ridge=learners._ridge):
    return ridge(products, penalty / learners.Regression._POOLING, 0.0)


SWITCHES = {
    "centre": (predictor.Centre, "predict", lambda self, forecast, *_: 0 * forecast),
    "spread regression": (predictor.Spread, "predict", steady_spread),
    "periods": (seasons.Seasons, "fit", lambda *_: None),
    "pooled coefficients": (learners, "_ridge", unpooled),
    "pooled quantiles": (thresholds, "_OWN", 1e-9),
    "correlations": (correlations.Correlations, "refitted", lambda self, _: self),
}


def scaling():
    rng = np.random.default_rng(0)
    for m, history in [(1, 100), (1, 3000), (10, 100), (100, 100), (1000, 100)]:
        values, forecast = rng.normal(size=(history + 32, m)), np.zeros((m, 12))
        stream = ForecastStream(ALPHA).calibrate(values[:history], np.zeros((history, m, 12)))
        began = time.process_time()
        for value in values[history:]:
            stream.intervals(forecast, simultaneous=False), stream.intervals(forecast), stream(forecast)
            stream.observe(value)
        seconds, size = (time.process_time() - began) / 32, sum(v.nbytes for v in stream.state_dict().values())
        print(f"{m} series of 12 steps after {history} values: {1000 * seconds:.1f} ms a step, {size / 1e6:.2f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--origins", type=int, help="read no more origins of a file than this")
    parser.add_argument("--without", action="store_true")
    parser.add_argument("--scaling", action="store_true")
    args = parser.parse_args()
    if args.scaling:
        return scaling()
    files = args.folder and ((path.stem, read(path, args.origins)) for path in sorted(args.folder.glob("*.npz")))
    chosen = {name: series for name, series in files or synthetic() if name in (args.names or [name])}
    baselines = {name: (best_score(series), *box_and_ellipsoid(series)) for name, series in chosen.items()}

    def show(label, figures):
        print(f"{label:28}", *(f"{key} {value:.3f}" for key, value in figures.items()), flush=True)

    def mean(results, keys):
        return {key: np.exp(np.mean([np.log(figures[key]) for figures in results.values()])) for key in keys}

    whole = {}
    for name, series in chosen.items():
        whole[name] = figures = measure(series, baselines[name])
        show(name, figures)
    show("geometric mean", mean(whole, figures))
    for learner, switch in SWITCHES.items() if args.without else ():
        with mock.patch.object(*switch):
            results = {name: measure(series, baselines[name]) for name, series in chosen.items()}
        losses = {name: {key: results[name][key] / whole[name][key] for key in RATIOS} for name in chosen}
        show(f"without {learner}", mean(losses, RATIOS) | {"worst score": max(v["score"] for v in losses.values())})


if __name__ == "__main__":
    main()
