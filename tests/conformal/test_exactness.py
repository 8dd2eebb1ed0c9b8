"""The exact guarantees, by letting every ranked unit be the query in turn, and by what may influence the fit."""

import math

import numpy as np
import pytest
import torch

from ccle_torch import PredictionEllipsoid
from ccle_torch.fit.model import Fitter
from ccle_torch.head import calibration_of
from ccle_torch.storage import parts
from tests.conformal.rotations import coverage_over_turns, draw, promises, roles_of, take, turns
from tests.reference import rank

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ALPHA = 0.25


def assert_promises_hold(coverage):
    assert min(coverage.values()) >= 1 - ALPHA - 1e-9, coverage


@pytest.mark.parametrize(("uses", "k"), [((), 2), (("quantiles",), 2), (("samples", "scale", "groups"), 30)])
def test_independent_rows_are_covered_at_exactly_the_conformal_rank(uses, k):
    head = PredictionEllipsoid(ALPHA, ordered=False)
    coverage, count, _ = coverage_over_turns(head, draw(50 if uses else 30, uses=uses, k=k))
    assert (calibration_of(head).model.network is not None) == bool(uses)
    del coverage["ellipsoid 0"]  # the paper's step ranks the fit rows too
    assert coverage == pytest.approx(dict.fromkeys(coverage, rank(count - 1, ALPHA) / count))


def test_the_papers_step_ranks_no_row_that_chose_the_networks_spread():
    head, columns = PredictionEllipsoid(ALPHA, ordered=False), draw(52, uses=["quantiles"])
    roles, inside = roles_of(head, take(columns, slice(-1))), []
    assert calibration_of(head).model.network is not None
    assert head.calibration_rows == (~roles.tuning).sum() < 51
    for known, query in turns(columns, 1, ~roles.tuning.numpy()):
        target = query.pop("target")
        inside.append(bool(head.calibrate(**known)(**query).contains(target)))
    assert 1 - ALPHA <= np.mean(inside) < 0.9


@pytest.mark.parametrize(
    ("uses", "k", "noise"),
    [
        ((), 2, "skewed"),
        ((), 2, "ties"),
        (("groups", "quantiles"), 2, "skewed"),
        (("mask", "samples"), 2, "skewed"),
        (("weights", "scale"), 2, "skewed"),
        (("mask", "weights", "quantiles"), 30, "skewed"),
    ],
)
def test_a_new_cluster_is_covered(uses, k, noise):
    columns = draw(26 if "groups" in uses else 16, 4, ["clusters", *uses], k, noise=noise)
    coverage, _, roles = coverage_over_turns(PredictionEllipsoid(ALPHA), columns, 4)
    assert (roles.fit | roles.tuning).any()
    assert_promises_hold(coverage)
    assert noise == "ties" or max(coverage.values()) < 0.9


def test_a_new_cluster_is_covered_behind_a_mixture_that_was_tuned():
    head, rng = PredictionEllipsoid(ALPHA, components=2, progress=False), np.random.default_rng(0)
    tuning, columns = draw(300, seed=1), draw(14, 3, ["clusters"])
    for rows in (tuning, columns):
        rows["target"] = rows["prediction"] + rng.normal(rng.choice([-9, 9], (len(rows["target"]), 1)) * np.ones(3))
    coverage, _, _ = coverage_over_turns(head.tune(**tuning), columns, 3)
    assert calibration_of(head).groups[0].pooled.union is not None
    assert_promises_hold(coverage)


@pytest.mark.parametrize("uses", [(), ("mask", "weights")])
def test_holding_out_blocks_keeps_the_guarantee_of_exchangeable_rows(uses):
    coverage, _, _ = coverage_over_turns(PredictionEllipsoid(ALPHA, ordered=True), draw(24, uses=uses))
    assert_promises_hold(coverage)


def test_a_sorted_table_split_at_random_keeps_the_guarantee():
    """Whichever row is the query, the rest stay sorted, and roles are those of a random permutation of positions."""
    columns, inside = draw(300), []
    table = take(columns, (columns["target"] - columns["prediction"])[:, 0].argsort())
    for seed in range(20):
        known = np.random.default_rng(seed).permutation(300) < 40
        head = PredictionEllipsoid(ALPHA, ordered=True, seed=seed).calibrate(**take(table, known))
        inside.append(list(promises(head, take(table, ~known)).values()))
    assert (np.mean(inside, 0) > 1 - ALPHA - 3 * np.std(inside, 0) / math.sqrt(len(inside))).all()


