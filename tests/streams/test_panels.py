"""Panels whose series are unlike each other, young, or often zero, against the sets that their laws would give."""

import numpy as np
import pytest
from scipy import stats

from ccle_torch import ForecastStream
from tests.reference import standard_error
from tests.streams.tools import ASK, follow, held, member, noise

pytestmark = pytest.mark.filterwarnings("error")

WIDTH = 2 * stats.norm.ppf(0.95)


def assert_covers(hits, independent):
    """The thresholds were estimated too, which about doubles the variance."""
    assert abs(hits.mean() - 0.9) < 3 * standard_error(0.9, independent / 2)


def ahead(path, h):
    """For each time, the next h of (T, m), as (T - h + 1, m, h)."""
    return np.lib.stride_tricks.sliding_window_view(path, h, axis=0).copy()


@pytest.mark.parametrize("kind", ["each", "band", "ellipsoid"])
@pytest.mark.parametrize("every", [1, 4])
def test_a_variable_series_is_not_narrowed_by_idle_neighbours(kind, every):
    rates, steps = np.repeat([50, 0.04, 0], 60), 50
    values = np.random.default_rng(0).poisson(rates, (steps, 180))
    forecasts = np.where(np.arange(steps)[:, None, None] % every == 0, np.tile(rates[:, None], 4), np.nan)
    sets, hits = follow(ForecastStream(), values, forecasts, 24, kind)
    assert_covers(hits[:, :60], 60 * (steps - 24) / 4)
    assert hits[:, 120:].all()
    if kind == "each":
        assert member(sets, "width")[:, :60].mean() < 1.2 * WIDTH * np.sqrt(50)
        assert hits[:, 60:120].mean() > 0.9
        assert member(sets, "width")[:, 120:].max() < 0.1


@pytest.mark.parametrize("pattern", ["by the clock", "by a plan"])
def test_foreseen_zeros_do_not_pay_for_misses_at_other_times(pattern):
    is_on = np.tile(np.arange(260)[:, None] % 8 < 4, 12) if pattern == "by the clock" else noise(260, 12, seed=1) > 0
    forecasts = ahead(20.0 * is_on, 2)
    sets, hits = follow(ForecastStream(), is_on * (20 + noise(260, 12)), forecasts, 180)
    widths, on = member(sets, "width"), forecasts[180:] > 0
    assert_covers(hits[on], on.sum() / 2)
    assert widths[on].mean() < 1.25 * WIDTH
    assert widths[~on].mean() < 0.4 * WIDTH


def test_a_series_whose_errors_persist_learns_that_among_many_whose_do_not():
    shocks = noise(260, 40)
    values = shocks.copy()
    for t in range(1, 260):
        values[t, :3] += 0.9 * values[t - 1, :3]
    sets, hits = follow(ForecastStream(), values, np.zeros((260, 40, 1)), 180)
    assert_covers(hits[:, :3], 3 * 80)
    assert member(sets, "width")[:, :3].mean() < 1.25 * WIDTH
    assert member(sets, "width")[:, 3:].mean() < 1.06 * WIDTH


@pytest.mark.parametrize("kind", ["each", "band", "ellipsoid"])
def test_a_new_series_gets_the_sets_of_those_as_large_as_itself(kind):
    """The noise grows as the root of the level, and is shared by the variables."""
    levels = np.exp(noise(400, seed=1) + 6)[:, None]
    values = levels + np.sqrt(levels) * (0.8 * noise(42, 400, 1) + 0.6 * noise(42, 400, 3, seed=2))
    forecast = np.tile(levels[..., None], (1, 2, 3))
    stream = ForecastStream().calibrate(values[:40, :100], np.tile(forecast[:100], (40, 1, 1, 1)), series=range(100))
    sets = ASK[kind](stream, forecast[100:], series=range(100, 400))
    assert_covers(held(kind, sets, values[40:, 100:]), 300)
    if kind == "each":
        np.testing.assert_allclose(sets.width.numpy() / np.sqrt(forecast[100:]), WIDTH, rtol=0.25)


def test_a_new_series_that_is_unlike_its_peers_soon_stops_borrowing_at_every_step():
    values, forecast = noise(44, 60), np.ones((60, 8))
    values[:, 40:] *= 30
    stream = ForecastStream().calibrate(values[:40, :40], np.ones((40, 40, 8)), series=range(40))
    for value in values[40:]:
        widths = stream.intervals(forecast, simultaneous=False, series=range(60)).width.numpy()
        stream.observe(value)
    typical = np.median(widths[40:], 0) / (30 * WIDTH)
    assert 0.7 < typical.min() < 1.5
    assert typical.max() < 4, "steps with one or two errors of their own are cautious, as Student's t is"
    assert widths[:40].mean() < 1.3 * WIDTH


@pytest.mark.parametrize("kind", ["each", "band"])
def test_late_values_with_gaps(kind):
    walks, delay, h = noise(201, 30).cumsum(0), 4, 2
    reported = np.where(noise(200, 30, seed=1) > 1, np.nan, walks[1:])
    sets, _ = follow(ForecastStream(delay=delay), reported, np.repeat(walks[:-1, :, None], h, 2), 130, kind)
    hits = np.array([held(kind, one, walks[131 + delay + t :][:h]) for t, one in enumerate(sets)])
    assert_covers(hits, 30 * len(sets) / (delay + h))
    assert (member(sets, "width") / np.sqrt([5, 6])).mean() < (1.15 if kind == "each" else 1.3) * WIDTH
