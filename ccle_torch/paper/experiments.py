"""The paper's experiments, each giving our figures beside its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ccle_torch import theory
from ccle_torch.paper import generators, published
from ccle_torch.paper.simulation import METHODS, Design, Draw

Runner = Callable[[Design], tuple[Tensor, Tensor]]
_MATERN = generators.matern_covariance()


@dataclass(frozen=True)
class Figure:
    """One number: ours, its standard error (0 for a closed form, NaN where it has none), and the paper's if given."""

    label: str
    ours: float
    error: float
    paper: float | None = None


@dataclass
class Result:
    """An experiment's numbers, the replications' values behind its histograms, and a remark on disagreements."""

    title: str
    figures: list[Figure] = field(default_factory=list)
    histograms: dict[str, Tensor] = field(default_factory=dict)
    remark: str = ""

    def add_mean(self, label: str, values: Tensor, paper: float | None = None, histogram: bool = False) -> None:
        """`values` is (replications, trials); only replications are certain to be independent."""
        means = values.double().mean(1)
        self.figures.append(Figure(label, float(means.mean()), float(means.std() / math.sqrt(len(means))), paper))
        if histogram:
            self.histograms[label] = means

    def add_methods(self, name: str, values: Tensor, paper: Sequence[float | None] = (None,) * 3) -> None:
        for position, method in enumerate(METHODS):
            self.add_mean(f"{name}, {method}", values[..., position], paper[position], histogram=True)


def _draw(generator: Callable[..., Tensor], *parameters: object) -> Draw:
    return lambda n, rng: generator(n, *parameters, rng)


def gaussian(run: Runner, full: bool) -> Result:
    result = Result("Gaussian Matern 3/2, k = 6, l = 3, n = 200")
    covered, volume = run(Design(_draw(generators.gaussian, _MATERN), 6, 200, 100, 2000 if full else 800))
    result.add_methods("coverage", covered, published.GAUSSIAN_COVERAGE)
    result.add_methods("volume", volume, published.GAUSSIAN_VOLUME)
    result.add_mean("empty, joint", volume[..., 0] == 0, histogram=True)
    result.figures.append(Figure("empty, joint, limit", theory.empty_probability(6, 3), 0.0))
    return result


def moments(run: Runner, full: bool) -> Result:
    result, draw = Result("Moments of the joint volume, Gaussian, n = 50,000"), _draw(generators.gaussian, _MATERN)
    _, volume = run(Design(draw, 6, 50_000, 40, 1000) if full else Design(draw, 6, 50_000, 4, 60, queries=50))
    for order, limit, simulated in zip((1, 2, 3), published.LIMITING_MOMENTS, published.SIMULATED_MOMENTS, strict=True):
        # The Schur complement is the same for (X, Y) as for (X, R), whatever the linear predictor.
        result.figures.append(
            Figure(f"order {order}, limit", theory.joint_volume_moment(_MATERN, 6, 0.1, order), 0, limit)
        )
        result.add_mean(f"order {order}, simulated", volume[..., 0] ** order, simulated)
    return result


def volume_by_k(run: Runner, full: bool) -> Result:
    result = Result("Mean joint volume when the predictor and the head see the last k inputs, n = 200")
    for smoothness, row in published.VOLUME_BY_K.items():
        for k, paper in enumerate(row):
            draw = _draw(generators.gaussian, generators.matern_covariance(k + 3, smoothness))
            _, volume = run(Design(draw, k, 200, 100, 2000) if full else Design(draw, k, 200, 50, 60, queries=8))
            result.add_mean(f"Matern {smoothness}, k = {k}", volume[..., 0], paper)
    result.remark = "The paper gives no sample sizes for this table; these are those of its first experiment."
    return result


def cauchy(run: Runner, full: bool) -> Result:
    result, sizes = Result("Cauchy, k = 6, l = 3, n = 10,000"), (800, 1000, 1) if full else (25, 80, 32)
    covered, volume = run(Design(_draw(generators.cauchy, _MATERN), 6, 10_000, *sizes, training_rows=3_000_000))
    result.add_methods("coverage", covered)
    result.add_methods("volume", volume, published.CAUCHY_VOLUME)
    result.remark = (
        "The paper has the ball at 1560 in its text and 8.6e3 in its table. Least squares does not converge on Cauchy\n"
        "rows, so the ball depends on the one fit of the predictor, which the error above leaves out; CCLE does not.\n"
        "The adjusted mean is ruled by a few far queries: see cauchy-quantiles."
    )
    return result