@pytest.mark.parametrize(
    ("options", "uses", "k"),
    [
        ({"ordered": False}, ("quantiles", "groups"), 2),
        ({"ordered": False, "delta": 0.2}, ("samples", "mask"), 2),
        ({"ordered": True}, ("quantiles", "weights"), 2),
        ({"ordered": True}, ("samples",), 70),
        ({}, ("clusters", "groups", "mask", "quantiles"), 2),
        ({"adaptive": True}, ("clusters", "quantiles"), 2),
    ],
)
def test_no_value_of_a_ranked_row_changes_a_role_or_anything_fitted(options, uses, k):
    def fitted(columns):
        head = PredictionEllipsoid(ALPHA, progress=False, **options)
        roles, pipeline = roles_of(head, columns), calibration_of(head)
        return roles, pipeline.model, pipeline.groups[0].pooled.band

    columns, others = (draw(40, 3, uses, k, seed) for seed in (0, 1))
    roles, before, ranks = fitted(columns)
    assert not (roles.ranked & (roles.fit | roles.tuning)).any()
    both = {
        name: {level: np.r_[ends, others[name][level]] for level, ends in values.items()}
        if name == "quantiles"
        else np.r_[values, values if name == "weights" else others[name]]
        for name, values in columns.items()
    }
    same_roles, after, other_ranks = fitted(take(both, np.arange(120) + 120 * roles.ranked.numpy()))
    assert all(torch.equal(getattr(roles, name), getattr(same_roles, name)) for name in ("tuning", "fit", "ranked"))
    assert parts.equal(before, after)
    assert not parts.equal(ranks, other_ranks)


@pytest.mark.parametrize(
    ("options", "uses", "k", "tuned"),
    [
        ({"ordered": False}, (), 2, False),
        ({"ordered": False}, ("samples", "groups"), 2, False),
        ({"ordered": False}, (), 70, False),
        ({"ordered": False}, ("mask",), 2, True),
        ({"ordered": True}, ("quantiles", "weights"), 2, False),
        ({"ordered": True}, ("groups",), 70, False),
        ({}, ("clusters", "quantiles"), 2, False),
    ],
)
def test_fitting_code_is_never_handed_a_ranked_row(options, uses, k, tuned, monkeypatch):
    handed = {"tune": set(), "correct": set()}

    def spy(name):
        def method(self, *arguments, **keywords):
            rows = arguments[-1]
            # A view would let the learner reach the other rows through its memory.
            assert rows.target.untyped_storage().nbytes() == rows.target.nbytes
            handed[name] |= set(rows.prediction[:, 0].tolist())
            return original(self, *arguments, **keywords)

        original = getattr(Fitter, name)
        monkeypatch.setattr(Fitter, name, method)

    head, columns = PredictionEllipsoid(ALPHA, **options), draw(60, 3, uses, k)
    if tuned:
        head.tune(**draw(100, 1, uses, k, seed=1))
    for name in handed:
        spy(name)
    ranked = set(columns["prediction"][roles_of(head, columns).ranked.numpy(), 0])
    assert len(ranked) >= 40
    assert handed["tune"] | handed["correct"] == set(columns["prediction"][:, 0]) - ranked
    # The paper's step, and a distance that uses no correction, may rank the fit rows. Nothing ranks a tuning row.
    assert head.calibration_rows <= 180 - len(handed["tune"])


def test_weights_that_differ_within_a_cluster_rank_one_of_its_rows():
    columns = draw(30, 5, ["clusters"])
    head = PredictionEllipsoid(ALPHA)
    roles = roles_of(head, columns | {"weights": np.exp(columns["features"][:, 0] / 4)})
    assert head.calibration_rows == roles.ranked.sum() / 5


def test_a_large_cluster_counts_no_more_than_a_small_one():
    clusters = np.r_[np.arange(19), np.full(500, 19)]
    target = np.where(clusters == 19, 0.0, 100.0 * (-1) ** clusters)
    head = PredictionEllipsoid().calibrate(None, 0 * target, target, clusters=clusters)
    assert head.intervals(None, np.zeros(2)).contains([-100.0, 100.0]).all()
    assert math.isfinite(head.intervals(None, np.zeros(1)).width)
