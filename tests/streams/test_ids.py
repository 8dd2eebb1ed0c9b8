"""Series that are known by ids, against the same series passed whole and by position."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from ccle_torch import ForecastStream, concatenate
from tests.streams.tools import ASK, noise

pytestmark = pytest.mark.filterwarnings("error")

IDS = np.array(["d", "a", "c", "b", "e"])
LEVELS = 10.0 ** np.arange(5)
VALUES = LEVELS * (1 + 0.1 * noise(60, 5))
FORECASTS = LEVELS[:, None] * (1 + 0.01 * noise(60, 5, 3, seed=1))


@pytest.fixture(scope="module")
def calibrated():
    return ForecastStream().calibrate(VALUES[:40], FORECASTS[:40])


@pytest.fixture
def plain(calibrated):
    return copy.deepcopy(calibrated)


@pytest.fixture
def named(calibrated):
    stream = copy.deepcopy(calibrated)
    stream.intervals(np.full((5, 3), np.nan), series=IDS)
    return stream


def assert_same(sets, expected):
    torch.testing.assert_close(sets.bounds(), expected.bounds(), rtol=1e-9, atol=0)


@pytest.mark.parametrize("kind", ASK)
def test_any_subsets_in_any_order_are_the_whole_panel(kind, plain, named):
    rng = np.random.default_rng(0)
    for t in range(40, 50):
        order, reported = rng.permutation(5), rng.permutation(5)[:4]
        parts = [ASK[kind](named, FORECASTS[t, rows], series=IDS[rows]) for rows in np.split(order, [0, 1, 3])]
        assert_same(concatenate(parts[1:]), ASK[kind](plain, FORECASTS[t])[order])
        named.observe(VALUES[t, reported], series=IDS[reported])
        plain.observe(np.where(np.isin(np.arange(5), reported), VALUES[t], np.nan))


def in_pandas(array, ids, axis):
    if array.ndim > 2:
        return array
    if axis == 1:
        return pd.DataFrame(array, columns=ids)
    return pd.DataFrame(array, index=ids) if array.ndim == 2 else pd.Series(array, index=ids)


def in_xarray(array, ids, axis):
    return xr.DataArray(array, dims=["time", "shop", "step"][1 - axis :][: array.ndim], coords={"shop": ids})


@pytest.mark.parametrize(
    ("wrap", "ids"),
    [
        (in_xarray, IDS),
        (in_pandas, IDS),
        (in_pandas, np.array([3, 0, 4, 1, 2])),
        (in_pandas, np.arange(5)),
        (in_pandas, pd.MultiIndex.from_arrays([[1, 1, 2, 2, 3], list("xyxyx")])),
    ],
)
def test_labels_are_ids(wrap, ids, plain):
    order = [4, 2, 0, 1, 3] if wrap is in_xarray else np.arange(5)
    stream = ForecastStream().calibrate(wrap(VALUES[:40, order], ids[order], 1), wrap(FORECASTS[:40], ids, 1))
    for t, rows in zip(range(40, 43), ([2, 0], [0, 1], [4, 3, 2, 1, 0]), strict=True):
        whole = np.where(np.isin(np.arange(5), rows)[:, None], FORECASTS[t], np.nan)
        assert_same(stream.intervals(wrap(FORECASTS[t, rows], ids[rows], 0)), plain.intervals(whole)[rows])
        stream.observe(wrap(VALUES[t, ::-1], ids[::-1], 0))
        plain.observe(VALUES[t])


def test_a_call_without_ids_goes_by_the_order_of_joining(plain, named):
    named.observe(pd.Series(VALUES[40]))
    plain.observe(pd.Series(VALUES[40], index=pd.date_range("2020-01-01", periods=5)))
    assert_same(named.intervals(FORECASTS[41]), plain.intervals(FORECASTS[41]))


def test_ids_that_contradict_each_other_are_refused(named):
    with pytest.raises(ValueError, match="differs from the labels of `value`"):
        named.observe(pd.Series(VALUES[40], index=IDS), series=IDS[::-1])
    with pytest.raises(ValueError, match="labelled with different series"):
        named.calibrate(in_xarray(VALUES, IDS, 1), in_xarray(FORECASTS, list("abcdz"), 1))


def test_a_forgotten_series_comes_back_as_a_new_one(named):
    named.intervals(FORECASTS[40], series=IDS)
    named.forget(["a", "e"])
    other = pickle.loads(pickle.dumps(named))
    for t in range(40, 45):
        assert_same(
            named.intervals(FORECASTS[t, :4], series=IDS[:4]), other.intervals(FORECASTS[t, :4], series=list("dzcb"))
        )
        named.observe(VALUES[t, :4], series=IDS[:4])
        other.observe(VALUES[t, [0, 2, 3, 1]])


def test_an_integer_id_among_strings_is_still_that_series(plain):
    other = copy.deepcopy(plain)
    plain.intervals(np.full((5, 3), np.nan), series=[10, 11, 12, 13, 14])
    assert_same(plain.intervals(FORECASTS[40, :2], series=["new", 11])[1:], other.intervals(FORECASTS[40])[1:2])


@pytest.mark.parametrize("leaving", ["a", {"a"}, {"a": 0}.keys(), np.array(["a"])])
def test_one_id_or_a_set_of_them_can_be_forgotten(named, leaving):
    expected = copy.deepcopy(named)
    expected.forget(["a"])
    named.forget(leaving)
    assert_same(named.intervals(FORECASTS[40, :4]), expected.intervals(FORECASTS[40, :4]))


def test_forgetting_frees_the_state_and_spares_the_rest(named, plain):
    def size(stream):
        return sum(tensor.nbytes for key, tensor in stream.state_dict().items() if key != "layout")

    before = size(named)
    named.forget(["a", "e"])
    assert size(named) < 0.61 * before
    kept, whole = named.intervals(FORECASTS[40, [0, 2, 3]]), plain.intervals(FORECASTS[40])[[0, 2, 3]]
    assert torch.equal(kept.center, whole.center)
    torch.testing.assert_close(kept.width, whole.width, rtol=0.2, atol=0)
    named.forget(["b", "c", "d"])
    named.observe([], series=[])
    with pytest.warns(UserWarning, match="unbounded"):
        assert named.intervals(FORECASTS[41, :2], series=["d", "z"]).is_unbounded.all()


def test_joining_one_by_one_is_joining_at_once():
    warnings.filterwarnings("ignore", "Some sets are unbounded")
    single, whole, forecast = ForecastStream(), ForecastStream(), np.ones((70, 2))
    for series in range(70):
        single.intervals(forecast[:1], series=[series])
    for value in noise(8, 70):
        found, expected = single.intervals(forecast), whole.intervals(forecast)
        single.observe(value)
        whole.observe(value)
    assert not found.is_unbounded.any()
    assert_same(found, expected)
