"""From the ids of series to their rows in a panel."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ccle_torch.rows import frames, inputs
from ccle_torch.rows.rows import Groups, Label


def read_ids(name: str, given: Any) -> list[Label]:
    """The distinct ids in a list or an array, or a single one."""
    if isinstance(given, str | Integral):
        given = [given]
    if isinstance(given, list | tuple) and len({isinstance(label, str) for label in given}) > 1:
        # In one array 7 would become "7", which is another series.
        ids = [_labels(name, [label])[0] for label in given]
    else:
        ids = _labels(name, given)
    if len(set(ids)) < len(ids):
        [(repeated, _)] = Counter(ids).most_common(1)
        raise ValueError(f"`{name}` names the series {repeated!r} more than once. Give each series one id.")
    return ids


def _labels(name: str, given: Any) -> list[Label]:
    groups = Groups.read(given, name)
    return [groups.labels[code] for code in groups.codes.tolist()]


def labels_of(name: str, argument: Any, axis: int) -> list[Label] | None:
    """The labels of a pandas or xarray argument along its axis of series; None if it has none, or they are times."""
    index = frames.index_along(argument, axis)
    if index is None or index.dtype.kind in "mM":
        return None
    if index.nlevels > 1:
        index = [str(levels) for levels in index.tolist()]
    return read_ids(name, index)


@dataclass(frozen=True)
class Roster:
    """The series of a stream, in the order in which they joined.

    Args:
        rows: The row of each id. They are 0, 1, 2, ... in order.
        is_named: False while no ids have been given, so that the positions stand in for them.
    """

    rows: dict[Label, int]
    is_named: bool

    @classmethod
    def of(cls, ids: Iterable[Label], is_named: bool = True) -> Roster:
        return cls({label: row for row, label in enumerate(ids)}, is_named)

    def locate(self, name: str, count: int, labels: list[Label] | None, series: Any) -> tuple[Roster, np.ndarray]:
        """This roster once any new series have joined, and the rows of an argument's `count` series.

        Args:
            name: The argument's name, for errors.
            count: How many series it has.
            labels: Its own labels for them.
            series: The ids that were passed beside it.
        """
        ids = self._chosen(name, count, labels, series)
        if ids is None:
            return self if self.rows else Roster.of(range(count), is_named=False), np.arange(count)
        joining = [label for label in ids if label not in self.rows]
        roster = Roster(self.rows, is_named=True)
        if joining and not self.is_named and count == len(self.rows):
            roster = Roster.of(ids)  # the first ids name the series that have gone by position
        elif joining:
            if self.rows and not self.is_named and isinstance(joining[0], str):
                raise ValueError(
                    f"The stream's {len(self.rows)} series have no ids yet, so {joining[0]!r} may be one of them. "
                    "Name them all, in order, with `series=` in `calibrate` or in any one call."
                )
            roster = Roster.of([*self.rows, *joining])
        return roster, np.array([roster.rows[label] for label in ids], int)

    def _chosen(self, name: str, count: int, labels: list[Label] | None, series: Any) -> list[Label] | None:
        """The ids to go by; None to go by position."""
        # Any array gets the labels 0, 1, 2, ... on becoming a frame, so they count only where such ids are in use.
        is_default = labels == list(range(count))
        if series is not None:
            ids = read_ids("series", series)
            inputs.check_rows("series", len(ids), count, name)
            if labels is not None and not is_default and labels != ids:
                raise ValueError(f"`series` differs from the labels of `{name}`. Pass only one, or use `.to_numpy()`.")
            return ids
        if labels is not None and not is_default:
            return labels
        if self.is_named and is_default and all(row in self.rows for row in range(min(count, len(self.rows)))):
            return labels
        if count != len(self.rows) and (self.rows or self.is_named):
            if is_default and not self.is_named:
                return labels
            raise ValueError(
                f"`{name}` has {count} series but the stream has {len(self.rows)}. Say which they are with `series=`, "
                "or pass them all, with NaN for what is missing."
            )
        return None
