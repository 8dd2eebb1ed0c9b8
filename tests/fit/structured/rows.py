"""Seeded rows whose covariance is known."""

import math

import torch

from tests.fit.sources import checked, tune


def normal(seed, *shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def correlated(n, shape, correlation, seed):
    """Unit normal noise whose correlation is correlation^distance along every axis."""
    values = normal(seed, n, *shape)
    for length in shape:
        steps = torch.arange(length).double()
        values = torch.tensordot(
            values, torch.linalg.cholesky(correlation ** (steps - steps[:, None]).abs()), ([1], [1])
        )
    return values


def ideal_log_side(shape, correlation):
    """log det(root) / l of `correlated`."""
    return sum(1 - 1 / length for length in shape) * math.log(1 - correlation**2) / 2


def examples(x, prediction, y, mask=None):
    return checked((x, prediction, y), mask)


def fit(rows, holdout=None, adaptive=False):
    return tune(rows, holdout, is_wide=True, adaptive=adaptive)


def mapped(tuning, rows):
    """The errors of the corrected centre, the root and the widths."""
    local = tuning.transform(rows.features.double(), rows.prediction.double())
    return rows.residual() - (0 if local.shift is None else local.shift), tuning.root(local), tuning.widths(local)


def log_side(tuning, rows):
    """log det(root) / l, with the root scaled to give the observed outputs unit variance."""
    errors, root, _ = mapped(tuning, rows)
    count = errors.numel() if rows.mask is None else rows.mask.sum()
    if rows.mask is not None:
        errors, root = errors * rows.mask, root.restricted(rows.mask)
    return float((root.solve(errors).square().sum() / count).log() / 2 + root.log_det().expand(len(rows)).sum() / count)
