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
from itertools import pairwise

import numpy as np
import torch
from scipy import fft, special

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
    series = torch.from_numpy(_series(rows, seed, with_quarters=False).T).double()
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
        bias = _LinearBias(rows.features.double().numpy(force=True), errors, observed)
        series.append(_summary(bias.errors_in_sample(), groups, ties))
        if with_quarters:
            quarter = np.arange(len(rows)) * _QUARTERS // len(rows)
            within = quarter if groups is None else groups * _QUARTERS + quarter
            series.append(_summary(bias.errors_out_of_sample(), within, ties))
    return np.concatenate(series)


class _LinearBias:
    """The least-squares regression of errors (n, j) on features (n, k), by the sums of each quarter of the rows."""

    def __init__(self, features: np.ndarray, errors: np.ndarray, observed: np.ndarray | None) -> None:
        n = len(errors)
        self.observed = observed
        self.errors = self._centred(errors / (np.abs(errors).max(0) + 1e-300))
        self.features = features - features.mean(0)
        self.features /= np.abs(self.features).max(0) + 1e-300
        if features.shape[1] > n // _ROWS_A_COLUMN:  # the columns most correlated with some output are kept
            covariances = self.features.T @ (self.errors / (np.linalg.norm(self.errors, axis=0) + 1e-300))
            strength = np.abs(covariances).max(1) / (np.linalg.norm(self.features, axis=0) + 1e-300)
            self.features = self.features[:, np.argsort(strength)[-(n // _ROWS_A_COLUMN) :]]

        ends = [math.ceil(number * n / _QUARTERS) for number in range(_QUARTERS + 1)]
        self.quarters = [slice(start, end) for start, end in pairwise(ends)]
        self.grams = [self.features[rows].T @ self.features[rows] for rows in self.quarters]
        self.gram = sum(self.grams) + 1e-9 * np.eye(self.features.shape[1])
        if observed is not None:  # zeros in place of missing errors would flatten the slope, so the fit fills them in
            inverse = np.linalg.inv(self.gram)
            for _ in range(_FILLING_ROUNDS):
                fitted = self.features @ (inverse @ (self.features.T @ self.errors))
                self.errors = np.where(observed, self.errors, fitted)
        self.cross_moments = self.features.T @ self.errors

    def errors_in_sample(self) -> np.ndarray:
        return self._centred(self.errors - self.features @ np.linalg.solve(self.gram, self.cross_moments))

    def errors_out_of_sample(self) -> np.ndarray:
        """Each quarter's errors under the regression on the other quarters."""
        found = []
        for rows, own_gram in zip(self.quarters, self.grams, strict=True):
            features, errors = self.features[rows], self.errors[rows]
            slope = np.linalg.solve(self.gram - own_gram, self.cross_moments - features.T @ errors)
            found.append(errors - features @ slope)
        return self._centred(np.concatenate(found))

    def _centred(self, errors: np.ndarray) -> np.ndarray:
        """The errors less their mean, and 0 where they were not observed."""
        if self.observed is None:
            return errors - errors.mean(0)
        return (errors - (errors * self.observed).sum(0) / self.observed.sum(0).clip(min=1)) * self.observed


def _summary(errors: np.ndarray, groups: np.ndarray | None, ties: np.ndarray) -> np.ndarray:
    """The ranks, (c, n), of the errors, or of their principal components if outputs are many, and of their size.

    Ranking is done with the rows in the random order `ties`, so that equal values say nothing of their own order.
    """
    groups = None if groups is None else groups[ties]
    ranks = _ranks(np.ascontiguousarray(errors[ties].T), groups)
    size = np.abs(ranks).sum(0, keepdims=True)
    if len(ranks) <= _MOST_SERIES:
        ranks = np.concatenate([ranks, _ranks(size, groups)])
    else:
        directions = np.linalg.eigh(ranks @ ranks.T)[1][:, -_MOST_SERIES:]
        ranks = _ranks(np.concatenate([directions.T @ ranks, size]), groups)
    in_order = np.empty_like(ranks)
    in_order[:, ties] = ranks
    return in_order


def _ranks(series: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Ranks within groups, of mean 0 and variance at most 1."""
    ascending = series.argsort(1)
    sizes = np.array([series.shape[1]])
    if groups is not None:
        sizes = np.bincount(groups)
        keys = groups.astype(np.min_scalar_type(len(sizes)))  # numpy sorts short integers in linear time
        ascending = np.take_along_axis(ascending, keys[ascending].argsort(1, kind="stable"), 1)
    levels = np.concatenate([(np.arange(size) + 0.5) / size - 0.5 for size in sizes[sizes > 0]]) * math.sqrt(12)
    ranks = np.empty(series.shape, dtype=np.float32)
    for found, order in zip(ranks, ascending, strict=True):
        found[order] = levels
    return ranks


def _by_lags(ranks: np.ndarray, step: int) -> tuple[float, Finding]:
    """A p-value from autocorrelations. Every lag is tried, as panels interleave, but short ones count for most."""
    count, n = ranks.shape
    lags = np.arange(1, n // 2 + 1)
    padded = fft.next_fast_len(n + n // 2, real=True)  # so long that none of these lags wraps around
    spectrum = fft.rfft(ranks, padded)
    sums = fft.irfft(spectrum * spectrum.conj(), padded)[:, 1 : n // 2 + 1].max(0)
    # Each lag gets a share of the level that falls as 1 / lag.
    p = special.ndtr(-sums / np.sqrt(n - lags)) * count * lags * (1 / lags).sum()
    best = int(p.argmin())
    correlation = min(float(sums[best] / (n - lags[best])), 1.0)
    return float(p[best]), Finding(correlation, lag=int(lags[best]) * step)


def _by_runs(ranks: np.ndarray, step: int) -> tuple[float, Finding]:
    """A p-value from Kruskal and Wallis's test on runs of rows, which finds dependence that is weak but long."""
    count, n = ranks.shape
    totals = np.pad(ranks.cumsum(1, dtype=np.float64), ((0, 0), (1, 0)))
    found, run = [], 4
    while run <= n // 3:
        sums = np.diff(totals[:, ::run])
        runs = sums.shape[1]
        statistic = float((sums**2).sum(1).max()) / run
        correlation = min((statistic / runs - 1) / (run - 1), 1.0)
        found.append((float(special.chdtrc(runs, statistic)), Finding(correlation, run=run * step)))
        run *= 4
    p, finding = min(found, key=lambda pair: pair[0])
    return p * count * len(found), finding
