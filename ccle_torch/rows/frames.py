"""What data frames and xarray's arrays know beyond their numbers: the labels of their columns and of their rows.

Both are seen as a row axis followed by labelled axes. A frame has one such axis, which has no name. A `DataArray` has
any number, each with a name and perhaps with coordinates for labels. One rule, `_order`, matches names and labels
alike. Neither pandas nor xarray is imported: their objects can only come once the user has done that.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.exceptions import DuplicateError
from torch import Tensor

from ccle_torch.rows.warn import CoverageWarning, warn
from ccle_torch.storage.parts import Part

_MOST_NAMES_SHOWN = 8


@dataclass(frozen=True)
class Axis(Part, stored_as="labelled_axis"):
    """One axis of a row.

    Args:
        name: What xarray calls it; None for the columns of a frame.
        labels: The columns' names or the coordinates, as text; None if there are none, or if some repeat.
        kind: Whether the labels are "names", "numbers", "dates", or the "order" of dates.
    """

    name: str | None
    labels: list[str] | None
    kind: str = "names"

    @property
    def is_labelled(self) -> bool:
        """Whether somebody chose the labels. A frame that is made from an array has some that nobody did."""
        return self.labels is not None and (self.name is not None or not _are_placeholders(self.labels))

    def undated(self) -> Axis:
        """The axis with only the order of its dates, since a window of time moves on from one call to the next."""
        if self.kind != "dates" or self.labels is None:
            return self
        ranks = np.argsort(np.argsort(self.labels))
        return Axis(self.name, [str(rank) for rank in ranks], "order")


Axes: TypeAlias = list[Axis]


@dataclass(frozen=True)
class ColumnNames(Part, stored_as="column_names"):
    """The axes of a row as a head first saw them; None for what came without labels.

    Args:
        features: Those of the features.
        prediction: Those of the outputs in the prediction.
        target: Those of the same outputs in the target, in the prediction's order.
    """

    features: Axes | None = None
    prediction: Axes | None = None
    target: Axes | None = None

    def __post_init__(self) -> None:
        # Formats 2 and 3 knew only frames, and hold a plain list of the columns' names.
        for field, axes in self.members().items():
            if axes and isinstance(axes[0], str):
                object.__setattr__(self, field, [Axis(None, axes)])

    @property
    def outputs(self) -> list[str] | None:
        """The label of each output, if the outputs lie along one axis whose labels stay from call to call."""
        axes = self.target or self.prediction
        return axes[0].labels if axes and len(axes) == 1 and axes[0].kind != "order" else None

    def learned(self, features: Any = None, prediction: Any = None, target: Any = None, **_: Any) -> ColumnNames:
        """These names, with the unknown ones taken from arguments that `arranged` has returned."""
        return ColumnNames(
            self.features or _remembered(features),
            self.prediction or _remembered(prediction),
            self.target or _remembered(target),
        )

    def weights(self, name: str, value: Any) -> Any:
        """Weights on the outputs, in the outputs' order if they come with labels."""
        if getattr(value, "ndim", None) == 1:
            value = as_one_row(value)
        value = _as_outputs(name, value, [self.prediction, self.target])
        if is_frame(value) and axes_of(value) != self.target:
            aligned(name, value, self.prediction or self.target)  # this refuses columns that are not the outputs
        return value

    def arranged(self, **arguments: Any) -> dict[str, Any]:
        """The arguments of one call with their axes and labels in the known order, if their rows agree."""
        if all(_is_plain(value) for value in arguments.values()):
            return arguments
        prediction = arguments.get("prediction")
        known = [self.prediction, self.target]
        # Results follow the prediction and carry no labels, so a prediction in another order is refused.
        in_order = _as_outputs("prediction", prediction, known)
        if in_order is not prediction:
            raise ValueError(
                f"`prediction` has {_described(prediction)} but the head knows {_described(in_order)}, the order in "
                "which its results come. Select them in that order."
            )

        known.insert(0, axes_of(prediction))
        arranged = {name: with_rows_first(value, like=prediction) for name, value in arguments.items()}
        if "features" in arranged:
            arranged["features"] = aligned("features", arranged["features"], self.features)
        if "target" in arranged:
            arranged["target"] = _as_outputs("target", arranged["target"], known)
            known.append(axes_of(arranged["target"]))
            if arranged["target"] is not arguments["target"]:
                _refuse_unlabelled_companions(arguments, arranged["target"])
        for name in ("scale", "mask", "quantiles", "samples", "covariance"):
            if name in arranged:
                arranged[name] = _as_outputs(name, arranged[name], known)
        check_indexes(**arranged)
        return arranged


