"""With no options, many features cost little when they are useless, and are still used when they are not."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from ccle_torch import PredictionEllipsoid
from tests.fit.sources import Source, size


def mean_ratio_to_the_papers(source, rows):
    """The default's size over that of the paper's step with no ridge, averaged over calibrations."""
    ratios = []
    for _ in range(5):
        calibration, test = source(rows), source(100)
        default, papers = (PredictionEllipsoid(ridge=ridge).calibrate(*calibration) for ridge in ("auto", 0.0))
        ratios.append(size(default, test) / size(papers, test))
    return np.mean(ratios)


@pytest.mark.parametrize("active", [0, 2])
def test_useless_features_are_not_paid_for(active):
    # Least squares on 120 columns and 300 rows leaves errors sqrt(300 / 180) = 1.29 times the noise.
    assert mean_ratio_to_the_papers(Source(k=120, l=2, bias=2.0, active=active), 300) < 0.85


def test_useful_features_are_still_used():
    # On three quarters of the rows it leaves sqrt(225 / 135) = 1.29, and on all of them 1.2.
    assert mean_ratio_to_the_papers(Source(k=90, l=2, bias=2.0), 300) < 1.15


@pytest.mark.parametrize(("k", "rows", "alpha"), [(16, 40, 0.1), (40, 240, 0.1), (40, 150, 0.01)])
def test_few_features_or_no_rows_to_spare_keep_the_papers_sets(k, rows, alpha):
    calibration = Source(k=k, l=1)(rows)
    default, papers = (PredictionEllipsoid(alpha, ridge=ridge).calibrate(*calibration) for ridge in ("auto", 0.0))
    torch.testing.assert_close(default.p_value(*calibration), papers.p_value(*calibration))


def test_coverage_is_exact_and_leverage_is_kept():
    source, rates = Source(k=20, l=1, bias=0.5), []
    for _ in range(60):
        x, prediction, target = source(200)
        head = PredictionEllipsoid(ordered=False).calibrate(*source(80))
        rates.append([sets(x, prediction).contains(target).double().mean() for sets in (head, head.intervals)])
    assert head.tuning_report is not None
    assert (np.abs(np.mean(rates, 0) - 0.9) < 3.5 * stats.sem(rates)).all()
    assert math.isfinite(head.leverage(x).mean())
