"""Whether the order of rows shows that they depend on each other.

This is the one choice that looks at the values of rows that will be ranked. If the rows are exchangeable, the test
fires with probability at most `LEVEL`, and otherwise the head is the one that never looked. So it costs at most that
much coverage.

Each series of errors is replaced by its ranks. If the order means nothing, those are a uniformly random permutation,
whatever the errors' distribution. Bonferroni's bound then covers all the series, lags and lengths of runs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special

from ccle_torch.rows import folds
from ccle_torch.rows.rows import Rows

LEVEL = 1e-4
_LEAST_ROWS = 20  # fewer could not reach that level
_MOST_ROWS = 4096  # enough to find a correlation of 0.07; a weaker one does little harm
_MOST_OUTPUTS = 32  # evenly spaced ones are tested,
_MOST_SERIES = 6  # by this many principal components
_ROWS_A_COLUMN = 3  # a bias is regressed on as many features as this allows
_QUARTERS = 4
_FILLING_ROUNDS = 8  # each finds the share of a bias that the masks have not hidden


@dataclass(frozen=True)
class Finding:
    """Errors `lag` rows apart have this rank correlation; or, without a lag, those within runs of `run` rows do."""

    correlation: float
    lag: int | None = None
    run: int | None = None

    def __str__(self) -> str:
        if self.lag is None:
            rows = f"rows within runs of {self.run}"
        elif self.lag == 1:
            rows = "neighbouring rows"
        else:
            rows = f"rows {self.lag} apart"
        return f"the errors of {rows} have a rank correlation of {self.correlation:.2f}"


def find(rows: Rows, seed: int) -> Finding | None:
    """The clearest sign that the errors of a group's rows depend on their order, if any is beyond chance."""
    if len(rows) < _LEAST_ROWS:
        return None
    stride = math.ceil(len(rows) / _MOST_ROWS)
    found = []
    for step in sorted({1, stride}):  # the first rows show short dependence, and evenly spaced ones show long
        ranks = _series(rows.take(slice(0, step * _MOST_ROWS, step)), seed, with_quarters=step == 1)
        found += [_by_lags(ranks, step), _by_runs(ranks, step)]
    p, finding = min(found, key=lambda pair: pair[0])
    return finding if p * len(found) < LEVEL else None


def worth(rows: Rows, seed: int) -> float:
    """How many independent rows these ordered ones are worth, by how their errors differ from block to block."""
    rows = rows.take(slice(None, None, math.ceil(len(rows) / _MOST_ROWS)))
    series = torch.from_numpy(_series(rows, seed, with_quarters=False).T)
    return folds.effective_rows(series, folds.blocks(len(rows)))


def _series(rows: Rows, seed: int, *, with_quarters: bool) -> np.ndarray:
    """The ranks, (c, n), of the errors and of their size, as they are and without a linear bias that may hide them.

    A regression on all rows treats them alike, so it keeps them exchangeable. But features that tell subjects apart
    let it absorb the subjects' own errors too. So each quarter's errors are also taken under the regression on the
    other three. Those are exchangeable only within their quarter, and are ranked there.
    """
    assert rows.target is not None
    outputs = slice(None, None, math.ceil(rows.prediction.shape[1] / _MOST_OUTPUTS))
    errors = (rows.target[:, outputs].double() - rows.prediction[:, outputs]).numpy(force=True)
    observed = None if rows.mask is None else rows.mask[:, outputs].numpy(force=True)
    if observed is not None:
        errors = errors * observed
    groups = None if rows.groups is None else rows.groups.codes.numpy()
    ties = folds.shuffled(len(rows), seed).numpy()

    series = [_summary(errors, groups, ties)]
    if rows.features.shape[1] and len(rows) >= _LEAST_ROWS:
        in_sample, held_out, quarter = _without_bias(rows.features.double().numpy(force=True), errors, observed)
        series.append(_summary(in_sample, groups, ties))
        if with_quarters:
            series.append(_summary(held_out, quarter if groups is None else groups * _QUARTERS + quarter, ties))
    return np.concatenate(series)


def _without_bias(
    features: np.ndarray, errors: np.ndarray, observed: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The errors, (n, j), left by a regression on all rows and by one on the other quarters, and each row's quarter."""
    n = len(errors)
    features = features - features.mean(0)
    features /= np.maximum(features.max(0), -features.min(0)) + 1e-300
    errors = errors / (np.abs(errors).max(0) + 1e-300)
    errors = _centred(errors, observed)
    if features.shape[1] > n // _ROWS_A_COLUMN:  # the columns most correlated with some output are kept
        covariances = np.abs(features.T @ (errors / (np.linalg.norm(errors, axis=0) + 1e-300))).max(1)
        strength = covariances / (np.linalg.norm(features, axis=0) + 1e-300)
        features = features[:, np.argsort(strength)[-(n // _ROWS_A_COLUMN) :]]

    quarters = folds.folds(n, _QUARTERS)
    grams = [features[rows].T @ features[rows] for rows in quarters]
    gram = sum(grams) + 1e-9 * np.eye(features.shape[1])
    in_sample = errors - features @ np.linalg.solve(gram, features.T @ errors)
    if observed is not None:  # zeros in place of missing errors would flatten the slope, so the fit fills them in
        inverse = np.linalg.inv(gram)
        for _ in range(_FILLING_ROUNDS):
            errors = np.where(observed, errors, errors - in_sample)
            in_sample = errors - features @ (inverse @ (features.T @ errors))

    held_out, quarter, cross_moments = np.empty_like(errors), np.empty(n, dtype=np.int64), features.T @ errors
    for number, (rows, own_gram) in enumerate(zip(quarters, grams, strict=True)):
        slope = np.linalg.solve(gram - own_gram, cross_moments - features[rows].T @ errors[rows])
        held_out[rows] = errors[rows] - features[rows] @ slope
        quarter[rows] = number
    return _centred(in_sample, observed), _centred(held_out, observed), quarter


def _centred(errors: np.ndarray, observed: np.ndarray | None) -> np.ndarray:
    """The errors less their mean, and 0 where they were not observed."""
    if observed is None:
        return errors - errors.mean(0)
    return (errors - (errors * observed).sum(0) / observed.sum(0).clip(min=1)) * observed


def _summary(errors: np.ndarray, groups: np.ndarray | None, ties: np.ndarray) -> np.ndarray:
    """The ranks, (c, n), of the errors, or of their principal components if outputs are many, and of their size."""
    ranks = _ranks(errors.T, groups, ties)
    size = np.abs(ranks).sum(0, keepdims=True)
    if len(ranks) <= _MOST_SERIES:
        return np.concatenate([ranks, _ranks(size, groups, ties)])
    directions = np.linalg.eigh(ranks @ ranks.T)[1][:, -_MOST_SERIES:]
    return _ranks(np.concatenate([directions.T @ ranks, size]), groups, ties)


def _ranks(series: np.ndarray, groups: np.ndarray | None, ties: np.ndarray) -> np.ndarray:
    """Ranks within groups, of mean 0 and variance at most 1. The random permutation `ties` breaks ties."""
    ascending = ties[series[:, ties].argsort(1)]
    sizes = np.array([len(ties)]) if groups is None else np.bincount(groups)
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
