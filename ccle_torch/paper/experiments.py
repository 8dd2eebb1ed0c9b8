"""The paper's experiments, each giving our figures beside its own.

An experiment takes `run`, which simulates a design, and `full`, which asks for the paper's own sample sizes in place of
smaller ones that estimate the same means.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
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
    """A generator with its distribution's parameters filled in."""
    return lambda n, rng: generator(n, *parameters, rng)


def gaussian(run: Runner, full: bool) -> Result:
    result = Result("Gaussian Matern 3/2, k = 6, l = 3, n = 200")
    draw = _draw(generators.gaussian, _MATERN)
    covered, volume = run(Design(draw, k=6, calibration_rows=200, trials=100, replications=2000 if full else 800))
    result.add_methods("coverage", covered, published.GAUSSIAN_COVERAGE)
    result.add_methods("volume", volume, published.GAUSSIAN_VOLUME)
    result.add_mean("empty, joint", volume[..., 0] == 0, histogram=True)
    result.figures.append(Figure("empty, joint, limit", theory.empty_probability(6, 3), 0.0))
    return result


def moments(run: Runner, full: bool) -> Result:
    result = Result("Moments of the joint volume, Gaussian, n = 50,000")
    design = Design(_draw(generators.gaussian, _MATERN), k=6, calibration_rows=50_000, trials=40, replications=1000)
    _, volume = run(design if full else replace(design, trials=4, replications=60, queries=50))
    for order, limit, simulated in zip((1, 2, 3), published.LIMITING_MOMENTS, published.SIMULATED_MOMENTS, strict=True):
        # The Schur complement is the same for (X, Y) as for (X, R), whatever the linear predictor.
        ours = theory.joint_volume_moment(_MATERN, k=6, order=order)
        result.figures.append(Figure(f"order {order}, limit", ours, 0, limit))
        result.add_mean(f"order {order}, simulated", volume[..., 0] ** order, simulated)
    return result


def volume_by_k(run: Runner, full: bool) -> Result:
    result = Result("Mean joint volume when the predictor and the head see the last k inputs, n = 200")
    for smoothness, row in published.VOLUME_BY_K.items():
        for k, paper in enumerate(row):
            draw = _draw(generators.gaussian, generators.matern_covariance(k + 3, smoothness))
            design = Design(draw, k, calibration_rows=200, trials=100, replications=2000)
            _, volume = run(design if full else replace(design, trials=50, replications=60, queries=8))
            result.add_mean(f"Matern {smoothness}, k = {k}", volume[..., 0], paper)
    result.remark = "The paper gives no sample sizes for this table; these are those of its first experiment."
    return result


def cauchy(run: Runner, full: bool) -> Result:
    result = Result("Cauchy, k = 6, l = 3, n = 10,000")
    draw = _draw(generators.cauchy, _MATERN)
    design = Design(draw, k=6, calibration_rows=10_000, trials=800, replications=1000, training_rows=3_000_000)
    covered, volume = run(design if full else replace(design, trials=25, replications=80, queries=32))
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
    covered, volume = run(Design(draw, k=1, calibration_rows=1000, trials=200, replications=500 if full else 80))
    result.add_methods("coverage", covered)
    result.add_methods("volume", volume)
    result.remark = (
        "The paper has only histograms, in which CCLE wins. It has a_4 = 0.01 in the text and 0.05 in a caption."
    )
    return result


def cauchy_quantiles(run: Runner, full: bool) -> Result:
    result = Result("Cauchy: quantiles of the mean volume of 200 trials")
    draw = _draw(generators.cauchy, _MATERN)
    result.figures = _quantile_figures(run, full, draw, k=6, paper=published.CAUCHY_QUANTILES)
    result.remark = (
        "The ball depends on the fit of the predictor. The paper's median for it at n = 1000 is below its own first\n"
        "quartile. Errors are bootstrapped, and unreliable above the 0.75 quantile."
    )
    return result


def dirichlet_quantiles(run: Runner, full: bool) -> Result:
    result = Result("Unfavourable inverted Dirichlet, a = 0.01, b = 1: quantiles of the mean volume of 200 trials")
    draw = _draw(generators.inverted_dirichlet, (0.01,) * 4, 1)
    result.figures = _quantile_figures(run, full, draw, k=1, paper=published.DIRICHLET_QUANTILES)
    result.remark = (
        "These rows have no mean, so the ball depends on the fit of the predictor. Errors are bootstrapped, and\n"
        "unreliable above the 0.75 quantile."
    )
    return result


def _quantile_figures(
    run: Runner, full: bool, draw: Draw, k: int, paper: Mapping[tuple[int, str], Sequence[float]]
) -> list[Figure]:
    """How the mean volume varies between replications, for rows so heavy-tailed that its own mean says little."""
    labels = [*(f"quantile {level:g}" for level in published.LEVELS), "mean", "deviation", "unbounded in 10^5"]
    figures = []
    for n, replications in ((500, 200), (1000, 150), (10_000, 24)):
        _, volume = run(Design(draw, k, calibration_rows=n, trials=200, replications=500 if full else replications))
        for method in ("adjusted", "ball"):
            values = volume[..., METHODS.index(method)].numpy()
            means = values.mean(1)
            unbounded = np.isinf(values).mean(1)
            resampled = np.random.default_rng(0).integers(len(means), size=(200, len(means)))
            with np.errstate(invalid="ignore"):  # infinite means have no deviation
                ours = _statistics(means, unbounded)
                errors = _statistics(means[resampled], unbounded[resampled]).std(1)
            for label, *numbers in zip(labels, ours, errors, paper[n, method], strict=True):
                figures.append(Figure(f"n = {n}, {method}, {label}", *numbers))
    return figures


def _statistics(means: np.ndarray, unbounded: np.ndarray) -> np.ndarray:
    """The paper's row of figures, from each replication's mean volume and share of unbounded sets on the last axis."""
    deviation = np.where(np.isinf(means).any(-1), np.inf, means.std(-1))
    quantiles = np.quantile(means, published.LEVELS, axis=-1, method="inverted_cdf")
    return np.stack([*quantiles, means.mean(-1), deviation, 1e5 * unbounded.mean(-1)])


def counterexample(run: Runner, full: bool) -> Result:
    result = Result("Gamma counter-example, variances (0.25, 4), k = 0, n = 20,000")
    draw = _draw(generators.gamma_counterexample, (0.25, 4))
    for alpha in (0.1, 0.001):
        design = Design(draw, k=0, calibration_rows=20_000, trials=1, replications=1000 if full else 100, alpha=alpha)
        _, volume = run(design)
        result.add_mean(f"alpha = {alpha}, volume over the ball's", volume[..., 1] / volume[..., 2])
    result.remark = "The paper proves that the ratio exceeds 1 for small alpha, and gives no figure."
    return result


EXPERIMENTS: dict[str, Callable[[Runner, bool], Result]] = {
    "gaussian": gaussian,
    "moments": moments,
    "volume-by-k": volume_by_k,
    "cauchy": cauchy,
    "cauchy-quantiles": cauchy_quantiles,
    "dirichlet": dirichlet,
    "dirichlet-quantiles": dirichlet_quantiles,
    "counterexample": counterexample,
}
