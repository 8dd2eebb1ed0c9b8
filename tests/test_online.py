"""Long-run coverage on drifting streams, and windows for forecasting."""

import copy
import pickle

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


@pytest.mark.parametrize(("score", "recenter"), [("adjusted", True), ("joint", False)])
@pytest.mark.parametrize(("batch", "delay", "n"), [(100, 0, 15_000), (100, 200, 40_000), (1000, 0, 100_000)])
def test_long_run_coverage(score, recenter, batch, delay, n):
    head, columns = PredictionEllipsoid(score=score).calibrate(*table(500)), drifting(n)
    online = OnlineEllipsoid(head, recenter=recenter)
    inside = stream(online, columns, batch, delay)
    assert head(*columns[:2]).contains(columns[2]).double().mean() < 0.75
    # The documented identity: the gap is the change in the factor over the total step.
    total_step = 0.03 / np.sqrt(2) * min(1, 50 / (batch + delay)) * (n - delay)
    assert online.coverage == pytest.approx(0.9 - np.log(online.factor) / total_step, abs=1e-3)
    assert online.coverage == pytest.approx(inside[: n - delay].mean().item())
    assert abs(inside.mean() - 0.9) < 0.01


def test_rows_of_large_batches_count_as_much_as_those_of_small_ones():
    online = OnlineEllipsoid(PredictionEllipsoid().calibrate(*table(500)), recenter=False)
    rng, hits = np.random.default_rng(0), []
    for seed, (size, extra) in enumerate([(400, 1.5), (40, 0), (60, 0)] * 40):
        x, p, y = table(size, seed=seed + 1)
        y = y + extra * rng.normal(size=y.shape)
        hits.append(online(x, p).contains(y))
        online.update(x, p, y)
    later = torch.cat(hits[45:]).double()
    assert abs(later.mean() - 0.9) < 4 * standard_error(0.9, len(later))


