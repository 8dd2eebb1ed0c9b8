"""Sets and intervals for many outputs, against simple conformal baselines: python benchmarks/wide.py [NAME ...]

It builds seeded horizons, fields and lists of outputs, or with --folder reads one .npz per data set, with these arrays:

    x           (rows, ...)  features
    y           (rows, ...)  targets
    prediction  as y         a predictor fitted on part 0
    part        (rows,)      0 training, 1 holdout, 2 calibration, 3 test

`size` is over that of an ellipsoid with a Ledoit-Wolf covariance, `band` over the mean width of the box of the largest
standardised residual, `each` over that of split conformal on each output, and `error` is the centre's RMSE over the
prediction's. Untuned, the baselines fit on half of the calibration rows; otherwise on part 1 or parts 0 and 1,
whichever is better. With --scaling it times square fields instead, and compares their sets with the ideal ones.
"""

import argparse
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage, signal, stats
from sklearn.covariance import ledoit_wolf_shrinkage

from ccle_torch import PredictionEllipsoid
from ccle_torch.conformal.ranks import conformal_rank

ALPHA = 0.1
MODES = ("plain", "tuned", "adaptive")
ROWS = 1500
Arrays = tuple[NDArray, NDArray, NDArray]  # features, prediction, target


def autoregressive(rng: np.random.Generator, shape: tuple[int, ...], correlations: tuple[float, ...]) -> NDArray:
    """Unit normal noise with one correlation between neighbours along each of the last axes."""
    noise = rng.standard_normal(shape)
    for axis, correlation in enumerate(correlations, len(shape) - len(correlations)):
        innovation = math.sqrt(1 - correlation**2)
        np.moveaxis(noise, axis, 0)[0] /= innovation
        noise = signal.lfilter([innovation], [1, -correlation], noise, axis)
    return noise


def long_horizon(rng: np.random.Generator) -> Arrays:
    """Random walks of 4 correlated variables over 336 steps, whose volatility differs by row."""
    steps = rng.standard_normal((ROWS, 48 + 336, 4)) @ (np.eye(4) + 0.4) * rng.lognormal(0, 0.3, (ROWS, 1, 1))
    x, y = np.split(steps.cumsum(1), [48], 1)
    return x, np.broadcast_to(x[:, -1:], y.shape), y


def mixed_units(rng: np.random.Generator) -> Arrays:
    """Three channels of a 24 x 24 field, in units a million apart."""
    units = np.array([1e-3, 1.0, 1e3])[:, None, None]
    x = autoregressive(rng, (ROWS, 3, 24, 24), (0.9, 0.9))
    return x * units, x * units, (x + 0.3 * autoregressive(rng, x.shape, (0.5, 0.7, 0.8))) * units


def volume(rng: np.random.Generator) -> Arrays:
    """Noise on three spatial axes, smoothed by a ball so that it is not a product over them."""
    x = rng.standard_normal((ROWS, 12, 12, 12))
    ball = ndimage.generate_binary_structure(3, 1)[None] * 1.0
    return x, x, x + ndimage.convolve(rng.standard_normal(x.shape), ball) + 0.5 * rng.standard_normal(x.shape)


def fixed_boundary(rng: np.random.Generator) -> Arrays:
    """A smooth 32 x 32 field whose edge and a disc within it are always 0."""
    free = np.pad(np.hypot(*np.ogrid[-10:20, -12:18]) > 5, 1)
    x = autoregressive(rng, (ROWS, 32, 32), (0.9, 0.9)) * free
    return x, x, x + ndimage.gaussian_filter(rng.standard_normal(x.shape), (0, 1, 1)) * free


def noisy_where_bright(rng: np.random.Generator) -> Arrays:
    """A 32 x 32 image whose prediction is blurred, and whose noise grows with its brightness."""
    x = autoregressive(rng, (ROWS, 1, 32, 32), (0.9, 0.9))
    noise = 0.2 * np.exp(0.5 * x) * autoregressive(rng, x.shape, (0.6, 0.6))
    return x, ndimage.gaussian_filter(x, (0, 0, 0.7, 0.7)), x + noise


def unordered(rng: np.random.Generator) -> Arrays:
    """2,000 outputs in their own units, with 10 hidden factors, and a bias that 4 features explain."""
    x, factors = rng.standard_normal((ROWS, 4)), rng.standard_normal((ROWS, 10))
    loadings = rng.standard_normal((14, 2000)) * rng.lognormal(-1, 0.5, 2000)
    y = (np.hstack([x, factors]) @ loadings + rng.standard_normal((ROWS, 2000))) * rng.lognormal(0, 1, 2000)
    return x, np.zeros_like(y), y


def drifting_windows(rng: np.random.Generator) -> Arrays:
    """Overlapping windows of 6 series whose levels wander, and whose trends turn after the tuning rows."""
    trend = np.where(np.arange(ROWS + 71) < 0.6 * ROWS, 0.1, -0.05)[:, None]
    levels = (trend + rng.standard_t(5, (ROWS + 71, 6)) @ (np.eye(6) + 0.3) / 2).cumsum(0)
    x, y = np.split(np.lib.stride_tricks.sliding_window_view(levels, 72, 0).swapaxes(1, 2), [24], 1)
    return x, np.broadcast_to(x[:, -1:], y.shape), y


BUILDERS: dict[str, Callable[[np.random.Generator], Arrays]] = {
    build.__name__: build
    for build in (long_horizon, mixed_units, volume, fixed_boundary, noisy_where_bright, unordered, drifting_windows)
}


