"""xarray's axes and coordinates, and the labels of rows. The reference is always the same call on bare arrays."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from ccle_torch import CoverageWarning, PredictionEllipsoid, concatenate, residual_windows

pytestmark = pytest.mark.filterwarnings("error")
COORDS = {"lat": np.linspace(-10, 10, 3) / 3, "lon": np.arange(3)}
SPREAD = np.linspace(0.2, 3, 9).reshape(3, 3)
RNG = np.random.default_rng(0)


def field(values, dims=("time", "lat", "lon")):
    return xr.DataArray(values, {"time": pd.date_range("2020", periods=len(values)), **COORDS}, dims)


def scrambled(array, seed):
    """The same labelled values, with the axes and every coordinate but time in a random order."""
    rng = np.random.default_rng(seed)
    shuffled = array.isel({dim: rng.permutation(3) for dim in COORDS if dim in array.dims})
    return shuffled.transpose(*rng.permutation(array.dims).tolist())


def each(function, value):
    return {key: function(member) for key, member in value.items()} if isinstance(value, dict) else function(value)


X, P = field(RNG.normal(size=(240, 3, 3))), field(RNG.normal(size=(240, 3, 3)))
Y = P + X / 2 + SPREAD * RNG.normal(size=P.shape)
OPTIONS = {
    "scale": field(SPREAD * RNG.uniform(1, 2, P.shape)),
    "mask": field(RNG.random(P.shape) > 0.1 * SPREAD / 3),
    "quantiles": {0.1: P - SPREAD, 0.9: P + SPREAD},
    "samples": field(P.values[:, None] + SPREAD * RNG.normal(size=(240, 3, 3, 3)), ("time", "draw", "lat", "lon")),
}


@pytest.fixture(scope="module")
def heads():
    """One head that was calibrated on labelled arrays and then saved, and one that saw bare ones."""
    head = PredictionEllipsoid()
    head.load_state_dict(PredictionEllipsoid().calibrate(X, P, Y).state_dict())
    return pickle.loads(pickle.dumps(head)), PredictionEllipsoid().calibrate(X.values, P.values, Y.values)


@pytest.mark.parametrize("name", OPTIONS)
def test_every_option_follows_the_prediction(name):
    bare = {name: each(np.asarray, OPTIONS[name])}
    expected = PredictionEllipsoid().calibrate(None, P.values, Y.values, **bare).intervals(None, P.values, **bare)
    head = PredictionEllipsoid().calibrate(
        None, P, scrambled(Y, 0), **{name: each(lambda array: scrambled(array, 1), OPTIONS[name])}
    )
    for seed in range(2, 6):
        band = head.intervals(None, P, **{name: each(lambda array, seed=seed: scrambled(array, seed), OPTIONS[name])})
        torch.testing.assert_close(band.bounds(), expected.bounds())


@pytest.mark.parametrize("seed", range(6))
def test_a_saved_head_puts_features_targets_and_weights_in_order(heads, seed):
    head, bare = heads
    for method in ("forward", "intervals", "union"):
        sets, expected = getattr(head, method)(scrambled(X, seed), P), getattr(bare, method)(X.values, P.values)
        torch.testing.assert_close(sets.center, expected.center)
        assert torch.equal(sets.contains(scrambled(Y, seed)), expected.contains(Y.values))
        assert torch.equal(sets[7].contains(scrambled(Y[7], seed)), expected[7].contains(Y.values[7]))
    torch.testing.assert_close(
        head.p_value(scrambled(X, seed), P.values, scrambled(Y, seed)), bare.p_value(X.values, P.values, Y.values)
    )
    for weights in (Y[0], Y[:2].rename(time="total")):
        torch.testing.assert_close(
            head.intervals(X, P, project=scrambled(weights, seed)).bounds(),
            bare.intervals(X.values, P.values, project=weights.values).bounds(),
        )


@pytest.mark.parametrize("dims", [["lon"], ["lon", "lat"], ["lat", "time"], ["time"]])
def test_a_mask_is_broadcast_by_name(heads, dims):
    mask = (Y > -1).isel({dim: 1 for dim in Y.dims if dim not in dims}).transpose(*dims)
    expected = mask.broadcast_like(Y).transpose(*Y.dims).values
    np.testing.assert_array_equal(heads[0].intervals(X, P, mask=mask).mask, expected)


def test_coordinates_match_across_precisions(heads):
    rounded = Y.assign_coords(lat=Y.lat.astype("float32"), lon=Y.lon.astype(float)).isel(lat=[2, 1, 0], lon=[2, 1, 0])
    assert torch.equal(heads[0](X, P).contains(rounded), heads[0](X, P).contains(Y.values))


def test_lead_times_match_across_units_and_stacked_axes_in_either_order():
    hours = np.arange(3).astype("timedelta64[h]")
    prediction, target = (array.assign_coords(lon=hours.astype("timedelta64[s]")) for array in (P, Y))
    band = PredictionEllipsoid().calibrate(None, prediction, target).intervals(None, prediction)
    finer = target.assign_coords(lon=hours.astype("timedelta64[ns]"))
    assert torch.equal(band.contains(finer[..., ::-1]), band.contains(Y.values))

    prediction, target = (array.stack(cell=("lat", "lon")) for array in (P, Y))
    band = PredictionEllipsoid().calibrate(None, prediction, target).intervals(None, prediction)
    assert torch.equal(band.contains(Y.stack(cell=("lon", "lat"))), band.contains(target.values))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prediction": P.transpose("time", "lon", "lat")}, r"`prediction` has axes \('time', 'lon', 'lat'\)"),
        ({"prediction": P.transpose("lat", "time", "lon")}, r"`prediction` has axes \('lat', 'time', 'lon'\)"),
        ({"prediction": P.sortby("lon", ascending=False)}, r"lon = \['2', '1', '0'\] but the head knows"),
        ({"features": X.assign_coords(lon=[0, 1, 5])}, r"'lon' coordinates .* lacks \['2'\] and adds \['5'\]"),
        ({"features": X.rename(lon="x")}, r"`features` must have the axes \['lat', 'lon'\]"),
        ({"target": Y.rename(lon="x").transpose("time", "x", "lat")}, "`target` must have the axes"),
        ({"target": Y.assign_coords(lon=[1, 2, 3])}, "`target` must have the 'lon' coordinates"),
        ({"target": Y.sortby("time", ascending=False)}, "index 'time' of `target` .* another order"),
        ({"target": Y.transpose("time", "lon", "lat"), "mask": Y.values > 0}, "`mask` has no column names"),
        ({"target": Y[:, ::-1], "mask": (Y > 0).drop_vars("lat")}, "`mask` has no column names"),
        ({"target": Y.to_dataset("lon")}, r"`.to_dataarray\(\)`"),
    ],
)
def test_what_cannot_be_matched_is_refused(heads, arguments, message):
    with pytest.raises(ValueError, match=message):
        heads[0].p_value(**{"features": X, "prediction": P, "target": Y} | arguments)


def test_another_grid_is_told_and_other_names_go_by_position(heads):
    sets = heads[0](X, P)
    with pytest.warns(CoverageWarning, match="'lat' coordinates"):
        sets.contains(Y.assign_coords(lat=Y.lat + 0.5))
    for target in (Y.rename(lat="y", lon="x"), Y.drop_vars(["lat", "lon"]), xr.DataArray(Y.values)):
        assert torch.equal(sets.contains(target), sets.contains(Y.values))


def test_axes_that_nobody_named_go_by_position():
    unnamed = [xr.DataArray(array.values) for array in (P, Y, OPTIONS["samples"])]
    head = PredictionEllipsoid().calibrate(None, *unnamed[:2], samples=unnamed[2])
    torch.testing.assert_close(
        head.intervals(None, unnamed[0], samples=unnamed[2]).bounds(),
        head.intervals(None, P.values, samples=unnamed[2].values).bounds(),
    )


def test_a_window_of_dates_may_move_on():
    def window(array, start):
        return xr.DataArray(array.values[:, 0], {"day": pd.date_range(start, periods=3)}, ("shop", "day"))

    head = PredictionEllipsoid().calibrate(window(X, "2020-01-01"), window(P, "2020-01-04"), window(Y, "2020-01-04"))
    later = window(X, "2020-01-02")[:, ::-1], window(P, "2020-01-05")
    target = window(Y, "2020-01-05")
    assert torch.equal(
        head(*later).contains(target[:, ::-1]), head(X.values[:, 0], P.values[:, 0]).contains(target.values)
    )
    assert head(*later).to_frame().output.tolist()[:3] == [0, 1, 2]
    with pytest.raises(ValueError, match="'day' coordinates"):
        head.p_value(*later, window(Y, "2020-01-06"))


def test_frames_and_labelled_arrays_share_their_labels():
    prediction = pd.DataFrame(P.values[:, 0], columns=list("abc"))
    target = xr.DataArray(Y.values[:, 0], {"site": list("abc")}, ("row", "site"))
    matrices = np.diag(SPREAD[1]) * np.ones((240, 1, 1))
    covariance = xr.DataArray(matrices, {"i": list("abc"), "j": list("abc")}, ("row", "i", "j"))
    head = PredictionEllipsoid().calibrate(None, prediction, target[:, ::-1], covariance=covariance[:, ::-1, [1, 2, 0]])
    bare = PredictionEllipsoid().calibrate(None, prediction.values, target.values, covariance=matrices)
    sets = head(None, prediction, covariance=covariance[:, ::-1, ::-1])
    torch.testing.assert_close(sets.matrix, bare(None, prediction.values, covariance=matrices).matrix)
    assert sets.to_frame().output.tolist()[:4] == list("abca")


def test_windows_of_a_labelled_series():
    forecast = OPTIONS["samples"].rename(draw="step")
    torch.testing.assert_close(
        residual_windows(Y, scrambled(forecast, 0), 2, 3), residual_windows(Y.values, forecast.values, 2, 3)
    )


@pytest.mark.parametrize("method", ["forward", "intervals", "union"])
@pytest.mark.parametrize(
    "index",
    [
        pd.Index(list("vwxyz")),
        pd.date_range("2020", periods=5, tz="UTC"),
        pd.MultiIndex.from_arrays([list("aabbc"), range(5)]),
    ],
)
def test_results_keep_the_labels_of_their_rows(method, index):
    x, prediction, y = (array.values[:, 0, :2] for array in (X, P, Y))
    ask = getattr(PredictionEllipsoid().calibrate(x, prediction, y), method)
    sets = ask(pd.DataFrame(x[:5], index), pd.DataFrame(prediction[:5]))
    joined = concatenate([sets[3:].to(torch.float32), sets[[True, False, True, False, False]].to(torch.float32)])
    assert joined[::-1].to_frame().row_label.tolist() == index[[2, 2, 0, 0, 4, 4, 3, 3]].tolist()
    assert "row_label" not in concatenate([sets, ask(x, prediction)]).to_frame()
    with pytest.raises(ValueError, match="`y` has the rows of `sets` in another order"):
        sets.contains(pd.DataFrame(y[:5], index)[::-1])


def test_the_row_axis_is_an_index(heads):
    assert heads[0](X[5:7], P[5:7]).to_frame().row_label.unique().tolist() == P.indexes["time"][5:7].tolist()


def test_shadows_and_sections_follow_the_labels():
    prediction, target = (pd.DataFrame(array.values[:, 0], np.arange(240) + 5, list("abc")) for array in (P, Y))
    sets = PredictionEllipsoid().calibrate(None, prediction, target)(None, prediction[:2])
    shadows = sets.project(pd.Series({"c": 1.0, "b": 0.0, "a": 2.0}))
    torch.testing.assert_close(shadows.bounds(), sets.project([2.0, 0.0, 1.0]).bounds())
    assert shadows.to_frame().row_label.tolist() == [5, 6]
    assert sets.section([0, 1], target.values[:2, :2]).to_frame().row_label.tolist() == [5, 6]
