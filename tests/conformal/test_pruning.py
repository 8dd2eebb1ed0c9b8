"""The pruned order statistic against a scan of every row."""

import numpy as np
import pytest
import torch

from ccle_torch import PredictionEllipsoid
from ccle_torch.conformal.step import pruning
from ccle_torch.conformal.step.ellipsoid import Step
from tests import reference
from tests.reference import split, table

pytestmark = pytest.mark.filterwarnings("ignore:.*sets are unbounded", "ignore:.*alpha is the chance")


def scanned_radius(x, r, queries, alpha):
    n, k = x.shape
    rows = np.hstack([x, r]) - np.hstack([x, r]).mean(0)
    factor = np.linalg.qr(rows / np.sqrt(n), mode="r").T
    whitened, u = np.linalg.solve(factor, rows.T).T, np.linalg.solve(factor[:k, :k], (queries - x.mean(0)).T).T
    h = (u**2).sum(1)
    scores = (whitened[:, k:] ** 2).sum(1) + (1 + u @ whitened[:, :k].T) ** 2 / (n + 1 + h[:, None])
    q, t = np.sort(scores, 1)[:, reference.rank(n, alpha) - 1], (n + 1 + h) / n
    return np.where(t * q >= n, np.inf, t**2 * q / (1 - t * q / n))


@pytest.mark.parametrize("noise", reference.NOISES)
@pytest.mark.parametrize(("n", "k", "l"), [(40, 2, 1), (4000, 2, 1), (4000, 6, 3), (3000, 64, 4), (900, 150, 2)])
def test_pruned_radius_equals_the_full_scan(noise, n, k, l):
    (x, p, y), (queries, _, _) = split(table(n + 300, k, l, noise=noise), n)
    # Queries along calibration rows attain the Cauchy-Schwarz bound, and so defeat the likely shortlist.
    along = x[np.arange(300) % n] * np.geomspace(0.5, 3, 300)[:, None]
    queries = np.vstack([queries, queries[:100] * np.geomspace(1, 1e3, 100)[:, None], along])
    head = PredictionEllipsoid(ridge=0.0).calibrate(x, p, y)
    for alpha in (0.025, 0.1, 0.5, 0.98):
        radius = head(queries, np.zeros((len(queries), l)), alpha=alpha).squared_radius
        np.testing.assert_allclose(radius, scanned_radius(x, y - p, queries, alpha), rtol=1e-8)


@pytest.mark.parametrize("noise", reference.NOISES)
def test_large_batches_of_narrow_shortlists(noise):
    (x, p, y), (queries, predictions, _) = split(table(6500, 2, 2, noise=noise), 1500)
    head = PredictionEllipsoid(ridge=0.0).calibrate(x, p, y)
    for alpha in (0.01, 0.1):
        radius = head(queries, predictions, alpha=alpha).squared_radius
        np.testing.assert_allclose(radius, scanned_radius(x, y - p, queries, alpha), rtol=1e-8)


def test_low_precision_products_change_nothing():
    x, p, y = table(3000, k=64)
    head = PredictionEllipsoid().calibrate(x, p, y)
    with torch.autocast("cpu", torch.bfloat16):
        radius = head(x[:500], p[:500]).squared_radius
    np.testing.assert_allclose(radius, scanned_radius(x, y - p, x[:500], 0.1), rtol=1e-10)


def test_work_per_query_does_not_grow_with_n(monkeypatch):
    scored, original = [], pruning.adjusted_scores

    def counting(scores, rows, queries, *others):
        scored[-1] += len(scores) * len(queries)
        return original(scores, rows, queries, *others)

    monkeypatch.setattr(pruning, "adjusted_scores", counting)
    for n in (3000, 300_000):
        known, (x, p, _) = split(table(n + 1000, 6, 3), n)
        scored.append(0)
        PredictionEllipsoid().calibrate(*known)(x, p)
    assert 0 < max(scored) < 40 * 1000


def fitted(x, residual):
    columns = x.shape[1] + residual.shape[1]
    return Step.fit(torch.tensor(x), torch.tensor(residual), "adjusted", torch.zeros(columns, columns))


@pytest.mark.parametrize("coarse", [False, True])
def test_the_screen_catches_rows_that_only_just_pass(coarse, monkeypatch):
    monkeypatch.setattr(pruning, "_WORTH_BFLOAT16", 0)
    monkeypatch.setattr(pruning, "_has_bfloat16", lambda: coarse)
    x, p, y = table(2000, k=100)
    step, n, rank = fitted(x, y - p), 2000, reference.rank(2000, 0.1)
    shortlist = step.quantiles.selector.likely(rank, 150.0, 100.0)
    rows = step.rows[: rank - 1]
    # Each query lies along one row and lifts it to a hair above s_r.
    reach = ((step.scores[rank - 1] - step.scores[: rank - 1]) * (n + 1)).sqrt() * 1.0001 - 1
    queries = rows * (reach / rows.square().sum(1))[:, None]
    left_out = ~torch.isin(step.scores[: rank - 1], shortlist.scores) & (queries.square().sum(1) <= 150)
    assert left_out.sum() > 100
    assert not pruning._passes(shortlist.screen, queries[left_out]).any()
    assert pruning._passes(shortlist.screen, step.whiten(torch.tensor(table(200, k=100, seed=1)[0]))[0]).sum() > 150


def test_the_cache_stays_bounded_as_alpha_changes():
    x, p, y = table(2000)
    step = fitted(x, y - p)
    for alpha in np.linspace(0.01, 0.9, 200):
        step.squared_radius(*step.whiten(torch.tensor(x[:5])), alpha)
    assert 0 < len(step.quantiles._cache) <= 64


def test_far_queries_of_heavy_tailed_rows_seldom_need_a_sure_shortlist(monkeypatch):
    rng = np.random.default_rng(0)
    x, queries = np.split(rng.standard_normal((61_000, 64)) / np.sqrt(rng.chisquare(3, (61_000, 1))), [60_000])
    step, rank, asked = fitted(x, rng.standard_normal((60_000, 2))), reference.rank(60_000, 0.1), []
    whitened, leverage = step.whiten(torch.tensor(queries))
    far = leverage > 100
    whitened, leverage, select = whitened[far], leverage[far], pruning.AdjustedQuantiles._select

    def counting(self, shortlist, queries, leverage):
        asked.append(len(queries))
        return select(self, shortlist, queries, leverage)

    monkeypatch.setattr(pruning.AdjustedQuantiles, "_select", counting)
    found = step.quantiles.quantile(whitened, leverage, rank, leverage.numpy())
    scanned = step.scores + (1 + whitened @ step.rows.T) ** 2 / (step.n + 1 + leverage[:, None])
    np.testing.assert_allclose(found, np.partition(scanned, rank - 1)[:, rank - 1], rtol=1e-12)
    assert sum(asked) <= 1.03 * len(leverage)  # a query whose guess fails is asked twice
