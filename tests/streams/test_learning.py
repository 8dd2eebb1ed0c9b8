"""What a stream learns, against the sets that knowing the series would give."""

import numpy as np
import pytest
import torch
from scipy import stats

from ccle_torch import ForecastStream
from ccle_torch.streams.correlations import Correlations
from ccle_torch.streams.learners import Regression
from ccle_torch.streams.seasons import Seasons
from tests.reference import standard_error
from tests.streams.tools import follow, member, noise

pytestmark = pytest.mark.filterwarnings("error")

WIDTH = 2 * stats.norm.ppf(0.95)


@pytest.mark.parametrize("kind", ["each", "band", "share", "ellipsoid"])
def test_a_biased_panel_of_random_walks_gets_the_sets_of_its_law(kind):
    m, h, unit = 20, 4, np.logspace(-6, 6, 20)
    walks = noise(351, m).cumsum(0) * unit
    forecasts = np.repeat((walks[:-1] + 2 * unit)[..., None], h, 2)
    sets, hits = follow(ForecastStream(), walks[1:], forecasts, 200, kind)
    assert abs(hits.mean() - 0.9) < 3 * standard_error(0.9, len(hits) * m / h)
    if kind == "ellipsoid":
        best = (np.pi**2 / 2) ** (1 / 4) * stats.chi(h).ppf(0.9)
        assert np.mean([one.size().numpy() / unit for one in sets]) < 1.12 * best
    else:
        scores = np.sort(np.abs(noise(20_000, h).cumsum(1)) / np.sqrt([1, 2, 3, 4]), 1)
        best = 2 * np.quantile({"each": scores, "band": scores[:, 3], "share": scores[:, 2]}[kind], 0.9)
        assert (member(sets, "width") / unit[:, None] / np.sqrt([1, 2, 3, 4])).mean() < 1.1 * best


FAULTS = {
    "spike": lambda y: y[200:201].fill(1e300),
    "first value wild": lambda y: y[:2].fill(-1e9),
    "burst": lambda y: y[200:210].fill(-9999),
    "stuck": lambda y: y[80:230].fill(0),
    "constant from the start": lambda y: y[:230].fill(0),
    "gap": lambda y: y[80:230].fill(np.nan),
    "late start": lambda y: y[:230].fill(np.nan),
    "level shift": lambda y: np.add(y[200:], 20, out=y[200:]),
    "noise falls": lambda y: np.multiply(y[:200], 30, out=y[:200]),
    "noise rises": lambda y: np.divide(y[:200], 30, out=y[:200]),
}


@pytest.mark.parametrize("kind", ["each", "ellipsoid"])
def test_faults_do_no_lasting_harm(kind):
    values = noise(500, len(FAULTS), 3)
    for series, fault in enumerate(FAULTS.values()):
        fault(values[:, series])
    sets, hits = follow(ForecastStream(), values, np.zeros((500, len(FAULTS), 2, 3)), 350, kind)
    if kind == "each":
        sizes = member(sets, "width").mean((0, 2, 3)) / WIDTH
    else:
        sizes = np.mean([one.size().numpy() for one in sets], 0) / ((np.pi**3 / 6) ** (1 / 6) * stats.chi(6).ppf(0.9))
    coverage, least = hits.reshape(len(hits), len(FAULTS), -1).mean((0, 2)), 0.9 - 3 * standard_error(0.9, 75)
    assert not [name for name, size, held in zip(FAULTS, sizes, coverage, strict=True) if size > 1.5 or held < least]


def test_a_forecaster_that_was_exact_for_a_while():
    path = 1e6 * noise(400, 2).cumsum(0)
    values = path + noise(400, 2, seed=1) * (np.arange(400) >= 100)[:, None]
    sets, hits = follow(ForecastStream(), values, path[..., None], 250)
    assert hits.mean() > 0.9 - 3 * standard_error(0.9, 300)
    assert member(sets, "width").mean() < 1.3 * WIDTH


def test_periods_of_the_bias_and_of_the_noise_are_learned():
    t = np.arange(700)[:, None]
    mean, spread = 4.0 * (t % 7 == 0) + 2.0 * (t % 7 == 3), np.where(t % 7 == 0, 1.5, 0.5)
    values = mean + spread * noise(700, 4)
    sets, hits = follow(ForecastStream(), values, np.zeros((700, 4, 2)), 550)
    widths, loud = member(sets, "width")[..., 0], t[550:-1, 0] % 7 == 0
    assert np.abs(member(sets, "center")[..., 0] - mean[550:-1]).mean() < 0.3 * np.abs(mean - mean.mean()).mean()
    assert widths[loud].mean() > 2 * widths[~loud].mean()
    assert abs(hits.mean() - 0.9) < 3 * standard_error(0.9, hits.size / 2)


def test_counts_with_many_zeros_get_bounded_intervals_that_cover():
    rates = np.array([0.02, 0.1, 0.5, 3])
    values = np.random.default_rng(0).poisson(rates, (450, 4))
    sets, hits = follow(ForecastStream(), values, np.broadcast_to(rates[:, None], (450, 4, 1)), 200)
    assert (hits.mean(0) > 0.9 - 3 * standard_error(0.9, 250)).all()
    assert (member(sets, "width").mean(0)[:, 0] < 1.3 * np.maximum(WIDTH * np.sqrt(rates), 1)).all()


def test_only_true_periods_are_found_through_gaps_and_trends():
    t, seasons = np.arange(1200), Seasons(3, 1)
    series = np.stack([noise(29)[t % 29] * 2 + t / 100 + noise(1200, seed=1), noise(1200), t + noise(1200)], 1)
    series[noise(1200, 3, seed=2) > 1] = np.nan
    for now in t:
        seasons.history.update(series[now, :, None, None], now)
    seasons.fit(1199)
    assert seasons.periods[0, 0] == 29
    assert seasons.weights[0, 0] > 0
    assert not seasons.weights[:, 1:].any()


def test_the_regression_is_ridge_with_forgetting():
    x, y, regression = noise(200, 3), noise(200, seed=1), Regression((1, 1, 1), 3)
    y[::5] = np.nan
    for row in zip(x, y, strict=True):
        regression.update(row[0].reshape(1, 1, 1, 3), row[1].reshape(1, 1, 1))
    regression.fit_together()
    x, y, weights = x[~np.isnan(y)], y[~np.isnan(y)], 0.998 ** np.arange(160)[::-1]
    expected = np.linalg.solve((x.T * weights) @ x + 30 * np.eye(3), (x.T * weights) @ y)
    np.testing.assert_allclose(regression.coefficients[0, 0, 0], expected)


@pytest.mark.parametrize(("h", "d"), [(4, 3), (1, 2), (3, 1), (2, 257)])
def test_the_ellipsoids_map_agrees_with_its_matrix(h, d):
    rows = noise(2, 60, h, d).cumsum(2).cumsum(3)
    correlations = Correlations((2, h, d)).refitted(rows)
    root, point = correlations.root(np.exp(noise(2, h, d))), torch.tensor(noise(2, h * d, 1))
    dense = root.dense()
    torch.testing.assert_close(root.apply_transposed(point), dense.mT @ point)
    torch.testing.assert_close(root.solve(point[..., 0]), torch.linalg.solve(dense, point)[..., 0])
    torch.testing.assert_close(root.log_det(), dense.slogdet().logabsdet)
    torch.testing.assert_close(root.deviations(), dense.norm(dim=2))
    scores = (point[..., 0] / root.diagonal).reshape(2, h, d).numpy()
    np.testing.assert_allclose(correlations.distances(scores), root.solve(point[..., 0]).norm(dim=1))
