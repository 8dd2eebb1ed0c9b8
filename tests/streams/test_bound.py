"""The stated bound, misses <= alpha n + 40 + 5 k for k outstanding sets, on streams that are made to break it."""

import math

import numpy as np
import pytest

from ccle_torch import ForecastStream, concatenate
from tests.streams.tools import ASK, held, noise

pytestmark = pytest.mark.filterwarnings("error", "ignore:Some sets are unbounded")


@pytest.mark.parametrize("kind", ASK)
@pytest.mark.parametrize(("h", "alpha", "every", "delay"), [(1, 0.05, 1, 0), (3, 0.1, 2, 1)])
def test_hostile_streams(kind, h, alpha, every, delay):
    """Two series dodge every bounded set, one of them after a long calm; one explodes; one has a cliff of noise."""
    steps, rng = 100 * every, np.random.default_rng(0)
    forecast, values, given = np.zeros((4, h, 2)), [], {}
    stream = ForecastStream(alpha, delay=delay).calibrate(noise(50, 4, 2), np.zeros((50, 4, h, 2)))
    for t in range(steps):
        if t % every == 0:
            given[t + delay] = ASK[kind](stream, forecast)
        open_sets = [(sets.bounds()[1][:2, t - first].numpy()) for first, sets in given.items() if 0 <= t - first < h]
        ends = np.nan_to_num(np.array([np.zeros((2, 2)), *open_sets]), posinf=0).max(0)
        value = rng.normal(size=(4, 2))
        value[:2] = ends + 1e-6 * np.abs(ends) + 1e-6
        value[1] = value[1] if t > steps // 3 else 0.01 * rng.normal(size=2)
        value[2] *= 4.0 ** (t / every)
        value[3] *= 1e6 ** (t // (25 * every) % 2)
        stream.observe(value)
        values.append(value)
    settled = [(sets, np.array(values[t : t + h])) for t, sets in given.items() if t + h <= steps]
    misses = ~np.array([held(kind, sets, truth) for sets, truth in settled])
    excess = (misses - alpha).cumsum(0)
    assert excess.max() <= 40 + 5 * math.ceil((h + delay) / every)
    assert excess[:, 0].max() > 40, "the dodging series should use up the allowance"


@pytest.mark.parametrize("kind", ASK)
@pytest.mark.parametrize("delay", [0, 13])
def test_misses_are_counted_by_the_sets_that_were_given(kind, delay):
    """A forecast is revised, and then other series are asked for, by id and by position."""
    h, values, forecast = 5, noise(120, 3, 2).cumsum(0), np.zeros((3, 5, 2))
    stream = ForecastStream(delay=delay).calibrate(values[:60], np.zeros((60, 3, h, 2)))
    expected, only_last = 0, np.where(np.arange(3)[:, None, None] == 2, forecast, np.nan)
    for t in range(60, 120):
        if t + delay + h <= 120 and t % 7:
            ASK[kind](stream, forecast[:1] + 9, series=[1])
            first, last = ASK[kind](stream, forecast[:2], series=[0, 1]), ASK[kind](stream, only_last)[2]
            expected = expected + ~held(kind, concatenate([first, last]), values[t + delay : t + delay + h]) - 0.1
        stream.observe(values[t])
    [excess] = [value for key, value in stream.state_dict().items() if key.endswith(".excess")]
    np.testing.assert_allclose(excess.reshape(expected.shape), expected, atol=1e-9)