def _as_outputs(name: str, value: Any, known: Sequence[Axes | None]) -> Any:
    """An argument with a value for each output, in the order of whichever of the known axes it is labelled like."""
    if name == "quantiles" and isinstance(value, Mapping):
        return {level: _as_outputs(f"quantiles[{level}]", member, known) for level, member in value.items()}
    for axes in filter(None, known):
        if name == "covariance":  # both its axes run over the outputs, whatever they are called
            axes = [replace(axis, name="") for axis in (*axes, *axes)]
        value = aligned(name, value, axes, strict=False, leading=2 if name == "samples" else 1)
    return value


def _refuse_unlabelled_companions(arguments: Mapping[str, Any], target: Any) -> None:
    """Once the target has been put in order, nothing says whether a mask or a scale without labels must move too."""
    before, after = axes_of(arguments["target"]) or [], axes_of(target) or []
    reordered = {axis.name for axis in before if axis not in after}
    for name in ("scale", "mask"):
        value = arguments.get(name)
        if value is None or np.ndim(value) < 2:
            continue
        axes = axes_of(value)
        if axes is None or any(not axis.is_labelled and axis.name in (None, *reordered) for axis in axes):
            raise ValueError(
                f"`target` has its columns in another order than the prediction, and `{name}` has no column names or "
                f"coordinates to tell which it follows. Give both {_described(target)}."
            )


# Reading labels


def axes_of(value: Any, leading: int = 1) -> Axes | None:
    """The axes of a frame or a `DataArray` after the leading ones; None for anything else."""
    if _is_labelled_array(value):
        return [_axis(value, dim) for dim in value.dims[leading:]] or None
    names = column_names(value)
    return [Axis(None, names)] if names and leading == 1 else None


def column_names(value: Any) -> list[str] | None:
    """The names of a data frame's columns, as strings; None for anything else, and where names repeat."""
    frame = _as_frame(value)
    return None if frame is None else _if_distinct([str(name) for name in frame.columns])


def index_along(value: Any, axis: int = 0) -> Any:
    """The `pandas.Index` that labels an axis of a pandas object or a `DataArray`; None if there is none."""
    if _is_plain(value):
        return None
    if nw.dependencies.is_pandas_like_dataframe(value) or nw.dependencies.is_pandas_like_series(value):
        return value.axes[axis]
    if _is_labelled_array(value) and value.ndim:
        return value.indexes.get(value.dims[axis])
    return None


def index_of_rows(features: Any, prediction: Any) -> Any:
    """The labels of a call's rows: the prediction's, unless it only counts them and the features have some."""
    of_features, of_prediction = index_along(features), index_along(prediction)
    if of_features is not None and (of_prediction is None or _counts_rows(of_prediction)):
        return of_features
    return of_prediction


def is_frame(value: Any) -> bool:
    """Whether this is a data frame of any library, whatever the names of its columns."""
    return nw.dependencies.is_pandas_like_dataframe(value) or _as_frame(value) is not None


def columns_of(value: Any) -> dict[str, np.ndarray]:
    """The columns of a data frame, by name."""
    frame = nw.from_native(value, eager_only=True)
    return {name: frame.get_column(name).to_numpy() for name in frame.columns}


def without(value: Any, names: Sequence[str]) -> tuple[Any, dict[str, np.ndarray]]:
    """A data frame less those of these columns that it has, and their values."""
    frame = _as_frame(value)
    if frame is None:
        return value, {}
    present = [name for name in dict.fromkeys(names) if name in frame.columns]
    if not present:
        return value, {}
    return frame.drop(present).to_native(), columns_of(frame.select(present).to_native())


def as_one_row(value: Any) -> Any:
    """A pandas series or a `DataArray` that holds a single row, with a row axis in front and its labels kept."""
    if nw.dependencies.is_pandas_like_series(value):
        return value.to_frame().T.reset_index(drop=True)
    return value.expand_dims("the row") if _is_labelled_array(value) else value


