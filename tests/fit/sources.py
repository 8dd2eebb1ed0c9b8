"""Rows with known structure, and short ways to tune on them."""

import inspect
import math
from dataclasses import fields

import numpy as np
import torch
from scipy import stats

from ccle_torch import PredictionEllipsoid
from ccle_torch.conformal.options import Options
from ccle_torch.fit.table.kernel import fit_kernel
from ccle_torch.fit.table.perceptron import fit_perceptron
from ccle_torch.fit.table.trees import fit_boosting, fit_forest
from ccle_torch.fit.tuning import fit_tuning, refit_tuning
from ccle_torch.rows.rows import Rows

LEARNERS = {"kernel": fit_kernel, "boosting": fit_boosting, "perceptron": fit_perceptron, "forest": fit_forest}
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


def checked(rows, mask=None, clusters=None):
    """`Rows` from (features, prediction, target)."""
    return rows if isinstance(rows, Rows) else Rows.read(*rows, mask=mask, clusters=clusters)


def no_scale(rows):
    return None


def options_with(**changes):
    defaults = inspect.signature(PredictionEllipsoid).parameters
    return Options(
        **{field.name: defaults[field.name].default for field in fields(Options)} | {"progress": False} | changes
    )


def tune(rows, holdout=None, is_wide=False, ranked_rows=None, **options):
    holdout = None if holdout is None else checked(holdout)
    return fit_tuning(
        checked(rows), holdout, no_scale, options_with(**options), is_wide=is_wide, ranked_rows=ranked_rows
    )


def refit(tuning, rows, **options):
    return refit_tuning(tuning, checked(rows), no_scale, options_with(**options), 1000)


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
