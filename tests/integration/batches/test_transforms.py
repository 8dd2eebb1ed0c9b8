"""Intervals under an `inverse_transform`."""

import numpy as np
import pytest
import torch
from scipy import special

from ccle_torch import CCLECallback, PredictionEllipsoid, load_calibrated
from ccle_torch.integration.reading import transforms
from tests.integration.batches.tools import SLOPE, Given, validated
from tests.lightning_tools import TEST, assert_same_sets, data, loader, trainer

X, Y = data(400, 5)


@pytest.mark.parametrize(
    ("transform", "bends"),
    [
        (torch.exp, True),
        (lambda y: (y * torch.tensor([0.3, 2]) + 12).expm1(), True),
        (torch.nn.functional.softplus, True),
        (torch.sigmoid, True),
        (lambda y: special.inv_boxcox(y.numpy(), 0.5), True),
        (lambda y: np.exp(y.numpy()), True),
        (lambda y: 1e5 + y * torch.tensor([1e-3, 40]), False),
        (torch.square, False),
        (lambda y: (-y).exp(), False),
        (lambda y: y + (3 * y).sin(), False),
        (lambda y: y.exp().cumsum(1), False),
        (lambda y: y.exp() * torch.ones(400, 1), False),
    ],
)
def test_which_transforms_take_the_ends_of_intervals(transform, bends):
    assert transforms.is_increasing_but_not_affine(transform, Y) == bends


def test_ends_beyond_the_domain_are_no_bounds():
    ends = torch.tensor([-torch.inf, -3, 2, torch.inf])
    assert transforms.applied_to_ends(lambda y: (y + 2).sqrt(), ends).tolist() == [-torch.inf, -torch.inf, 2, torch.inf]


@pytest.mark.parametrize("features", ["input", "prediction"])
def test_intervals_are_mapped_back_and_the_rest_is_in_original_units(features):
    runner = trainer(CCLECallback(inverse_transform=torch.exp, features=features))
    runner.validate(Given(), loader((X, Y), 100), verbose=False)
    runner.save_checkpoint("a.ckpt")
    model, x = load_calibrated(Given, "a.ckpt", inverse_transform=torch.exp), TEST[0]

    def by_hand(transform):
        old, new = (
            (rows if features == "input" else transform(rows @ SLOPE), transform(rows @ SLOPE)) for rows in (X, x)
        )
        return PredictionEllipsoid().calibrate(*old, transform(Y)), new

    (logs, of_logs), (prices, of_prices) = by_hand(torch.clone), by_hand(torch.exp)
    band, expected = model.predict_intervals(x), logs.intervals(*of_logs)
    torch.testing.assert_close(band.bounds(), (expected.lower.exp(), expected.upper.exp()), rtol=1e-4, atol=0)
    torch.testing.assert_close(band.prediction, of_prices[1])
    assert model.predict_intervals(x, side="upper").lower.isneginf().all()
    expected = logs.quantiles(*of_logs, [0.1, 0.9]).exp()
    torch.testing.assert_close(model.predict_quantiles(x, [0.1, 0.9]), expected, rtol=1e-4, atol=0)
    assert_same_sets(model.predict_sets(x), prices(*of_prices))
    total, expected = model.predict_intervals(x, project=[1.0, 1.0]), prices.intervals(*of_prices, project=[1.0, 1.0])
    torch.testing.assert_close(total.bounds(), expected.bounds(), rtol=1e-4, atol=1e-3)

    figures = runner.test(model, loader(TEST), verbose=False)[0]
    assert figures["ccle/test_interval_width"] == pytest.approx(float(band.width.mean()), rel=1e-4)
    assert figures["ccle/test_interval_coverage"] == pytest.approx(float(band.contains(TEST[1].exp()).float().mean()))


def test_a_tuned_head_tunes_its_intervals_in_the_models_units():
    loaders = [loader(rows, 100) for rows in (data(200, 6), (X, Y))]
    model, plain = Given(), Given()
    trainer(CCLECallback(inverse_transform=torch.exp, tune=True), max_epochs=1).fit(model, *loaders)
    trainer(CCLECallback(tune=True), max_epochs=1).fit(plain, *loaders)
    found, expected = (own.predict_intervals(TEST[0], 0.2).upper for own in (model, plain))
    torch.testing.assert_close(found, expected.exp(), rtol=1e-4, atol=0)


def test_a_transform_that_falls_between_the_probes_stays_in_original_units():
    def notched(y):
        return y.exp().where((y < 0.98) | (y > 1.0), 0)

    assert transforms.is_increasing_but_not_affine(notched, Y)
    band = validated(Given(), loader((X, Y), 100), inverse_transform=notched).predict_intervals(TEST[0])
    head = PredictionEllipsoid().calibrate(X, notched(X @ SLOPE), notched(Y))
    torch.testing.assert_close(
        band.upper, head.intervals(TEST[0], notched(TEST[0] @ SLOPE)).upper, rtol=1e-4, atol=1e-3
    )
