"""What the figures draw is what the sets are."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

from ccle_torch import Ellipsoids, Intervals, PredictionEllipsoid, Unions
from ccle_torch.plots import plot_bands, plot_coverage, plot_field, plot_sets
from tests.reference import split, table

KNOWN, (X, P, Y) = split(table(900, l=6), 400)
HEAD = PredictionEllipsoid().calibrate(*KNOWN)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def labelled(ax):
    ax.figure.canvas.draw()
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def test_the_outline_is_the_boundary_of_the_shadow():
    sets = HEAD(X[:3], P[:3])
    drawn = labelled(plot_sets(sets, Y[:3], HEAD.ball(P[:3]), outputs=[4, 1]))
    offsets, matrix = (
        drawn["prediction set"].get_xy() - sets.center[0, [4, 1]].numpy(),
        sets.matrix[0, [4, 1]][:, [4, 1]],
    )
    np.testing.assert_allclose((offsets @ matrix.inverse().numpy() * offsets).sum(1), sets.squared_radius[0].item())
    np.testing.assert_allclose(drawn["truth"].get_xydata(), Y[:3, [4, 1]])
    np.testing.assert_allclose(drawn["raw prediction"].get_xydata(), P[:3, [4, 1]])
    assert "ball" in drawn


@pytest.mark.parametrize("l", [1, 2, 3])
def test_empty_and_unbounded_sets_are_left_out(l):
    sets = Ellipsoids(torch.zeros(3, l), torch.eye(l), torch.tensor([-1, math.inf, 4]))
    ax = plot_sets(sets)
    assert "prediction set" in labelled(ax)
    assert 2 <= ax.get_ylim()[1] < 3
    assert ax.name == ("3d" if l == 3 else "rectilinear")


def test_bands_are_the_bounds():
    head = PredictionEllipsoid().calibrate(KNOWN[0], *(column.reshape(-1, 3, 2) for column in KNOWN[1:]))
    sets = head(X[:2], P[:2].reshape(2, 3, 2))
    band = labelled(plot_bands(sets[1], Y[1].reshape(3, 2), variable=1))["simultaneous band"].get_paths()[0].vertices
    assert set(band[:, 1]) == set(torch.cat([side[1, :, 1] for side in sets.bounds()]).tolist())
    with pytest.raises(ValueError, match=r"Pass `sets\[i\]`"):
        plot_bands(sets)


def test_the_coverage_curve_is_achieved_coverage():
    drawn = labelled(plot_coverage(HEAD.p_value(X, P, Y), 400))
    nominal, achieved = drawn["achieved"].get_xydata()[19]
    assert (nominal, achieved) == (0.8, HEAD(X, P, alpha=0.2).contains(Y).double().mean().item())
    band = drawn["95% sampling band"].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 0.8, 1]) == pytest.approx(2 * 1.96 * math.sqrt(0.16 / 400 + 0.16 / 500), rel=0.05)


def test_bands_are_the_intervals_with_gaps_where_masked():
    center, seen = torch.arange(5.0)[None], torch.tensor([[True, True, False, True, True]])
    drawn = labelled(plot_bands(Intervals(center - 1, center + 2, center, mask=seen, simultaneous=False), center))
    pieces = [set(path.vertices[:, 1]) for path in drawn["interval at each step"].get_paths()]
    assert pieces == [{-1, 0, 2, 3}, {2, 3, 5, 6}]
    np.testing.assert_array_equal(drawn["truth"].get_ydata(), [0, 1, np.nan, 3, 4])


def test_a_union_shows_the_components_in_use():
    def discs(x, squared_radius):
        return Ellipsoids(torch.tensor([[x, 0.0]] * 2), torch.eye(2), torch.tensor(squared_radius), torch.zeros(2, 2))

    ax = plot_sets(Unions([discs(-5, [1.0, -1.0]), discs(5, [4.0, 9.0])]), torch.zeros(2, 2))
    spans = [(patch.get_xy()[:, 0].min(), patch.get_xy()[:, 0].max()) for patch in ax.patches]
    np.testing.assert_allclose(spans, [(-6, -4), (3, 7), (2, 8)])
    np.testing.assert_array_equal(labelled(ax)["corrected centre"].get_xdata(), [-5, np.nan, 5, 5])
    assert ax.get_legend_handles_labels()[1].count("prediction set") == 1


@pytest.mark.parametrize("channels_last", [False, True])
def test_a_field_is_three_maps(channels_last):
    truth, shift, reach = torch.rand(3, 1, 2, 5, 4, generator=torch.Generator().manual_seed(0))
    members = [shift - reach, shift + reach, shift, 0 * shift, truth > 0.2, truth]
    *members, seen, target = [values.movedim(1, -1) if channels_last else values for values in members]
    axes = plot_field(Intervals(*members, mask=seen), target, channel=1)
    for ax, values in zip(axes, (truth, shift, 2 * reach), strict=True):
        expected = values.where(truth > 0.2, math.nan)[0, 1]
        np.testing.assert_allclose(ax.images[0].get_array().filled(np.nan), expected, atol=1e-6)
    with pytest.raises(ValueError, match="`channel` must be below 2"):
        plot_field(Intervals(*members), channel=2)


def heights(area):
    return set(np.concatenate([path.vertices[:, 1] for path in area.get_paths()]))


def test_a_fan_has_its_narrowest_band_on_top_and_darkest():
    fan = {f"{1 - alpha:.0%}": HEAD.intervals(X[:1], P[:1], alpha) for alpha in (0.2, 0.5, 0.05)}
    areas = plot_bands(fan, Y[0]).collections
    assert [area.get_label() for area in areas] == ["95%", "80%", "50%"]
    for area in areas:
        assert heights(area) == set(torch.cat(fan[area.get_label()].bounds()).ravel().tolist())
    assert (np.diff([area.get_facecolor()[0, :3].sum() for area in areas]) < 0).all()
    assert plot_bands(list(fan.values())).get_legend_handles_labels()[1].count("simultaneous band") == 1
    for bad in ([], [fan["50%"], HEAD.intervals(X[:1], P[:1], project=np.ones(6))]):
        with pytest.raises(ValueError, match="bands of the same row"):
            plot_bands(bad)


@pytest.mark.parametrize(("side", "open_end"), [("upper", 0), ("lower", 1)])
def test_one_sided_intervals_are_shaded_to_the_edge(side, open_end):
    band = HEAD.intervals(X[:1], P[:1], simultaneous=0.8, side=side)
    ax, bound = plot_bands(band, Y[0]), getattr(band, side)
    area = labelled(ax)[f"{side} bound for 80% of the outputs"]
    assert heights(area) == {*bound[0].tolist(), ax.get_ylim()[open_end]}
    assert ax.get_ylim()[0] < Y[0].min() < Y[0].max() < ax.get_ylim()[1]
    field = Intervals(*(values.reshape(1, 2, 3) for values in (*band.bounds(), band.center)), side=side)
    np.testing.assert_allclose(plot_field(field)[2].images[0].get_array().ravel(), (bound - band.center).abs()[0])


def test_a_single_projection_has_an_area():
    total = HEAD.intervals(X[:1], P[:1], project=np.ones(6))
    (area,) = plot_bands(total, Y[:1].sum(1)).collections
    assert heights(area) == {total.lower.item(), total.upper.item()}
    assert np.ptp(area.get_paths()[0].vertices[:, 0]) > 0
