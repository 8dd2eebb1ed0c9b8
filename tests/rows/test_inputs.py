"""Bad input names its cause and loses nothing."""

import numpy as np
import pytest
import torch

from ccle_torch import PredictionEllipsoid
from tests.reference import table

X, P, Y = table(60)


def spoiled(values, rows, value=np.nan):
    values = values.copy()
    values[rows, 0] = value
    return values


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0},
        {"alpha": 1.0},
        {"alpha": np.nan},
        {"alpha": "0.1"},
        {"score": "E"},
        {"ridge": -1},
        {"ridge": "1e-3"},
        {"min_volume": np.inf},
        {"adaptive": "yes"},
        {"max_features": 0},
        {"seed": 0.5},
    ],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be .* got"):
        PredictionEllipsoid(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: h.calibrate(spoiled(X, [7, 9]), P, Y), "`features` has NaN or inf in 2 of 60 rows, first in row 7"),
        (lambda h: h.calibrate(X, P, spoiled(Y, 3, np.inf)), "`target` .* row 3.*drop_nonfinite"),
        (lambda h: h.calibrate(X[:50], P, Y), "`features` has 50 rows but `prediction` has 60"),
        (lambda h: h.calibrate(X, P, Y[:, :1]), r"\(60, 1\) but `prediction` has shape \(60, 2\)"),
        (lambda h: h.calibrate(X, np.zeros((60, 2, 3)), np.zeros((60, 3, 2))), "nothing is broadcast"),
        (lambda h: h.calibrate(X, P, None), "`target` must be"),
        (lambda h: h.calibrate(X[:0], P[:0], Y[:0]), "0 rows"),
        (lambda h: h.calibrate(X * 1e200, P, Y), "overflow"),
        (lambda h: h.calibrate({"x": X}, P, Y), "`features` must be a tensor or numeric array"),
        (lambda h: h.calibrate(torch.zeros(60, 3, 32, 32), P, Y), "3072 columns.*hidden layer"),
        (lambda h: h.calibrate(X, P, Y, groups=X[:, 0]), "`groups` must hold one integer or string"),
        (lambda h: h.calibrate(X, P, Y, scale=X[:, 0]), "`scale` must be positive"),
        (lambda h: h.calibrate(X, P, Y, covariance=np.tile([[1.0, 0], [0.5, 1]], (60, 1, 1))), "symmetric"),
        (lambda h: h.tune(X, P, Y, holdout=(X, P)), "`holdout` must be a tuple"),
        (lambda h: h.tune(X, P, Y, holdout=(X[:, :2], P, Y)), "In `holdout`: `features` has 2 columns"),
        (lambda h: h.tune(X[:2], P[:2], Y[:2]), "at least 4 rows"),
        (lambda h: h(X[:, :2], P), "2 columns but the head was calibrated on 3"),
        (lambda h: h(None, P), "0 columns"),
        (lambda h: h(X, P[:, 0]), "`prediction` has rows of shape"),
        (lambda h: h(X, spoiled(P, 5)), "`prediction` has NaN"),
        (lambda h: h(X, P, alpha=90), "`alpha`"),
        (lambda h: h(X, P, groups=[0] * 60), "calibrated without"),
    ],
)
def test_a_failed_call_explains_itself_and_keeps_the_calibration(call, message):
    head = PredictionEllipsoid().calibrate(X, P, Y)
    before = head(X, P).squared_radius
    with pytest.raises(ValueError, match=message):
        call(head)
    assert torch.equal(head(X, P).squared_radius, before)


def test_a_trailing_one_is_the_same_shape():
    column = PredictionEllipsoid().calibrate(X, P[:, :1], Y[:, 0])(X, P[:, 0])
    flat = PredictionEllipsoid().calibrate(X, P[:, 0], Y[:, 0])(X, P[:, 0])
    assert torch.equal(column.center, flat.center)
    assert torch.equal(column.contains(Y[:, :1]), flat.contains(Y[:, 0]))


def test_dropping_nonfinite_rows_is_reported():
    with pytest.warns(UserWarning, match="Dropped 2 rows"):
        head = PredictionEllipsoid(drop_nonfinite=True).calibrate(spoiled(X, 0), P, spoiled(Y, 1))
    assert head.calibration_rows == 58
    assert torch.equal(head(X, P).radius, PredictionEllipsoid().calibrate(X[2:], P[2:], Y[2:])(X, P).radius)


def test_predicting_before_calibration():
    for head in (PredictionEllipsoid(), PredictionEllipsoid().calibrate(X, P, Y).tune(*table(60, seed=1))):
        with pytest.raises(ValueError, match=r"head\.calibrate"):
            head(X, P)


@pytest.mark.parametrize("score", ["adjusted", "joint"])
@pytest.mark.parametrize("n", [1, 8])
def test_too_few_rows(score, n):
    with pytest.warns(UserWarning, match="at least 9 rows"):
        head = PredictionEllipsoid(score=score).calibrate(X[:n], P[:n], Y[:n])
    with pytest.warns(UserWarning, match="at least 9 rows"):
        assert head(X, P).is_unbounded.all()
    assert not head.calibrate(X[:9], P[:9], Y[:9])(X, P).is_unbounded.any()
    with pytest.warns(UserWarning, match="at least 99 rows"):
        assert head(X, P, alpha=0.01).contains(Y).all()


@pytest.mark.parametrize(("ridge", "message"), [("auto", "`features` is ignored"), (0.0, "without a ridge")])
def test_far_more_columns_than_rows_says_what_to_do(ridge, message):
    with pytest.warns(UserWarning, match=message):
        PredictionEllipsoid(ridge=ridge).calibrate(*table(12, k=40))


@pytest.mark.parametrize("n", [200, 20_000])
def test_calibrating_on_tuning_rows_warns(n):
    holdout = table(n // 4, seed=1)
    with pytest.warns(UserWarning, match="voids the coverage guarantee"):
        PredictionEllipsoid().tune(*table(n), holdout=holdout).calibrate(*holdout)


@pytest.mark.filterwarnings("error")
def test_rows_that_repeat_by_chance_do_not_warn():
    def discrete(seed):
        rng = np.random.default_rng(seed)
        return rng.integers(0, 4, (300, 3)), np.zeros((300, 2)), rng.integers(0, 3, (300, 2))

    assert PredictionEllipsoid().tune(*discrete(0)).calibrate(*discrete(1)).is_calibrated
