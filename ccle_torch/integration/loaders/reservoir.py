"""Keeping a bounded sample of a stream of rows.

Each row draws a ticket from its position alone, and the rows with the lowest tickets stay. No value has a say, so the
kept rows are as exchangeable with a new row as all were. The lowest tickets of all ranks are among each rank's own
lowest, so any number of ranks keeps the same rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ccle_torch.data import inputs
from ccle_torch.integration.loaders.columns import Columns, Shapes, joined, largest, shapes_of, take

AUTO_ROWS = 250_000  # coverage then varies by 0.0006 from one calibration to the next, at alpha = 0.1
AUTO_VALUES = 2**28  # 1 GiB of float32
_SLACK = 1.25  # how far past the limit rows pile up before they are thinned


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

    def lowest(self, positions: list[np.ndarray], shapes: Shapes) -> list[np.ndarray]:
        """Which rows of each block stay. Ranks that count from the same position tie, and the earlier one wins."""
        tickets, limit = self.tickets(np.concatenate(positions)), self.rows(shapes)
        kept = np.ones(len(tickets), dtype=bool)
        if len(tickets) > limit:
            last = np.partition(tickets, int(limit) - 1)[int(limit) - 1]
            kept = tickets < last
            kept[np.flatnonzero(tickets == last)[: int(limit) - kept.sum()]] = True
        return np.split(kept, np.cumsum([len(block) for block in positions[:-1]], dtype=np.int64))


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
            hopeful = self.limit.tickets(positions) < self._highest_ticket
            columns, positions = take(columns, hopeful), positions[hopeful]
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
        if self._held > self.capacity:
            self._thin()
        positions, self._positions, self._held = self._positions, [], 0
        return (joined(self._blocks), np.concatenate(positions)) if positions else ({}, np.empty(0, np.int64))

    def _thin(self) -> None:
        blocks, positions = [], []
        for kept, own in zip(self.limit.lowest(self._positions, self.shapes)[::-1], self._positions[::-1], strict=True):
            block = self._blocks.pop()  # one at a time, so that the rows are never held twice
            if kept.any():
                blocks.append(block if kept.all() else take(block, kept))
                positions.append(own[kept])
        self._blocks, self._positions, self._held = blocks[::-1], positions[::-1], int(self.capacity)
        self._highest_ticket = self.limit.tickets(np.concatenate(positions)).max()
