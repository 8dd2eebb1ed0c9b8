"""Default intervals follow the input where that helps, and keep one width where it does not."""

import numpy as np
import pytest
import torch
from scipy import stats

from ccle_torch import PredictionEllipsoid
from ccle_torch.conformal import storing
from ccle_torch.fit.folded import Folds, Ridge

NORMAL_WIDTH = 2 * stats.norm.ppf(0.95)


def each(head, x, p, **options):
    return head.intervals(x, p, simultaneous=False, **options)


def chance_inside(found, mean, spread):
    """Each interval's true coverage, for normal targets."""
    lower, upper = ((end.numpy() - mean) / spread for end in (found.lower, found.upper))
    return stats.norm.cdf(upper) - stats.norm.cdf(lower)


def expected_score(found, mean, spread):
    """Winkler's at alpha = 0.1, in closed form for normal targets."""
    lower, upper = ((end.numpy() - mean) / spread for end in (found.lower, found.upper))
    beyond = sum(stats.norm.pdf(end) - end * stats.norm.sf(end) for end in (-lower, upper))
    return (spread * (upper - lower + 20 * beyond)).mean()


def best_score(spread):
    return 40 * stats.norm.pdf(NORMAL_WIDTH / 2) * np.mean(spread)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("ordered", [False, True])
def test_the_ridge_is_weighted_least_squares_without_each_fold(ordered, pooled):
    rng, n, penalty = np.random.default_rng(0), 400, 0.01
    clusters = np.sort(rng.integers(0, 8 if ordered else 60, n))
    x, mask = rng.normal(size=(2, n, 3)), rng.random((2, n)) < 0.8
    y = x @ rng.normal(size=(3, 1)) + 0.1 * rng.normal(size=(2, n, 1))
    folds = Folds.of(torch.tensor(y[0]), torch.tensor(clusters), ordered=ordered)
    fit = Ridge(torch.tensor(x), folds, torch.tensor(mask), (penalty,), pooled=pooled).fit(torch.tensor(y))

    weights = mask / np.bincount(clusters)[clusters] / len(set(clusters))
    means = (weights[..., None] * x).sum(1, keepdims=True) / weights.sum(1)[:, None, None]
    design = np.concatenate([x - means, np.ones((2, n, 1))], 2)
    fold = clusters if ordered else np.unique(clusters, return_inverse=True)[1] % 5
    for held in set(fold):
        trains = np.abs(fold - held) > (1 if ordered else 0)
        weighted = (design * (weights * trains)[..., None]).transpose(0, 2, 1)
        gram, cross = weighted @ design, weighted @ y
        if pooled:
            gram, cross = gram.mean(0), cross.mean(0)
        expected = design @ np.linalg.solve(gram + penalty * np.eye(4), cross)
        np.testing.assert_allclose(fit.held_out[:, fold == held], expected[:, fold == held], atol=1e-9)


@pytest.mark.parametrize("masked", [False, True])
def test_each_output_follows_its_own_feature(masked):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 5))
    mean, spread = np.abs(x[:, 2:4]), np.exp(0.5 * x[:, :2]) * [1.0, 1e3]
    mean = mean * [1.0, 1e3]
    y, zero = mean + spread * rng.normal(size=mean.shape), 0 * mean
    options = {"mask": rng.random((4000, 2)) < 0.8} if masked else {}
    found = each(PredictionEllipsoid().calibrate(x[:4000], zero[:4000], y[:4000], **options), x[4000:], zero[4000:])
    x, mean, spread = x[4000:], mean[4000:], spread[4000:]
    inside = chance_inside(found, mean, spread)
    for output in range(2):  # one width would cover 0.65 of these rows
        assert inside[x[:, output] > 1.28, output].mean() > 0.8
        assert np.corrcoef(found.center[:, output], mean[:, output])[0, 1] > 0.8


@pytest.mark.parametrize("shape", [(1,), (6,), (12, 12)])
def test_widths_follow_levels_of_either_sign_that_differ_a_thousandfold(shape):
    rng = np.random.default_rng(0)
    level = rng.lognormal(0, 1.3, (2000, *shape)) * rng.choice([-1, 1], (2000, *shape))
    y, useless = level * (1 + 0.1 * rng.normal(size=level.shape)), rng.normal(size=(2000, 3))
    head = PredictionEllipsoid().calibrate(useless[:1500], level[:1500], y[:1500])
    level = level[1500:]
    found, spread = each(head, useless[1500:], level), 0.1 * np.abs(level)
    assert chance_inside(found, level, spread)[spread > np.quantile(spread, 0.9)].mean() > 0.82
    assert np.median(found.width.numpy() / spread) < 1.25 * NORMAL_WIDTH


@pytest.mark.parametrize("rows", [40, 200, 1500])
def test_useless_features_cost_little(rows):
    rng, ratios = np.random.default_rng(0), []
    for _ in range(8):
        x, p = rng.normal(size=(rows + 200, 6)), rng.normal(size=(rows + 200, 2))
        y = p + rng.normal(size=p.shape)
        found = each(PredictionEllipsoid().calibrate(x[:rows], p[:rows], y[:rows]), x[rows:], p[rows:])
        ratios.append(expected_score(found, p[rows:], 1.0) / best_score(1.0))
    # The ranks of half of the rows alone cost about 3 / rows.
    assert np.mean(ratios) < 1.01 + 5 / rows