def built(name: str, seed: int) -> dict[str, NDArray]:
    """A data set whose first 60% of rows tune, in order, and whose others calibrate or test at random."""
    rng = np.random.default_rng(seed)
    x, prediction, y = BUILDERS[name](rng)
    part = np.repeat([0, 1, 2, 3], np.array([5, 1, 2, 2]) * ROWS // 10)
    rng.shuffle(part[part.searchsorted(2) :])
    return {"x": x, "prediction": prediction, "y": y, "part": part}


def log_unit_side(outputs: int) -> float:
    """The log of volume^(1/l) for the unit ball."""
    return math.log(math.pi) / 2 - math.lgamma(outputs / 2 + 1) / outputs


def baselines(fitted: NDArray, ranked: NDArray) -> NDArray:
    """The Ledoit-Wolf ellipsoid's size, and the mean widths of the box and of single intervals."""
    (n, l), spread = fitted.shape, fitted.std(0)
    spread = np.where(spread > 0, spread, 1e-3 * np.median(spread))
    z, held = (fitted - fitted.mean(0)) / spread, (ranked - fitted.mean(0)) / spread
    shrinkage = ledoit_wolf_shrinkage(z)
    lengths, directions = np.linalg.svd(z, full_matrices=False)[1:]
    floor, excess = shrinkage * np.mean(z**2), (1 - shrinkage) * lengths**2 / n
    distances = ((held**2).sum(1) - (held @ directions.T) ** 2 @ (excess / (excess + floor))) / floor

    def threshold(scores: NDArray) -> NDArray:
        return np.sort(scores, 0)[conformal_rank(len(scores), ALPHA) - 1]

    log_side = np.log(spread).mean() + (math.log(floor) + np.log1p(excess / floor).sum() / l) / 2 + log_unit_side(l)
    box, single = threshold(np.abs(held).max(1)) * spread, threshold(np.abs(held)) * spread
    return np.array([math.sqrt(threshold(distances)) * math.exp(log_side), 2 * box.mean(), 2 * single.mean()])


def measure(data: Mapping[str, NDArray], mode: str) -> dict[str, float]:
    """The head's figures on one data set."""
    columns, rows = [data[key] for key in ("x", "prediction", "y")], [data["part"] == part for part in range(4)]
    residual = (columns[2] - columns[1]).reshape(len(columns[2]), -1).astype(float)
    if mode == "plain":
        reference = baselines(*np.array_split(np.random.default_rng(0).permutation(residual[rows[2]]), 2))
    else:
        reference = np.min([baselines(residual[fit], residual[rows[2]]) for fit in (rows[1], rows[0] | rows[1])], 0)
    train, holdout, calibration, (*query, truth) = ([torch.tensor(c[i]).double() for c in columns] for i in rows)
    head = PredictionEllipsoid(ALPHA, adaptive=mode == "adaptive", progress=False, ordered=False)
    start = time.process_time()
    if mode != "plain":
        head.tune(*train, holdout=tuple(holdout))
    sets = head.calibrate(*calibration)(*query)
    band, each = head.intervals(*query), head.intervals(*query, simultaneous=False)
    return {
        "size": float(sets.size().mean() / reference[0]),
        "band": float(band.width.mean() / reference[1]),
        "each": float(each.width.mean() / reference[2]),
        "error": float((sets.center - truth).norm() / (query[1] - truth).norm()),
        "coverage": float(sets.contains(truth).double().mean()),
        "band coverage": float(band.contains(truth).double().mean()),
        "seconds": time.process_time() - start,
    }


def scaling(side: int, rows: int = 500, correlation: float = 0.8) -> dict[str, float]:
    """The cost of calibrating on square fields and predicting 100, and the size over that of the ideal set."""
    rng, l = np.random.default_rng(0), side**2
    target = torch.tensor(autoregressive(rng, (rows, side, side), (correlation, correlation)), dtype=torch.float32)
    start, head = time.process_time(), PredictionEllipsoid(ALPHA).calibrate(None, torch.zeros_like(target), target)
    size = float(head(None, torch.zeros_like(target[:100])).size().mean())
    log_side = (1 - 1 / side) * math.log(1 - correlation**2) + log_unit_side(l)
    return {
        "seconds": time.process_time() - start,
        "stored MB": sum(tensor.nbytes for tensor in head.state_dict().values()) / 2**20,
        "size": size / (math.sqrt(stats.chi2.ppf(1 - ALPHA, l)) * math.exp(log_side)),
    }


def show(label: str, figures: Mapping[str, float]) -> None:
    print(f"{label:28}", *(f"{key} {value:.3g}" for key, value in figures.items()), sep="  ", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="the data sets; all by default")
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    parser.add_argument("--seed", type=int, default=0, help="of the built data")
    parser.add_argument("--scaling", action="store_true")
    args = parser.parse_args()
    if args.scaling:
        for side in (32, 64, 128, 256):
            show(f"{side} x {side}", scaling(side))
        return
    names = args.names or (sorted(path.stem for path in args.folder.glob("*.npz")) if args.folder else list(BUILDERS))
    for mode in args.modes:
        results = []
        for name in names:
            results.append(
                measure(np.load(args.folder / f"{name}.npz") if args.folder else built(name, args.seed), mode)
            )
            show(f"{mode} {name}", results[-1])
        show(f"{mode}, geometric mean", {key: stats.gmean([row[key] for row in results]) for key in results[0]})


if __name__ == "__main__":
    main()
