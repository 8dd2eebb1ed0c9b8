"""The structured tuning against the known best answers of simple models."""

import math

import pytest
import torch

from ccle_torch import PredictionEllipsoid
from tests.fit.sources import refit
from tests.fit.structured.rows import correlated, examples, fit, ideal_log_side, log_side, mapped, normal


def noise_rows(y, mask=None):
    return examples(None, torch.zeros_like(y), y, mask)


def error_of(tuning, rows):
    return float(mapped(tuning, rows)[0].square().mean().sqrt())


@pytest.mark.parametrize("shape", [(24, 5), (6, 7, 8), (601,)])
def test_correlated_noise_gets_nearly_the_ideal_size(shape):
    train, test = (noise_rows(correlated(100, shape, 0.9, seed)) for seed in range(2))
    assert log_side(fit(train), test) == pytest.approx(ideal_log_side(shape, 0.9), abs=0.04)


def test_hidden_factors_are_found_among_outputs_in_their_own_units():
    loadings, units = normal(0, 5, 400) * normal(1, 400).exp(), normal(2, 400).mul(2).exp()
    train, test = (noise_rows((normal(s, 200, 5) @ loadings + normal(s + 1, 200, 400)) * units) for s in (3, 5))
    ideal = (torch.eye(5) + loadings @ loadings.T).logdet() / 800 + units.log().mean()
    assert log_side(fit(train), test) == pytest.approx(float(ideal), abs=0.05)


@pytest.mark.parametrize("missing", [0.0, 0.4])
def test_a_few_features_correct_the_centre(missing):
    def draw(seed):
        x = normal(seed, 400, 3)
        return x, torch.zeros(400, 80).double(), 5 + 3 * x @ normal(0, 3, 80) + normal(seed + 1, 400, 80)

    mask = torch.special.ndtr(normal(9, 400, 80)) >= missing
    assert error_of(fit(examples(*draw(1), mask)), examples(*draw(3))) < 1.04


def test_useless_features_do_not_move_the_centre():
    train, test = (
        examples(normal(s, 80, 30), normal(s + 1, 80, 20, 4), normal(s + 1, 80, 20, 4) + normal(s + 2, 80, 20, 4))
        for s in (0, 3)
    )
    assert error_of(fit(train), test) < 1.005 * test.residual().square().mean().sqrt()


def test_a_constant_bias_is_removed_without_features():
    train, test = (noise_rows(3 * normal(0, 80) + normal(seed, 200, 80)) for seed in (1, 2))
    assert error_of(fit(train), test) < 1.03


def test_few_rows_pool_the_variances_of_outputs_that_are_alike():
    assert log_side(fit(noise_rows(normal(0, 8, 300))), noise_rows(normal(1, 50, 300))) < 0.02  # their own give 0.08


def test_a_wild_row_does_not_set_the_shape():
    train, test = (correlated(100, (12, 6), 0.9, seed) for seed in range(2))
    train[0] = 30 * normal(2, 12, 6)
    assert log_side(fit(noise_rows(train)), noise_rows(test)) < ideal_log_side((12, 6), 0.9) + 0.1


def test_ragged_horizons_keep_their_correlation():
    def draw(seed):
        lengths = torch.randint(1, 25, (200, 1, 1), generator=torch.Generator().manual_seed(seed))
        return noise_rows(normal(seed, 200, 24, 3).cumsum(1), (torch.arange(24)[:, None] < lengths).expand(-1, -1, 3))

    assert log_side(fit(draw(0)), draw(1)) == pytest.approx(0.0, abs=0.08)  # unit steps; uncorrelated outputs give 0.9


def test_constant_targets_are_predicted_exactly_and_take_no_room():
    def draw(seed):
        y = correlated(80, (10, 10), 0.8, seed)
        y[:, 0] = 3.0
        return examples(None, normal(seed + 1, 80, 10, 10) / 100, y)

    errors, root, widths = mapped(fit(draw(0)), draw(2))
    assert errors[:, :10].abs().max() < 1e-12
    assert root.deviations()[:, :10].max() < 1e-4 * root.deviations()[:, 10:].min()
    assert widths[:, :10].max() < 1e-4 * widths[:, 10:].min()


