"""The stated bound, misses <= alpha n + 40 + 5 h, on streams that are made to break it."""

import numpy as np
import pytest

from ccle_torch import ForecastStream
from tests.streams.tools import ASK, held, noise

pytestmark = pytest.mark.filterwarnings("error", "ignore:Some sets are unbounded")


@pytest.mark.parametrize("kind", ASK)
@pytest.mark.parametrize(("h", "alpha", "every"), [(1, 0.05, 1), (3, 0.1, 2)])
def test_hostile_streams(kind, h, alpha, every):
    """Two series dodge every bounded set, one of them after a long calm; one explodes; one has a cliff of noise."""
    steps, rng = 130 * every, np.random.default_rng(0)
    forecast, values, given = np.zeros((4, h, 2)), [], {}
    stream = ForecastStream(alpha).calibrate(noise(50, 4, 2), np.zeros((50, 4, h, 2)))
    for t in range(steps):
        if t % every == 0:
            given[t] = ASK[kind](stream, forecast)
        open_sets = [(sets.bounds()[1][:2, t - made].numpy()) for made, sets in given.items() if t - made < h]
        ends = np.nan_to_num(np.array(open_sets), posinf=0).max(0)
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
    assert excess.max() <= 40 + 5 * h
    assert excess[:, 0].max() > 40, "the dodging series should use up the allowance"


@pytest.mark.parametrize("kind", ASK)
def test_misses_are_counted_by_the_sets_that_were_given(kind):
    h, values, forecast = 5, noise(150, 3, 2).cumsum(0), np.zeros((3, 5, 2))
    stream = ForecastStream().calibrate(values[:60], np.zeros((60, 3, h, 2)))
    expected = 0
    for t in range(60, 150):
        if t + h <= 150 and t % 7:
            ASK[kind](stream, forecast + 9)
            expected = expected + ~held(kind, ASK[kind](stream, forecast), values[t : t + h]) - 0.1
        stream.observe(values[t])
    [excess] = [value for key, value in stream.state_dict().items() if key.endswith(".excess")]
    np.testing.assert_allclose(excess, expected, atol=1e-9)