@pytest.mark.parametrize("count", [30, 60, 150])
def test_features_that_identify_clusters_are_not_learned(count):
    rng, ratios = np.random.default_rng(0), []
    for _ in range(8):
        clusters = np.repeat(np.arange(count), rng.integers(2, 30, count))
        x = rng.normal(size=(count, 5))[clusters]
        y = rng.normal(size=(count, 1))[clusters] + 0.3 * rng.normal(size=(len(clusters), 1))
        new, zero = rng.normal(size=(300, 5)), np.zeros((300, 1))
        found = each(PredictionEllipsoid().calibrate(x, 0 * y, y, clusters=clusters), new, zero)
        without = each(PredictionEllipsoid().calibrate(None, 0 * y, y, clusters=clusters), None, zero)
        ratios.append(expected_score(found, 0.0, 1.09**0.5) / expected_score(without, 0.0, 1.09**0.5))
    assert np.mean(ratios) < 1.02


def test_a_few_outliers_do_not_move_the_centre():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(1000, 3)), rng.normal(size=(1000, 2))
    y[::50] = 1e9
    found = each(PredictionEllipsoid().calibrate(x, 0 * y, y), x, 0 * y)
    assert found.width.median() < 1.3 * NORMAL_WIDTH


def test_extreme_queries_get_widths_within_the_range_that_was_seen():
    rng = np.random.default_rng(0)
    x, p = rng.normal(size=(2000, 3)), rng.lognormal(size=(2000, 2))
    head = PredictionEllipsoid().calibrate(x, p, p + x[:, 1:] + p * np.exp(x[:, :1] / 2) * rng.normal(size=p.shape))
    seen = head.intervals(x, p).width
    assert (seen.amax(0) > 10 * seen.amin(0)).all()
    far = head.intervals(1e9 * rng.normal(size=(500, 3)), 10.0 ** rng.uniform(-9, 9, (500, 2))).width
    assert (far <= seen.amax(0) * (1 + 1e-3)).all()  # a far centre adds a little, for its rounding
    assert (far >= seen.amin(0) * (1 - 1e-9)).all()


def test_an_output_needs_no_other_prediction():
    rng = np.random.default_rng(0)
    x, p = rng.normal(size=(1000, 2)), rng.normal(size=(1000, 2))
    head = PredictionEllipsoid().calibrate(x, p, p + np.exp(p[:, ::-1] + x / 2) * rng.normal(size=p.shape))
    asked = np.tile([True, False], (1000, 1))
    found = each(head, x, np.where(asked, p, np.nan), mask=asked)
    torch.testing.assert_close(found.upper[:, 0], each(head, x, p).upper[:, 0])


def test_widths_have_gradients_and_ignore_the_features_units():
    rng = np.random.default_rng(0)
    x, p = rng.normal(size=(600, 2)), rng.lognormal(size=(600, 2))
    y = p + p * np.exp(x) * rng.exponential(size=p.shape)
    head, moved = PredictionEllipsoid().calibrate(x, p, y), x * [1e-8, 1e6] + [1e-5, -1e7]
    assert head.intervals(x, p).width.log().std(0).min() > 0.5
    again = PredictionEllipsoid().calibrate(moved, p, y).intervals(moved, p)
    torch.testing.assert_close(again.upper, head.intervals(x, p).upper, rtol=1e-6, atol=1e-6)
    queries = [torch.tensor(values[:2], requires_grad=True) for values in (x, p)]
    assert torch.autograd.gradcheck(lambda *given: head.intervals(*given).upper, queries)


def paths(rng, rows, *, honest):
    """Draws, targets and the correlation of a row's five outputs, which only honest draws share."""
    correlation = rng.choice([0.0, 0.95], (rows, 1, 1))
    common, own = rng.normal(size=(rows, 31, 1)), rng.normal(size=(rows, 31, 5))
    values = correlation**0.5 * common + (1 - correlation) ** 0.5 * own
    return (values if honest else own)[:, 1:], values[:, 0], correlation[:, 0]


def test_totals_and_differences_follow_the_paths():
    rng = np.random.default_rng(0)
    (samples, y, _), (new, truth, correlation) = paths(rng, 1500, honest=True), paths(rng, 600, honest=True)
    head, matrix = (
        PredictionEllipsoid().calibrate(None, 0 * y, y, samples=samples),
        np.array([[1] * 5, [1, -1, 0, 0, 0]]),
    )
    found = each(head, None, 0 * truth, samples=new, project=matrix)
    spread = np.sqrt(correlation * matrix.sum(1) ** 2 + (1 - correlation) * (matrix**2).sum(1))
    inside = chance_inside(found, 0.0, spread)
    for chosen in (correlation[:, 0] > 0, correlation[:, 0] == 0):  # one width would cover 0.8 of one and all the other
        np.testing.assert_allclose(inside[chosen].mean(0), 0.9, atol=0.05)

    again = PredictionEllipsoid()
    again.load_state_dict(head.state_dict())
    assert torch.equal(each(again, None, 0 * truth, samples=new, project=matrix).upper, found.upper)
    flat = each(head, None, 0 * truth, samples=0 * new, project=matrix).width
    assert (flat.isfinite() & (flat > 0)).all()


def test_paths_are_stored_only_if_they_help_and_within_the_budget(monkeypatch):
    def stored_bytes(honest):
        samples, y, _ = paths(np.random.default_rng(0), 2000, honest=honest)
        head = PredictionEllipsoid().calibrate(None, 0 * y, y, samples=samples)
        return sum(value.nbytes for value in head.state_dict().values() if isinstance(value, torch.Tensor))

    without = stored_bytes(honest=False)
    assert stored_bytes(honest=True) > without + 900 * 30 * 5 * 4
    monkeypatch.setattr(storing, "_STORED_BYTES", 2**17)
    assert stored_bytes(honest=True) < without + 2**17
