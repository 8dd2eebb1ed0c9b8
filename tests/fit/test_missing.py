"""Partly observed rows still count."""

import pytest
import torch

from ccle_torch.fit.table.missing import completed
from tests.fit.sources import NOISE, Source, checked, tune, uneven_rows


def at_random(values, seed=0):
    return torch.rand(values.shape, generator=torch.Generator().manual_seed(seed), dtype=values.dtype) > 0.4


@pytest.mark.parametrize("adaptive", [False, True])
def test_the_centre_is_nearly_as_good_as_with_complete_rows(adaptive):
    source = Source(k=3, l=2, bias=2.0)

    def draw(n):
        x, prediction, target = source(n)
        return x, prediction, target + adaptive * (2 * x[:, :1]).sin()

    rows, (x, prediction, target) = draw(600), draw(4000)
    tunings = (tune(checked(rows, mask), adaptive=adaptive) for mask in (None, at_random(rows[2])))
    whole, partial = ((prediction + each.transform(x, prediction).shift - target).norm() for each in tunings)
    assert partial < 1.05 * whole


def test_missing_values_that_depend_on_the_features_do_not_bias_the_centre():
    source = Source(k=2, l=2, bias=5.0)
    x, prediction, _ = rows = source(1000)
    tuning = tune(checked(rows, x > 0))
    assert (tuning.transform(x, prediction).shift - x @ source.slope).square().mean() < 0.05  # of the noise's 1


def test_drawn_errors_keep_the_covariance():
    errors = Source().normal(8000, 3) @ NOISE.T
    mask = at_random(errors)
    filled = completed(errors * mask, mask, Source().generator)
    assert torch.equal(filled[mask], errors[mask])
    torch.testing.assert_close(filled.T.cov(), NOISE @ NOISE.T, rtol=0, atol=0.08)


@pytest.mark.parametrize("seen", [0, 1, 5])
def test_an_output_that_is_hardly_ever_observed(seen):
    x, prediction, _ = rows = uneven_rows(40, 2, 0)
    mask = torch.ones_like(prediction, dtype=torch.bool)
    mask[seen:, 1] = False
    tuning = tune(checked(rows, mask), adaptive=seen == 1)
    widths = tuning.widths(tuning.transform(x, prediction))
    assert ((widths > 1e-3) & (widths < 1e3)).all()
