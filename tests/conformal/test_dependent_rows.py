"""Clusters, ordered rows and `delta` as users meet them: what is found, what is said and what is bounded."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal, stats

from ccle_torch import CoverageWarning, PredictionEllipsoid
from ccle_torch.conformal import order as dependence
from ccle_torch.rows.rows import Rows
from tests.conformal.rotations import draw, roles_of, take
from tests.reference import ellipsoid, split, table

pytestmark = pytest.mark.filterwarnings("error")


def subjects(count, visits, seed):
    """Features that tell subjects apart, and errors that a subject's visits share."""
    rng, own = np.random.default_rng(seed), np.arange(count).repeat(visits)
    x, errors = (rng.normal(size=(count, width))[own] + 0.1 * rng.normal(size=(len(own), width)) for width in (15, 2))
    return x, 0 * errors, errors


def volatile(rng, n):
    errors, variance = np.zeros((n, 1)), 1.0
    for time in range(n):
        errors[time] = math.sqrt(variance) * rng.normal()
        variance = 0.02 + 0.15 * errors[time, 0] ** 2 + 0.83 * variance
    return errors


def finding(errors, features=None, groups=None):
    return dependence.find(Rows.read(features, 0 * errors, errors, groups), seed=0)


QUARTERS = np.arange(120) // 30
INDEPENDENT = {
    "heavy tails": lambda rng: (rng.standard_cauchy((120, 2)), rng.standard_cauchy((120, 2))),
    "ties": lambda rng: (1.0 * (rng.random((120, 1)) < 0.1),),
    "many outputs": lambda rng: (rng.normal(size=(120, 12)),),
    "sorted groups": lambda rng: (rng.normal(5 * QUARTERS, 1 + 9 * QUARTERS), None, QUARTERS),
    "more features than rows": lambda rng: (rng.normal(size=(120, 2)), rng.standard_t(2, (120, 300))),
    "features in order": lambda rng: (rng.normal(size=(120, 2)), np.eye(4)[QUARTERS] * rng.normal(size=(120, 1))),
    "groups of one": lambda rng: (rng.normal(size=120), None, np.arange(120).clip(30)),
}
DEPENDENT = {
    "subjects": lambda rng: rng.normal(size=(20, 2)).repeat(10, 0) + rng.normal(size=(200, 2)),
    "windows": lambda rng: sliding_window_view(rng.normal(size=400), 96).copy(),
    "panel": lambda rng: np.tile(rng.normal(size=(37, 2)), (10, 1)) + rng.normal(size=(370, 2)),
    "short panel": lambda rng: np.tile(rng.normal(size=(300, 2)), (3, 1)) + 0.3 * rng.normal(size=(900, 2)),
    "volatility": lambda rng: volatile(rng, 2000),
    "slow drift": lambda rng: rng.normal(np.linspace(0, 0.5, 20_000)),
}


@pytest.mark.parametrize("kind", INDEPENDENT)
def test_the_test_of_order_holds_its_level(kind, monkeypatch):
    monkeypatch.setattr(dependence, "LEVEL", 0.05)  # the real one would take a million samples to check
    rng = np.random.default_rng(0)
    alarms = sum(finding(*INDEPENDENT[kind](rng)) is not None for _ in range(150))
    assert alarms <= stats.binom.ppf(0.999, 150, 0.05)


@pytest.mark.parametrize("kind", DEPENDENT)
def test_dependence_is_found_and_is_gone_when_shuffled(kind):
    rng = np.random.default_rng(0)
    errors = DEPENDENT[kind](rng)
    assert finding(errors) is not None
    assert finding(rng.permutation(errors)) is None


def test_a_finding_gives_the_lag_and_the_rank_correlation():
    errors = signal.lfilter([1], [1, 0, 0, 0, 0, -0.4], np.random.default_rng(0).normal(size=2000))
    found = finding(errors)
    assert found.lag == 5
    assert found.correlation == pytest.approx(stats.spearmanr(errors[5:], errors[:-5]).statistic, abs=0.01)


def test_dependence_is_found_beneath_a_linear_bias():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 2))
    errors = DEPENDENT["subjects"](rng) + 50 * x
    assert finding(errors) is None
    assert finding(errors, x) is not None


