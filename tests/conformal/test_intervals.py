"""Intervals against closed forms, and what they do with awkward rows."""

import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from ccle_torch import PredictionEllipsoid
from tests.processes import ROOT
from tests.reference import split, table


def test_widths_are_those_of_the_normal_quantiles():
    rng, units, n = np.random.default_rng(0), np.array([1e-3, 1.0, 50.0, 1e4]), 30_000
    x = rng.normal(size=(n + 500, 2))
    mean = (3 + x @ rng.normal(size=(2, 4))) * units
    known, (x, p, _, mean) = split((x, 0 * mean, mean + units * rng.normal(size=mean.shape), mean), n)
    head = PredictionEllipsoid().calibrate(*known[:3])
    for alpha in (0.1, 0.3):
        for simultaneous, level in ((False, 1 - alpha), (True, (1 - alpha) ** (1 / 4))):
            found = head.intervals(x, p, alpha, simultaneous)
            # The spreads come from 4,000 rows: a standard error of 1.1%.
            np.testing.assert_allclose(found.width[0].numpy() / units, 2 * stats.norm.ppf((1 + level) / 2), rtol=0.04)
    assert np.abs((found.center.numpy() - mean) / units).mean() < 3 * (3 / 4000) ** 0.5


def test_intervals_follow_a_change_of_units():
    (x, p, y), (queries, predictions, _) = split(table(220, l=3, noise="skewed"), 200)
    units = np.array([1e-6, 1.0, 1e5])
    plain = PredictionEllipsoid().calibrate(x, p, y).intervals(queries, predictions)
    scaled = (
        PredictionEllipsoid().calibrate(x * units, p * units, y * units).intervals(queries * units, predictions * units)
    )
    np.testing.assert_allclose(scaled.upper.numpy() / units, plain.upper, rtol=1e-8)


def test_a_scale_or_a_covariance_sets_each_rows_width():
    x, p, y = table(200)
    scale = np.exp(p)
    for given in ({"scale": scale}, {"covariance": (np.eye(2) + 1) * scale[:, None] * scale[..., None]}):
        ratio = PredictionEllipsoid().calibrate(x, p, y, **given).intervals(x, p, **given).width.numpy() / scale
        np.testing.assert_allclose(ratio, ratio[:1].repeat(200, 0))


def test_a_constant_output_is_held_and_does_not_widen_the_others():
    (x, p, y), (queries, predictions, truth) = split(table(1400, l=3), 1000)
    alone = PredictionEllipsoid().calibrate(x, p[:, :2], y[:, :2]).intervals(queries, predictions[:, :2])
    p[:, 2] = predictions[:, 2] = 0.1
    y[:, 2] = truth[:, 2] = 0.3
    band = PredictionEllipsoid().calibrate(x, p, y).intervals(queries, predictions)
    assert band.contains_each(truth)[:, 2].all()
    assert band.width[:, 2].max() < 1e-3
    np.testing.assert_allclose(band.width[:, :2], alone.width, rtol=0.02)


def test_shape_precision_and_gradients_follow_the_prediction():
    x, p, y = (torch.tensor(column) for column in table(100, l=6))
    head = PredictionEllipsoid().calibrate(x, p.reshape(-1, 3, 2), y.reshape(-1, 3, 2))
    band = head.intervals(x[:4], p[:4].reshape(-1, 3, 2).float())
    assert (band.lower.shape, band.upper.dtype, band.center.dtype) == ((4, 3, 2), torch.float32, torch.float32)
    assert len(head.intervals(x[:0], p[:0].reshape(0, 3, 2))) == 0
    queries = x[:2].clone().requires_grad_(), p[:2].reshape(2, 3, 2).clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda *columns: head.intervals(*columns).upper, queries)


def test_few_rows_and_unseen_groups_are_unbounded_and_said():
    x, p, y = table(100)
    with pytest.warns(UserWarning, match="too few for alpha=0.01.*99 must be left to rank"):
        assert PredictionEllipsoid().calibrate(x, p, y).intervals(x, p, alpha=0.01).is_unbounded.all()
    head = PredictionEllipsoid().calibrate(x, p, y, groups=["a"] * 100)
    with pytest.warns(UserWarning, match="'b' .unseen."):
        assert head.intervals(x[:2], p[:2], groups=["a", "b"]).is_unbounded.tolist() == [False, True]
    with pytest.raises(ValueError, match="`simultaneous` must be True or False"):
        head.intervals(x, p, simultaneous="each")


def test_a_head_of_format_1_says_to_calibrate_again():
    case = torch.load(ROOT / "tests" / "fixtures" / "format_1_heads.pt", weights_only=True)["heads"]["plain"]
    head = PredictionEllipsoid()
    head.load_state_dict(case["state"])
    with pytest.raises(ValueError, match=r"format 1.*Calibrate again"):
        pickle.loads(pickle.dumps(head)).intervals(**case["arguments"])


def test_unbounded_sets_of_a_plain_head_are_explained_once(recwarn):
    x, p, y = table(100)
    head = PredictionEllipsoid().calibrate(x, p, y)
    head(x, p)
    assert not recwarn
    for _ in range(2):
        assert head(x * 1e4, p).is_unbounded.all()
    assert len(recwarn) == 1
    assert "100 of 100 sets are unbounded" in str(recwarn[0].message)
    assert "`tune`" in str(recwarn[0].message)
