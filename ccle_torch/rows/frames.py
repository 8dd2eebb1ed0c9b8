"""What data frames know beyond their numbers: the names of columns and the labels of rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.exceptions import DuplicateError
from torch import Tensor

from ccle_torch.rows.warn import CoverageWarning, warn
from ccle_torch.storage.parts import Part

_MOST_NAMES_SHOWN = 8


@dataclass(frozen=True)
class ColumnNames(Part, stored_as="column_names"):
    """The names under which a head first saw its columns; None for what was not a data frame.

    Args:
        features: The names of the features.
        prediction: The names of the outputs in the prediction.
        target: The names of the same outputs in the target, in the prediction's order.
    """

    features: list[str] | None = None
    prediction: list[str] | None = None
    target: list[str] | None = None

    def learned(self, features: Any = None, prediction: Any = None, target: Any = None, **_: Any) -> ColumnNames:
        """These names, with the unknown ones taken from arguments that `arranged` has returned."""
        return ColumnNames(
            self.features or column_names(features),
            self.prediction or column_names(prediction),
            self.target or column_names(target),
        )

    def weights(self, name: str, value: Any) -> Any:
        """Weights on the outputs, in the outputs' order if they come as a frame or as a pandas series with labels."""
        if nw.dependencies.is_pandas_like_series(value):
            value = value.to_frame().T
        own = set(column_names(value) or [])
        return aligned(name, value, self.target if own == set(self.target or []) else self.prediction or self.target)

    def arranged(self, **arguments: Any) -> dict[str, Any]:
        """The arguments of one call with their columns in the known order, once their indexes are seen to agree.

        Results follow the prediction's columns and carry no names, so a prediction in another order is refused.
        """
        if all(_is_plain(value) for value in arguments.values()):
            return arguments
        check_indexes(**arguments)
        arranged = dict(arguments)
        if "features" in arguments:
            arranged["features"] = aligned("features", arguments["features"], self.features)
        given = column_names(arguments.get("prediction"))
        for known in (self.prediction, self.target):
            if _order("prediction", given, known, strict=False) is not None:
                raise ValueError(
                    f"`prediction` has columns {_shown(given)} but the head knows them as {_shown(known)}, the order "
                    "in which its results come. Select the columns in that order."
                )
        if isinstance(quantiles := arguments.get("quantiles"), Mapping):
            order = self.prediction or given or self.target
            arranged["quantiles"] = {k: aligned("quantiles", v, order, strict=False) for k, v in quantiles.items()}
        outputs = [name for name in ("target", "scale", "mask") if arguments.get(name) is not None]
        order = self.target
        for name in outputs:
            arranged[name] = aligned(name, arranged[name], self.prediction or given, strict=False)
            arranged[name] = aligned(name, arranged[name], order, strict=False)
            if name == "target":
                order = order or column_names(arranged[name])
            elif arranged.get("target") is not arguments.get("target") and _lacks_names(arranged[name]):
                raise ValueError(
                    f"`target` has its columns in another order than the prediction, and `{name}` has no column "
                    f"names to tell which it follows. Put both in the order {_shown(order)}."
                )
        return arranged


def column_names(value: Any) -> list[str] | None:
    """The names of a data frame's columns, as strings; None for anything else, and where names repeat."""
    frame = _as_frame(value)
    names = [] if frame is None else [str(name) for name in frame.columns]
    return names if names and len(set(names)) == len(names) else None


def is_frame(value: Any) -> bool:
    """Whether this is a data frame of any library, whatever the names of its columns."""
    return nw.dependencies.is_pandas_like_dataframe(value) or _as_frame(value) is not None


def columns_of(value: Any) -> dict[str, np.ndarray]:
    frame = nw.from_native(value, eager_only=True)
    return {name: frame.get_column(name).to_numpy() for name in frame.columns}


def without(value: Any, names: Sequence[str]) -> tuple[Any, dict[str, np.ndarray]]:
    """A data frame less those of these columns that it has, and their values."""
    frame = _as_frame(value)
    if frame is None or not (present := [name for name in dict.fromkeys(names) if name in frame.columns]):
        return value, {}
    return frame.drop(present).to_native(), columns_of(frame.select(present).to_native())


