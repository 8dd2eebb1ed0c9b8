"""Coverage within groups."""

import numpy as np
import pytest
import torch

from ccle_torch import PredictionEllipsoid
from tests.reference import split, standard_error, table


@pytest.mark.parametrize("score", ["adjusted", "joint"])
def test_quiet_and_noisy_groups_are_both_covered(score):
    rng = np.random.default_rng(0)
    groups = rng.random(20_000) < 0.2
    y = rng.normal(size=(20_000, 2)) * np.where(groups, 5, 1)[:, None]
    known, (x, p, y, groups) = split((rng.normal(size=(20_000, 3)), np.zeros_like(y), y, groups), 8000)
    head = PredictionEllipsoid(score=score).calibrate(*known[:3], groups=known[3])
    inside = head(x, p, groups=groups).contains(y)
    for members, share in ((groups, 0.2), (~groups, 0.8)):
        assert abs(inside[members].double().mean() - 0.9) < 3.5 * standard_error(0.9, 8000 * share, 12_000 * share)
    assert torch.equal(head.p_value(x, p, y, groups=groups) > 0.1, inside)
    assert PredictionEllipsoid(score=score).calibrate(*known[:3])(x, p).contains(y)[groups].double().mean() < 0.8


@pytest.mark.parametrize("labels", [[7, -2, 40], ["b", "a", "c"]])
def test_each_group_is_its_own_head(labels):
    x, p, y = table(300)
    groups = np.array(labels)[np.arange(300) % 3]
    head = PredictionEllipsoid()
    head.load_state_dict(PredictionEllipsoid().calibrate(x, p, y, groups=groups.tolist()).state_dict())
    sets, ball = head(x, p, groups=groups), head.ball(p, groups=groups)
    for label in labels:
        rows = groups == label
        alone = PredictionEllipsoid().calibrate(x[rows], p[rows], y[rows])
        for member in ("center", "matrix", "squared_radius"):
            torch.testing.assert_close(getattr(sets[rows], member), getattr(alone(x[rows], p[rows]), member))
        torch.testing.assert_close(ball[rows].radius, alone.ball(p[rows]).radius)


def test_small_and_unseen_groups_are_unbounded_never_pooled():
    x, p, y = table(105)
    with pytest.warns(UserWarning, match=r"group 1 \(5 rows\).*at least 9"):
        head = PredictionEllipsoid().calibrate(x, p, y, groups=torch.arange(105) // 100)
    with pytest.warns(UserWarning, match=r"9 \(unseen\)"):
        assert head(x[:3], p[:3], groups=[0, 1, 9]).is_unbounded.tolist() == [False, True, True]
    assert len(head(x[:0], p[:0], groups=[])) == 0
    with pytest.raises(ValueError, match="no pooled set"):
        head(x, p)
