"""The shared estimates against their definitions."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.linear_model import Ridge

from ccle_torch.fit import estimates
from ccle_torch.fit.table import ridge
from ccle_torch.rows import folds as roles


def normal(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def fit_ridge(inputs, targets, clusters=None):
    return ridge.fit_ridge(inputs, targets, torch.ones(len(inputs), dtype=torch.float64), clusters, estimates.log_error)


def reference(inputs, targets, weights, penalty, rows):
    standard = inputs.numpy()
    model = Ridge(penalty * float(weights[rows].sum())).fit(standard[rows], targets[rows], weights[rows].numpy())
    return torch.from_numpy(model.predict(standard))


def test_the_ridge_and_its_errors_are_those_of_fits_without_each_cluster():
    inputs = normal(0, 60, 3) + 5
    targets = (inputs / inputs.std(0)) @ normal(1, 3, 2) + normal(2, 60, 2)
    clusters = torch.tensor([7, 3, 3, 9, 1, 4, 4, 0, 2, 2, 8, 8]).repeat(5)
    fit, weights = fit_ridge(inputs, targets, clusters=clusters), estimates.cluster_weights(clusters)
    assert fit.penalty < math.inf
    whole = reference(inputs, targets, weights, fit.penalty, np.ones(60, bool))
    torch.testing.assert_close(inputs @ fit.slope + fit.intercept, whole)
    fold = roles.fold_numbers(60, 8, clusters)
    assert all(len(fold[clusters == cluster].unique()) == 1 for cluster in clusters)
    for number in fold.unique():
        without = reference(inputs, targets, weights, fit.penalty, (fold != number).numpy())
        torch.testing.assert_close(fit.errors[fold == number], (targets - without)[fold == number])


def test_leave_one_out_errors_are_those_of_least_squares_without_the_row():
    inputs = normal(0, 30, 3)
    targets = inputs @ normal(1, 3, 2) + 1e-6 * normal(2, 30, 2)
    fit, design = fit_ridge(inputs, targets), torch.cat([inputs, torch.ones(30, 1)], 1)
    expected = targets[0] - design[0] @ torch.linalg.lstsq(design[1:], targets[1:]).solution
    torch.testing.assert_close(fit.errors[0], expected, atol=2e-8, rtol=0)


def test_what_only_tells_the_clusters_apart_is_not_learned():
    clusters, found = torch.arange(12).repeat(30), []
    for seed in range(10):
        inputs, targets = normal(seed, 12, 8)[clusters], normal(99 + seed, 12, 2)[clusters] + normal(seed, 360, 2) / 3
        found.append([fit_ridge(inputs, targets, clusters=given).freedom for given in (clusters, None)])
    with_labels, without = np.mean(found, 0)
    assert with_labels < 1 < 7 < without


def test_few_clusters_do_not_magnify_directions_in_which_they_hardly_vary():
    faint = normal(0, 240, 10)
    inputs, targets = normal(1, 240, 1) + 1e-4 * faint, faint[:, :1] - faint[:, 1:2]
    assert fit_ridge(inputs, targets).slope.norm() > 1e3
    assert fit_ridge(inputs, targets, clusters=torch.arange(240) % 8).slope.norm() < 1


@pytest.mark.parametrize(("n", "k", "clusters"), [(1, 2, None), (9, 0, None), (9, 2, [0] * 9), (3, 9, [0, 1, 1])])
def test_too_little_gives_finite_fits(n, k, clusters):
    fit = fit_ridge(normal(0, n, k), normal(1, n, 2), clusters=clusters and torch.tensor(clusters))
    assert all(values.isfinite().all() for values in fit[:3])


def test_means_and_spreads_are_shrunk_by_the_noise_of_clusters_and_not_of_rows():
    levels = normal(0, 10, 40)
    rows, clusters = levels.repeat(50, 1), torch.arange(10).repeat(50)
    for estimate in (estimates.shrunk_mean, estimates.shrunk_spread):
        torch.testing.assert_close(estimate(rows + 1, None, clusters), estimate(levels + 1, None, torch.arange(10)))
    assert estimates.shrunk_mean(levels).norm() < levels.mean(0).norm() / 2 < estimates.shrunk_mean(rows).norm()
    assert estimates.shrunk_spread(levels).std() < levels.std(0).std() / 2 < estimates.shrunk_spread(rows).std()
    torch.testing.assert_close(estimates.shrunk_mean(levels + 100), levels.mean(0) + 100, rtol=1e-4, atol=0)
    assert not estimates.shrunk_mean(rows + 100, None, clusters * 0).any()


def test_few_clusters_give_the_interval_of_students_law():
    values = normal(0, 3)
    half_width = (
        stats.norm.ppf(0.995)
        * estimates.mean_and_noise(values.repeat(7)[:, None], None, torch.arange(3).repeat(7))[1].item()
    )
    assert half_width == pytest.approx(stats.t.ppf(0.995, 2) * stats.sem(values))


def test_the_smoothed_quantile_approaches_the_true_one():
    scores = (torch.arange(100_000, dtype=torch.float64) + 0.5) / 100_000
    assert estimates.log_quantile(-scores.log(), 0.1).exp() == pytest.approx(math.log(10), rel=0.005)


def test_few_rows_of_a_spectrum_do_not_magnify_its_faintest_directions():
    # The columns outnumber the rows, but their rank does not. A new row is unusual in the faintest direction alone.
    sizes = torch.logspace(0, -4, 8, dtype=torch.float64)
    directions = torch.linalg.qr(normal(0, 100, 8)).Q.T * 10
    factors = normal(1, 35, 8)
    targets = factors.sum(1, keepdim=True) + 0.1 * normal(2, 35, 1)
    fit = fit_ridge(factors * sizes @ directions, targets)
    unusual = 0.01 * directions[-1]
    assert (unusual @ fit.slope).abs() < targets.std()
