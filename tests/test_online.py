"""Long-run coverage on drifting streams, and windows for forecasting."""

import copy

import numpy as np
import pytest
import torch

from ccle_torch import OnlineEllipsoid, PredictionEllipsoid, residual_windows
from tests.reference import standard_error, table


def drifting(n):
    x, p, y = table(n, seed=1)
    time = np.linspace(0, 1, n)[:, None]
    return x + 1.5 * time, p, y + np.random.default_rng(2).normal(size=(n, 2)) * 2 * time


def stream(online, columns, batch, delay):
    x, p, y = columns
    inside = []
    for start in range(0, len(x), batch):
        now, known = slice(start, start + batch), slice(start - delay, start - delay + batch)
        inside.append(online(x[now], p[now]).contains(y[now]))
        if start >= delay:
            online.update(x[known], p[known], y[known])
    return torch.cat(inside).double()


@pytest.mark.parametrize("score", ["adjusted", "joint"])
@pytest.mark.parametrize(("batch", "delay", "n"), [(25, 0, 10_000), (25, 100, 20_000), (400, 0, 80_000)])
def test_long_run_coverage(score, batch, delay, n):
    head, columns = PredictionEllipsoid(score=score).calibrate(*table(500)), drifting(n)
    online = OnlineEllipsoid(head)
    inside = stream(online, columns, batch, delay)
    assert head(*columns[:2]).contains(columns[2]).double().mean() < 0.75
    # The documented identity: the gap is the change in the factor over the total step.
    total_step = 0.03 / np.sqrt(2) * min(1, 50 / (batch + delay)) * (n - delay)
    assert online.coverage == pytest.approx(0.9 - np.log(online.factor) / total_step, abs=1e-3)
    assert online.coverage == pytest.approx(inside[: n - delay].mean().item())
    assert abs(inside.mean() - 0.9) < 0.01


def test_no_drift_keeps_sets_near_the_heads():
    head, columns = PredictionEllipsoid().calibrate(*table(2000)), table(1500, seed=1)
    online = OnlineEllipsoid(head)
    assert abs(stream(online, columns, 3, 0).mean() - 0.9) < 3 * standard_error(0.9, 1500)
    assert 0.7 < online.factor < 1.4


def test_saved_state_resumes_with_feedback_in_flight(tmp_path):
    online, (x, p, y) = OnlineEllipsoid(PredictionEllipsoid().calibrate(*table(500))), drifting(1000)
    stream(online, (x, p, y), 25, 100)
    torch.save(online.state_dict(), "online.pt")
    restored, copied = OnlineEllipsoid(PredictionEllipsoid()), copy.deepcopy(online)
    restored.load_state_dict(torch.load("online.pt", weights_only=True))
    for each in (online, restored, copied):
        each.update(x[900:], p[900:], y[900:])
        assert torch.equal(each(x, p).radius, online(x, p).radius)


def test_a_failed_update_changes_nothing():
    online, (x, p, y) = OnlineEllipsoid(PredictionEllipsoid().calibrate(*table(100))), table(10, seed=1)
    for call in (lambda: online.update(x, p, y * np.nan), lambda: online.update(x[:, :1], p, y)):
        with pytest.raises(ValueError, match=r"`(target|features)` has"):
            call()
    online.update(x[:0], p[:0], y[:0])
    assert (online.factor, online.rows_seen) == (1, 0)


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("by_origin", [False, True])
def test_windows_match_a_loop(shape, by_origin):
    rng = np.random.default_rng(0)
    series, forecast = rng.normal(size=(20, *shape)), rng.normal(size=(20, *[3] * by_origin, *shape))
    features, prediction, target = residual_windows(series, forecast, past=4, horizon=3, stride=2)
    origins = range(4, 18, 2)
    one_step = forecast[:, 0] if by_origin else forecast
    np.testing.assert_array_equal(features, [series[t - 4 : t] - one_step[t - 4 : t] for t in origins])
    np.testing.assert_array_equal(prediction, [forecast[t] if by_origin else forecast[t : t + 3] for t in origins])
    np.testing.assert_array_equal(target, [series[t : t + 3] for t in origins])
    with pytest.raises(ValueError, match="`forecast` must have shape"):
        residual_windows(series, forecast[1:], 4, 3)
    with pytest.raises(ValueError, match="one window needs"):
        residual_windows(series, forecast, 18, 3)
