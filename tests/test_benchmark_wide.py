"""The baselines of benchmarks/wide.py against scikit-learn's dense estimate."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from sklearn.covariance import LedoitWolf

BENCHMARK = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "wide.py"))


@pytest.mark.parametrize("rows", [8, 50])
def test_the_ledoit_wolf_size_needs_no_dense_matrix(rows):
    values = BENCHMARK["autoregressive"](np.random.default_rng(0), (rows + 19, 12), (0.8,)) * np.arange(1, 13)
    fitted, ranked, spread = values[:rows], values[rows:], values[:rows].std(0)
    estimate = LedoitWolf().fit(fitted / spread)
    squared_radius = np.sort(estimate.mahalanobis(ranked / spread))[17]
    volume = (math.pi * squared_radius) ** 6 / math.factorial(6) * np.linalg.det(estimate.covariance_) ** 0.5
    assert BENCHMARK["baselines"](fitted, ranked)[0] == pytest.approx((volume * spread.prod()) ** (1 / 12))
