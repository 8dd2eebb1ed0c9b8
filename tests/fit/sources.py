"""Rows with known structure, and short ways to tune on them."""

import math

import numpy as np
import torch
from scipy import stats

from ccle_torch import PredictionEllipsoid
from ccle_torch.fit.base import Examples, Settings
from ccle_torch.fit.table.fitting import fit

NOISE = torch.tensor([[1.0, 0.0, 0.0], [0.8, 0.6, 0.0], [-0.5, 0.2, 0.3]], dtype=torch.float64)


class Source:
    """Rows whose residual is `bias` times a linear map of the first `active` features, plus correlated noise."""

    def __init__(self, k=6, l=3, bias=0.0, active=None, seed=0):
        self.generator, self.k, self.l = torch.Generator().manual_seed(seed), k, l
        self.slope = bias * self.normal(k, l)
        self.slope[k if active is None else active :] = 0

    def normal(self, *shape):
        return torch.randn(*shape, generator=self.generator, dtype=torch.float64)

    def __call__(self, n):
        x, prediction = self.normal(n, self.k), self.normal(n, self.l)
        return x, prediction, prediction + x @ self.slope + self.normal(n, self.l) @ NOISE[: self.l, : self.l].T

    @property
    def best_size(self):
        """volume^(1/l) of the smallest 90% set, from the chi-squared law."""
        unit_ball = math.pi ** (self.l / 2) / math.gamma(self.l / 2 + 1)
        return (unit_ball * NOISE.diagonal()[: self.l].prod().item()) ** (1 / self.l) * stats.chi2.ppf(
            0.9, self.l
        ) ** 0.5


def uneven_rows(n, l, seed, k=3):
    """A wave and a step that the prediction misses, and noise whose deviation is exp(0.8 x_2) / 5."""
    source = Source(seed=seed)
    x, prediction = source.normal(n, k), source.normal(n, l)
    if k == 0:
        return x, prediction, prediction + prediction.exp() * source.normal(n, l)
    bias = (2 * x[:, :1]).sin() + (x[:, 1:2] > 0)
    return x, prediction, prediction + bias + (0.8 * x[:, 2:]).exp() / 5 * source.normal(n, l)


def examples(rows, mask=None):
    x, prediction, target = rows
    residual = target - prediction if mask is None else (target - prediction) * mask
    return Examples(x, prediction, residual, mask, prediction.shape[1:], x.shape[1:])


def settings(**options):
    defaults = {"alpha": 0.1, "score": "adjusted", "ridge": "auto", "adaptive": False, "calibration_rows": None}
    return Settings(**{**defaults, "components": 1, "seed": 0, "progress": False, **options})


def tune(rows, holdout=None, **options):
    return fit(examples(rows), holdout and examples(holdout), settings(**options))


def size(head, rows):
    return (head(*rows[:2]).log_volume() / rows[1].shape[1]).exp().mean().item()


def assert_small_sample_coverage(adaptive, score, trials, tuning_rows):
    """Fresh tuning, 19 calibration rows and 20 test rows in every trial, with skewed noise that varies by input."""
    source, rates, modes = Source(k=2, l=2, bias=2.0), [], []

    def draw(n):
        x, prediction, target = source(n)
        return x, prediction, target + (1.5 * x[:, :1] + 0.5 * source.normal(n, 2)).exp() * source.normal(n, 2)

    for _ in range(trials):
        head = PredictionEllipsoid(score=score, adaptive=adaptive, progress=False).tune(*draw(tuning_rows))
        modes.append(head.tuning_report["mode"])
        for _ in range(600 // trials):
            x, prediction, target = draw(20)
            sets = head.calibrate(*draw(19))(x, prediction)
            assert not sets.is_unbounded.any()
            rates.append(sets.contains(target).double().mean().item())
    error = np.std(rates) / math.sqrt(len(rates))
    # The sets contain the exact conformal ones, so they may cover more; one more rank would add 0.05.
    assert 0.9 - 3 * error < np.mean(rates) < 0.95
    return modes
