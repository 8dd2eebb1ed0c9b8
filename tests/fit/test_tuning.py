"""Closed-form tuning: smaller sets, the same guarantee, and no dependence on units."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize

from ccle_torch import PredictionEllipsoid
from ccle_torch.fit.table.linear import fit_linear
from ccle_torch.fit.table.shapes import smallest_shape
from ccle_torch.fit.table.table import gather_table
from tests.fit.sources import NOISE, Source, assert_small_sample_coverage, checked, no_scale, options_with, size, tune


@pytest.mark.parametrize("score", ["adjusted", "joint"])
def test_coverage_with_few_rows(score):
    assert_small_sample_coverage(False, score, trials=30, tuning_rows=15)


@pytest.mark.parametrize("memorised", [False, True])
def test_a_linear_bias_is_removed_as_well_as_the_truth_would(memorised):
    source = Source(bias=10.0)
    x, prediction, target = source(1000)
    head = PredictionEllipsoid().tune(x, target if memorised else prediction, target, holdout=source(200))
    # The 90% radius of 4,000 rows has a relative standard error of 1.1%, and 200 rows cost the slope 2%.
    assert size(head.calibrate(*source(4000)), source(100)) == pytest.approx(source.best_size, rel=0.055)


def test_leave_one_out_errors_match_refitting(monkeypatch):
    monkeypatch.setattr("ccle_torch.fit.table.linear.student_weights", torch.ones_like)
    x, prediction, target = Source(bias=1.0)(30)
    table = gather_table([checked((x, prediction, target))], no_scale, options_with())
    fit = fit_linear(table).ridge
    inputs = table.inputs[:, fit.slope.any(1)]
    design, residual = np.column_stack([np.ones(30), inputs]), table.residual.numpy()
    ridge = np.diag([0] + [30 * fit.penalty] * inputs.shape[1])
    assert inputs.shape[1]
    for row in range(30):
        others = np.delete(design, row, 0)
        slope = np.linalg.solve(others.T @ others + ridge, others.T @ np.delete(residual, row, 0))
        np.testing.assert_allclose(fit.errors[row], residual[row] - design[row] @ slope, atol=1e-8)


def test_the_shape_is_near_the_smallest_that_a_search_finds():
    source = Source()
    errors = source.normal(4000, 2) @ NOISE[:2, :2].T
    errors[::25, 0] *= 50

    def log_area(root):
        squared = np.square(np.linalg.solve(root, errors.numpy().T)).sum(0)
        return math.log(abs(np.linalg.det(root)) * np.quantile(squared, 0.9))

    found = optimize.minimize(lambda p: log_area([[1, 0], p]), [0.8, 0.6], method="Nelder-Mead").fun
    # The search fits the sample's own noise: the quantile of 4,000 squared distances has a standard error of 3%.
    assert log_area(torch.linalg.cholesky(smallest_shape(errors, 0.1)).numpy()) < found + 0.06
    assert log_area(torch.linalg.cholesky(errors.T.cov()).numpy()) > found + 0.5


def test_a_constant_bias_is_in_the_shift():
    source = Source(l=2)
    x, prediction, target = source(400)
    tuning = tune((x, prediction, target + 5))
    assert (tuning.transform(x, prediction).shift - 5).abs().mean() < 3 / 400**0.5


def test_outliers_do_not_inflate_the_sets():
    source = Source(l=2)
    parts = [source(2000) for _ in range(2)]
    for _, _, target in parts:
        target[::100, 0] += 100 * source.normal(20)
    tuned = PredictionEllipsoid().tune(*parts[0]).calibrate(*parts[1])
    assert size(tuned, parts[0]) < 1.15 * source.best_size < size(PredictionEllipsoid().calibrate(*parts[1]), parts[0])


def test_a_few_rows_find_one_column_among_thousands():
    source = Source(k=2000, l=2, bias=20.0, active=1)
    tuning = tune(source(20), ranked_rows=40)
    x, prediction, _ = source(500)
    left = tuning.transform(x, prediction)[1] - x @ source.slope
    assert left.square().mean() < 1  # the noise's variance; the bias's is hundreds


def test_calibration_rows_refine_a_slope_from_few_tuning_rows():
    source = Source(k=20, l=2, bias=3.0)
    head = PredictionEllipsoid().tune(*source(600), holdout=None)
    assert head.tuning_report["features_kept"] == 0
    x, _, target = source(600)
    head.tune(x, target, target, holdout=source(30)).calibrate(*source(3000))
    assert head.tuning_report["features_kept"] >= 20
    assert head.tuning_report["judging_rows"] == 30
    # The 30 rows alone would leave sqrt(1 + 20 / 9) = 1.8 times the best size.
    assert size(head, source(200)) < 1.15 * source.best_size


def test_only_a_tuning_that_learned_little_is_outgrown():
    source = Source(k=20, l=2, bias=3.0)
    x, prediction, target = source(60)
    few = tune((x, prediction, target))
    assert few.is_outgrown(600)
    assert not few.is_outgrown(120)
    assert tune((x, target, target)).is_outgrown(10)
    assert not tune(source(1000)).is_outgrown(10**6)
    target[::20] += 1000  # which would inflate the covariance of the paper's step
    assert not tune((x, prediction, target)).is_outgrown(10**6)


def test_no_query_gives_an_unbounded_set():
    source = Source(k=20, l=2, bias=3.0)
    x, prediction, target = source(40)
    x[:] = x[0] * 1e6
    target[:4] *= 1e4
    head = PredictionEllipsoid().tune(*source(30)).calibrate(x, prediction, target)
    assert not head(1e200 * source(50)[0], source(50)[1]).is_unbounded.any()


@pytest.mark.parametrize(("k", "rows"), [(6, 200), (20, 30), (80, 30)])
def test_units_change_no_p_value(k, rows):
    source = Source(k=k, bias=1.0, active=12)
    parts = [source(n) for n in (rows, 150, 100)]
    units, origins = (
        [make(source.normal(width)) for width in (k, 3)] for make in (lambda z: z.sign() * (5 * z).exp(), abs)
    )

    def convert(x, prediction, target):
        return (x + origins[0]) * units[0], (prediction + origins[1]) * units[1], (target + origins[1]) * units[1]

    def p_values(tuning, calibration, test):
        return PredictionEllipsoid().tune(*tuning).calibrate(*calibration).p_value(*test)

    torch.testing.assert_close(p_values(*(convert(*part) for part in parts)), p_values(*parts))


def test_constant_and_repeated_columns_cost_nothing():
    source = Source(k=3, l=2, bias=2.0)
    parts = [source(n) for n in (300, 300, 2000)]

    def pad(columns):
        return torch.cat([columns, columns[:, :1], torch.full_like(columns[:, :1], 0.1)], 1)

    padded = [tuple(map(pad, part)) for part in parts]
    plain, sets = (PredictionEllipsoid().tune(*a).calibrate(*b)(*c[:2]) for a, b, c in (parts, padded))
    assert (plain.contains(parts[2][2]) == sets.contains(padded[2][2])).double().mean() > 0.97
    assert sets.semi_axes()[:, 2:].max() < 1e-2 * sets.semi_axes()[:, 1].min()


def test_a_numeric_ridge_stays_in_the_datas_units():
    source = Source(k=3, l=2, bias=3.0)
    rows, calibration = source(500), source(200)
    x, prediction, target = calibration
    errors = target - prediction - tune(rows, ridge=0.7).transform(x, prediction).shift
    sets = PredictionEllipsoid(ridge=0.7).tune(*rows).calibrate(*calibration)(x[:1], prediction[:1])
    expected = torch.linalg.eigvalsh(errors.T.cov(correction=0) + 0.7 * torch.eye(2)).sqrt()
    axes = sets.semi_axes()[0].sort().values
    torch.testing.assert_close(axes / axes[0], expected / expected[0])


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize(("n", "holdout", "k", "l"), [(4, 0, 0, 1), (4, 1, 300, 2), (7, 0, 2, 3), (25, 2, 1, 1)])
@pytest.mark.parametrize("residual", [0.0, 1.0])
def test_next_to_no_rows(n, holdout, k, l, residual, adaptive):
    source = Source(k, l)
    x, prediction, target = source(n)
    rows = x, prediction, prediction + residual * (target - prediction)
    head = PredictionEllipsoid(adaptive=adaptive, progress=False).tune(*rows, source(holdout) if holdout else None)
    assert size(head.calibrate(*source(1000)), source(200)) < 1.5 * source.best_size
