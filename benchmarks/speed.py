"""Time against the matrix products that the work cannot avoid: python benchmarks/speed.py

One thread, float64, 10,000 queries, alpha = 0.1. Each ratio is of the best times of two alternated pieces of work.
"""

import argparse
import itertools
import logging
import math
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator

import lightning as L
import numpy as np
import torch
from torch import Tensor

from ccle_torch import CCLECallback, PredictionEllipsoid
from ccle_torch.demo import DemoData, DemoModel

QUERIES = 10_000
Work = Callable[[], object]
Row = tuple[str, str, Work, Work]  # the case, its target, and the work above and below the ratio's bar


def rows(n: int, k: int, l: int, heavy: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    x = torch.randn(n, k, dtype=torch.float64)
    if heavy:  # multivariate Student-t with 3 degrees of freedom
        x /= torch.randn(n, 3, dtype=torch.float64).square().mean(1, keepdim=True).sqrt()
    prediction = torch.randn(n, l, dtype=torch.float64)
    return x, prediction, prediction + 0.3 * x[:, :1] + torch.randn(n, l, dtype=torch.float64)


def prediction_work(n: int, k: int, l: int, score: str = "adjusted", heavy: bool = False, vary: bool = False) -> Work:
    head, (x, prediction, _) = (
        PredictionEllipsoid(score=score).calibrate(*rows(n, k, l, heavy)),
        rows(QUERIES, k, l, heavy),
    )
    alphas = itertools.cycle(np.linspace(0.05, 0.15, 499) if vary else [0.1])
    return lambda: head(x, prediction, alpha=next(alphas))


def floor_work(k: int, l: int) -> Work:
    """Centring and whitening the features, the centre's product, and the leverage."""
    x, mean, whitener, slope = (torch.randn(shape, dtype=torch.float64) for shape in ((QUERIES, k), k, (k, k), (k, l)))

    def work() -> object:
        whitened = (x - mean) @ whitener
        return whitened @ slope, whitened.square().sum(1)

    return work


def looped_radius(x: np.ndarray, residual: np.ndarray, query: np.ndarray) -> float:
    """One query's adjusted radius from scratch, with a loop over the calibration rows."""
    (n, k), centred = x.shape, np.hstack([x, residual])
    centred -= centred.mean(0)
    covariance, offset = centred.T @ centred / n, query - x.mean(0)
    whole, part = np.linalg.inv(covariance), np.linalg.inv(covariance[:k, :k])
    direction = part @ offset
    h = offset @ direction
    scores = [v @ whole @ v - v[:k] @ part @ v[:k] + (1 + v[:k] @ direction) ** 2 / (n + 1 + h) for v in centred]
    q, t = np.sort(scores)[math.ceil(0.9 * (n + 1)) - 1], (n + 1 + h) / n
    return t**2 * q / (1 - t * q / n)


def fit_work(with_callback: bool, total: int, epochs: int) -> Work:
    """A whole fit with Lightning's default logger and checkpoints, on an 80/20 split."""
    train = torch.utils.data.DataLoader(DemoData(total * 4 // 5).train, 64, shuffle=True)
    validation = torch.utils.data.DataLoader(DemoData(total // 5).validation, 64)

    def work() -> None:
        with tempfile.TemporaryDirectory() as folder:
            callbacks = [CCLECallback()] if with_callback else []
            quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
            trainer = L.Trainer(callbacks=callbacks, max_epochs=epochs, default_root_dir=folder, **quiet)
            trainer.fit(DemoModel(64), train, validation)

    return work


def cases() -> Iterator[Row]:
    yield "adjusted, k = 64, l = 8: n = 10^6 over n = 10^4", "1.5", *(prediction_work(n, 64, 8) for n in (10**6, 10**4))
    for k, l, target in ((6, 3, "5"), (64, 8, "8"), (256, 16, "15")):
        yield f"adjusted, k = {k}, l = {l}, over the floor", target, prediction_work(10**4, k, l), floor_work(k, l)
        yield f"joint, k = {k}, l = {l}, over the floor", "2", prediction_work(10**4, k, l, "joint"), floor_work(k, l)
    for name, option in (("Student-t(3) features", "heavy"), ("a new alpha each call", "vary")):
        for n in (10**4, 10**6):
            work = prediction_work(n, 64, 8, **{option: True})
            yield f"adjusted, k = 64, n = 10^{math.log10(n):.0f}, {name}, over the floor", "", work, floor_work(64, 8)

    many, table = rows(10**5, 64, 8), torch.randn(10**5, 72, dtype=torch.float64)
    head = PredictionEllipsoid()
    yield (
        "calibrate, n = 10^5, k = 64, over the Gram product",
        "5",
        lambda: head.calibrate(*many),
        lambda: table.T @ table,
    )

    x, prediction, target = rows(10**4, 6, 3)
    head.calibrate(x, prediction, target)
    arrays = x.numpy(), (target - prediction).numpy(), x[0].numpy()
    torch.testing.assert_close(head(x[:1], prediction[:1]).squared_radius.item(), float(looped_radius(*arrays)))
    yield (
        "one query, k = 6, over a numpy loop",
        "0.02",
        lambda: head(x[:1], prediction[:1]),
        lambda: looped_radius(*arrays),
    )
    for total, target_ratio in ((10_000, "1.15"), (2000, "")):
        works = (fit_work(with_callback, total, 20) for with_callback in (True, False))
        yield f"fit, {total} rows, 20 epochs, over one without the callback", target_ratio, *works


def best_times(first: Work, second: Work, seconds: float) -> tuple[float, float]:
    best, start = [math.inf, math.inf], time.perf_counter()
    for round_number in itertools.count():
        for position, work in enumerate((first, second)):
            for _ in range(1 if best[position] > 0.02 else 3):
                before = time.perf_counter()
                work()
                best[position] = min(best[position], time.perf_counter() - before)
        if round_number >= 4 and time.perf_counter() - start > seconds:
            break
    return best[0], best[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="run the cases whose name has this text")
    parser.add_argument("--seconds", type=float, default=2.0, help="the least time spent on a case")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", module="lightning")
    logging.disable(logging.INFO)
    print("| case | ms | ratio | target, at most |\n|---|---|---|---|")
    for case, goal, above, below in cases():
        if options.only in case:
            ours, base = best_times(above, below, options.seconds)
            print(f"| {case} | {1000 * ours:.4g} | {ours / base:.3g} | {goal} |", flush=True)
