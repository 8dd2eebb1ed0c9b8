"""Partly observed targets, queries for some outputs, and weights."""

import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from ccle_torch import PredictionEllipsoid
from ccle_torch.sets.batch import cropped
from tests.reference import split, standard_error, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def missing(shape, share=0.4, seed=0):
    return np.random.default_rng(seed + 500).random(shape) > share


def test_a_row_mask_is_leaving_rows_out():
    x, p, y = table(200)
    kept = missing(200)
    spoiled = [np.where(kept[:, None], column, np.nan) for column in (x, p, y)]
    masked, short = (
        PredictionEllipsoid().calibrate(*spoiled, mask=kept),
        PredictionEllipsoid().calibrate(x[kept], p[kept], y[kept]),
    )
    assert torch.equal(masked(x, p).squared_radius, short(x, p).squared_radius)
    assert masked(*spoiled[:2], mask=kept).contains(spoiled[2])[~kept].all()


@pytest.mark.parametrize("tuned", [False, True])
def test_what_lies_under_a_mask_does_not_matter(tuned):
    (x, p, y), seen = table(600, l=4), missing((600, 4))
    found = []
    for filler in (np.nan, -999.0):
        tuning, known = split((x, p, np.where(seen, y, filler), seen), 200)
        head = PredictionEllipsoid().tune(*tuning[:3], mask=tuning[3]) if tuned else PredictionEllipsoid()
        head = pickle.loads(pickle.dumps(head.calibrate(*known[:3], mask=known[3])))
        found.append([head(x, p, mask=seen).size(), head.intervals(x, p, mask=seen).upper])
    torch.testing.assert_close(*found, rtol=0, atol=0)


def test_partly_observed_rows_give_the_centre_and_the_correlation():
    known, (x, p, y) = split(table(7000, l=4), 3000)
    seen, asked = missing((3000, 4)), missing((4000, 4), seed=1)
    head = PredictionEllipsoid().calibrate(*known, mask=seen)
    sets, complete = head(x, p, mask=asked), PredictionEllipsoid().calibrate(*known)(x, p)
    assert np.linalg.norm(sets.center.numpy() - y) < 1.02 * np.linalg.norm(complete.center.numpy() - y)
    # The noise is Gaussian with covariance min(i, j) + 1, so each pattern's ideal set is known.
    covariance, size = np.minimum.outer(np.arange(4), np.arange(4)) + 1.0, sets.log_volume()
    for pattern in ([1, 1, 1, 1], [0, 0, 1, 1], [1, 0, 0, 0]):
        block, c = covariance[np.ix_(*[np.flatnonzero(pattern)] * 2)], sum(pattern)
        ideal = np.log(np.linalg.det(block * np.pi * stats.chi2.ppf(0.9, c))) / 2 - torch.tensor(c / 2 + 1).lgamma()
        assert abs(size[(asked == pattern).all(1)][0] - ideal) / c < 0.08
    assert torch.equal(head.p_value(x, p, y, mask=asked) > 0.1, sets.contains(y))
    assert abs(head.ball(p, mask=asked).contains(y)[asked.any(1)].double().mean() - 0.9) < 3.5 * standard_error(
        0.9, 3000, 4000
    )


@pytest.mark.parametrize("l", [4, 40])
def test_a_mask_after_complete_calibration_gives_the_shadow(l):
    x, p, y = table(400, l=l)
    head, wanted = PredictionEllipsoid(ridge=0.1).calibrate(x, p, y), np.arange(l) < 3
    sets, shadow = head(x, p, mask=wanted[None]), head(x, p).project([0, 1, 2])
    torch.testing.assert_close(sets.volume(), shadow.volume())
    assert torch.equal(sets.contains(np.where(wanted, y, np.nan)), shadow.contains(y[:, :3]))
    torch.testing.assert_close(sets.bounds()[1][:, :3], shadow.bounds()[1])
    assert sets.bounds()[1][:, 3:].isinf().all()
    assert sets[:5].contains(sets[:5].sample(1)[0]).all()
    assert sets.project([0, 3]).is_unbounded.all()
    torch.testing.assert_close(cropped(sets, [3]).matrix, shadow.matrix)
    torch.testing.assert_close(cropped(sets, [3]).semi_axes(), shadow.semi_axes())
    torch.testing.assert_close(sets.section([0], y[:, :1]).volume(), shadow.section([0], y[:, :1]).volume())