@pytest.mark.parametrize("k", [70, 250, 2048])
@pytest.mark.parametrize("kind", ["hidden layer", "few columns", "masked"])
def test_subjects_are_found_beneath_a_linear_bias_at_any_width(kind, k):
    """In a hidden layer the features tell the subjects apart, so a regression on all rows absorbs their errors."""
    rng, own = np.random.default_rng(k), np.arange(30).repeat(20)
    inputs = np.c_[rng.normal(size=(30, 40))[own], rng.normal(size=(600, 10))]
    x = inputs @ rng.normal(size=(50, k)) if kind == "hidden layer" else rng.normal(size=(600, k))
    bias = inputs[:, -2:] if kind == "hidden layer" else x[:, -2:]
    errors = 10 * bias + rng.normal(size=(30, 2))[own] + 0.5 * rng.normal(size=(600, 2))
    mask = rng.random((600, 2)) < (0.7 if kind == "masked" else 1)
    assert finding(errors) is None
    assert dependence.find(Rows.read(x, 0 * errors, errors, mask=mask), seed=0) is not None
    anew = rng.permutation(600)
    assert dependence.find(Rows.read(x[anew], 0 * errors, errors[anew], mask=mask[anew]), seed=0) is None


def test_independent_rows_get_the_papers_ellipsoid_and_no_message():
    (x, p, y), (queries, predictions, _) = split(table(201, noise="skewed"), 200)
    found = PredictionEllipsoid().calibrate(x, p, y)(queries, predictions)
    center, matrix, radius = ellipsoid(x, y - p, queries[0], 0.1, "adjusted", 0.0)
    np.testing.assert_allclose(found.bounds()[1][0], predictions[0] + center + np.sqrt(radius * np.diag(matrix)), 1e-6)