def test_outputs_that_are_rarely_not_zero_are_not_taken_for_constants():
    train, test = (noise_rows((normal(seed, 100, 300) > 2.4).double()) for seed in range(2))
    assert log_side(fit(train), test) < math.log(test.residual().square().mean()) / 2 + 0.1


def test_a_fixed_boundary_stays_thin_beside_cells_that_seldom_move():
    def draw(n, seed):
        y = correlated(n, (8, 8), 0.8, seed)
        y[:, 0], y[:, 1] = 0.0, (normal(seed + 1, n, 8) > 2.6).double()
        return noise_rows(y)

    tuning = fit(draw(1500, 0))
    for seed in range(2, 14, 2):
        deviations = mapped(refit(tuning, draw(60, seed)), draw(2, 20))[1].deviations()
        assert deviations[:, :8].max() < 1e-3


def test_calibration_rows_reject_a_shift_that_no_longer_holds():
    def draw(seed, slope):
        x = normal(seed, 100, 1)
        return examples(
            x, torch.zeros(100, 12, 4).double(), slope * x[..., None] + correlated(100, (12, 4), 0.5, seed + 1)
        )

    tuning, test = fit(draw(0, 3.0)), draw(4, 0.0)
    assert error_of(tuning, test) > 2
    assert error_of(refit(tuning, draw(2, 0.0)), test) < 1.03


def test_calibration_rows_replace_only_a_scale_that_has_drifted():
    tuning, test = fit(noise_rows(correlated(200, (12, 6), 0.95, 0))), noise_rows(correlated(200, (12, 6), 0.3, 1))
    mended = refit(tuning, noise_rows(correlated(60, (12, 6), 0.3, 2)))
    assert log_side(mended, test) < ideal_log_side((12, 6), 0.3) + 0.05 < log_side(tuning, test) - 0.1
    sound = noise_rows(correlated(200, (12, 6), 0.95, 3))
    checked = refit(tuning, noise_rows(correlated(24, (12, 6), 0.95, 4)))
    assert log_side(checked, sound) < log_side(tuning, sound) + 0.01


def test_calibration_rows_follow_a_level_that_has_moved():
    tuning = fit(noise_rows(correlated(200, (12, 6), 0.5, 0)))
    check, test = (noise_rows(2 + correlated(40, (12, 6), 0.5, seed)) for seed in (1, 2))
    assert error_of(refit(tuning, check), test) < 1.03 < 2 < error_of(tuning, test)


@pytest.mark.parametrize("flattery", [0.0, 0.5])
def test_training_errors_that_flatter_do_not_set_the_shape(flattery):
    holdout, test = (noise_rows(correlated(80, (12, 6), 0.9, seed)) for seed in range(2))
    tuning = fit(noise_rows(flattery * normal(2, 400, 12, 6)), holdout)
    assert log_side(tuning, test) < ideal_log_side((12, 6), 0.9) + 0.05


def test_sets_and_bands_cover_exactly_with_few_skewed_rows():
    alpha, trials, covered = 0.2, 50, []
    for seed in range(trials):
        y = correlated(68, (6, 3), 0.7, seed).exp()
        head = PredictionEllipsoid(alpha).calibrate(None, 0 * y[:18], y[:18])  # 9 rows fit, and 9 are ranked
        covered.append([found(None, 0 * y[18:]).contains(y[18:]).double().mean() for found in (head, head.intervals)])
    covered = torch.tensor(covered)
    assert head.tuning_report["covariance"] in ("by axis", "diagonal")
    assert ((covered.mean(0) - (1 - alpha)).abs() < 3.5 * covered.std(0) / trials**0.5).all()