def aligned(name: str, value: Any, known: Sequence[str] | None, strict: bool = True) -> Any:
    """`value` with its columns in the known order. Without names on both sides, columns go by position.

    Args:
        name: The argument's name, for errors.
        value: Anything; only a data frame is ever changed.
        known: What `column_names` gave earlier.
        strict: Whether other names are refused. If not, they go by position unless a known name has moved.
    """
    order = _order(name, column_names(value), known, strict)
    return value if order is None else nw.from_native(value, eager_only=True)[:, order].to_native()


def check_indexes(**arguments: Any) -> None:
    """Refuse pandas arguments that hold the same rows in different orders, and warn of those that hold other rows.

    An index 0, 1, 2, ... is what any array gets on becoming a frame, so it disagrees only with a shuffle of itself.
    """
    indexes = {name: value.index for name, value in arguments.items() if _has_index(value)}
    if "features" in indexes and "prediction" in indexes and _counts_rows(indexes["prediction"]):
        del indexes["prediction"]  # it was computed from the features, row for row
    unrelated = None
    for (name, index), (other_name, other) in combinations(indexes.items(), 2):
        if len(index) != len(other) or index.equals(other):
            continue
        labels, other_labels = index.tolist(), other.tolist()
        row = next((row for row, label in enumerate(labels) if label != other_labels[row]), None)
        if row is None:
            continue
        found = f"row {row} is labelled {labels[row]!r} in `{name}` and {other_labels[row]!r} in `{other_name}`"
        if set(labels) == set(other_labels):
            raise ValueError(
                f"The index of `{other_name}` has the rows of `{name}` in another order: {found}. Reorder it with "
                f"`{other_name}.loc[{name}.index]`, or pass `.to_numpy()` if the rows do match by position."
            )
        if not _counts_rows(index) and not _counts_rows(other):
            unrelated = unrelated or found
    if unrelated:
        warn(
            f"The arguments differ in their index: {unrelated}. Rows are matched by position; if that is meant, pass "
            "`.to_numpy()`, and otherwise select the same rows from each.",
            CoverageWarning,
        )


def _order(name: str, given: Sequence[str] | None, known: Sequence[str] | None, strict: bool) -> list[int] | None:
    """Where each known column is among the given ones; None when they are to be taken as they come."""
    if not given or not known or list(given) == list(known) or _are_placeholders(given):
        return None
    places = {column: place for place, column in enumerate(given)}
    same = places.keys() == set(known)
    if same and not _are_placeholders(known):
        return [places[column] for column in known]
    if same:
        raise ValueError(
            f"`{name}` has columns {_shown(given)} where {_shown(known)} are expected, and such numbers may not be "
            "names. Put the columns in that order, or pass `.to_numpy()` to take them as they are."
        )
    moved = any(places.get(column, place) != place for place, column in enumerate(known))
    if _are_placeholders(known) or not (strict or moved):
        return None
    missing, unseen = [c for c in known if c not in places], [c for c in given if c not in set(known)]
    raise ValueError(
        f"`{name}` must have the columns {_shown(known)}, but lacks {_shown(missing)} and adds {_shown(unseen)}. "
        "Select or rename its columns, or pass `.to_numpy()` to take them by position."
    )


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, Tensor | np.ndarray)


def _lacks_names(value: Any) -> bool:
    """Whether a value has columns, but no names for them."""
    return np.ndim(value) > 1 and _are_placeholders(column_names(value) or [])


def _as_frame(value: Any) -> nw.DataFrame[Any] | None:
    if _is_plain(value):
        return None
    try:
        frame = nw.from_native(value, eager_only=True, pass_through=True)
    except DuplicateError:
        return None
    return frame if isinstance(frame, nw.DataFrame) else None


def _has_index(value: Any) -> bool:
    return nw.dependencies.is_pandas_like_dataframe(value) or nw.dependencies.is_pandas_like_series(value)


def _counts_rows(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _are_placeholders(names: Sequence[str]) -> bool:
    """Whether these are the names that pandas or polars gives to the columns of an array."""
    return all(name in (str(place), f"column_{place}") for place, name in enumerate(names))


def _shown(names: Sequence[str] | None) -> str:
    listed = ", ".join(map(repr, (names or [])[:_MOST_NAMES_SHOWN]))
    return f"[{listed}, ...]" if len(names or []) > _MOST_NAMES_SHOWN else f"[{listed}]"
