"""Sides, shares, projections and quantiles, and the network's own quantiles and samples."""

import io
import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from ccle_torch import CoverageWarning, PredictionEllipsoid
from ccle_torch.conformal import storing
from ccle_torch.head import calibration_of
from tests.conformal.rotations import draw, promises, roles_of, take
from tests.reference import rank, standard_error

pytestmark = pytest.mark.filterwarnings("error")


def calibrated(errors, alpha=0.1, **row_options):
    """A head for a prediction of 0, and the errors that it ranked."""
    head = PredictionEllipsoid(alpha, ordered=False)
    roles = roles_of(head, {"prediction": 0 * errors, "target": errors, **row_options})
    return head, errors[roles.ranked.numpy()]


def test_bounds_and_quantiles_are_order_statistics_of_the_ranked_errors():
    head, ranked = calibrated(np.random.default_rng(0).lognormal(size=(150, 2)))
    zero, n, ascending = np.zeros((1, 2)), len(ranked), np.sort(ranked, 0)
    for alpha in (0.05, 0.1, 0.45):
        upper, lower = (head.intervals(None, zero, alpha, False, side=side) for side in ("upper", "lower"))
        expected = ascending[[n - rank(n, alpha), rank(n, alpha) - 1]]
        np.testing.assert_allclose(torch.cat([lower.lower, upper.upper]), expected, 1e-8)
        np.testing.assert_allclose(head.quantiles(None, zero, [alpha, 1 - alpha])[0].T, expected, 1e-8)
        assert (upper.lower == -math.inf).all()
        assert (lower.upper == math.inf).all()
        total = head.intervals(None, zero, alpha, side="upper", project=[1.0, -2.0])
        assert total.upper.item() == pytest.approx(np.sort(ranked @ [1, -2])[rank(n, alpha) - 1], rel=1e-7)


@pytest.mark.parametrize("share", [0.01, 0.3, 0.7, 0.95])
def test_a_share_is_held_in_exactly_the_conformal_rank_of_rows(share):
    head, ranked = calibrated(np.random.default_rng(0).standard_t(3, size=(120, 10)))
    found = head.intervals(None, 0 * ranked, simultaneous=share)
    inside = (found.lower.numpy() <= ranked) & (ranked <= found.upper.numpy())
    held = inside.sum(1) >= math.ceil(round(10 * share, 6))
    assert held.sum() == rank(len(ranked), 0.1)
    assert found.contains(ranked).tolist() == held.tolist()


@pytest.mark.parametrize(("n", "allowed"), [(400, 0.04), (2000, 0.015)])
def test_skewed_errors_miss_about_equally_on_both_sides(n, allowed):
    head, _ = calibrated(np.random.default_rng(0).gamma(2, size=(n, 8)))
    found = head.intervals(None, np.zeros((1, 8)), simultaneous=False)
    misses = stats.gamma.cdf(found.lower, 2).mean(), stats.gamma.sf(found.upper, 2).mean()
    assert misses == pytest.approx((0.05, 0.05), abs=allowed)
    assert sum(misses) < 0.1 + 3 * standard_error(0.9, 8 * n / 2)


@pytest.mark.parametrize("outlier", [None, 1e20])
def test_a_total_is_as_wide_as_its_normal_quantiles(outlier):
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(2000, 100)) + 0.1 * rng.normal(size=(2000, 1))
    if outlier:
        errors[errors[:, 0] == calibrated(errors)[1][0, 0]] = outlier
    found = calibrated(errors)[0].intervals(None, np.zeros((1, 100)), project=np.ones(100))
    assert found.width.item() == pytest.approx(2 * stats.norm.ppf(0.95) * math.sqrt(200), rel=0.1)  # 3 standard errors


@pytest.mark.parametrize("l", [3, 400])  # the errors of the second are stored in float32
def test_rounding_never_loses_a_tie(l):
    rng = np.random.default_rng(0)
    head, ranked = calibrated(1e3 + 0.7 * rng.integers(0, 2, (400, 1)) * rng.uniform(1, 2, l))
    assert calibration_of(head).groups[0].errors.z.dtype == (torch.float64 if l == 3 else torch.float32)
    for side in ("both", "lower", "upper"):
        for simultaneous in (True, False, 0.5):
            assert head.intervals(None, 0 * ranked, None, simultaneous, side=side).contains(ranked).all()
        assert head.intervals(None, 0 * ranked, side=side, project=np.ones(l)).contains(ranked.sum(1)[:, None]).all()


