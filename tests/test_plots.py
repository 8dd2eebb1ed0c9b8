"""What the figures draw is what the sets are."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

from ccle_torch import Ellipsoids, PredictionEllipsoid
from ccle_torch.plots import plot_bands, plot_coverage, plot_sets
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
