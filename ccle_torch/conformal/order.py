"""Whether the order of rows shows them to be dependent, and how many independent rows dependent ones are worth."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special

from ccle_torch.rows import folds as roles
from ccle_torch.rows.folds import effective_rows
from ccle_torch.rows.rows import Rows

LEVEL = 1e-4  # the chance that independent rows are taken for dependent, which bounds the coverage that testing costs
_LEAST_ROWS = 20  # fewer could not reach that level
_MOST_ROWS = 4096  # enough to find a correlation of 0.07; a weaker one does little harm
_MOST_SERIES, _MOST_OUTPUTS = 6, 32  # more outputs than the first are tested by the principal components of the second
_COMPARED_ROWS, _MOST_EXCESS = 256, 0.2  # of pairs in which the one row is farther over the reverse; chance gives 0.05
_MOST_FEATURES = 64  # regressing on more would cost as much as the calibration


@dataclass(frozen=True)
class Finding:
    """Errors `lag` rows apart have this rank correlation; or, without a lag, those within runs of `run` rows do."""

    correlation: float
    lag: int | None = None
    run: int | None = None

    def __str__(self) -> str:
        rows = "neighbouring rows" if self.lag == 1 else f"rows {self.lag} apart"
        rows = rows if self.lag else f"rows within runs of {self.run}"
        return f"the errors of {rows} have a rank correlation of {self.correlation:.2f}"


def find(rows: Rows, seed: int) -> Finding | None:
    """The clearest sign that the errors of a group's rows depend on their order, if any is beyond chance.

    Each series is replaced by its ranks, which are a uniformly random permutation if the order means nothing, whatever
    the errors' distribution. Bonferroni's bound then covers all series, lags and lengths of runs.
    """
    if len(rows) < _LEAST_ROWS:
        return None
    stride, found = math.ceil(len(rows) / _MOST_ROWS), []
    for step in sorted({1, stride}):  # the first rows show short dependence, and evenly spaced ones show long
        ranks = _series(rows.take(slice(0, step * _MOST_ROWS, step)), seed)
        found += [_by_lags(ranks, step), _by_runs(ranks, step)]
    p, finding = min(found, key=lambda pair: pair[0])
    return finding if p * len(found) < LEVEL else None


def worth(rows: Rows, seed: int) -> float:
    """How many independent rows these ordered ones are worth, by how their errors differ from block to block."""
    rows = rows.take(slice(None, None, math.ceil(len(rows) / _MOST_ROWS)))
    return effective_rows(torch.from_numpy(_series(rows, seed).T), roles.blocks(len(rows)))


def lie_among(rows: Rows, others: Rows, seed: int) -> bool:
    """Whether these rows' inputs are as near to the others' as those are to each other, as after a random split."""
    others = others.take(roles.shuffled(len(others), seed)[: 2 * _MOST_ROWS])
    rows, count = rows.take(roles.sample(len(rows), _COMPARED_ROWS, seed)), min(_COMPARED_ROWS, len(others) // 2)
    own, known = (torch.cat([part.features.double(), part.prediction.double()], 1) for part in (rows, others))
    unit = known.std(0).clamp_min(1e-300)
    far, near = (torch.cdist(points / unit, known[count:] / unit).amin(1) for points in (own, known[:count]))
    return float((far[:, None] - near).sign().mean()) < _MOST_EXCESS


def _series(rows: Rows, seed: int) -> np.ndarray:
    """The ranks, (c, n), of errors and their size, with and without a linear bias that may hide their order."""
    assert rows.target is not None
    outputs = slice(None, None, math.ceil(rows.prediction.shape[1] / _MOST_OUTPUTS))
    residual = rows.target[:, outputs].double() - rows.prediction[:, outputs]
    errors = (residual if rows.mask is None else residual * rows.mask[:, outputs]).numpy(force=True).T
    order, groups = roles.shuffled(len(rows), seed).numpy(), None if rows.groups is None else rows.groups.codes.numpy()
    versions = [errors]
    if 0 < rows.features.shape[1] <= min(_MOST_FEATURES, len(rows) // 8):
        features = rows.features.double().numpy(force=True)
        features = features - features.mean(0)
        features /= np.abs(features).max(0) + 1e-300
        slope = np.linalg.solve(features.T @ features + 1e-9 * np.eye(features.shape[1]), features.T @ errors.T)
        versions.append(errors - slope.T @ features.T)
    series = []
    for version in versions:
        ranks = _ranks(version, order, groups)
        size = np.abs(ranks).sum(0, keepdims=True)
        if len(ranks) > _MOST_SERIES:
            ranks = _ranks(np.linalg.eigh(ranks @ ranks.T)[1][:, -_MOST_SERIES:].T @ ranks, order, groups)
        series += [ranks, _ranks(size, order, groups)]
    return np.concatenate(series)


def _ranks(series: np.ndarray, order: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Ranks within groups, of mean 0 and variance at most 1. The random `order` breaks ties."""
    ascending = order[series[:, order].argsort(1)]
    sizes = np.array([len(order)]) if groups is None else np.bincount(groups)
    if groups is not None:
        ascending = np.take_along_axis(ascending, groups[ascending].argsort(1, kind="stable"), 1)
    levels = np.concatenate([(np.arange(size) + 0.5) / size - 0.5 for size in sizes[sizes > 0]])
    ranks = np.empty(series.shape)
    np.put_along_axis(ranks, ascending, levels * math.sqrt(12), 1)
    return ranks


def _by_lags(ranks: np.ndarray, step: int) -> tuple[float, Finding]:
    """A p-value from autocorrelations. Every lag is tried, as panels interleave, but short ones count for most."""
    count, n = ranks.shape
    lags = np.arange(1, n // 2 + 1)
    spectrum = torch.fft.rfft(torch.from_numpy(ranks), 2 ** (n + n // 2).bit_length())
    sums = torch.fft.irfft(spectrum * spectrum.conj()).numpy()[:, lags].max(0)
    p = special.ndtr(-sums / np.sqrt(n - lags)) * count * lags * (1 / lags).sum()
    best = int(p.argmin())
    return float(p[best]), Finding(min(float(sums[best] / (n - lags[best])), 1.0), lag=int(lags[best]) * step)


def _by_runs(ranks: np.ndarray, step: int) -> tuple[float, Finding]:
    """A p-value from Kruskal and Wallis's test on runs of rows, which finds dependence that is weak but long."""
    (count, n), found = ranks.shape, []
    for run in (4**power for power in range(1, n.bit_length()) if 4**power <= n // 3):
        runs = n // run
        statistic = float((ranks[:, : runs * run].reshape(count, runs, run).sum(2) ** 2).sum(1).max()) / run
        correlation = min((statistic / runs - 1) / (run - 1), 1.0)
        found.append((float(special.chdtrc(runs, statistic)), Finding(correlation, run=run * step)))
    p, finding = min(found, key=lambda pair: pair[0])
    return p * count * len(found), finding
