"""Data as people hold it: frames, masked arrays, missing values, labels and selectors."""

import datetime
import enum
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch

from ccle_torch import OnlineEllipsoid, PredictionEllipsoid, exact_p_value, metrics, residual_windows
from ccle_torch.rows import frames, inputs
from ccle_torch.rows.frames import ColumnNames
from tests.reference import table

pytestmark = pytest.mark.filterwarnings("error")
VALUES = np.arange(12.0).reshape(4, 3)
HOLES = VALUES % 5 == 1
WITH_NONE = np.where(HOLES, None, VALUES).tolist()
LIBRARIES = pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])


def frame(library, names, order=None):
    """Columns of VALUES under these names, then put in this order."""
    return library.DataFrame(dict(zip(names, VALUES.T, strict=False)))[list(order or names)]


@pytest.mark.parametrize(
    "value",
    [
        np.ma.array(VALUES, mask=HOLES),
        np.ma.array(VALUES.astype(">i2"), mask=HOLES),
        np.ma.array(np.where(HOLES, "?", VALUES.astype(object)), mask=HOLES),
        list(np.ma.array(VALUES, mask=HOLES)),
        WITH_NONE,
        np.where(HOLES, pd.NA, VALUES),
        pd.DataFrame(WITH_NONE).astype("Float32"),
        pd.DataFrame(WITH_NONE).astype({0: "Int64", 1: "UInt8", 2: "category"}),
        pd.DataFrame(WITH_NONE, columns=list("aab")).astype("Int64"),
        pl.DataFrame(WITH_NONE, orient="row"),
        pl.DataFrame(WITH_NONE, orient="row").cast(pl.UInt8),
        pl.DataFrame(WITH_NONE, orient="row").cast(pl.Decimal(10, 2)),
    ],
)
def test_missing_values_become_nan(value):
    np.testing.assert_array_equal(inputs.as_tensor("target", value), np.where(HOLES, np.nan, VALUES))


@pytest.mark.parametrize("dtype", [">f4", ">f8", ">i4", ">u2", "<f2", np.longdouble])
def test_any_byte_order_and_stride(dtype):
    records = np.zeros(4, [("flag", "u1"), ("values", dtype, 3)])
    records["values"] = VALUES
    for value in (VALUES.astype(dtype), records["values"], VALUES[::-1].astype(dtype)[::-1]):
        np.testing.assert_array_equal(inputs.as_tensor("features", value), VALUES)


def test_plain_arrays_are_shared_and_keep_their_precision():
    array = VALUES.astype("float32")
    assert np.shares_memory(inputs.as_tensor("features", array).numpy(), array)
    for value in (pd.DataFrame(array), pl.DataFrame(array), np.ma.array(array, mask=HOLES)):
        assert inputs.as_tensor("features", value).dtype == torch.float32


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (frame(pd, "abc").assign(region=[None, "n", "s", "n"]), "column 'region' holds 'n' in row 1. Encode"),
        (frame(pd, "abc").assign(day=pd.date_range("2020", periods=4)), "column 'day' holds Timestamp"),
        (frame(pl, "abc").with_columns(region=pl.lit("n").cast(pl.Categorical)), "column 'region' holds 'n'"),
        (frame(pl, "abc").lazy(), r"LazyFrame. Call its `.collect\(\)`"),
        (scipy.sparse.csr_matrix(VALUES), r"`.toarray\(\)`"),
        (["n", "s"], "it holds 'n' in row 0"),
        ([[1.0], [1.0, 2.0]], "got list"),
    ],
)
def test_what_cannot_be_read_is_named(value, message):
    with pytest.raises(ValueError, match=f"`features` must be .*{message}"):
        inputs.as_tensor("features", value)


Side = enum.Enum("Side", "left right")
DAYS = [datetime.date(2020, 1, day) for day in (1, 2, 1)]


@pytest.mark.parametrize(
    "groups",
    [
        pd.Series(list("aba"), dtype="category"),
        pd.Series(list("aba"), dtype="string"),
        pd.Categorical([7, 3, 7]),
        pd.Categorical([1.0, 0.5, 1.0]),
        pd.Series([7, 3, 7], dtype="Int64"),
        pd.cut(pd.Series([0.1, 0.9, 0.2]), [0, 0.5, 1]),
        pd.Series(pd.to_datetime(DAYS)),
        pd.Series(pd.to_datetime(DAYS)).dt.to_period("D"),
        pl.Series(list("aba"), dtype=pl.Categorical),
        pl.Series(list("aba"), dtype=pl.Enum(["b", "a"])),
        pl.Series(DAYS),
        np.array([b"a", b"b", b"a"]),
        np.array([7, 3, 7], ">i4"),
        [Side.left, Side.right, Side.left],
    ],
)
def test_labels_are_integers_or_strings_whatever_the_batch(groups):
    labels = inputs.as_labels(groups)
    assert labels.dtype.kind in "iU"
    assert labels[0] == labels[2] != labels[1]
    assert inputs.as_labels(groups[:1])[0] == labels[0]


