"""The head against the paper's definitions, and its guarantee by Monte Carlo."""

import math
import warnings

import numpy as np
import pytest
import torch

from ccle_torch import PredictionEllipsoid
from ccle_torch.conformal.ranks import conformal_rank, rows_needed
from ccle_torch.conformal.step.exact import exact_p_value
from tests import reference
from tests.reference import split, standard_error, table

scores = pytest.mark.parametrize("score", ["adjusted", "joint"])


@scores
@pytest.mark.parametrize("ridge", [0.0, 0.3])
@pytest.mark.parametrize(("k", "l"), [(0, 1), (0, 3), (1, 1), (4, 3)])
@pytest.mark.parametrize("noise", reference.NOISES)
def test_sets_are_the_papers(score, ridge, k, l, noise):
    (x, p, y), (queries, predictions, _) = split(table(72, k, l, noise=noise), 60)
    queries = queries * np.geomspace(0.3, 100, 12)[:, None]
    head = PredictionEllipsoid(score=score, ridge=ridge).calibrate(x if k else None, p, y)
    for alpha in (0.02, 0.1, 0.45, 0.99):
        sets = head(queries if k else None, predictions, alpha=alpha)
        for i, query in enumerate(queries):
            center, matrix, rho = reference.ellipsoid(x, y - p, query, alpha, score, ridge)
            np.testing.assert_allclose(sets.center[i], predictions[i] + center, rtol=1e-9, atol=1e-9)
            np.testing.assert_allclose(sets.matrix[i], matrix, rtol=1e-9, atol=1e-12)
            np.testing.assert_allclose(sets.squared_radius[i], rho, rtol=1e-8, atol=1e-9)


def test_far_queries_give_empty_joint_and_unbounded_adjusted_sets():
    x, p, y = table(100)
    joint, adjusted = (
        PredictionEllipsoid(score=score).calibrate(x, p, y)(x[:1] * 1e4, p[:1]) for score in ("joint", "adjusted")
    )
    assert joint.is_empty.item()
    assert adjusted.is_unbounded.item()


def test_rank_is_exact():
    assert conformal_rank(99, 0.45) == 55
    for n in range(1, 220):
        for alpha in (0.001, 0.01, 0.05, 0.07, 0.1, 0.15, 0.29, 0.3, 0.45, 0.55, 0.9):
            assert conformal_rank(n, alpha) == reference.rank(n, alpha)
            assert (n >= rows_needed(alpha)) == (reference.rank(n, alpha) <= n)


def coverage_over_samples(head, draw, samples, n=30):
    shares = []
    for seed in range(samples):
        known, (x, p, y) = split(draw(n + 40, seed), n)
        shares.append(head.calibrate(*known)(x, p).contains(y).double().mean().item())
    return np.mean(shares), np.std(shares) / math.sqrt(samples)


@scores
@pytest.mark.parametrize("noise", ["skewed", "heavy", "ties"])
def test_coverage_at_small_n(score, noise):
    mean, error = coverage_over_samples(
        PredictionEllipsoid(score=score), lambda n, seed: table(n, seed=seed, noise=noise), 400, n=29
    )
    assert 0.9 - 3 * error <= mean < 0.96


@scores
def test_coverage_with_columns_that_are_almost_always_zero(score):
    def draw(n, seed):
        rng = np.random.default_rng(seed)
        x = (rng.random((n, 8)) < 0.02) * 1e-9
        return x, np.zeros((n, 2)), rng.normal(size=(n, 2)) + x[:, :2] * 1e11 + x.sum(1, keepdims=True) * 1e11

    mean, error = coverage_over_samples(PredictionEllipsoid(score=score), draw, 300)
    assert mean >= 0.9 - 3 * error


@scores
def test_more_features_than_rows_gives_useful_valid_sets(score):
    head = PredictionEllipsoid(score=score)
    mean, error = coverage_over_samples(head, lambda n, seed: table(n, k=80, seed=seed), 100, n=44)
    assert 0.9 - 3 * error <= mean < 0.97
    known, (x, p, _) = split(table(400, k=300), 120)
    assert head.calibrate(*known)(x, p).size().mean() < 1.3 * head.ball(p).size().mean()


@scores
@pytest.mark.parametrize("k", [4, 60])
def test_auto_ridge_is_unit_free(score, k):
    x, p, y = table(600, k, 3, noise="skewed")
    rng = np.random.default_rng(1)
    x_unit, y_unit = 10 ** rng.uniform(-8, 8, k), 10 ** rng.uniform(-8, 8, 3)
    inside = []
    for columns in ((x, p, y), ((x + 1e3) * x_unit, (p - 50) * y_unit, (y + 70) * y_unit)):
        known, (queries, predictions, targets) = split(columns, 100)
        inside.append(PredictionEllipsoid(score=score).calibrate(*known)(queries, predictions).contains(targets))
    assert torch.equal(*inside)
    assert not inside[0].all()


