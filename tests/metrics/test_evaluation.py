"""Figures from the calibration rows against those from fresh ones."""

import math

import numpy as np
import pytest
import torch

from ccle_torch import PredictionEllipsoid
from ccle_torch.head import calibrate_on
from ccle_torch.metrics import evaluation
from tests.conformal.rotations import draw
from tests.reference import split, table

NAMES = ("features", "prediction", "target", "mask")


def measured(columns, **options):
    head = PredictionEllipsoid(**options)
    rows = evaluation.check_columns(head, columns)
    calibration = calibrate_on(head, rows)
    return head, evaluation.cross_evaluate(head, rows, calibration)


@pytest.mark.parametrize("masked", [False, True])
def test_validation_figures_do_not_flatter_an_overfitted_head(masked):
    x, p, y = table(4400, k=100, l=3)
    mask = np.random.default_rng(1).random(y.shape) < (0.9 if masked else 1)
    known, fresh = (dict(zip(NAMES, part, strict=True)) for part in split((x, p, y, mask), 400))
    head, own = measured(known)
    inside, outside = own.figures, evaluation.evaluate(head, fresh).figures
    assert evaluation.evaluate(head, known).figures["rmse_corrected"] < 0.9 * outside["rmse_corrected"]
    assert 0.92 < inside["rmse_corrected"] / outside["rmse_corrected"] < 1.2
    assert inside["interval_width"] == pytest.approx(outside["interval_width"], rel=0.02)
    assert inside["interval_coverage"] == pytest.approx(0.9, abs=0.011)


def test_wide_rows_are_sampled(monkeypatch):
    target = torch.randn(120, 32, 32, generator=torch.Generator().manual_seed(0)).cumsum(1) + 3
    columns = {"features": None, "prediction": 0 * target, "target": target}
    monkeypatch.setattr(evaluation, "_MEASURED_CELLS", 50 * 32 * 32)
    head, found = measured(columns)
    assert found.rows == 50
    assert found.figures["size"] == pytest.approx(float(head(None, 0 * target).size().mean()), rel=1e-4)


def test_the_interval_score_is_winklers_in_the_units_asked_for():
    known, (x, p, y) = split(table(300), 200)
    head = PredictionEllipsoid().calibrate(*known)
    for back in (None, torch.exp):
        ends = (*head.intervals(x, p, simultaneous=False).bounds(), torch.tensor(y))
        lower, upper, truth = map(back or torch.clone, ends)
        expected = (upper - lower + 20 * ((lower - truth).relu() + (truth - upper).relu())).mean()
        found = evaluation.evaluate(head, {"features": x, "prediction": p, "target": y}, back)
        assert found.figures["interval_score"] == pytest.approx(float(expected))


def test_each_cluster_counts_once_in_a_test_summary():
    head = PredictionEllipsoid().calibrate(None, np.zeros(100), np.random.default_rng(0).normal(size=100))
    clusters = np.r_[np.arange(9), np.full(500, 9)]
    columns = {"prediction": np.zeros(509), "target": 50.0 * (clusters == 9), "clusters": clusters}
    found = evaluation.evaluate(head, columns)
    assert found.figures["coverage"] == found.figures["interval_coverage"] == pytest.approx(0.9)
    assert found.effective_rows < 12
    assert not found.is_too_low(0.1, 100)


def test_a_run_of_misses_counts_for_less_than_scattered_ones():
    rng = np.random.default_rng(0)
    head = PredictionEllipsoid().calibrate(None, np.zeros(500), rng.normal(size=500))
    target = 0.3 * rng.normal(size=800) + 50 * (np.arange(800) < 200)
    in_order, scattered = (
        evaluation.evaluate(head, {"prediction": 0 * rows, "target": rows})
        for rows in (target, rng.permutation(target))
    )
    assert in_order.figures["coverage"] == scattered.figures["coverage"] == 0.75
    assert (in_order.effective_rows, scattered.effective_rows) == (8, 800)
    assert (in_order.is_too_low(0.1, 500), scattered.is_too_low(0.1, 500)) == (False, True)


@pytest.mark.parametrize("dependence", ["clusters", "order"])
def test_validation_coverage_of_dependent_rows_is_that_of_new_subjects(dependence):
    gaps, fresh = [], draw(400, k=6, seed=1000)
    for seed in range(25 if dependence == "clusters" else 8):
        columns = (
            draw(12, 10, ["clusters"], seed=seed, k=6) if dependence == "clusters" else draw(40, 6, k=6, seed=seed)
        )
        head, own = measured(columns, ordered=True)
        outside = evaluation.evaluate(head, fresh).figures
        gaps.append([own.figures[key] - outside[key] for key in ("coverage", "interval_coverage")])
    assert (np.mean(gaps, 0) < 3 * np.std(gaps, 0) / math.sqrt(len(gaps))).all()
