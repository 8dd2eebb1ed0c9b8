"""Unions: small where the modes are apart, one ellipsoid elsewhere, and never thinner than a recording step."""

import math

import pytest
import torch
from scipy import stats

from ccle_torch import PredictionEllipsoid
from ccle_torch.fit.table.mixture import recording_steps
from ccle_torch.fit.table.table import gather_table
from tests.fit.sources import Source, checked, no_scale, options_with, tune


def forks(n, l, seed):
    """Two modes at -5 and 5 in every output, with unit noise; the prediction is their mean given the features."""
    source = Source(seed=seed)
    x = source.normal(n, 2)
    return (
        x,
        5 * (x[:, :1] / 2**0.5).erf().expand(n, l),
        5 * (x[:, :1] + source.normal(n, 1)).sign() + source.normal(n, l),
    )


@pytest.mark.parametrize("l", [2, 10])
def test_unions_approach_two_balls(l):
    head = PredictionEllipsoid(components=3).tune(*forks(800, l, 0)).calibrate(*forks(2000, l, 1))
    x, prediction, target = forks(1000, l, 2)
    union = head.union(x, prediction)
    ball = math.pi ** (l / 2) / math.gamma(l / 2 + 1) * stats.chi2.ppf(0.9, l) ** (l / 2)
    assert union[:100].size().mean() < 1.12 * (2 * ball) ** (1 / l)
    assert union.contains(target).double().mean() == pytest.approx(0.9, abs=3 * math.sqrt(0.09 * (1 / 2000 + 1 / 1000)))


def test_one_mode_gets_one_component():
    assert not tune(Source(k=2, l=2, bias=1.0)(400), adaptive=True, components=3).has_components


def test_no_component_is_thinner_than_the_recording_step():
    x, prediction, target = forks(500, 2, 0)
    target[:, 0] = (target[:, 0] / 4).round() * 4
    table = gather_table([checked((x, prediction, target))], no_scale, options_with())
    torch.testing.assert_close(recording_steps(table) * table.unit, torch.tensor([4.0, 0.0], dtype=torch.float64))
    target[:, 1] *= 10
    target[:, 1] = target[:, 1].sign() * 50 + Source().normal(500)
    for mode in tune((x, prediction, target), adaptive=True, components=3).components(x, prediction):
        root = mode.root.dense()
        assert (root @ root.mT).inverse()[:, 0, 0].rsqrt().min() > 2 - 1e-9