@scores
@pytest.mark.parametrize("ridge", ["auto", 0.0])
def test_constant_and_repeated_columns_change_nothing(score, ridge):
    x, p, y = table(300)
    padded = np.column_stack([np.full(300, 0.1), x, 3 * x[:, 0] - 7, np.zeros(300), x[:, 1] + x[:, 2]])
    plain, other = (
        PredictionEllipsoid(score=score, ridge=ridge).calibrate(f[:200], p[:200], y[:200])(f[200:], p[200:])
        for f in (x, padded)
    )
    for member in ("center", "matrix", "squared_radius"):
        torch.testing.assert_close(getattr(other, member), getattr(plain, member))


@scores
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["perfect", "offset", "linear", "copy"])
def test_an_output_without_noise_of_its_own_keeps_coverage(score, dtype, kind):
    x, p, y = table(1500)
    y[:, 1] = p[:, 1] + {"perfect": 0, "offset": 0.3, "linear": x[:, 0], "copy": y[:, 0] - p[:, 0]}[kind]
    known, (x, p, y) = split([column.astype(dtype) for column in (x, p, y)], 500)
    sets = PredictionEllipsoid(score=score).calibrate(*known)(x, p)
    assert sets.contains(y).double().mean() > 0.9 - 3 * standard_error(0.9, 500, 1000)
    assert not sets.is_unbounded.any()
    assert not sets.log_volume().isnan().any()


def test_nearly_dependent_columns_keep_their_digits():
    x, p, y = table(300)
    mixing = np.array([[1, 1, 1], [0, 1e-4, 0], [0, 0, 1e-5]])
    plain, mixed = (PredictionEllipsoid(ridge=0.0).calibrate(f, p, y)(f, p) for f in (x, x @ mixing))
    torch.testing.assert_close(mixed.squared_radius, plain.squared_radius, rtol=1e-9, atol=0)
    torch.testing.assert_close(mixed.center, plain.center, rtol=0, atol=1e-9)