def test_ragged_horizons_are_not_corrected_towards_their_padding():
    rng = np.random.default_rng(0)
    prediction, seen = np.full((900, 12, 1), 235.0), (np.arange(12) < rng.integers(1, 13, (900, 1)))[..., None]
    target = (prediction + rng.normal(size=prediction.shape)) * seen
    head = PredictionEllipsoid().calibrate(None, prediction, target, mask=seen)
    assert (head(None, prediction, mask=seen).center - 235).abs().max() < 1


def test_queries_beyond_what_was_observed_are_said():
    x, p, y = table(400, l=4)
    seen = missing((400, 4)) & [True, True, True, False]
    head = PredictionEllipsoid().calibrate(x, p, y, mask=seen)
    with pytest.warns(UserWarning, match="never observed"), pytest.warns(UserWarning, match="rest on the"):
        band = head.intervals(x, p)
    assert band.upper.isinf().all(0).tolist() == [False, False, False, True]
    with pytest.warns(UserWarning, match="1 of the outputs asked for"):
        assert head(x, p, mask=np.ones((400, 4), bool)).is_unbounded.all()
    with pytest.warns(UserWarning, match="drawn alike"):
        head(x, p, mask=np.array([[True, True, True, False]]))
    head.calibrate(x, p, y, mask=np.eye(4, dtype=bool)[np.arange(400) % 4])
    with pytest.warns(UserWarning, match="only 0 ranked calibration rows observed them all"):
        assert head(x, p).is_unbounded.all()
    assert not head.intervals(x, p, simultaneous=False).is_unbounded.any()


def test_equal_weights_change_no_interval_and_their_scale_no_set():
    x, p, y = table(199)
    head, equal = PredictionEllipsoid(), np.full(199, 0.3)
    plain = head.calibrate(x, p, y).intervals(x, p)
    assert torch.equal(head.calibrate(x, p, y, weights=equal).intervals(x, p, weights=equal).upper, plain.upper)
    weights = np.exp(0.3 * x[:, 0])
    sets = [head.calibrate(x, p, y, weights=w)(x, p, weights=w) for w in (weights * 2.0**-200, weights)]
    assert torch.equal(sets[0].squared_radius, sets[1].squared_radius)
    assert torch.equal(head.p_value(x, p, y, weights=weights) > 0.1, sets[1].contains(y))


def test_uneven_weights_are_said():
    x, p, y = table(200)
    with pytest.warns(UserWarning, match="effective number"):
        PredictionEllipsoid().calibrate(x, p, y, weights=np.exp(8 * x[:, 0]))
    head = PredictionEllipsoid().calibrate(x, p, y, weights=np.ones(200))
    with pytest.warns(UserWarning, match="1 of 2 sets are unbounded: their own `weights`"):
        assert head(x[:2], p[:2], weights=[1.0, 100.0]).is_unbounded.tolist() == [False, True]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"weights": np.r_[-1.0, np.ones(49)]}, "`weights` must be finite and not negative.*row 0"),
        ({"weights": np.r_[np.ones(49), np.nan]}, "`weights` must be finite and not negative.*row 49"),
        ({"weights": np.r_[np.ones(49), np.inf]}, "`weights` must be finite"),
        ({"weights": np.zeros(50)}, "`weights` is 0 in all"),
        ({"weights": np.ones((50, 2))}, "`weights` must have one value a row"),
        ({"weights": np.ones(3)}, "`weights` has 3 rows"),
        ({"mask": np.ones((50, 3), bool)}, r"`mask` has shape \(50, 3\)"),
        ({"mask": np.zeros(50, bool)}, "`mask` is False throughout"),
        ({"mask": np.full(50, 0.5)}, "`mask` must hold only True and False"),
    ],
)
def test_bad_masks_and_weights_are_refused_and_lose_nothing(bad, message):
    x, p, y = table(50)
    head = PredictionEllipsoid(drop_nonfinite=True).calibrate(x, p, y)
    before = head.intervals(x, p).upper
    with pytest.raises(ValueError, match=message):
        head.calibrate(x, p, y, **bad)
    assert torch.equal(head.intervals(x, p).upper, before)


def test_weights_go_to_both_calibration_and_queries():
    x, p, y = table(50)
    with pytest.raises(ValueError, match="calibrated without"):
        PredictionEllipsoid().calibrate(x, p, y)(x, p, weights=np.ones(50))
    with pytest.raises(ValueError, match="calibrated with `weights`"):
        PredictionEllipsoid().calibrate(x, p, y, weights=np.ones(50)).intervals(x, p)