def test_a_projection_keeps_a_tie_at_an_error_of_zero():
    """Zero is then the difference of the shift and a stored error, and so is lost to the rounding of either."""
    rng = np.random.default_rng(0)
    errors = rng.choice([-14.0, 0.0, 1.0], (3000, 60), p=[0.05, 0.25, 0.7]) * rng.uniform(1, 2, 60)
    head, _ = calibrated(errors)
    found = head.intervals(None, np.zeros((1, 60)), simultaneous=False, side="lower", project=np.eye(60))
    assert found.lower.abs().max() < 1e-4
    assert (found.lower <= 0).all()


@pytest.mark.parametrize("options", [{}, {"ordered": True}, {"delta": 0.1}])
def test_quantiles_of_errors_that_are_mostly_zero_never_cross(options):
    rng, levels = np.random.default_rng(0), [0.05, 0.3, 0.499, 0.5, 0.501, 0.8, 0.95]
    errors = rng.exponential(size=(300, 2)) * (rng.random((300, 2)) < 0.3)
    head = PredictionEllipsoid(**options).calibrate(None, 0 * errors, errors)
    found = head.quantiles(None, np.zeros((1, 2)), levels)
    assert (found.diff() >= 0).all()
    assert (found[..., 0] <= 0).all()
    assert (found[..., 3] >= 0).all()
    assert torch.equal(head.quantiles(None, np.zeros((1, 2)), torch.tensor(levels[::-1])), found.flip(-1))


@pytest.mark.parametrize("uses", [(), ("quantiles", "mask")])
def test_stored_errors_keep_to_their_budget_and_the_guarantee(uses, monkeypatch):
    monkeypatch.setattr(storing, "_STORED_BYTES", 12_000)
    columns = draw(5000, uses=uses)
    head = PredictionEllipsoid().calibrate(**take(columns, slice(3000)))
    errors = calibration_of(head).groups[0].errors
    arrays = [array for part in (errors, errors.fit) for array in (part.z, part.width, part.skew) if len(array) > 1]
    assert 9000 < 4 * sum(array.numel() for array in arrays) <= 12_000  # so few are kept in float64, but count as 4
    assert min(promises(head, take(columns, slice(3000, None))).values()) > 0.9 - 3.5 * standard_error(
        0.9, 0.7 * len(errors.z), 1400
    )


@pytest.mark.parametrize("ordered", [False, True])
def test_an_alpha_beyond_the_stored_rows_is_unbounded_and_said(ordered, monkeypatch):
    monkeypatch.setattr(storing, "_STORED_BYTES", 1000)
    x, p, y = draw(600).values()
    alpha = 0.02 if ordered else 0.01
    head = PredictionEllipsoid(ordered=ordered).calibrate(x, p, y)
    assert not head.intervals(x, p, alpha).is_unbounded.any()
    with pytest.warns(UserWarning, match="stores"):
        assert head.intervals(x, p, alpha, side="upper").is_unbounded.all()
    with pytest.warns(UserWarning, match="stores"):
        assert head.calibrate(x, p, y).quantiles(x, p, [1 - alpha]).isinf().all()


def test_a_projection_is_said_to_be_unbounded_only_if_it_is():
    x, p, y = draw(300).values()
    mask = np.array([[True, False, True], [True, True, False]])[np.arange(300) % 2]
    head = PredictionEllipsoid(ordered=False).calibrate(x, p, y, mask=mask)
    with pytest.warns(UserWarning, match="unbounded"):
        assert head.intervals(x, p, simultaneous=False, project=[0.0, 1.0, 1.0]).is_unbounded.all()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert not head.intervals(x, p, project=[1.0, 1.0, 0.0]).is_unbounded.any()
    assert not any("unbounded" in str(warning.message) for warning in said)


def test_projections_that_hold_at_once_say_when_masks_are_unlike():
    columns = draw(300, uses=["mask"])
    head, x, p = PredictionEllipsoid().calibrate(**columns), columns["features"], columns["prediction"]
    head.intervals(x, p, project=np.eye(3), mask=columns["mask"])
    with pytest.warns(CoverageWarning, match="`mask` asks for other outputs"):
        head.intervals(x, p, project=np.eye(3), mask=np.tile([True, False, True], (300, 1)))


