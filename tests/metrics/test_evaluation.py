"""Figures from the calibration rows against those from fresh ones."""

import numpy as np
import pytest
import torch

from ccle_torch import PredictionEllipsoid
from ccle_torch.head import calibrate_on
from ccle_torch.metrics import evaluation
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
