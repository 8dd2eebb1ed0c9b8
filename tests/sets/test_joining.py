"""Joining results, and turning them into frames."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch

from ccle_torch import Ellipsoids, Intervals, PredictionEllipsoid, Unions, concatenate
from ccle_torch.sets.ellipsoids import parts_of

_generator = torch.Generator().manual_seed(0)
X, Y, NOISE = (torch.randn(200, 3, generator=_generator, dtype=torch.float64) for _ in range(3))
SIZES = [1, 1, 40, 0, 157, 1]
BY_ROW = {
    "plain": {},
    "scale": {"scale": NOISE.exp()},
    "groups": {"groups": (X[:, 0] > 0).long()},
    "mask": {"mask": (NOISE > -1) | (torch.arange(3) == 0)},
    "covariance": {"covariance": NOISE[:, :, None] * NOISE[:, None] + torch.eye(3)},
}


def answers(mode, method):
    """One answer for all rows, and one for each of several batches."""
    given = BY_ROW[mode]
    ask = getattr(PredictionEllipsoid().calibrate(X, X / 2, Y, **given), method)
    parts = [ask(X[r], X[r] / 2, **{k: v[r] for k, v in given.items()}) for r in torch.arange(200).split(SIZES)]
    return ask(X, X / 2, **given), parts


@pytest.mark.parametrize("mode", BY_ROW)
def test_joined_ellipsoids_are_those_of_one_query(mode):
    whole, parts = answers(mode, "forward")
    joined, rows = concatenate([concatenate(iter(parts[:3])), *parts[3:]]), torch.tensor([199, 0, 50, 1, 50])
    members = [
        lambda sets: (sets.center, sets.matrix, sets.squared_radius, sets.mask, sets.size(), sets.bounds()),
        lambda sets: (sets.contains(Y), sets[rows].matrix, sets[:0].size(), sets[41:43].to(torch.float32).bounds()),
        lambda sets: (sets.project(torch.ones(3)).bounds(), sets.section(0, Y[:, :1]).center),
        lambda sets: sets.sample(2, torch.Generator().manual_seed(0)),
        lambda sets: parts_of(sets).root.restricted(Y > -1).deviations(),
    ]
    for member in members:
        torch.testing.assert_close(member(joined), member(whole))
    assert parts_of(joined).root.shared == (mode == "plain")


@pytest.mark.parametrize("mode", ["plain", "mask"])
@pytest.mark.parametrize("method", ["intervals", "union"])
def test_other_kinds(method, mode):
    whole, parts = answers(mode, method)
    joined = concatenate(parts)
    assert type(joined) is type(whole)
    torch.testing.assert_close(*((s.bounds(), s.center, s.mask, s.contains(Y)) for s in (joined, whole)))


def test_each_row_keeps_its_own_set_and_gradient():
    center = torch.ones(2, 2, requires_grad=True)
    small, large = Ellipsoids(center, torch.eye(2), [1.0, 1.0]), Ellipsoids(center[:1], 4 * torch.eye(2), [1.0])
    joined = concatenate([small, large])
    torch.testing.assert_close(joined.volume(), torch.pi * torch.tensor([1.0, 1, 4]))
    joined.center.sum().backward()
    assert center.grad.tolist() == [[2, 2], [1, 1]]
    masked = Intervals(Y[:1], Y[:1] + 1, mask=[[True, False, True]], side="upper")
    band = concatenate([masked, Intervals(Y[:1], Y[:1] + 1, side="upper")])
    assert (band.mask.tolist(), band.side) == ([[True, False, True], [True] * 3], "upper")
    assert torch.equal(concatenate([Y[:5], Y[5:]]), Y)


def test_what_batches_share_is_held_once():
    roots = parts_of(concatenate(answers("scale", "forward")[1])).root.parts
    assert len({id(root.inner) for root in roots}) == 1


@pytest.mark.parametrize(
    ("results", "message"),
    [
        ([], "empty"),
        (Intervals(Y, Y), "must be a list"),
        ([[Intervals(Y, Y)]], "got list"),
        ([Intervals(Y, Y), Y], "number 1 holds Tensor"),
        ([Intervals(Y, Y), Intervals(Y[:, :2], Y[:, :2])], r"outputs \(2,\)"),
        ([Intervals(Y, Y), Intervals(Y, Y, simultaneous=False)], "simultaneous=False"),
    ],
)
def test_unlike_results_are_refused(results, message):
    with pytest.raises(ValueError, match=message):
        concatenate(results)


@pytest.mark.parametrize("method", ["forward", "intervals", "union"])
def test_a_frame_has_a_line_for_each_row_and_named_output(method):
    def result(names):
        return getattr(PredictionEllipsoid().calibrate(X, X, pd.DataFrame(Y.numpy(), columns=names)), method)(X, X)

    sets = result(list("abc"))
    frame = concatenate([sets[:7], sets[7:]]).to_frame()
    assert list(frame.columns) == ["row", "output", "prediction", "center", "lower", "upper"]
    for name, values in zip(frame.columns[2:], (X, sets.center, *sets.bounds()), strict=True):
        np.testing.assert_allclose(frame.pivot(index="row", columns="output", values=name)[list("abc")], values)
    with pytest.raises(ValueError, match="column names"):
        concatenate([sets, result(list("abd"))])


def test_outputs_without_names_go_by_position_and_a_union_by_its_largest_part():
    assert Intervals(Y.view(-1, 2, 3), Y.view(-1, 2, 3)).to_frame().output.tolist()[:7] == [0, 1, 2, 3, 4, 5, 0]
    parts = [Ellipsoids([[at], [at]], [[1.0]], radii) for at, radii in ((0.0, [4.0, -1.0]), (9.0, [1.0, 1.0]))]
    frame = Unions(parts).to_frame()
    np.testing.assert_allclose(frame[["center", "lower", "upper"]], [[0, -2, 10], [9, 8, 10]])


def test_a_frame_without_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        Intervals(Y, Y).to_frame()