def test_an_output_that_a_group_never_observed_gets_no_silent_bound():
    x, p, y = draw(300).values()
    groups, mask = np.arange(300) % 2, np.ones((300, 3), dtype=bool)
    mask[groups == 1, 2] = False
    for name in ("forward", "intervals"):
        head = PredictionEllipsoid().calibrate(x, p, y, groups, mask=mask)
        with pytest.warns(CoverageWarning, match="`mask` asks for other outputs"):
            getattr(head, name)(x[:1], p[:1], groups=[1], mask=[[False, False, True]])


def test_labelled_weights_and_quantiles_are_not_read_by_position():
    pandas = pytest.importorskip("pandas")
    columns = draw(200, uses=["quantiles"])

    def frame(values):
        return pandas.DataFrame(values, columns=list("abc"))

    p, ends = frame(columns["prediction"]), {level: frame(end) for level, end in columns["quantiles"].items()}
    head = PredictionEllipsoid().calibrate(None, p, frame(columns["target"]), quantiles=ends)
    expected = head.intervals(None, p, quantiles=ends, project=[1.0, 0.0, 0.0]).upper
    for given in (
        {"quantiles": ends, "project": pandas.Series({"c": 0.0, "b": 0.0, "a": 1.0})},
        {"quantiles": {level: end[list("cba")] for level, end in ends.items()}, "project": [1.0, 0.0, 0.0]},
    ):
        assert torch.equal(head.intervals(None, p, **given).upper, expected)


NETWORKS = {
    "right": lambda spread, rng: {"quantiles": {0.05: -1.6 * spread, 0.95: 1.6 * spread}},
    "crossed": lambda spread, rng: {"quantiles": {0.05: 1.6 * spread, 0.95: -1.6 * spread}},
    "too sure": lambda spread, rng: {"quantiles": {0.25: -0.01 * spread, 0.5: 0 * spread, 0.75: 0.01 * spread}},
    "one level": lambda spread, rng: {"quantiles": {0.9: spread}},
    "draws": lambda spread, rng: {"samples": spread[:, None] * rng.normal(size=(len(spread), 50))},
    "no spread": lambda spread, rng: {"quantiles": {0.1: 0 * spread, 0.9: 0 * spread}},
    "garbage": lambda spread, rng: {
        "quantiles": dict(zip((0.1, 0.9), rng.standard_cauchy((2, len(spread))), strict=True))
    },
    "one draw": lambda spread, rng: {"samples": rng.normal(size=(len(spread), 1))},
}


@pytest.mark.parametrize("network", NETWORKS)
def test_the_networks_spread_is_used_as_far_as_it_helps(network):
    def expected_score(found):
        """Winkler's, in closed form for normal errors."""
        below, above = found.lower.numpy() / spread[1000:], found.upper.numpy() / spread[1000:]
        beyond = sum(stats.norm.pdf(end) - end * stats.norm.sf(end) for end in (-below, above))
        return (spread[1000:] * (above - below + 20 * beyond)).mean()

    rng = np.random.default_rng(0)
    spread = rng.lognormal(sigma=0.8, size=2000)
    errors, zero, said = spread[:1000] * rng.normal(size=1000), np.zeros(1000), NETWORKS[network](spread, rng)
    head, _ = calibrated(errors, **take(said, slice(1000)))
    score = expected_score(head.intervals(None, zero, **take(said, slice(1000, None))))
    constant = expected_score(calibrated(errors)[0].intervals(None, zero))
    best = 20 * 2 * stats.norm.pdf(stats.norm.ppf(0.95)) * spread[1000:].mean()
    assert constant > 1.4 * best
    assert score < (1.02 * constant if network in ("no spread", "garbage", "one draw") else 1.08 * best)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_answers_follow_a_change_of_units(unit):
    def answers(unit):
        x, p, y, clusters, samples = draw(60, 3, ["clusters", "samples"]).values()
        head = PredictionEllipsoid().calibrate(x, p * unit, y * unit, clusters=clusters, samples=samples * unit)
        asked = {"features": x, "prediction": p * unit, "samples": samples * unit}
        found = head(**asked).bounds()[1], head.intervals(**asked, project=np.eye(3) + 1).upper
        return torch.stack([*found, head.quantiles(**asked, levels=[0.2])[..., 0]]) / unit

    torch.testing.assert_close(answers(unit), answers(1.0))