def _axis(array: Any, dim: Any) -> Axis:
    """An axis of a `DataArray`. A coordinate gets the same text whatever its precision or its unit of time."""
    if dim not in array.coords or not array.sizes[dim]:
        return Axis(str(dim), None)
    values = array.coords[dim].values
    index = array.indexes.get(dim)
    kind = "names"
    if index is not None and index.nlevels > 1:  # stacked axes, in whichever order they were stacked
        labels = [str(label) for label in index.reorder_levels(sorted(index.names, key=str))]
    elif values.dtype.kind == "M":
        kind = "dates"
        labels = np.datetime_as_string(values, unit="auto").tolist()
    elif values.dtype.kind == "m":
        kind = "numbers"
        labels = [f"{seconds} s" for seconds in _as_text(values / np.timedelta64(1, "s"))]
    elif values.dtype.kind in "iuf":
        kind = "numbers"
        labels = _as_text(values)
    else:
        if hasattr(values[0], "year"):  # with a time zone, or in a climate model's calendar
            kind = "dates"
        labels = [str(value) for value in values]
    return Axis(str(dim), _if_distinct(labels), kind)


def _as_text(numbers: np.ndarray) -> list[str]:
    """Numbers as labels, in single precision if that tells them apart, since files often hold no more."""
    if numbers.dtype.kind == "f" and len(np.unique(numbers.astype(np.float32))) == len(numbers):
        numbers = numbers.astype(np.float32)
    return [np.format_float_positional(number + 0.0, trim="-") for number in numbers]  # adding 0 turns -0 into 0


def _remembered(value: Any) -> Axes | None:
    axes = axes_of(value)
    return None if axes is None else [axis.undated() for axis in axes]


# Matching the columns


def aligned(name: str, value: Any, known: Axes | None, strict: bool = True, leading: int = 1) -> Any:
    """`value` with its axes and their labels in the known order; the same object if they already are.

    What is not labelled on both sides goes by position.

    Args:
        name: The argument's name, for errors.
        value: Anything; only a data frame or a `DataArray` is ever changed.
        known: What `axes_of` gave earlier.
        strict: Whether other labels are refused. If not, they go by position unless a known one has moved.
        leading: How many axes stand before the known ones: that of the rows, and any of draws.
    """
    if known is None:
        return value
    if _is_labelled_array(value):
        value = _transposed(name, value, known, strict, leading)
    axes = axes_of(value, leading)
    if axes is None or len(axes) != len(known):
        return value
    for given, axis in zip(axes, known, strict=True):
        order = _label_order(name, given, axis, strict)
        if order is None:
            continue
        if given.name is None:
            value = nw.from_native(value, eager_only=True)[:, order].to_native()
        else:
            value = value.isel({given.name: order})
    return value


def with_rows_first(value: Any, like: Any) -> Any:
    """A `DataArray`, or a dict of several, with the axis in front that is the first of `like`."""
    if isinstance(value, dict):
        return {key: with_rows_first(member, like) for key, member in value.items()}
    if _is_labelled_array(value) and _is_labelled_array(like) and like.ndim and like.dims[0] in value.dims[1:]:
        return value.transpose(like.dims[0], ...)
    return value


def _transposed(name: str, array: Any, known: Axes, strict: bool, leading: int) -> Any:
    """A `DataArray` with the known axes last and in order. An axis that it lacks, as a mask may, gets size one."""
    wanted = [axis.name for axis in known if axis.name]
    dims = [str(dim) for dim in array.dims]
    if not wanted or _are_placeholders(dims):
        return array
    others = [dim for dim in dims if dim not in wanted]
    if len(others) > leading or len(others) == len(dims):
        # Its axes have other names. They go by position, unless that is refused.
        if len(dims) == leading + len(wanted):
            _order(name, "axes", dims[leading:], wanted, strict and not _are_placeholders(wanted))
        return array
    if not others:
        array = as_one_row(array)
        others = [array.dims[0]]
    order = [*others, *wanted]
    if dims == order:
        return array
    return array.expand_dims([dim for dim in wanted if dim not in dims]).transpose(*order)


def _label_order(name: str, given: Axis, known: Axis, strict: bool) -> list[int] | None:
    """Where each known label is on the given axis; None when the axis is to be taken as it comes."""
    if known.kind == "order":
        given = given.undated()
        if given.kind != "order":
            return None
    if given.labels is None or known.labels is None or given.labels == known.labels or not given.is_labelled:
        return None
    if given.name is not None and len(given.labels) == 1:
        return None  # in a mask, an axis of size one stands for all labels
    if not known.is_labelled:
        if set(given.labels) == set(known.labels):
            raise ValueError(
                f"`{name}` has columns {_shown(given.labels)} where {_shown(known.labels)} are expected, and such "
                "numbers may not be names. Put the columns in that order, or pass `.to_numpy()` to take them as they "
                "are."
            )
        return None
    what = "columns" if given.name is None else f"{given.name!r} coordinates"
    order = _order(name, what, given.labels, known.labels, strict)
    # A prediction and a target often call the same outputs by other names, but other numbers are another grid.
    if order is None and "names" not in (given.kind, known.kind) and len(given.labels) == len(known.labels):
        warn(
            f"`{name}` has the {what} {_shown(given.labels)} where {_shown(known.labels)} are expected. They are "
            "matched by position; if that is meant, drop the coordinates or pass `.to_numpy()`.",
            CoverageWarning,
        )
    return order