def dirichlet(run: Runner, full: bool) -> Result:
    result = Result("Favourable inverted Dirichlet, a = (1, 1, 0.1, 0.01), b = 3, k = 1, l = 3, n = 1000")
    draw = _draw(generators.inverted_dirichlet, (1, 1, 0.1, 0.01), 3)
    covered, volume = run(Design(draw, 1, 1000, 200, 500 if full else 80))
    result.add_methods("coverage", covered)
    result.add_methods("volume", volume)
    result.remark = (
        "The paper has only histograms, in which CCLE wins. It has a_4 = 0.01 in the text and 0.05 in a caption."
    )
    return result


def _quantiles(
    title: str,
    draw: Draw,
    k: int,
    paper: Mapping[tuple[int, str], Sequence[float]],
    remark: str,
    run: Runner,
    full: bool,
) -> Result:
    result = Result(f"{title}: quantiles of the mean volume of 200 trials", remark=remark)
    labels = [*(f"quantile {level:g}" for level in published.LEVELS), "mean", "deviation", "unbounded in 10^5"]
    for n, replications in ((500, 200), (1000, 150), (10_000, 24)):
        _, volume = run(Design(draw, k, n, 200, 500 if full else replications))
        for method in ("adjusted", "ball"):
            values = volume[..., METHODS.index(method)]
            table = torch.stack([values.mean(1), values.isinf().double().mean(1)], 1).numpy()
            resampled = table[np.random.default_rng(0).integers(len(table), size=(200, len(table)))]
            with np.errstate(invalid="ignore"):
                errors = _statistics(resampled).std(1)
                rows = zip(labels, _statistics(table), errors, paper[n, method], strict=True)
            result.figures += [Figure(f"n = {n}, {method}, {label}", *numbers) for label, *numbers in rows]
    return result


def _statistics(table: np.ndarray) -> np.ndarray:
    means, unbounded = table[..., 0], table[..., 1]
    deviation = np.where(np.isinf(means).any(-1), np.inf, means.std(-1))
    quantiles = np.quantile(means, published.LEVELS, axis=-1, method="inverted_cdf")
    return np.stack([*quantiles, means.mean(-1), deviation, 1e5 * unbounded.mean(-1)])


def counterexample(run: Runner, full: bool) -> Result:
    result = Result("Gamma counter-example, variances (0.25, 4), k = 0, n = 20,000")
    draw = _draw(generators.gamma_counterexample, (0.25, 4))
    for alpha in (0.1, 0.001):
        _, volume = run(Design(draw, 0, 20_000, 1, 1000 if full else 100, alpha=alpha))
        result.add_mean(f"alpha = {alpha}, volume over the ball's", volume[..., 1] / volume[..., 2])
    result.remark = "The paper proves that the ratio exceeds 1 for small alpha, and gives no figure."
    return result


EXPERIMENTS: dict[str, Callable[[Runner, bool], Result]] = {
    "gaussian": gaussian,
    "moments": moments,
    "volume-by-k": volume_by_k,
    "cauchy": cauchy,
    "cauchy-quantiles": partial(
        _quantiles,
        "Cauchy",
        _draw(generators.cauchy, _MATERN),
        6,
        published.CAUCHY_QUANTILES,
        "The ball depends on the fit of the predictor. The paper's median for it at n = 1000 is below its own first\n"
        "quartile. Errors are bootstrapped, and unreliable above the 0.75 quantile.",
    ),
    "dirichlet": dirichlet,
    "dirichlet-quantiles": partial(
        _quantiles,
        "Unfavourable inverted Dirichlet, a = 0.01, b = 1",
        _draw(generators.inverted_dirichlet, (0.01,) * 4, 1),
        1,
        published.DIRICHLET_QUANTILES,
        "These rows have no mean, so the ball depends on the fit of the predictor. Errors are bootstrapped, and\n"
        "unreliable above the 0.75 quantile.",
    ),
    "counterexample": counterexample,
}