@pytest.mark.parametrize(
    "groups",
    [pd.Categorical(["a", None]), pd.array([1, None]), pl.Series(["a", None]), np.ma.array([1, 2], mask=[0, 1])],
)
def test_missing_labels_are_refused(groups):
    with pytest.raises(ValueError, match=r"`groups` .* 1 are missing, first in row 1"):
        inputs.as_labels(groups)


def test_masks():
    for value in (HOLES, HOLES.astype("uint8"), pd.DataFrame(HOLES).astype("boolean"), pl.DataFrame(HOLES)):
        assert torch.equal(inputs.as_mask("mask", value), torch.from_numpy(HOLES))
    for value in ([1, 0.5], pd.array([True, None])):
        with pytest.raises(ValueError, match=r"`mask` must hold only .* first in row 1"):
            inputs.as_mask("mask", value)


@pytest.mark.parametrize(
    ("index", "rows"),
    [
        (np.int64(-1), [3]),
        (slice(None, None, -2), [3, 1]),
        (range(1, 3), [1, 2]),
        ([], []),
        (np.argsort([3, 1, 2, 0])[::-1], [0, 2, 1, 3]),
        (np.array([1, 0, 1, 1], "uint8"), [1, 0, 1, 1]),
        (np.array([2, 0], ">i4"), [2, 0]),
        (torch.tensor([True, False, False, True]), [0, 3]),
        (pd.Index([2, 0]), [2, 0]),
        (pd.Series([False, True, True, False], index=[9, 8, 7, 6]), [1, 2]),
        (pd.Series([True, None, False, True], dtype="boolean"), [0, 3]),
        (pl.Series([True, None, False, True]), [0, 3]),
        (pl.Series([2, 0], dtype=pl.UInt32), [2, 0]),
        (np.ma.array([True, True, False, True], mask=[0, 1, 0, 0]), [0, 3]),
    ],
)
def test_selectors(index, rows):
    assert torch.arange(4)[inputs.as_selector(index, 4)].tolist() == rows


@pytest.mark.parametrize("index", [(0, 1), [[0]], [0.5], "a", [0, None], None])
def test_bad_selectors(index):
    with pytest.raises(IndexError):
        torch.arange(4)[inputs.as_selector(index, 4)]


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "uint32", "uint64", "int8"])
def test_residuals_of_integers_do_not_wrap(dtype):
    series = np.array([0, 120, 3, 100, 7]) - (100 if dtype == "int8" else 0) * np.array([1, 0, 1, 0, 1])
    features, _, _ = residual_windows(series.astype(dtype), np.roll(series, 1).astype(dtype), 4, 1)
    assert features[0].tolist() == (series - np.roll(series, 1))[:4].tolist()


@LIBRARIES
def test_columns_are_put_in_the_known_order(library):
    names = ColumnNames().learned(frame(library, "abc"), VALUES, frame(library, "uvw"))
    given = {"features": frame(library, "abc", "cab"), "target": frame(library, "uvw", "wvu")}
    for value in names.arranged(**given, mask=frame(library, "uvw", "vuw"), prediction=VALUES).values():
        np.testing.assert_array_equal(value, VALUES)
    pair = ColumnNames().arranged(prediction=frame(library, "uvw"), target=frame(library, "uvw", "wuv"))
    np.testing.assert_array_equal(pair["target"], VALUES)


@LIBRARIES
def test_columns_without_shared_names_go_by_position(library):
    names = ColumnNames(list("abc"))
    given = {
        "features": library.DataFrame(VALUES),
        "prediction": frame(library, "pqr"),
        "target": frame(library, "uvw"),
    }
    assert all(value is given[name] for name, value in names.arranged(**given).items())


@LIBRARIES
def test_columns_that_cannot_be_matched_are_refused(library):
    names = ColumnNames(list("abc"), list("uvw"))
    for given, message in (
        ({"features": frame(library, "abd")}, r"lacks \['c'\] and adds \['d'\]"),
        ({"prediction": frame(library, "uvw", "vuw")}, "`prediction` has columns .* that order"),
        ({"target": frame(library, "vxw")}, r"`target` must have the columns \['u', 'v', 'w'\]"),
        ({"target": frame(library, "uvw", "vuw"), "mask": HOLES}, "`mask` has no column names"),
    ):
        with pytest.raises(ValueError, match=message):
            names.arranged(**given)


def test_numbered_columns_in_another_order_are_refused():
    with pytest.raises(ValueError, match="may not be names"):
        frames.aligned("features", pd.DataFrame(VALUES)[[2, 1, 0]], frames.axes_of(pd.DataFrame(VALUES)))


