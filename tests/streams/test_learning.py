"""What a stream learns, against the sets that knowing the series would give."""

import numpy as np
import pytest
import torch
from scipy import stats

from ccle_torch import ForecastStream
from ccle_torch.streams.correlations import Correlations
from ccle_torch.streams.learners import Queue, Regression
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


def test_one_shock_does_not_decide_the_bands_of_a_long_horizon():
    walks, h = noise(331, 4).cumsum(0), 36
    walks[230] += 500
    forecasts = np.repeat(walks[:, :, None], h, 2)
    band = ForecastStream().calibrate(walks[1:], forecasts[:-1]).intervals(forecasts[-1])
    best = 2 * np.quantile((np.abs(noise(5000, h).cumsum(1)) / np.sqrt(np.arange(1, h + 1))).max(1), 0.9)
    assert (band.width.numpy() / np.sqrt(np.arange(1, h + 1))).mean() < 3 * best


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
    t, seasons = np.arange(1200), Seasons((3, 5, 1))
    series = np.stack([noise(29)[t % 29] + t / 600 + noise(1200, seed=1) / 2, noise(1200), (t + noise(1200)) / 400], 1)
    series[noise(1200, 3, seed=2) > 1] = np.nan
    for now in t:
        seasons.update([series[now, :, None, None]] * 3, now)
    seasons.fit(1199)
    assert seasons.periods[0, 0, 0, 0, 0] % 29 == 0
    assert seasons.weights[0, 0, 0, 0, 0] > 0
    assert not seasons.weights[1:].any()


def test_a_regression_follows_its_peers_unless_its_own_rows_say_otherwise():
    truth, regression = np.tile([0.5, 0.0, -0.3], (40, 1, 1, 1)), Regression((40, 1, 1), 3)
    truth[0] = [-0.5, 0.5, 0]
    for x, error in zip(noise(200, 40, 1, 1, 3), noise(200, 40, 1, 1, seed=1), strict=True):
        error[1] = np.nan
        regression.update(x, (x * truth).sum(-1) + error, *np.ones((2, 40, 1, 1)))
    regression.fit(np.zeros((40, 1, 1), int))
    errors, alone = np.abs(regression.coefficients - truth), 1 / np.sqrt(200)
    assert errors[0].max() < 4 * alone
    assert errors[1].max() < alone
    assert np.sqrt((errors[2:] ** 2).mean()) < 0.7 * alone


@pytest.mark.parametrize("delay", [0, 3])
def test_a_queue_gives_each_step_back_when_its_value_comes(delay):
    queue, made = Queue((1, 4), delay + np.arange(4)), {t: noise(4, seed=t) for t in range(30) if t % 5}
    for now in range(30):
        if now in made:
            queue.put(np.array([0]), now, made[now])
        assert queue.waiting()[0].tolist() == [sum(now - delay - j <= t <= now for t in made) for j in range(4)]
        expected = [made[now - delay - j][j] if now - delay - j in made else np.nan for j in range(4)]
        np.testing.assert_array_equal(queue.pop(now)[0], expected)


@pytest.mark.parametrize(("h", "d"), [(4, 3), (1, 2), (3, 1), (2, 257)])
def test_the_ellipsoids_map_agrees_with_its_matrix(h, d):
    rows = noise(2, h, d, 60).cumsum(1).cumsum(2)
    correlations = Correlations((2, h, d)).refitted(rows)
    root, point = correlations.root(np.arange(2), np.exp(noise(2, h, d))), torch.tensor(noise(2, h * d, 1))
    dense = root.dense()
    torch.testing.assert_close(root.apply_transposed(point), dense.mT @ point)
    torch.testing.assert_close(root.solve(point[..., 0]), torch.linalg.solve(dense, point)[..., 0])
    torch.testing.assert_close(root.log_det(), dense.slogdet().logabsdet)
    torch.testing.assert_close(root.deviations(), dense.norm(dim=2), rtol=1e-6, atol=0)
    scores = (point[..., 0] / root.diagonal).reshape(2, h, d).numpy()
    np.testing.assert_allclose(correlations.distances(scores), root.solve(point[..., 0]).norm(dim=1))