@pytest.mark.parametrize("shape", [(), (1,), (6,), (3, 2)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("m", [0, 1, 7])
def test_shapes_and_dtypes(shape, dtype, m):
    l = math.prod(shape)
    x, p, y = (torch.tensor(column).to(dtype) for column in table(80, l=l))
    p, y = p.reshape(80, *shape), y.reshape(80, *shape)
    head = PredictionEllipsoid().calibrate(x, p, y)
    sets = head(x[:m], p[:m])
    expected = [(sets.center, (m, *shape)), (sets.prediction, (m, *shape)), (sets.matrix, (m, l, l))]
    expected += [(side, (m, *shape)) for side in sets.bounds()] + [(sets.semi_axes(), (m, l))]
    per_row = (sets.radius, sets.volume(), sets.log_volume(), sets.eccentricity(), head.p_value(x[:m], p[:m], y[:m]))
    for value, wanted in expected + [(value, (m,)) for value in per_row]:
        assert value.shape == wanted
        assert value.dtype == (torch.float64 if dtype == torch.float64 else torch.float32)
    assert sets.contains(y[:m]).shape == (m,)


def test_integer_features_lists_and_reversed_arrays():
    x, p, y = table(60, noise="ties")
    expected = PredictionEllipsoid().calibrate(x, p, y)(x, p)
    sets = PredictionEllipsoid().calibrate(x.astype(int)[::-1], p[::-1], y[::-1].tolist())(x.astype(np.uint8), p)
    torch.testing.assert_close(sets.squared_radius, expected.squared_radius)


@pytest.mark.parametrize("dtype", [bool, np.uint16, np.int32])
def test_whole_number_columns(dtype):
    columns = [(column > 0.5).astype(dtype) for column in table(60)]
    floats = [column.astype(float) for column in columns]
    sets, expected = (PredictionEllipsoid().calibrate(*given)(*given[:2]) for given in (columns, floats))
    torch.testing.assert_close(sets.center, expected.center.float())


def test_a_compiled_head():
    x, p, y = (torch.tensor(column) for column in table(300))
    head = PredictionEllipsoid().calibrate(x, p, y)
    torch.testing.assert_close(torch.compile(head, backend="aot_eager")(x, p).radius, head(x, p).radius)


def test_min_volume_grows_small_and_empty_sets_only():
    x, p, y = table(200)
    plain = PredictionEllipsoid(score="joint").calibrate(x, p, y)(2 * x, p)
    least = plain.volume().max().item() / 2
    grown = PredictionEllipsoid(score="joint", min_volume=least).calibrate(x, p, y)(2 * x, p)
    assert plain.is_empty.any()
    torch.testing.assert_close(grown.volume(), plain.volume().clamp_min(least))


@scores
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("k", "min_volume"), [(0, 0.0), (3, 0.0), (3, 40.0)])
def test_p_value_agrees_with_the_sets_at_every_alpha(score, dtype, k, min_volume):
    known, (x, p, y) = split([column.astype(dtype) for column in table(559, k, noise="heavy")], 59)
    head = PredictionEllipsoid(score=score, min_volume=min_volume).calibrate(*known)
    values = head.p_value(x, p, y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for alpha in [j / 120 for j in range(1, 120)]:
            inside = head(x, p, alpha=alpha).contains(y)
            assert torch.equal(values > alpha, inside)
            assert torch.equal(values.double() > alpha, inside)


@scores
@pytest.mark.parametrize("ridge", [0.0, 0.5])
@pytest.mark.parametrize("k", [0, 3])
def test_exact_sets_match_the_score_matrix_and_lie_inside_the_ellipsoids(score, ridge, k):
    known, (x, p, y) = split(table(140, k, noise="skewed"), 40)
    exact = exact_p_value(x, p, y, known, score, ridge)
    for i in range(100):
        diagonal = reference.exact_scores(known[0], known[2] - known[1], x[i], y[i] - p[i], score, ridge)
        assert exact[i].item() == (diagonal >= diagonal[-1]).mean()
    enclosing = PredictionEllipsoid(score=score, ridge=ridge).calibrate(*known).p_value(x, p, y)
    assert (exact <= enclosing).all()
    assert (exact < enclosing).any()


def test_ball_is_the_order_statistic_of_residual_norms():
    x, p, y = table(99, noise="ties")
    ball = PredictionEllipsoid().calibrate(x, p, y).ball(p, alpha=0.45)
    norms = np.linalg.norm(y - p, axis=1)
    np.testing.assert_allclose(ball.semi_axes(), np.sort(norms)[54])
    np.testing.assert_array_equal(ball.center, p)
    assert ball.contains(y).sum() >= 55


def test_leverage_is_the_mahalanobis_distance():
    x, p, y = table(100)
    centred = 3 * x - x.mean(0)
    expected = np.einsum("ij,jk,ik->i", centred, np.linalg.inv(np.cov(x.T, ddof=0)), centred)
    np.testing.assert_allclose(PredictionEllipsoid().calibrate(x, p, y).leverage(3 * x), expected)
    with pytest.raises(ValueError, match="second head"):
        PredictionEllipsoid().tune(*table(100, seed=1)).calibrate(x, p, y).leverage(x)


@scores
def test_gradients_match_finite_differences(score):
    x, p, y = (torch.tensor(column) for column in table(200))
    with torch.inference_mode():
        head = PredictionEllipsoid(score=score).calibrate(x.clone(), p.clone(), y.clone())
        head(x, p)

    def outputs(features, prediction):
        sets = head(features, prediction)
        return sets.center, sets.radius

    assert torch.autograd.gradcheck(outputs, (x[:5].clone().requires_grad_(), p[:5].clone().requires_grad_()))
    far = (x[:5] * torch.logspace(-1, 4, 5)[:, None]).requires_grad_()
    radius = head(far, p[:5]).radius
    torch.testing.assert_close(radius, head(far.detach(), p[:5]).radius)
    radius[radius.isfinite()].sum().backward()
    assert far.grad.isfinite().all()


@pytest.mark.parametrize("name", ["scale", "covariance"])
def test_own_spread_is_ccle_on_the_standardised_residual(name):
    x, p, y = table(5000)
    rng = np.random.default_rng(0)
    roots = np.exp(rng.normal(size=(5000, 2)))[:, None] * np.eye(2)
    if name == "covariance":
        roots[:, 1, 0] = rng.normal(size=5000)
    given = roots.diagonal(axis1=1, axis2=2) if name == "scale" else roots @ roots.transpose(0, 2, 1)
    target = p + np.einsum("nij,nj->ni", roots, y - p)
    head = PredictionEllipsoid().calibrate(x[:200], p[:200], target[:200], **{name: given[:200]})
    sets, plain = head(x, p, **{name: given}), PredictionEllipsoid().calibrate(x[:200], p[:200], y[:200])(x, p)
    np.testing.assert_allclose(sets.center, p + np.einsum("nij,nj->ni", roots, plain.center.numpy() - p), atol=1e-8)
    np.testing.assert_allclose(sets.matrix, roots @ plain.matrix.numpy() @ roots.transpose(0, 2, 1), atol=1e-8)
    assert torch.equal(sets.contains(target), plain.contains(y))
    assert torch.equal(head.p_value(x, p, target, **{name: given}) > 0.1, plain.contains(y))
    with pytest.raises(ValueError, match=f"calibrated with `{name}`"):
        head(x, p)


def test_results_do_not_depend_on_the_batch():
    x, p, y = table(5000, k=70)
    scale = 1 + np.abs(x[:, 0])
    head = PredictionEllipsoid().calibrate(x[:500], p[:500], y[:500], scale=scale[:500])
    whole, tail = head(x[:4097], p[:4097], scale=scale[:4097]), head(x[4090:4097], p[4090:4097], scale=scale[4090:4097])
    for member in ("center", "matrix", "squared_radius"):
        torch.testing.assert_close(getattr(whole[4090:], member), getattr(tail, member))