def test_indexes():
    plain, shuffled, split, other = (
        pd.DataFrame(VALUES, index) for index in (None, [2, 0, 1, 3], [9, 4, 7, 1], [9, 4, 8, 2])
    )
    frames.check_indexes(features=split, prediction=plain, target=split, groups=plain[0], weights=VALUES)
    frames.check_indexes(features=shuffled, prediction=plain, target=shuffled)
    for given in ({"features": plain, "target": shuffled}, {"prediction": split, "groups": split[0].sort_index()}):
        with pytest.raises(ValueError, match=r"index of .* another order: row 0"):
            frames.check_indexes(**given)
    with pytest.warns(UserWarning, match="row 2 is labelled 7 in `features` and 8 in `target`"):
        frames.check_indexes(features=split, target=other)


X, P, Y = table(300)


def named(library, values, names, order=None):
    return library.DataFrame(dict(zip(names, values.T, strict=True)))[list(order or names)]


@LIBRARIES
@pytest.mark.parametrize("tuned", [False, True])
def test_a_head_remembers_names_through_saving(library, tuned):
    plain, head, known = PredictionEllipsoid(), PredictionEllipsoid(), table(100, seed=1)
    if tuned:
        plain.tune(*known)
        head.tune(named(library, known[0], "abc"), known[1], named(library, known[2], "uv"))
    plain.calibrate(X, P, Y)
    orders = ("cab", "vu") if tuned else (None, None)
    head.calibrate(named(library, X, "abc", orders[0]), P, named(library, Y, "uv", orders[1]))
    loaded = PredictionEllipsoid()
    loaded.load_state_dict(head.state_dict())
    x, y = named(library, X, "abc", "bca"), named(library, Y, "uv", "vu")
    for copy in (head, loaded, pickle.loads(pickle.dumps(head))):
        for method in ("forward", "intervals", "union"):
            sets, expected = getattr(copy, method)(x, P), getattr(plain, method)(X, P)
            assert torch.equal(sets.contains(y), expected.contains(Y))
            assert torch.equal(
                sets[pd.Series([4, 2])].to("cpu").contains(named(library, Y[[4, 2]], "uv", "vu")),
                expected[[4, 2]].contains(Y[[4, 2]]),
            )
        torch.testing.assert_close(copy.p_value(x, P, y), plain.p_value(X, P, Y))
        torch.testing.assert_close(copy(X, P).center, plain(X, P).center)
        with pytest.raises(ValueError, match=r"lacks \['c'\]"):
            copy(named(library, X, "abd"), P)


def test_other_calls_align_too():
    head = PredictionEllipsoid().calibrate(named(pd, X, "abc"), named(pd, P, "uv"), named(pd, Y, "uv", "vu"))
    plain, x, y = PredictionEllipsoid().calibrate(X, P, Y), named(pd, X, "abc", "cba"), named(pd, Y, "uv", "vu")
    torch.testing.assert_close(head.leverage(x), plain.leverage(X))
    assert torch.equal(head.ball(P).contains(y), plain.ball(P).contains(Y))
    assert torch.equal(metrics.Coverage()(head(x, P), y), metrics.Coverage()(plain(X, P), Y))
    known = named(pd, X, "abc"), P, named(pd, Y, "uv")
    torch.testing.assert_close(exact_p_value(x, P, y, known), exact_p_value(X, P, Y, (X, P, Y)))
    first, second = OnlineEllipsoid(head), OnlineEllipsoid(plain)
    first.update(x, P, y), second.update(X, P, Y)
    assert first.factor == pytest.approx(second.factor)
    with pytest.raises(ValueError, match="index"):
        head.calibrate(*known[:2], known[2].sample(frac=1, random_state=0))


def test_a_head_takes_missing_values_categories_and_counts():
    groups, target = pd.cut(X[:, 0], [-9, 0, 9]), named(pd, Y, "uv").astype("Float64")
    target.iloc[:3, 0] = pd.NA
    with pytest.raises(ValueError, match="`target` has NaN or inf in 3 of 300 rows"):
        PredictionEllipsoid().calibrate(X, P, target)
    head = PredictionEllipsoid().calibrate(X.astype(">f8"), P, target, groups, mask=target.notna())
    seen, codes = target.notna().to_numpy(), groups.codes
    plain = PredictionEllipsoid().calibrate(X, P, Y, codes, mask=seen)
    assert torch.equal(head(X, P, groups=groups, mask=seen).radius, plain(X, P, groups=codes, mask=seen).radius)

    counts = np.random.default_rng(0).poisson(20, (3, 300, 2))
    for method in ("forward", "intervals"):
        small, wide = (
            getattr(PredictionEllipsoid().calibrate(*values), method)(*values[:2]).contains(values[2])
            for values in (counts.astype("uint8"), counts.astype(float))
        )
        assert torch.equal(small, wide)
