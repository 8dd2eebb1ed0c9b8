"""Targets that mislead a learner: the sets stay near the ball's or below, and the report says what they are."""

import numpy as np
import pytest
import torch
from scipy import stats

from ccle_torch import PredictionEllipsoid
from ccle_torch.fit.table.sizes import expected_radius
from tests.fit import awkward
from tests.fit.sources import Source, refit, size, tune


@pytest.mark.parametrize("name", awkward.CASES)
def test_tuned_sets_are_never_much_larger_than_the_ball(name):
    ratios = []
    for seed in range(3):
        tuning, calibration, test = awkward.drawn(awkward.CASES[name], seed)
        head = PredictionEllipsoid().tune(*tuning).calibrate(*calibration)
        ratios.append(size(head, test) / head.ball(test[1]).size().mean().item())
    assert np.mean(ratios) < 1.05


def test_a_scale_does_not_collapse_on_zeros_and_its_report_is_true():
    random = np.random.default_rng(0)
    parts = [awkward.zero_inflated(random, random.normal(size=(n, 4)), False) for n in (700, 4000, 2000)]
    head, test = PredictionEllipsoid(adaptive=True).tune(*parts[0]).calibrate(*parts[1]), parts[2]
    ratio = size(head, test) / head.ball(test[1]).size().mean().item()
    assert ratio < 1
    assert head.tuning_report["size_vs_ball"] == pytest.approx(ratio, rel=0.35)  # 700 rows' quantiles of a long tail


def test_round_noise_gets_exactly_the_ball():
    source = Source()
    tuning, calibration = ((source.normal(200, 4), torch.zeros(200, 3), source.normal(200, 3)) for _ in range(2))
    head = PredictionEllipsoid().tune(*tuning).calibrate(*calibration)
    assert head.tuning_report["fell_back_to_ball"]
    torch.testing.assert_close(head(*tuning[:2]).log_volume(), head.ball(tuning[1]).log_volume())


def test_calibration_rows_leave_a_sound_tuning_alone_and_follow_a_moved_level():
    source = Source(bias=3.0)
    tuning = tune(source(500))
    assert tuning.rows_to_refit(50) == 0 < tuning.rows_to_refit(1000) <= 64
    assert sum("refitted" in refit(tuning, source(32)).report for _ in range(40)) <= 1
    x, prediction, target = source(64)
    moved = refit(tuning, (x, prediction, target + 5))
    change = moved.transform(x, prediction).shift - tuning.transform(x, prediction).shift
    torch.testing.assert_close(change, torch.full_like(change, 5), rtol=0, atol=4 / 64**0.5)


def test_the_expected_radius_is_the_mean_over_calibrations():
    radii = stats.lognorm(1).rvs((20_000, 19), random_state=0)
    ranked = np.sort(radii)[:, 17]
    expected = expected_radius(torch.from_numpy(radii.ravel() ** 2), 0.1, 19)
    assert expected == pytest.approx(ranked.mean(), abs=3 * stats.sem(ranked))


@pytest.mark.parametrize("levels", [1, 3])
def test_held_out_errors_cannot_be_read_off_a_prediction_of_few_levels(levels):
    """Leaving a row out moves its shift against its own error. A scale that saw this would claim tiny sets."""
    source = Source()
    x = (torch.arange(600) % levels).double()[:, None]
    rows = x, x.expand(-1, 2), 3 * x.square() + source.normal(600, 2)
    tuning = tune(rows, adaptive=True)
    ball = (rows[2] - rows[1]).norm(dim=1).quantile(0.9).item()
    assert tuning.report["size_vs_ball"] > 0.9 * stats.chi(2).ppf(0.9) / ball
