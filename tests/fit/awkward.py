"""Targets that mislead a learner."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Columns = tuple[NDArray, NDArray, NDArray]  # features, prediction, target

TEST_ROWS = 2000


class Case(NamedTuple):
    """`draw` takes a generator, features (n, 4), and whether the rows come after tuning."""

    draw: Callable[[np.random.Generator, NDArray, bool], Columns]
    rows: int = 1000


def zero_inflated(random: np.random.Generator, x: NDArray, later: bool) -> Columns:
    """Claims that most rows do not make, behind a predictor that says 0 unless one is likely."""
    chance, amount = 0.5 / (1 + np.exp(1 - 2.5 * x[:, :2])), np.exp(1 + 0.6 * x[:, 2:])
    claims = (random.random(chance.shape) < chance) * amount * random.lognormal(0, 0.4, chance.shape)
    return x, (chance > 0.42) * amount, claims


def counts(random: np.random.Generator, x: NDArray, later: bool) -> Columns:
    rate = np.exp(x[:, :3] - 1)
    return x, rate, random.poisson(rate * random.gamma(2, 0.5, rate.shape)).astype(float)


def bounded(random: np.random.Generator, x: NDArray, later: bool) -> Columns:
    """Shares that pile up at 0 and 1."""
    mean = 0.5 + 0.8 * x[:, :2]
    return x, mean.clip(0, 1), (mean + 0.3 * random.normal(size=mean.shape)).clip(0, 1)


def heavy_tails(random: np.random.Generator, x: NDArray, later: bool) -> Columns:
    """Cauchy noise, and a bias that is worth correcting."""
    return x, x[:, :2], x[:, :2] + 3 * x[:, 2:] + random.standard_cauchy((len(x), 2))


def pure_noise(random: np.random.Generator, x: NDArray, later: bool) -> Columns:
    """The ball is the best set there is."""
    return x, x[:, :3], x[:, :3] + random.normal(size=(len(x), 3))


def drifting_level(random: np.random.Generator, x: NDArray, later: bool) -> Columns:
    """While tuning, the level falls back to its mean. Later it has moved, and stays where it is."""
    level = x[:, :2] + 5 * later
    return np.hstack([level, x[:, 2:]]), level, (1 if later else 0.5) * level + 0.5 * random.normal(size=level.shape)


CASES = {
    "zero-inflated": Case(zero_inflated),
    "counts": Case(counts),
    "bounded": Case(bounded),
    "heavy tails": Case(heavy_tails),
    "pure noise": Case(pure_noise),
    "drifting level": Case(drifting_level),
    "tiny, noise": Case(pure_noise, rows=30),
    "tiny, counts": Case(counts, rows=30),
}


def drawn(case: Case, seed: int) -> list[Columns]:
    """The tuning, calibration and test rows."""
    random, parts = np.random.default_rng(seed), [(case.rows, False), (case.rows, True), (TEST_ROWS, True)]
    return [case.draw(random, random.normal(size=(rows, 4)), later) for rows, later in parts]