def _order(name: str, what: str, given: list[str], known: list[str], strict: bool) -> list[int] | None:
    """Where each known label is among the given ones; None when they are others, which go by position."""
    places = {label: place for place, label in enumerate(given)}
    expected = set(known)
    if places.keys() == expected:
        return [places[label] for label in known]
    some_moved = any(places.get(label, place) != place for place, label in enumerate(known))
    if not strict and not some_moved:
        return None
    missing = [label for label in known if label not in places]
    added = [label for label in given if label not in expected]
    raise ValueError(
        f"`{name}` must have the {what} {_shown(known)}, but lacks {_shown(missing)} and adds {_shown(added)}. "
        "Select or rename them, or pass `.to_numpy()` to take them by position."
    )


# Matching the rows


def check_indexes(**arguments: Any) -> None:
    """Refuse arguments that hold the same rows in different orders, and warn of those that hold other rows."""
    quantiles = arguments.get("quantiles")
    if isinstance(quantiles, Mapping):
        arguments |= {f"quantiles[{level}]": values for level, values in quantiles.items()}
    indexes = {name: index for name, value in arguments.items() if (index := index_along(value)) is not None}
    if "features" in indexes and "prediction" in indexes and _counts_rows(indexes["prediction"]):
        del indexes["prediction"]  # it was computed from the features, row for row
    compare_indexes(indexes)


def compare_indexes(indexes: Mapping[str, Any]) -> None:
    """As `check_indexes`, for the indexes themselves.

    An index 0, 1, 2, ... is what any array gets on becoming a frame, so it disagrees only with a shuffle of itself.
    """
    differences = []
    for (name, index), (other_name, other) in combinations(indexes.items(), 2):
        if len(index) != len(other) or index.equals(other):
            continue
        labels, other_labels = index.tolist(), other.tolist()
        row = next((row for row, label in enumerate(labels) if label != other_labels[row]), None)
        if row is None:
            continue
        difference = f"row {row} is labelled {labels[row]!r} in `{name}` and {other_labels[row]!r} in `{other_name}`"
        if set(labels) == set(other_labels):
            title = "index" if other.name is None else f"index {other.name!r}"
            raise ValueError(
                f"The {title} of `{other_name}` has the rows of `{name}` in another order: {difference}. Reorder it "
                "with `.loc`, or pass `.to_numpy()` if the rows do match by position."
            )
        if not _counts_rows(index) and not _counts_rows(other):
            differences.append(difference)
    if differences:
        warn(
            f"The arguments differ in their index: {differences[0]}. Rows are matched by position; if that is meant, "
            "pass `.to_numpy()`, and otherwise select the same rows from each.",
            CoverageWarning,
        )


def _counts_rows(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


# Telling containers apart, and showing them


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, Tensor | np.ndarray)


def _is_labelled_array(value: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray)


def _as_frame(value: Any) -> nw.DataFrame[Any] | None:
    if _is_plain(value):
        return None
    try:
        frame = nw.from_native(value, eager_only=True, pass_through=True)
    except DuplicateError:
        return None
    return frame if isinstance(frame, nw.DataFrame) else None


def _if_distinct(labels: list[str]) -> list[str] | None:
    return labels if labels and len(set(labels)) == len(labels) else None


def _are_placeholders(names: Sequence[str]) -> bool:
    """Whether these are the names that pandas or polars gives to the columns of an array, or xarray to its axes."""
    numbered = all(name in (str(place), f"column_{place}") for place, name in enumerate(names))
    return numbered or (all(name.startswith("dim_") for name in names) and list(names) == sorted(names))


def _described(value: Any) -> str:
    if not _is_labelled_array(value):
        return f"columns {_shown(column_names(value))}"
    labelled = [f", {axis.name} = {_shown(axis.labels)}" for axis in axes_of(value) or [] if axis.labels]
    return f"axes {value.dims}{''.join(labelled)}"


def _shown(names: Sequence[str] | None) -> str:
    names = names or []
    listed = ", ".join(map(repr, names[:_MOST_NAMES_SHOWN]))
    return f"[{listed}, ...]" if len(names) > _MOST_NAMES_SHOWN else f"[{listed}]"
