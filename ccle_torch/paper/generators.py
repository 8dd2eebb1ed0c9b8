"""The paper's distributions. Each generator returns float64 rows, (n, p), and takes a seed or a numpy Generator."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ccle_torch.rows import inputs
from ccle_torch.rows.inputs import Array

Seed: TypeAlias = int | np.random.Generator | None

_MATERN_POLYNOMIALS: dict[float, list[float]] = {
    0.5: [1.0],
    1.5: [1, 1],
    2.5: [1, 1, 1 / 3],
    3.5: [1, 1, 2 / 5, 1 / 15],
}


def matern_covariance(size: int = 9, smoothness: float = 1.5, length_scale: float = 5.0) -> Tensor:
    """The covariance of a unit-variance Matern process at `size` successive steps, for smoothness nu = 0.5 to 3.5."""
    coefficients = _MATERN_POLYNOMIALS[inputs.check_choice("smoothness", smoothness, list(_MATERN_POLYNOMIALS))]
    steps = np.arange(inputs.check_count("size", size))
    distance = np.sqrt(2 * smoothness) * np.abs(steps[:, None] - steps) / _positive("length_scale", [length_scale])
    return torch.from_numpy(np.polynomial.polynomial.polyval(distance, coefficients) * np.exp(-distance))


def gaussian(n: int, covariance: Array, seed: Seed = None) -> Tensor:
    """Draw n Gaussian rows with mean zero and this covariance."""
    root = inputs.cholesky("covariance", inputs.as_tensor("covariance", covariance).double()[None])[0]
    return torch.from_numpy(np.random.default_rng(seed).standard_normal((n, len(root)))) @ root.T


def cauchy(n: int, dispersion: Array, seed: Seed = None) -> Tensor:
    """Draw n multivariate Cauchy rows, which are Gaussian ones each divided by the size of another normal draw."""
    rng = np.random.default_rng(seed)
    return gaussian(n, dispersion, rng) / torch.from_numpy(np.abs(rng.standard_normal((n, 1))))


def inverted_dirichlet(n: int, a: Sequence[float], b: float, seed: Seed = None) -> Tensor:
    """Draw n inverted Dirichlet rows, whose entries are Gamma(a_i) draws divided by one shared Gamma(b) draw.

    Their density is proportional to prod(v_i^(a_i - 1)) / (1 + sum(v))^(b + sum(a)).
    """
    rng = np.random.default_rng(seed)
    numerators = rng.standard_gamma(_positive("a", a), (n, len(a)))
    return torch.from_numpy(numerators / rng.standard_gamma(_positive("b", [b]), (n, 1)))


def gamma_counterexample(n: int, variances: Sequence[float], seed: Seed = None) -> Tensor:
    """Draw n centred rows with these variances on which, for small alpha, the ball beats CCLE.

    Each entry is a random sign times sqrt(variance G), with G ~ Gamma(d, scale 1/d) and d the variance over their
    geometric mean, so the quietest output has the heaviest tail.
    """
    rng, spread = np.random.default_rng(seed), _positive("variances", variances)
    shape = spread / np.exp(np.log(spread).mean())
    squares = spread * rng.gamma(shape, 1 / shape, (n, len(spread)))
    return torch.from_numpy(rng.choice([-1.0, 1.0], squares.shape) * np.sqrt(squares))


def _positive(name: str, values: Sequence[float]) -> np.ndarray:
    array = np.asarray(values, dtype=np.float64)
    if array.ndim != 1 or not len(array) or not ((array > 0) & np.isfinite(array)).all():
        raise ValueError(f"`{name}` must be positive and finite, got {values!r}.")
    return array
