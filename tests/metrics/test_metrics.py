"""Metrics against numpy and closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import mean_pinball_loss
from torchmetrics import MetricCollection

from ccle_torch import Ellipsoids, Intervals, PredictionEllipsoid, Unions
from ccle_torch.metrics import (
    Coverage,
    CoverageByGroup,
    CoverageBySize,
    IntervalCoverage,
    IntervalScore,
    IntervalWidth,
    Volume,
    WorstSlabCoverage,
    interval_score,
)
from ccle_torch.metrics.evaluation import Evaluation, evaluate
from ccle_torch.metrics.summary import summary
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
        return Evaluation({"coverage": count / 2000}, 2000, None, None, 2000).is_too_low(0.1, calibration_rows)

    assert np.mean([alarmed(count, 49) for count in hits]) < 0.005 + 3 * standard_error(0.005, 1500)
    assert not alarmed(1660, 49)
    assert alarmed(1660, 4999)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Coverage()(torch.zeros(1, 2), torch.zeros(1, 2)), "`sets` must be Ellipsoids"),
        (lambda: Coverage()(discs([1.0]), torch.full((1, 2), math.nan)), "`target` has NaN"),
        (lambda: CoverageByGroup(2)(discs([1.0]), torch.zeros(1, 2), [2]), "from 0 to 1, got 2"),
        (lambda: IntervalWidth()(discs([1.0])), "`sets` must be Intervals"),
        (lambda: IntervalScore()(discs([1.0]), torch.zeros(1, 2)), "`sets` must be Intervals"),
        (lambda: IntervalScore(90), "`alpha` must be"),
        (lambda: Volume("area"), "`statistic` must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_totals_survive_half_precision():
    sets, band = discs([1.001] * 7), Intervals(torch.zeros(7, 2), torch.full((7, 2), 1.001))
    volume, width = Volume().to(torch.bfloat16), IntervalWidth().to(torch.bfloat16)
    for _ in range(300):
        volume(sets), width.update(band)
    assert volume.to(torch.bfloat16).compute().item() == pytest.approx(1.001 * math.pi, rel=1e-6)
    assert width.compute().item() == pytest.approx(1.001, rel=1e-6)
    assert not any(state.is_floating_point() for state in (*volume.metric_state.values(), *width.metric_state.values()))


@pytest.mark.parametrize("own_mask", [False, True])
@pytest.mark.parametrize(("simultaneous", "coverage"), [(True, 1 / 3), (False, 3 / 5)])
def test_interval_metrics_count_observed_outputs(simultaneous, coverage, own_mask):
    target = torch.tensor([[0.5, 9], [0.5, 0.5], [9, math.nan], [math.nan, math.nan]])
    seen, upper = ~target.isnan(), torch.tensor([[1, 2], [3, math.inf], [4, 50], [60, 70]])
    band = Intervals(torch.zeros(4, 2), upper, mask=seen if own_mask else None, simultaneous=simultaneous)
    metrics = MetricCollection([IntervalCoverage(), IntervalWidth(), IntervalScore(0.2), Coverage(), Volume()])
    metrics.update(band, target, mask=None if own_mask else seen)
    expected = {"IntervalCoverage": coverage, "IntervalWidth": 10 / 4, "Coverage": 1 / 3, "Volume": (2 + 4) / 2}
    expected["IntervalScore"] = (10 + 2 / 0.2 * (7 + 5)) / 4
    assert {name: value.item() for name, value in metrics.compute().items()} == pytest.approx(expected)


@pytest.mark.parametrize("united", [False, True])
def test_a_mask_measures_the_shadow_on_the_observed_outputs(united):
    # The shadow on the first output is [-2, 2]; the section through the centre is only 0.87 either side.
    sets = Ellipsoids(torch.zeros(4, 2), torch.tensor([[4, 1.8], [1.8, 1]]), torch.ones(4))
    sets = Unions([sets]) if united else sets
    target = torch.tensor([[1.9, math.nan], [2.1, math.nan], [0, 0], [math.nan, math.nan]])
    metrics = MetricCollection([Coverage(), Volume("size"), CoverageByGroup(2), CoverageBySize(2)])
    metrics.update(sets, target, groups=torch.tensor([0, 0, 1, 1]), mask=~target.isnan())
    size = (4 + 4 + math.sqrt(math.pi * math.sqrt(4 - 1.8**2))) / 3
    expected = {"Coverage": 2 / 3, "Volume": size, "CoverageByGroup": [0.5, 1], "CoverageBySize": [1, 0]}
    for name, value in metrics.compute().items():
        np.testing.assert_allclose(value, expected[name], rtol=1e-6)


def test_a_mask_by_row_is_leaving_rows_out():
    generator = torch.Generator().manual_seed(0)
    sets, (x, target) = discs(torch.rand(300, generator=generator) * 9), torch.randn(2, 300, 2, generator=generator)
    kept = torch.rand(300, generator=generator) < 0.7
    x[~kept], target[~kept] = math.nan, math.nan
    masked, chosen = (MetricCollection([Coverage(), Volume(), WorstSlabCoverage(directions=5)]) for _ in range(2))
    torch.testing.assert_close(
        masked(sets, target, features=x, mask=kept), chosen(sets[kept], target[kept], features=x[kept])
    )


def test_the_interval_score_is_the_pinball_loss_of_its_ends():
    target, center = torch.randn(2, 200, 3, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    lower, upper, far = center - 0.5, center + 1, torch.full_like(center, math.inf)
    below, above = (
        mean_pinball_loss(target.ravel(), end.ravel(), alpha=level) / 0.1 for end, level in ((lower, 0.1), (upper, 0.9))
    )
    assert IntervalScore(0.1)(Intervals(lower, far, center, side="lower"), target) == pytest.approx(below)
    assert IntervalScore(0.1)(Intervals(-far, upper, center, side="upper"), target) == pytest.approx(above)
    scores = interval_score(Intervals(lower, upper), target, 0.2)
    assert (scores.shape, scores.mean()) == (target.shape, pytest.approx(below + above))
    assert IntervalScore()(Intervals(-far, upper, center), target) == math.inf
    assert torch.equal(interval_score(Intervals(lower, upper), target, mask=target > 0).isnan(), target <= 0)


@pytest.mark.parametrize("mask", [None, torch.ones(4, dtype=torch.bool)])
@pytest.mark.parametrize(("side", "sign"), [("upper", 1), ("lower", -1)])
def test_one_sided_intervals_are_measured_from_the_centre(side, sign, mask):
    bound, center = sign * torch.tensor([[4.0], [math.inf], [0.0], [2.0]]), torch.zeros(4, 1)
    ends = [center - sign * math.inf, bound][::sign]
    metrics = MetricCollection(
        {"coverage": IntervalCoverage(), "width": IntervalWidth(), "sizes": CoverageBySize(2)}
        | {name: Volume(name) for name in ("size", "unbounded_rate", "empty_rate")}
    )
    found = metrics(Intervals(*ends, center, side=side), center + 3 * sign, mask=mask)
    expected = {"coverage": 0.5, "width": 2, "sizes": [0, 1], "size": 2, "unbounded_rate": 0.25, "empty_rate": 0}
    for name, value in found.items():
        np.testing.assert_allclose(value, expected[name], err_msg=name)


def test_a_share_is_of_the_observed_outputs():
    band = Intervals(-torch.ones(3, 4), torch.ones(3, 4), simultaneous=0.75)
    target = torch.tensor([[0, 0, 0, 9.0], [0, 0, 9, 9], [0, 0, 9, 9]])
    seen = torch.tensor([[1, 1, 0, 1], [1, 1, 0, 0], [1, 1, 0, 0]]).bool()
    for metric in (IntervalCoverage, Coverage):
        assert metric()(band, target) == pytest.approx(1 / 3)
        assert metric()(band, target, seen) == pytest.approx(2 / 3)


def test_the_score_of_a_projection_is_that_of_a_normal_total():
    known, target = torch.randn(2, 4000, 4, generator=torch.Generator().manual_seed(0))
    head = PredictionEllipsoid().calibrate(None, 0 * known, known)
    total = head.intervals(None, 0 * target, simultaneous=False, project=torch.ones(4))
    scores = interval_score(total, target.sum(1))
    best = 2 * 4 / 0.1 * stats.norm.pdf(stats.norm.ppf(0.95))  # 4 / alpha densities, for a deviation of 2
    assert abs(scores.mean() - best) < 4 * scores.std() / math.sqrt(4000)
    with pytest.raises(ValueError, match="`target` has shape"):
        IntervalCoverage()(total, target)


def test_the_summary_gives_the_interval_score():
    known, target = torch.randn(2, 100, 2, generator=torch.Generator().manual_seed(0))
    head = PredictionEllipsoid(0.2).calibrate(None, 0 * known, known)
    score = IntervalScore(0.2)(head.intervals(None, 0 * target, simultaneous=False), target)
    assert f"score     {score:.4g}," in summary(evaluate(head, {"prediction": 0 * target, "target": target}), head)
