"""The baselines of benchmarks/streams.py, against what independent Gaussian errors give."""

import runpy

import numpy as np
import pytest
from scipy import stats

from tests.processes import ROOT
from tests.streams.tools import noise

BENCHMARK = runpy.run_path(str(ROOT / "benchmarks" / "streams.py"))


def test_the_baselines_reach_the_gaussian_optimum():
    series = BENCHMARK["Series"](3 * noise(1500, 2), np.zeros((1499, 2, 2)), np.full(2, 3.0), 500)
    box, ellipsoid = BENCHMARK["box_and_ellipsoid"](series)
    assert BENCHMARK["best_score"](series) == pytest.approx(40 * stats.norm.pdf(stats.norm.ppf(0.95)), rel=0.06)
    assert box == pytest.approx(2 * stats.norm.ppf((1 + 0.9**0.25) / 2), rel=0.06)
    assert ellipsoid == pytest.approx((np.pi**2 / 2) ** 0.25 * stats.chi(4).ppf(0.9), rel=0.06)
