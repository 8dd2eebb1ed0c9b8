"""Keeping a bounded sample of a stream of rows.

Each row draws a ticket from its position alone, and the rows with the lowest tickets stay. No value has a say, so the
kept rows are as exchangeable with a new row as all were. The lowest tickets of all ranks are among each rank's own
lowest, so any number of ranks keeps the same rows.

With clusters, that would favour large ones. So each cluster draws a ticket from its label, and all those that stay may
keep the same number of rows. Only the number of clusters sets that number, and no cluster's size has a say in it.
"""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.columns import Shapes, joined, largest, shapes_of, take
from ccle_torch.rows import inputs

AUTO_ROWS = 250_000  # coverage then varies by 0.0006 from one calibration to the next, at alpha = 0.1
AUTO_VALUES = 2**28  # 1 GiB of float32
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
        values = sum(math.prod(shape) for name, shape in shapes.items() if name != "mask")
        automatic = max(1, min(AUTO_ROWS, AUTO_VALUES // max(values, 1)))
        return max(math.inf if choice is None else automatic if choice == "auto" else choice for choice in self.choices)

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
        tickets, limit = self.tickets(np.concatenate(positions)), self.rows(shapes)
        kept = np.ones(len(tickets), dtype=bool)
        if clusters is not None and limit < math.inf:
            kept = _lowest_by_cluster(tickets, self.tickets(np.concatenate(clusters)), int(limit))
        elif len(tickets) > limit:
            last = np.partition(tickets, int(limit) - 1)[int(limit) - 1]
            kept = tickets < last
            kept[np.flatnonzero(tickets == last)[: int(limit) - kept.sum()]] = True
        return np.split(kept, np.cumsum([len(block) for block in positions[:-1]], dtype=np.int64))


def _lowest_by_cluster(tickets: np.ndarray, cluster_tickets: np.ndarray, limit: int) -> np.ndarray:
    order = np.lexsort((tickets, cluster_tickets))
    _, starts, cluster = np.unique(cluster_tickets[order], return_index=True, return_inverse=True)
    each = limit // max(1, min(len(starts), limit))
    kept = np.empty(len(tickets), dtype=bool)
    kept[order] = (cluster < limit) & (np.arange(len(order)) - starts[cluster] < each)
    return kept


def label_hashes(labels: np.ndarray) -> np.ndarray:
    """64 bits for each label, the same in any process, and for 7 as for 7.0."""
    if labels.dtype.kind in "biuf":
        return labels.reshape(len(labels)).astype(np.int64).view(np.uint64)
    distinct, rows = np.unique(labels.reshape(len(labels)).astype(str), return_inverse=True)
    digests = b"".join(hashlib.blake2b(label.encode(errors="replace"), digest_size=8).digest() for label in distinct)
    return np.frombuffer(digests, "<u8").astype(np.uint64)[rows]


def check_max_rows(value: Any) -> int | Literal["auto"] | None:
    if value is None or (isinstance(value, str) and value == "auto"):
        return None if value is None else "auto"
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
        self.capacity = math.inf
        self._blocks: list[Columns] = []
        self._positions: list[np.ndarray] = []
        self._held = 0
        self._highest_ticket: np.uint64 | None = None  # once rows have been thinned, no higher one can stay

    def add(self, columns: Columns, positions: np.ndarray) -> None:
        if (shapes := shapes_of(columns)) != self.shapes:
            self.shapes = largest([self.shapes, shapes])
            self.capacity = self.limit.rows(self.shapes)
        self.seen += len(positions)
        if self._highest_ticket is not None:
            may_stay = self.limit.tickets(positions) < self._highest_ticket
            columns, positions = take(columns, may_stay), positions[may_stay]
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
        self.capacity = self.limit.rows(self.shapes)

    def drain(self) -> tuple[Columns, np.ndarray]:
        """The kept rows in the order they came, and their positions. Nothing stays here."""
        if self._held > self.capacity or (self._blocks and self._has_clusters):
            self._thin()
        positions, self._positions, self._held = self._positions, [], 0
        return (joined(self._blocks), np.concatenate(positions)) if positions else ({}, np.empty(0, np.int64))

    @property
    def _has_clusters(self) -> bool:
        return all("clusters" in block for block in self._blocks)

    def _thin(self) -> None:
        clusters = [label_hashes(block["clusters"]) for block in self._blocks] if self._has_clusters else None
        staying = self.limit.lowest(self._positions, self.shapes, clusters)
        blocks, positions = [], []
        for kept, own in zip(staying[::-1], self._positions[::-1], strict=True):
            block = self._blocks.pop()  # one at a time, so that the rows are never held twice
            if kept.any():
                blocks.append(block if kept.all() else take(block, kept))
                positions.append(own[kept])
        self._blocks, self._positions, self._held = blocks[::-1], positions[::-1], sum(map(len, positions))
        if clusters is None:
            self._highest_ticket = self.limit.tickets(np.concatenate(positions)).max()
