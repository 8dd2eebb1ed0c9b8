"""Geometry against closed forms and sampling."""

import math
import pickle

import numpy as np
import pytest
import torch

from ccle_torch import Ellipsoids, PredictionEllipsoid
from ccle_torch.sets.ellipsoids import from_parts
from ccle_torch.sets.scales import ComposedScale, LowRankScale, TriangularScale
from tests.reference import standard_error, table


def random(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.fixture(params=["shared", "per row", "by group", "low rank"])
def sets(request):
    roots = random(5, 3, 3).tril(-1) + random(5, 3, seed=1).exp().diag_embed()
    root = {
        "shared": TriangularScale(roots[:1]),
        "per row": TriangularScale(roots),
        "by group": TriangularScale(roots[:2], torch.tensor([0, 1, 1, 0, 1])),
        "low rank": ComposedScale(LowRankScale(random(5, 3).exp(), random(5, 3, 2)), TriangularScale(roots[:1])),
    }[request.param]
    return from_parts(random(5, 3, seed=2), root, random(5, seed=3).exp(), random(5, 3, seed=4))


def distances(sets, points):
    offsets = points - sets.center
    return torch.einsum("...mi,mij,...mj->...m", offsets, sets.matrix.inverse(), offsets)


def test_members_follow_from_the_matrix(sets):
    values = torch.linalg.eigvalsh(sets.matrix).flip(1)
    axes = (values * sets.squared_radius[:, None]).sqrt()
    torch.testing.assert_close(sets.semi_axes(), axes)
    torch.testing.assert_close(sets.volume(), 4 / 3 * math.pi * axes.prod(1))
    torch.testing.assert_close(sets.size() ** 3, sets.log_volume().exp())
    torch.testing.assert_close(sets.eccentricity(), (1 - values[:, -1] / values[:, 0]).sqrt())
    tips = sets.principal_axes()[:, :, 0] * axes[:, :1]
    assert sets.contains(sets.center + 0.9999 * tips).all()
    assert not sets.contains(sets.center + 1.0001 * tips).any()


def test_bounds_touch_the_set(sets):
    lower, upper = sets.bounds()
    for j in range(3):
        extreme = sets.center + sets.matrix[:, j] * (sets.squared_radius / sets.matrix[:, j, j]).sqrt()[:, None]
        torch.testing.assert_close(upper[:, j], extreme[:, j])
        torch.testing.assert_close(distances(sets, extreme), sets.squared_radius)
    torch.testing.assert_close(lower + upper, 2 * sets.center)


def test_samples_are_uniform(sets):
    points = sets.sample(20_000, torch.Generator().manual_seed(0))
    relative = distances(sets, points) / sets.squared_radius
    assert relative.max() <= 1
    assert abs((relative < 0.25).double().mean() - 1 / 8) < 4 * standard_error(1 / 8, 100_000)
    assert abs((points > sets.center).double().mean() - 0.5) < 4 * standard_error(0.5, 100_000)


def test_projection_is_the_image(sets):
    weights = random(2, 3, seed=7)
    image = sets.project(weights)
    torch.testing.assert_close(image.matrix, weights @ sets.matrix @ weights.T)
    torch.testing.assert_close(image.prediction, sets.prediction @ weights.T)
    torch.testing.assert_close(sets.project([2, 0]).bounds()[1], sets.bounds()[1][:, [2, 0]])
    torch.testing.assert_close(sets.project(-1).center, sets.center[:, 2:])
    reach = (sets.matrix.sum((1, 2)) * sets.squared_radius).sqrt()
    torch.testing.assert_close(sets.project([1.0, 1.0, 1.0]).bounds()[1][:, 0], sets.center.sum(1) + reach)
    with_total = torch.cat([torch.eye(3), torch.ones(1, 3)]).double()
    for point in sets.sample(20, torch.Generator().manual_seed(0)):
        assert image.contains(point @ weights.T).all()
        assert sets.project(with_total).contains(point @ with_total.T).all()


def test_section_agrees_with_membership_of_the_whole(sets):
    seen = set()
    for point in sets.center + 1.3 * (sets.sample(50, torch.Generator().manual_seed(0)) - sets.center):
        inside = sets.contains(point)
        assert torch.equal(sets.section([2], point[:, 2]).contains(point[:, :2]), inside)
        assert torch.equal(sets.section([1, 0], point[:, [1, 0]]).contains(point[:, 2]), inside)
        seen.update(inside.tolist())
    assert seen == {True, False}
    assert sets.section(0, sets.bounds()[1][:, 0] + 0.01).is_empty.all()


@pytest.mark.parametrize("index", [3, -1, slice(1, 4), slice(None, None, -2), [4, 0], [], np.arange(5) > 2])
def test_indexing(sets, index):
    rows = np.atleast_1d(np.arange(5)[index]).tolist()
    chosen = sets[index]
    assert len(chosen) == len(rows)
    for member in ("center", "prediction", "matrix", "radius"):
        torch.testing.assert_close(getattr(chosen, member), getattr(sets, member)[rows])
    torch.testing.assert_close(chosen.volume(), sets.volume()[rows])


def test_moving_iterating_and_printing(sets):
    single = pickle.loads(pickle.dumps(sets)).to("cpu", torch.float32)
    assert single.center.dtype == single.matrix.dtype == single.volume().dtype == torch.float32
    assert [row.contains(center).item() for row, center in zip(sets, sets.center, strict=True)] == [True] * 5
    assert repr(sets).startswith("Ellipsoids(5 sets")


def test_empty_point_and_unbounded_sets_are_never_nan():
    sets = Ellipsoids(torch.zeros(4, 2), torch.eye(2), torch.tensor([-math.inf, -1, 0, math.inf]))
    assert sets.is_empty.tolist() == [True, True, False, False]
    assert sets.is_unbounded.tolist() == [False, False, False, True]
    assert sets.contains(torch.zeros(4, 2)).tolist() == [False, False, True, True]
    assert not sets.contains(torch.full((4, 2), math.nan)).any()
    for values in (sets.volume(), sets.radius, sets.semi_axes()[:, 1], sets.bounds()[1][:, 0]):
        assert values.tolist() == [0, 0, 0, math.inf]
    assert sets.log_volume().tolist() == [-math.inf] * 3 + [math.inf]
    with pytest.raises(ValueError, match="3 sets are empty or unbounded"):
        sets.sample(1)


def test_log_volume_survives_many_outputs():
    sets = Ellipsoids(torch.zeros(1, 400), 1e6 * torch.eye(400), torch.ones(1))
    expected = 200 * math.log(math.pi * 1e6) - math.lgamma(201)
    assert sets.log_volume().item() == pytest.approx(expected)


def test_a_shared_matrix_is_a_view():
    x, p, y = (torch.tensor(column).float() for column in table(100))
    sets = PredictionEllipsoid().calibrate(x, p, y)(x, p)
    assert sets.matrix.stride(0) == sets[[1, 5]].matrix.stride(0) == sets.to(torch.float64).matrix.stride(0) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sets: sets.contains(torch.zeros(5, 1)), "`y` has shape"),
        (lambda sets: sets.contains(torch.zeros(3)), "nothing is broadcast"),
        (lambda sets: sets.project([1, 1, 1]), "distinct integer positions"),
        (lambda sets: sets.project([3]), "among the 3"),
        (lambda sets: sets.project(torch.zeros(1, 3)), "no row of zeros"),
        (lambda sets: sets.section([0, 1, 2], sets.center), "every output"),
        (lambda sets: Ellipsoids(sets.center, -sets.matrix, sets.radius), "positive definite"),
    ],
)
def test_bad_arguments(sets, call, message):
    with pytest.raises(ValueError, match=message):
        call(sets)
