"""The geometry of boxes and of unions of ellipsoids."""

import math

import numpy as np
import pytest
import torch

from ccle_torch import Ellipsoids, Intervals, PredictionEllipsoid, Unions
from tests.reference import table


def discs(centres, squared_radii):
    return Ellipsoids(np.array(centres, float), np.eye(2), np.array(squared_radii, float))


def test_intervals_hold_their_ends_and_ignore_masked_outputs():
    mask = [[True, True], [True, False], [True, True]]
    band = Intervals(np.zeros((3, 2)), [[1, 1], [1, 1], [1, math.inf]], np.zeros((3, 2)), mask=mask)
    assert band.contains([[0, 1], [1, math.nan], [math.nan, 5]]).tolist() == [True, True, False]
    assert band.contains_each([[2, 1], [0, 9], [0, -1]]).tolist() == [[False, True], [True, True], [True, False]]
    assert band.is_unbounded.tolist() == [False, False, True]
    assert [len(each) for each in (band, band[1], band[::-1], band[np.array([True, False, True])])] == [3, 1, 3, 2]
    assert band[1].contains([0.5, 100]).item()
    assert repr(band) == "Intervals(3 rows, outputs (2,), simultaneous, mean width 1, 1 unbounded)"


def test_a_cast_rounds_intervals_outwards():
    ends = torch.rand(200, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    narrow = Intervals(ends, ends).to(torch.float16)
    assert narrow.lower.dtype == torch.float32
    assert narrow.contains(ends).all()


def test_the_volume_of_two_discs():
    gaps = [0.0, 0.5, 1.5, 3.0]
    union = Unions([discs([[0, 0]] * 4, [1] * 4), discs([[gap, 0] for gap in gaps], [1] * 4)])
    lens = [2 * math.acos(gap / 2) - gap / 2 * math.sqrt(4 - gap**2) if gap < 2 else 0 for gap in gaps]
    np.testing.assert_allclose(union.volume(), 2 * math.pi - np.array(lens), rtol=3 / (64 * math.sqrt(2)))
    np.testing.assert_allclose(union.volume()[[0, 3]], [math.pi, 2 * math.pi])
    assert torch.equal(union[2].volume(), union.volume()[2:3])
    torch.testing.assert_close(union.size() ** 2, union.log_volume().exp())


def test_empty_and_unbounded_components():
    union = Unions([discs([[0, 0]] * 4, [-1, 4, -1, 1]), discs([[9, 9]] * 4, [1, -1, -1, math.inf])])
    np.testing.assert_allclose(union.volume(), [math.pi, 4 * math.pi, 0, math.inf])
    assert union.contains([[9, 9], [9, 9], [0, 0], [50, 0]]).tolist() == [True, False, False, True]
    assert [side[:, 0].tolist() for side in union.bounds()] == [[8, -2, 0, -math.inf], [10, 2, 0, math.inf]]
    assert union.to(torch.float32)[1:].volume().dtype == torch.float32
    assert repr(union).endswith("1 empty, 1 unbounded)")
    with pytest.raises(ValueError, match="`components` must be a list of Ellipsoids of one shape"):
        Unions([union.components[0], union.components[1][:2]])


@pytest.mark.parametrize("whole", [False, True])
def test_a_total_among_float32_outputs(whole):
    x, *outputs = table(1000)
    outputs = [(column * 50).round() if whole else column + 100 for column in outputs]
    p, y = (np.c_[column, column.sum(1)].astype("float32") for column in outputs)
    sets = PredictionEllipsoid().calibrate(x, p, y)(x, p)
    assert not torch.linalg.cholesky_ex(sets.matrix).info.any()
    assert sets.contains(sets.sample(1, torch.Generator().manual_seed(0))[0]).double().mean() > 0.99


def test_members_that_need_a_matrix_refuse_many_outputs():
    rows = torch.randn(40, 5000, generator=torch.Generator().manual_seed(0))
    sets = PredictionEllipsoid().calibrate(None, 0 * rows, rows)(None, rows[:2])
    for member in (lambda: sets.matrix, sets.semi_axes, sets.principal_axes, lambda: sets.section([0], rows[:2, :1])):
        with pytest.raises(ValueError, match="5000 outputs, above the limit of 4096"):
            member()
    torch.testing.assert_close(sets.project([7, 9]).bounds()[0], sets.bounds()[0][:, [7, 9]])
    with pytest.raises(ValueError, match="above the limit of 1048576"):
        PredictionEllipsoid().calibrate(None, torch.zeros(1, 1025, 1024), torch.zeros(1, 1025, 1024))
