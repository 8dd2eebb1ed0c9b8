"""Metrics against numpy and closed forms."""

import math

import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection

from ccle_torch import Ellipsoids
from ccle_torch.metrics import Coverage, CoverageByGroup, CoverageBySize, Volume, WorstSlabCoverage
from ccle_torch.metrics.evaluation import Evaluation
from tests.reference import standard_error


def discs(squared_radius):
    return Ellipsoids(torch.zeros(len(squared_radius), 2), torch.eye(2), torch.as_tensor(squared_radius))


def test_a_collection_over_uneven_batches():
    sets = discs([4.0, -1.0, math.inf, 1.0, 9.0, 16.0])
    target, groups = torch.tensor([[1.5, 0]] * 6), torch.tensor([0, 0, 2, 2, 2, 0])
    names = ("volume", "log_volume", "size", "empty_rate", "unbounded_rate")
    metrics = MetricCollection(
        {"coverage": Coverage(), "groups": CoverageByGroup(3), "sizes": CoverageBySize(3)}
        | {name: Volume(name) for name in names}
    )
    for rows in (slice(0, 1), slice(1, 1), slice(1, 6)):
        metrics.update(sets[rows], target[rows], groups=groups[rows])
    expected = {
        "coverage": 4 / 6,
        "groups": [2 / 3, math.nan, 2 / 3],
        "sizes": [0, 1, 1],
        "volume": 30 * math.pi / 5,
        "log_volume": np.log(math.pi * np.array([4, 1, 9, 16])).mean(),
        "size": 10 * math.sqrt(math.pi) / 5,
        "empty_rate": 1 / 6,
        "unbounded_rate": 1 / 6,
    }
    for name, value in metrics.compute().items():
        np.testing.assert_allclose(value, expected[name], rtol=1e-6)
    metrics.reset()
    assert metrics(sets[:1], target[:1], groups=groups[:1])["volume"] == pytest.approx(4 * math.pi)
    assert Volume()(sets[2]) == math.inf


@pytest.mark.parametrize("uneven", [False, True])
def test_worst_slab(uneven):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(20_000, 3, generator=generator)
    chance = torch.where(x[:, 0] + x[:, 1] > 1.2, 0.5, 1.0) if uneven else 0.9  # both cover 90% in all
    hits = torch.rand(20_000, generator=generator) < chance
    value = WorstSlabCoverage()(discs(hits.float() - 0.5), torch.zeros(20_000, 2), x * torch.tensor([1, 1e3, 1e-3]))
    expected = 0.5 if uneven else 0.9
    assert abs(value - expected) < 4 * standard_error(expected, 1000)


def test_the_low_coverage_alarm_allows_for_the_calibration_sample():
    rng = np.random.default_rng(0)
    hits = rng.binomial(2000, np.sort(rng.random((1500, 49)), 1)[:, 44])  # 49 calibration rows, 2,000 test rows

    def alarmed(count, calibration_rows):
        return Evaluation({"coverage": count / 2000}, 2000, None, None).is_too_low(0.1, calibration_rows)

    assert np.mean([alarmed(count, 49) for count in hits]) < 0.005 + 3 * standard_error(0.005, 1500)
    assert not alarmed(1660, 49)
    assert alarmed(1660, 4999)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Coverage()(torch.zeros(1, 2), torch.zeros(1, 2)), "`sets` must be Ellipsoids"),
        (lambda: Coverage()(discs([1.0]), torch.full((1, 2), math.nan)), "`target` has NaN"),
        (lambda: CoverageByGroup(2)(discs([1.0]), torch.zeros(1, 2), [2]), "from 0 to 1, got 2"),
        (lambda: Volume("area"), "`statistic` must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
