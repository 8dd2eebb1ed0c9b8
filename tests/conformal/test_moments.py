"""The mean and covariance factor against numpy's extended precision."""

import numpy as np
import pytest
import torch

from ccle_torch.conformal.step.moments import ridge_moments


@pytest.mark.parametrize("n", [7, 30_720])
def test_offsets_trends_and_periods_lose_no_digits(n):
    rng, time = np.random.default_rng(0), np.arange(n)
    columns = [1e6 + rng.normal(size=n), time**2.0, 1e3 * (time % 30 == 0) + rng.normal(size=n), np.full(n, 0.1)]
    features, residual = np.stack(columns, 1), rng.normal(size=(n, 1))
    mean, factor = ridge_moments(torch.tensor(features), torch.tensor(residual), torch.zeros(5, 5))
    rows = np.hstack([features, residual]).astype(np.longdouble)
    assert mean[3] == 0.1
    np.testing.assert_allclose(mean, rows.mean(0).astype(float), rtol=1e-13)
    centred = (rows - rows.mean(0))[:, [0, 1, 2, 4]]
    unit = np.outer(centred.std(0), centred.std(0))
    found = (factor @ factor.T).numpy()[np.ix_([0, 1, 2, 4], [0, 1, 2, 4])]
    assert np.abs((found - centred.T @ centred / n) / unit).max() < 1e-12
