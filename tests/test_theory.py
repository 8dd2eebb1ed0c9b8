"""Closed forms against simulation, and against the head on large samples."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from ccle_torch import PredictionEllipsoid, theory
from ccle_torch.paper import gaussian, matern_covariance
from tests.reference import standard_error

SIGMA, N = matern_covariance(), 200_000
MEAN = torch.linspace(-1, 1, 9, dtype=torch.float64)
ROWS = gaussian(N, SIGMA, seed=0) + MEAN
X, R = ROWS[:, :6], ROWS[:, 6:]


def is_mean_of(value, draws):
    return abs(draws.double().mean() - value) < 4 * draws.double().std() / math.sqrt(len(draws))


@pytest.mark.parametrize("score", ["adjusted", "joint"])
@pytest.mark.parametrize("ridge", [0.0, 0.05])
def test_limiting_sets_cover_and_are_what_the_head_approaches(score, ridge):
    limit = theory.limiting_sets(SIGMA, X, 0.1, score, ridge, MEAN)
    assert is_mean_of(0.9, limit.contains(R))
    sets = PredictionEllipsoid(score=score, ridge=ridge).calibrate(X, 0 * R, R)(X[:100], 0 * R[:100])
    # Sampling errors shrink as 1/sqrt(N); the factors are a few of each statistic's standard deviations.
    for member, factor in (("center", 10), ("matrix", 2), ("squared_radius", 100)):
        assert (getattr(sets, member) - getattr(limit[:100], member)).abs().max() < factor / math.sqrt(N)


@pytest.mark.parametrize("order", [0.5, 1, 2, 3])
def test_volume_moments_and_empty_sets(order):
    sets = theory.limiting_sets(SIGMA, X, score="joint", mean=MEAN)
    assert is_mean_of(theory.joint_volume_moment(SIGMA, 6, order=order), sets.volume() ** order)
    assert is_mean_of(theory.empty_probability(6, 3), sets.is_empty)


def test_the_papers_values():
    moments = [theory.joint_volume_moment(SIGMA, 6, order=order) for order in (1, 2, 3)]
    assert moments == pytest.approx([1.4007, 2.4183, 4.5815], abs=5e-5)
    assert theory.empty_probability(6, 3) == pytest.approx(0.0229, abs=5e-5)


@pytest.mark.parametrize("ridge", [0.0, 0.05])
def test_adjusted_volume_and_error_covariance(ridge):
    sets = theory.limiting_sets(SIGMA, X, ridge=ridge, mean=MEAN)
    error, expected = R - sets.center, theory.error_covariance(SIGMA, 6, ridge)
    assert all(is_mean_of(expected[i, j], error[:, i] * error[:, j]) for i in range(3) for j in range(3))
    shape = sets.matrix[0]
    squared_radius = (theory.adjusted_volume(SIGMA, 6, ridge=ridge) / (4 / 3 * math.pi)) ** (2 / 3) / shape.det() ** (
        1 / 3
    )
    assert is_mean_of(0.9, (error @ shape.inverse() * error).sum(1) <= squared_radius)


def test_without_features_both_volumes_agree():
    assert theory.joint_volume_moment(SIGMA, 0) == pytest.approx(theory.adjusted_volume(SIGMA, 0))
    assert theory.empty_probability(0, 3) == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("alpha", [1e-4, 0.1, 0.9])
@pytest.mark.parametrize(("l", "shift"), [(1, 0), (1, 30), (2, 1), (60, 0)])
def test_ball_volume_is_a_noncentral_chi_square_quantile(l, shift, alpha):
    squared = 4 * stats.ncx2.isf(alpha, l, l * shift**2 / 4)
    expected = (math.pi * squared) ** (l / 2) / math.gamma(l / 2 + 1)
    assert theory.ball_volume(4 * np.eye(l), 0, alpha, np.full(l, shift)) == pytest.approx(expected, rel=1e-5)


def test_ball_volume_by_simulation():
    radius = (theory.ball_volume(SIGMA, 6, mean=MEAN) / (4 / 3 * math.pi)) ** (1 / 3)
    assert is_mean_of(0.9, R.norm(dim=1) <= radius)


@pytest.mark.parametrize("dof", [math.inf, 5])
def test_tradeoff_by_simulation(dof):
    rng = np.random.default_rng(0)
    squares = rng.normal(size=(N, 9)) ** 2 / (1 if dof == math.inf else rng.chisquare(dof, (N, 1)) / dof)
    shrink = (SIGMA.det() / SIGMA[:6, :6].det() / SIGMA[6:, 6:].det()).item() ** (1 / 3)
    wide = theory.tradeoff(SIGMA, 6, dof=dof) / shrink * np.quantile(squares[:, :3].sum(1), 0.9)
    assert abs((squares.sum(1) <= wide).mean() - 0.9) < 4 * standard_error(0.9, N, N)


def test_the_largest_safe_ridge():
    ridge = theory.largest_safe_ridge(SIGMA, 6)
    ridged, c = SIGMA + ridge * torch.eye(9).double(), stats.chi2.isf(0.1, 9) / stats.chi2.isf(0.1, 3)
    assert (ridged.det() * c**3 / ridged[:6, :6].det() / SIGMA[6:, 6:].det()).item() == pytest.approx(1)
    head = PredictionEllipsoid(score="joint", ridge=ridge).calibrate(X, 0 * R, R - MEAN[6:])
    assert head(X, 0 * R).volume().max() <= head.ball(R[:1]).volume()
    with pytest.raises(ValueError, match="No ridge is safe"):
        theory.largest_safe_ridge(np.eye(4), 2)


@pytest.mark.parametrize(("alpha", "expected"), [(0.1, 49), (0.45, 11), (0.9, 6)])
def test_rows_for_bounded_sets_suffice_on_the_worst_data(alpha, expected):
    n = theory.rows_for_bounded_sets(2, 2, alpha)
    assert n == expected
    rows = np.eye(n)[:, :4]  # four rows of the greatest possible leverage
    for count in (n, n - 1) if alpha < 0.9 else (n,):
        head = PredictionEllipsoid(alpha, "joint", 0.0).calibrate(
            rows[:count, :2], np.zeros((count, 2)), rows[:count, 2:]
        )
        assert head(rows[-1:, :2], np.zeros((1, 2))).is_unbounded.item() == (count < n)


def test_bad_arguments():
    for call, message in (
        (lambda: theory.adjusted_volume(SIGMA, 9), "more than k = 9"),
        (lambda: theory.tradeoff(-SIGMA, 2), "positive definite"),
        (lambda: theory.ball_volume(SIGMA, 6, mean=np.zeros(3)), r"`mean` must have shape \(9,\)"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