def test_equal_rows_are_each_judged_by_their_own_set():
    """Targets come late and in bursts, and every tenth batch of them never does."""
    online, (x, p, y) = OnlineEllipsoid(PredictionEllipsoid().calibrate(*table(500))), table(10, seed=1)
    x, p, y = (np.repeat(column, 2, 0) for column in (x, p, y))
    rng, waiting, hits = np.random.default_rng(0), [], []
    for t in range(80):
        target = y + (4 if t // 8 % 2 else 0.5) * rng.normal(size=y.shape)
        waiting.append((target, online(x, p).contains(target), t % 10 > 0))
        while len(waiting) > 3 and rng.random() < 0.6:
            target, inside, comes = waiting.pop(0)
            online.update(x, p, target, mask=None if comes else np.zeros(y.shape, bool))
            hits += inside.tolist() if comes else []
    assert online.rows_seen == len(hits)
    assert online.coverage == pytest.approx(np.mean(hits))


def test_no_drift_keeps_sets_near_the_heads():
    head, columns = PredictionEllipsoid().calibrate(*table(2000)), table(1500, seed=1)
    online = OnlineEllipsoid(head)
    assert abs(stream(online, columns, 10, 0).mean() - 0.9) < 3 * standard_error(0.9, 1500)
    assert 0.7 < online.factor < 1.4
    assert (online(*columns[:2]).center - head(*columns[:2]).center).abs().max() < 0.1 * head(
        *columns[:2]
    ).size().mean()


def test_intervals_regain_their_coverage_under_drift():
    online, (x, p, y) = OnlineEllipsoid(PredictionEllipsoid().calibrate(*table(500)), rate=0.05), table(6000, seed=1)
    y, hits = y + np.random.default_rng(1).normal(size=y.shape) * [2.0, 0.0], []
    for rows in np.arange(6000).reshape(-1, 50):
        band, each = online.intervals(x[rows], p[rows]), online.intervals(x[rows], p[rows], simultaneous=False)
        hits.append(torch.cat([band.contains(y[rows])[:, None], each.contains_each(y[rows])], 1))
        online = pickle.loads(pickle.dumps(online)) if rows[0] == 3000 else online
        online.update(x[rows], p[rows], y[rows])
    assert ((torch.cat(hits).double().mean(0) - 0.9).abs() < 3 * standard_error(0.9, 6000)).all()
    assert online.head.intervals(x, p).contains(y).double().mean() < 0.7


@pytest.mark.parametrize(("shift", "batch", "delay"), [([3, -3], 10, 0), ([10, 0], 25, 50), ([0, 5], 200, 0)])
def test_the_centre_follows_a_shift(shift, batch, delay):
    head, (x, p, y) = PredictionEllipsoid().calibrate(*table(500)), table(100 * batch, seed=1)
    y[20 * batch :] += shift
    online = OnlineEllipsoid(head)
    stream(online, (x, p, y), batch, delay)
    for ask in (lambda of: of(x, p), lambda of: of.intervals(x, p)):
        moved = (ask(online).center - ask(head).center).numpy()
        assert np.abs(moved - shift).max() < 0.15 * head.intervals(x, p).width.mean()
    assert online(x, p).size().mean() < 1.3 * head(x, p).size().mean()


def test_the_centre_stays_the_heads_on_request():
    head, (x, p, y) = PredictionEllipsoid().calibrate(*table(500)), table(200, seed=1)
    online = pickle.loads(pickle.dumps(OnlineEllipsoid(head, recenter=False)))
    stream(online, (x, p, y + 5), 20, 0)
    assert torch.equal(online(x, p).center, head(x, p).center)
    assert online.factor > 2


def test_a_wild_row_neither_moves_the_centre_nor_breaks_a_constraint():
    def shares(n, seed):
        x, p, y = table(n, seed=seed)
        return x, np.column_stack([p, -p.sum(1)]), np.column_stack([y, -y.sum(1)])

    head, (x, p, y) = PredictionEllipsoid().calibrate(*shares(500, 0)), shares(600, 1)
    y += [2, -2, 0]
    y[500] += [1e9, 0, -1e9]
    online = OnlineEllipsoid(head)
    stream(online, (x, p, y), 10, 0)
    moved = (online(x, p).center - head(x, p).center)[0]
    assert abs(moved.sum()) < 1e-9
    assert (moved - torch.tensor([2, -2, 0])).abs().max() < 0.2 * head.intervals(x, p).width.mean()


@pytest.mark.parametrize(
    ("options", "given"),
    [({}, "quantiles"), ({}, "samples"), ({}, "clusters"), ({"ordered": True}, None), ({"delta": 0.05}, None)],
)
def test_skewed_errors_under_every_kind_of_head(options, given):
    rng = np.random.default_rng(0)
    x, spread = rng.normal(size=(3600, 2)), rng.uniform(0.3, 2, (3600, 1))
    y = x + spread * rng.exponential(size=x.shape) + (np.arange(3600) >= 600)[:, None]

    def own(rows):
        quantiles = {level: x[rows] - np.log1p(-level) * spread[rows] for level in (0.1, 0.9)}
        samples = x[rows, None] + spread[rows, None] * np.linspace(0.1, 2.5, 5)[:, None]
        return {name: value for name, value in [("quantiles", quantiles), ("samples", samples)] if name == given}

    first, clusters = np.arange(600), {"clusters": np.arange(600) // 10} if given == "clusters" else {}
    head = PredictionEllipsoid(**options).calibrate(x[first], x[first], y[first], **own(first), **clusters)
    online, hits = OnlineEllipsoid(head), []
    for rows in np.arange(600, 3600).reshape(-1, 100):
        each = online.intervals(x[rows], x[rows], simultaneous=False, **own(rows))
        hits.append(each.contains_each(y[rows]))
        online.update(x[rows], x[rows], y[rows], **own(rows))
    assert abs(torch.cat(hits[10:]).double().mean() - 0.9) < 3 * standard_error(0.9, 2000)
    assert each.width.mean() < 1.3 * head.intervals(x[rows], x[rows], simultaneous=False, **own(rows)).width.mean()


def test_saved_state_resumes_with_feedback_in_flight(tmp_path):
    online, (x, p, y) = OnlineEllipsoid(PredictionEllipsoid().calibrate(*table(500))), drifting(1000)
    stream(online, (x, p, y), 25, 100)
    torch.save(online.state_dict(), "online.pt")
    restored, copied = OnlineEllipsoid(PredictionEllipsoid()), copy.deepcopy(online)
    restored.load_state_dict(torch.load("online.pt", weights_only=True))
    for each in (online, restored, copied):
        each.update(x[900:], p[900:], y[900:])
        assert torch.equal(each(x, p).radius, online(x, p).radius)
        assert torch.equal(each(x, p).center, online(x, p).center)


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