def test_shapes_precision_gradients_and_storage():
    columns = draw(100, uses=["samples"])
    x, p, y, samples = (torch.tensor(values[..., 0]) for values in columns.values())
    head, stored = PredictionEllipsoid().calibrate(x.half(), p.half(), y.half(), samples=samples.half()), io.BytesIO()
    for m in (0, 1, 5):
        asked = {"features": x[:m].half(), "prediction": p[:m].half(), "samples": samples[:m].half()}
        found = head.quantiles(**asked, levels=[0.1, 0.9])
        assert (found.shape, found.dtype) == ((m, 2), torch.float32)
        assert head.intervals(**asked, project=[[1.0], [-2.0]]).upper.shape == (m, 2)
    torch.save(head.state_dict(), stored)
    again = PredictionEllipsoid()
    again.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    assert torch.equal(again.quantiles(**asked, levels=[0.1, 0.9]), found)
    queries = [values[:2].clone().requires_grad_() for values in (x, p, samples)]
    assert torch.autograd.gradcheck(lambda x, p, draws: head.quantiles(x, p, [0.1, 0.9], samples=draws), queries)


ZEROS = np.zeros((60, 3))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"quantiles": ZEROS}, "`quantiles` must map levels"),
        ({"quantiles": {10: ZEROS, 90: ZEROS}}, r"`quantiles` must map.*\[10, 90\]"),
        ({"quantiles": {0.1: ZEROS[:, :2]}}, r"`quantiles\[0.1\]`"),
        ({"quantiles": {0.1: ZEROS + np.nan}}, "`quantiles`"),
        ({"samples": np.zeros((5, 60, 3))}, "`samples` has shape.*second axis"),
        ({"samples": ZEROS[:, None], "quantiles": {0.1: ZEROS}}, "Both `quantiles` and `samples`"),
    ],
)
def test_bad_quantiles_and_samples_are_refused_and_lose_nothing(bad, message):
    x, p, y = draw(60).values()
    head = PredictionEllipsoid().calibrate(x, p, y)
    before = head.intervals(x, p).upper
    with pytest.raises(ValueError, match=message):
        head.calibrate(x, p, 2 * y, **bad)
    assert torch.equal(head.intervals(x, p).upper, before)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"side": "left"}, "`side`"),
        ({"simultaneous": 95}, "`simultaneous`"),
        ({"simultaneous": 0.5, "mask": np.eye(60, 3, dtype=bool)}, "`simultaneous=0.5`.*`mask`"),
        ({"project": [1.0, 1.0]}, "`project`"),
        ({"project": [[1.0, 1.0, 1.0], [0.0, 0.0, 0.0]]}, "`project`.*row 1"),
        ({"quantiles": {0.1: ZEROS}}, "calibrated with no `quantiles`"),
    ],
)
def test_bad_questions_are_refused_by_name(bad, message):
    x, p, y = draw(60).values()
    with pytest.raises(ValueError, match=message):
        PredictionEllipsoid().calibrate(x, p, y).intervals(x, p, **bad)


def test_keywords_of_other_methods_and_bad_levels_are_refused():
    x, p, y = draw(60).values()
    head = PredictionEllipsoid().calibrate(x, p, y)
    with pytest.raises(TypeError, match="target"):
        head.intervals(x, p, target=y)
    with pytest.raises(TypeError, match="groups"):
        head.tune(x, p, y, groups=np.arange(60) % 2)
    for levels in ([], [0.5, 1], [90], "median", [[0.1, 0.9]]):
        with pytest.raises(ValueError, match="`levels`"):
            head.quantiles(x, p, levels)


def test_a_confidence_level_given_as_alpha_is_said_once():
    x, p, y = draw(60).values()
    for own, asked in ((0.9, None), (0.1, 0.9)):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            head = PredictionEllipsoid(own).calibrate(x, p, y)
            head(x, p, asked)
            head.intervals(x, p, asked)
        assert ["pass `alpha=0.1`" in str(warning.message) for warning in said] == [True]
