"""Numbers and labels as numpy arrays, from whatever holds them."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from narwhals.dependencies import get_pandas

from ccle_torch.rows.frames import column_names

_UNREADABLE = (TypeError, ValueError, RuntimeError, OverflowError)
# The methods that turn lazy frames, sparse matrices and xarray's datasets into something that numpy reads.
_MATERIALISERS = ("collect", "toarray", "to_dataarray")


def read_numbers(name: str, value: Any) -> np.ndarray:
    """An array that torch can share, with NaN for each masked entry, null, None and `pd.NA`."""
    array, masked = _unmasked(name, value)
    is_numeric = array.dtype.kind in "biufc"
    if masked is not None:
        array = np.where(masked, np.nan, array if is_numeric else array.astype(object))
    if not is_numeric:
        array = _parsed(name, value, array)

    # torch has no long doubles, no foreign byte order and no read-only memory, and steps only forwards and by whole
    # entries, which a reversed view or a record array's field does not.
    dtype = np.dtype(np.float64) if array.dtype.type is np.longdouble else array.dtype.newbyteorder("=")
    has_odd_strides = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if has_odd_strides or dtype != array.dtype or not array.flags.writeable:
        return np.array(array, dtype)
    return array


def read_labels(name: str, value: Any) -> np.ndarray:
    """A copy of labels as numbers or strings. Dates, bins and other categories go by how they print."""
    array, masked = _unmasked(name, value)
    missing = is_missing(array) if masked is None else masked | is_missing(array)
    if array.ndim and missing.any():
        raise ValueError(
            f"`{name}` must hold one integer or string per row, but {int(missing.sum())} are missing, first in row "
            f"{int(missing.nonzero()[0][0])}. Give missing labels a value of their own, or leave those rows out."
        )
    categories = getattr(getattr(value, "dtype", None), "categories", None)
    if array.dtype.kind == "f" and categories is not None and (np.asarray(categories) % 1).any():
        # Fractions are refused as labels, unless the user has declared them to be categories.
        return array.astype(str)
    if array.dtype.kind == "M":  # the same instant must print alike in any unit
        return np.datetime_as_string(array, unit="auto")
    if array.dtype.kind == "S":
        return np.char.decode(array)
    if array.dtype.kind in "OT" and array.ndim:
        labels = array.ravel().tolist()
        if all(isinstance(label, numbers.Real | np.bool_) for label in labels):
            return np.array(labels).reshape(array.shape)
        if all(isinstance(label, str) for label in labels) or _print_their_values(labels):
            # Slicing gives the text of a string enum, where `str` would give its name.
            texts = [label[:] if isinstance(label, str) else str(label) for label in labels]
            return np.array(texts).reshape(array.shape)
    return np.array(array, array.dtype.newbyteorder("="))


def is_missing(array: np.ndarray) -> np.ndarray:
    """Where an array of any dtype holds None, NaN, NaT or `pd.NA`."""
    if array.dtype != object:
        return np.asarray(array != array)
    pandas = get_pandas()
    if pandas is not None:  # `pd.NA` can only be there once its owner has imported pandas
        return np.asarray(pandas.isna(array))
    missing = [entry is None or (isinstance(entry, float) and entry != entry) for entry in array.flat]
    return np.array(missing, bool).reshape(array.shape)


def _print_their_values(labels: list[Any]) -> bool:
    """Whether labels are of one kind whose text says which it is, unlike that of a plain object or a list."""
    kinds = {type(label) for label in labels}
    return len(kinds) == 1 and all(kind.__str__ is not object.__str__ and kind.__hash__ is not None for kind in kinds)


def _unmasked(name: str, value: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The data and, if any entry is masked, the mask."""
    try:
        if isinstance(value, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in value):
            value = np.ma.stack(value)
        if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
            return np.asarray(value), np.ma.getmaskarray(value)
        return np.asarray(value), None
    except _UNREADABLE as error:
        raise _not_an_array(name, value) from error


def _parsed(name: str, value: Any, array: np.ndarray) -> np.ndarray:
    """Float64 from an array of objects, or an error that names the first column of something else."""
    if array.ndim == 0:
        raise _not_an_array(name, value)
    if array.size == 0:
        return np.empty(array.shape)
    parsed = _as_floats(array)
    if parsed is not None:
        return parsed
    columns = array.reshape(len(array), -1).T
    place, column = next((place, column) for place, column in enumerate(columns) if _as_floats(column) is None)
    row = next(row for row in range(len(column)) if _as_floats(column[row : row + 1]) is None)
    names = column_names(value)
    if names:
        where = f"column {names[place]!r}"
    elif array.ndim > 1:
        where = f"column {place}"
    else:
        where = "it"
    entry = column[row].item() if column.dtype.kind in "US" else column[row]
    raise ValueError(
        f"`{name}` must be a tensor or numeric array, but {where} holds {entry!r} in row {row}. Encode it as numbers "
        "(one-hot for categories, elapsed time for dates) or drop it; labels to calibrate by go in `groups`."
    )


def _as_floats(array: np.ndarray) -> np.ndarray | None:
    if array.dtype != object:
        return None
    try:
        return np.where(is_missing(array), np.nan, array).astype(np.float64)
    except _UNREADABLE:
        return None


def _not_an_array(name: str, value: Any) -> ValueError:
    remedy = next((f" Call its `.{method}()` first." for method in _MATERIALISERS if hasattr(value, method)), "")
    return ValueError(
        f"`{name}` must be a tensor or numeric array with one entry per row, got {type(value).__name__}.{remedy}"
    )
