"""Keeping a bounded sample of a stream of rows.

Each row draws a ticket from its position alone, and the rows with the lowest tickets stay. No value has a say, so the
kept rows are as exchangeable with a new row as all were. The lowest tickets of all ranks are among each rank's own
lowest, so any number of ranks keeps the same rows.

With clusters, that would favour large ones. So each cluster draws a ticket from its label, and all those that stay may
keep the same number of rows. Only the number of clusters sets that number, and no cluster's size has a say in it.

With masks or groups as well, thinning a cluster could take its only row with some output or group, which would then be
ranked on the clusters that observe it often. So fewer clusters stay, and those whole, in the order of their tickets
until the limit is reached. Sizes then decide how many stay, but not which comes next.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.columns import Shapes, joined, largest, shapes_of, take
from ccle_torch.rows import hashes, inputs

AUTO_ROWS = 250_000  # coverage then varies by 0.0006 from one calibration to the next, at alpha = 0.1
AUTO_VALUES = 2**28  # 1 GiB of float32
_ENOUGH_CLUSTERS = 50  # rather than keep fewer than these whole, their rows are thinned after all
_AMPLE_ROWS = 1000  # a cluster that keeps so many loses an output only if hardly one row in 200 observes it
_SLACK = 1.25  # how far past the limit rows pile up before they are thinned, since each thinning copies them


@dataclass(frozen=True)
class RowLimit:
    """How many rows are kept, and which.

    Args:
        choices: Values of the callback's `max_rows`, of which the most generous holds.
        seed: Seeds the tickets.
    """

    choices: tuple[int | Literal["auto"] | None, ...] = ("auto",)
    seed: int = 0

    def rows(self, shapes: Shapes) -> float:
        """The limit for rows of these shapes. The mask is not counted, since only some ranks may have one."""
        if None in self.choices:
            return math.inf
        values = sum(math.prod(shape) for name, shape in shapes.items() if name != "mask")
        automatic = max(1, min(AUTO_ROWS, AUTO_VALUES // max(values, 1)))
        return max(choice if isinstance(choice, int) else automatic for choice in self.choices)

    def tickets(self, positions: np.ndarray) -> np.ndarray:
        """A one-to-one scrambling of the positions: the output function of SplitMix64 (Steele, Lea and Flood)."""
        bits = positions.astype(np.uint64) + np.uint64((self.seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        return bits ^ (bits >> np.uint64(31))

    def lowest(
        self, positions: list[np.ndarray], shapes: Shapes, clusters: list[np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """Which rows of each block stay. Ranks that count from the same position tie, and the earlier one wins.

        Args:
            positions: Those of each block's rows.
            shapes: Those of a row.
            clusters: Each block's `label_hashes`, if rows have clusters.
        """
        tickets = self.tickets(np.concatenate(positions))
        limit = self.rows(shapes)
        kept = np.ones(len(tickets), dtype=bool)
        if clusters and limit < math.inf:
            cluster_tickets = self.tickets(np.concatenate(clusters))
            order = np.lexsort((tickets, cluster_tickets))
            _, starts, sizes = np.unique(cluster_tickets[order], return_index=True, return_counts=True)
            room = self._room(len(sizes), shapes)
            allowed = sizes.clip(max=room)
            rows_before = allowed.cumsum() - allowed
            allowed[rows_before + room > limit] = 0
            kept[order] = np.arange(len(order)) < np.repeat(starts + allowed, sizes)
        elif len(tickets) > limit:
            kept[tickets.argsort(kind="stable")[int(limit) :]] = False
        return np.split(kept, np.cumsum([len(block) for block in positions])[:-1])

    def cuts_clusters(self, clusters: np.ndarray, shapes: Shapes, seen: int) -> bool:
        """Whether clusters that should stay whole may have lost rows that matter, given those left of so many seen."""
        if not _wants_whole_clusters(shapes) or self.rows(shapes) == math.inf:
            return False
        sizes = np.unique(clusters, return_counts=True)[1]
        room = self._room(len(sizes), shapes)
        return room < _AMPLE_ROWS and room <= sizes.max() and sizes.clip(max=room).sum() < seen

    def _room(self, clusters: int, shapes: Shapes) -> int:
        """The most rows that each of so many clusters may keep."""
        if _wants_whole_clusters(shapes):
            clusters = min(clusters, _ENOUGH_CLUSTERS)
        return max(1, int(self.rows(shapes)) // clusters)


def _wants_whole_clusters(shapes: Shapes) -> bool:
    return "mask" in shapes or "groups" in shapes


def label_hashes(labels: np.ndarray) -> np.ndarray:
    """64 bits for each label, the same in any process, and for 7 as for 7.0."""
    if labels.dtype.kind in "biuf":
        return labels.ravel().astype(np.int64).view(np.uint64)
    distinct, rows = np.unique(labels.ravel().astype(str), return_inverse=True)
    return hashes.label_hashes(distinct.tolist()).numpy().view(np.uint64)[rows]


def check_max_rows(value: Any) -> int | Literal["auto"] | None:
    if value is None:
        return None
    if isinstance(value, str) and value == "auto":
        return "auto"
    try:
        return inputs.check_count("max_rows", value)
    except ValueError:
        raise ValueError(f'`max_rows` must be "auto", None or an integer >= 1, got {value!r}.') from None


class Reservoir:
    """One rank's rows, never many more than the limit.

    Attributes:
        seen: How many rows were offered.
        shapes: The largest shapes among them.
    """

    def __init__(self, limit: RowLimit) -> None:
        self.limit = limit
        self.seen = 0
        self.shapes: Shapes = {}
        self._blocks: list[Columns] = []
        self._positions: list[np.ndarray] = []
        self._held = 0
        self._highest_ticket: np.uint64 | None = None  # once rows have been thinned, no higher one can stay

    @property
    def capacity(self) -> float:
        return self.limit.rows(self.shapes)

    def add(self, columns: Columns, positions: np.ndarray) -> None:
        shapes = shapes_of(columns)
        if shapes != self.shapes:
            self.shapes = largest([self.shapes, shapes])
        self.seen += len(positions)
        if self._highest_ticket is not None:
            may_stay = self.limit.tickets(positions) < self._highest_ticket
            columns = take(columns, may_stay)
            positions = positions[may_stay]
        if len(positions):
            self._blocks.append(columns)
            self._positions.append(positions)
            self._held += len(positions)
        if self._held > _SLACK * self.capacity:
            self._thin()

    def drop(self, name: str) -> None:
        """Forget a column."""
        for held in (self.shapes, *self._blocks):
            held.pop(name, None)

    def drain(self) -> tuple[Columns, np.ndarray]:
        """Hand over the kept rows in the order they came, and their positions. The reservoir is then spent."""
        if not self._blocks:
            return {}, np.empty(0, np.int64)
        if self.seen > self.capacity:
            self._thin()
        return joined(self._blocks), np.concatenate(self._positions)

    def _thin(self) -> None:
        columns = joined(self._blocks)
        positions = np.concatenate(self._positions)
        clusters = [label_hashes(columns["clusters"])] if "clusters" in columns else []
        (kept,) = self.limit.lowest([positions], self.shapes, clusters)
        self._blocks = [take(columns, kept)]
        self._positions = [positions[kept]]
        self._held = int(kept.sum())
        if not clusters:
            self._highest_ticket = self.limit.tickets(positions[kept]).max()