def test_new_subjects_are_covered_with_labels_and_by_order_but_not_without():
    shares, (x, p, y) = [], subjects(500, 1, seed=1000)
    for seed in range(10):
        known = subjects(24, 10, seed)
        with pytest.warns(CoverageWarning):
            by_order = PredictionEllipsoid().calibrate(*known)
        by_label = PredictionEllipsoid().calibrate(*known, clusters=np.arange(240) // 10)
        heads = by_label, by_order, PredictionEllipsoid(ordered=False).calibrate(*known)
        shares.append([call(x, p).contains(y).double().mean() for head in heads[:2] for call in (head, head.intervals)])
        assert heads[2].intervals(x, p).contains(y).double().mean() < 0.7
    assert (np.mean(shares, 0) > 0.9 - 3 * np.std(shares, 0) / math.sqrt(len(shares))).all()


def test_one_message_says_what_was_found_its_cost_and_how_to_turn_it_off():
    x, p, y = subjects(24, 10, seed=0)
    with pytest.warns(
        CoverageWarning, match=r"rank correlation of 0\.\d\d.*widened.* by \d+%.*`ordered=False`"
    ) as said:
        found = PredictionEllipsoid().calibrate(x, p, y).intervals(x, p)
    assert len(said) == 1
    assert torch.equal(PredictionEllipsoid(ordered=True).calibrate(x, p, y).intervals(x, p).upper, found.upper)


def test_a_numeric_ridge_keeps_the_papers_sets_and_warns():
    x, p, y = subjects(24, 10, seed=0)
    with pytest.warns(CoverageWarning, match="`ridge=0.5` asks for the paper's sets"):
        found = PredictionEllipsoid(ridge=0.5).calibrate(x, p, y)(x[:1], p[:1])
    center, matrix, radius = ellipsoid(x, y, x[0], 0.1, "adjusted", 0.5)
    np.testing.assert_allclose(found.bounds()[1][0], center + np.sqrt(radius * np.diag(matrix)), 1e-6)


def test_a_coverage_warning_made_an_error_leaves_the_head_as_it_was():
    x, p, y = subjects(240, 1, seed=0)
    head = PredictionEllipsoid().calibrate(x, p, y)
    before = head.intervals(x, p).upper
    with pytest.raises(CoverageWarning):
        head.calibrate(*subjects(24, 10, seed=0))
    assert torch.equal(head.intervals(x, p).upper, before)


@pytest.mark.parametrize(("delta", "needed"), [(None, 9), (0.05, 29)])
def test_the_fewest_clusters_give_bounds_and_one_fewer_is_said(delta, needed):
    head = PredictionEllipsoid(delta=delta)
    for count in (needed, needed + 1, needed + 3):
        x, p, y = subjects(count, 8, seed=0)
        head.calibrate(x, p, y, clusters=np.arange(len(x)) // 8)
        assert not (head(x, p).is_unbounded | head.intervals(x, p, side="upper").is_unbounded).any()
    for count in (1, needed - 1):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            head.calibrate(x, p, y, clusters=np.arange(len(x)) % count)
            assert (head(x, p).is_unbounded & head.intervals(x, p).is_unbounded).all()
        assert any(f"{needed} must be left" in str(warning.message) for warning in said)


def test_a_group_that_lies_in_few_clusters_keeps_enough_of_them():
    columns = draw(100, 3, ["clusters"])
    groups = np.where(np.arange(300) % 24 == 0, "rare", "usual")
    head = PredictionEllipsoid().calibrate(**columns, groups=groups)
    assert not head.intervals(columns["features"], columns["prediction"], groups=groups).is_unbounded.any()


def test_the_size_of_a_ranked_cluster_changes_no_role():
    def fitted(sizes):
        clusters = np.arange(200).repeat(sizes)
        target = np.random.default_rng(0).normal(size=len(clusters))
        roles = roles_of(PredictionEllipsoid(), {"prediction": 0 * target, "target": target, "clusters": clusters})
        assert not set(clusters[roles.fit.numpy()]) & set(clusters[roles.ranked.numpy()])
        return set(clusters[roles.fit.numpy()])

    before = fitted(2)
    assert fitted(np.where(np.arange(200) == min(set(range(200)) - before), 20_000, 2)) == before


def test_every_kind_of_label_gives_the_same_sets():
    pandas = pytest.importorskip("pandas")
    x, p, y = subjects(20, 3, seed=0)
    numbers = np.arange(60) // 3 + 10
    expected = PredictionEllipsoid().calibrate(x, p, y, clusters=numbers).intervals(x, p).upper
    days, names = np.datetime64("2020-01-01") + numbers, numbers.astype(str)
    for labels in (1.0 * numbers, torch.tensor(numbers)[:, None], list(names), pandas.Categorical(names), days):
        assert torch.equal(PredictionEllipsoid().calibrate(x, p, y, clusters=labels).intervals(x, p).upper, expected)


@pytest.mark.parametrize("labels", [np.arange(59), np.arange(60) / 7, np.full(60, np.nan), np.arange(60) * 1e19])
def test_bad_labels_are_refused_and_lose_nothing(labels):
    x, p, y = table(60)
    head = PredictionEllipsoid().calibrate(x, p, y)
    before = head.intervals(x, p).upper
    with pytest.raises(ValueError, match="`clusters`"):
        head.calibrate(x, p, 2 * y, clusters=labels)
    assert torch.equal(head.intervals(x, p).upper, before)


def test_subjects_passed_as_groups_are_pointed_to_clusters():
    x, p, y = table(60)
    head = PredictionEllipsoid().calibrate(x, p, y, np.arange(60) % 2)
    with pytest.warns(UserWarning, match="unseen.*as `clusters`"):
        assert head(x[:1], p[:1], groups=[7]).is_unbounded.all()
    with pytest.raises(TypeError, match="Queries take no `clusters`"):
        head(x[:1], p[:1], groups=[0], clusters=[0])


@pytest.mark.parametrize("as_holdout", [False, True])
def test_calibrating_on_a_cluster_that_tuning_saw_is_said(as_holdout):
    visits, head = draw(60, 4, ["clusters"]), PredictionEllipsoid()
    earlier, later = take(visits, slice(0, 122)), take(visits, slice(122, None))  # one subject is in both
    head.tune(**draw(40, seed=1), holdout=earlier) if as_holdout else head.tune(**earlier)
    head = pickle.loads(pickle.dumps(head))
    head.calibrate(**take(later, slice(2, None)))
    with pytest.warns(CoverageWarning, match="labels in `clusters`"):
        head.calibrate(**later)


def test_delta_bounds_the_share_of_calibrations_that_cover_too_little():
    low = []
    for seed in range(150):
        errors = np.random.default_rng(seed).normal(size=100)
        head = PredictionEllipsoid(0.2, delta=0.2, ordered=False).calibrate(None, 0 * errors, errors)
        bands = [head.intervals(None, np.zeros(1), side=side) for side in ("both", "upper")]
        ends = np.array([[end.item() for end in found.bounds()] for found in (head(None, np.zeros(1)), *bands)])
        low.append(np.diff(stats.norm.cdf(ends))[:, 0] < 0.8)
    # Ranks are whole numbers, so the chance is the greatest value of a binomial distribution function below delta.
    chances = stats.binom.cdf(np.arange(100), head.calibration_rows, 0.2)
    least, most = stats.binom.interval(0.999, 150, chances[chances <= 0.2].max())
    assert ((least <= np.sum(low, 0)) & (np.sum(low, 0) <= most)).all()


def test_delta_is_checked_and_refused_with_weights():
    for delta in (0, 1, True, "0.05", math.nan):
        with pytest.raises(ValueError, match="`delta` must be"):
            PredictionEllipsoid(delta=delta)
    with pytest.raises(ValueError, match="`ordered` must be"):
        PredictionEllipsoid(ordered="yes")
    with pytest.raises(ValueError, match=r"`delta=0\.1` cannot be kept with `weights`"):
        PredictionEllipsoid(delta=0.1).calibrate(**draw(50, uses=["weights"]))
