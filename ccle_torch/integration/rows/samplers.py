"""Finding out from a loader's sampler where each of its rows stands among all ranks' rows."""

from __future__ import annotations

import math
import operator
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.utils.data import (
    BatchSampler,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

# A position is an item's index, or its place in the sampler's order, times this, plus the row's place in the item.
_ROWS_PER_ITEM = 2**28


@dataclass
class Share:
    """How one rank's rows relate to the others'.

    Args:
        index: Which of a DistributedSampler's shares they are; None without one.
        count: How many shares it makes.
        padding_dropped: Whether the rows that it repeats, to make its shares equal, are known and gone.
        ordered: Whether it deals out the data set in order. Ranks that shuffle differently overlap.
        workers: How many workers each iterate over the whole data set, unless it shards itself.
    """

    index: int | None = None
    count: int = 1
    padding_dropped: bool = False
    ordered: bool = False
    workers: int = 1

    def is_certain(self, ranks: int) -> bool:
        """Whether no row can be here twice, or on another rank too."""
        return self.workers == 1 and (ranks == 1 or (self.padding_dropped and self.ordered and self.count == ranks))


class Order:
    """The positions of a loader's rows: by index in the data set where that is seen, else as one process reads them.

    It is made before the loader's first batch is drawn, and `close` is called after the last.
    """

    def __init__(self, loader: Any) -> None:
        self.share = Share()
        if is_stream(loader):
            self.share.workers = max(1, getattr(loader, "num_workers", 1))
        batcher: Any = getattr(loader, "batch_sampler", None)
        sampler = sampler_of(loader)
        is_batched = type(batcher) is BatchSampler
        self._batch_size = batcher.batch_size if is_batched else 1
        follows_sampler = (is_batched or batcher is None) and getattr(loader, "in_order", True)

        self._items_read = 0
        self._own_items = self._real_items = math.inf  # with a DistributedSampler's padding, and all ranks' without
        if isinstance(sampler, DistributedSampler):
            deals_in_turn = type(sampler).__iter__ is DistributedSampler.__iter__ or unwrapped(sampler) is not sampler
            ordered = type(sampler) is DistributedSampler and not sampler.shuffle
            self.share = Share(sampler.rank, sampler.num_replicas, deals_in_turn and follows_sampler, ordered)
            self._own_items = len(sampler)
            self._real_items = len(sampler.dataset)  # type: ignore[arg-type]

        self._indices: deque[int] = deque()  # those of the items still to come, as far as they are known
        self._listener: _Listener | None = None
        if follows_sampler and shuffles(sampler):
            if type(sampler) is DistributedSampler:
                self._indices.extend(sampler)  # it draws from a generator of its own, so it can be asked beforehand
            elif is_batched and batcher.sampler is sampler:  # else the loop reads it twice, and one listens
                self._listener = batcher.sampler = _Listener(batcher, self._indices)

    def next_batch(self, rows: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The positions of the next batch's rows, and which are real if some are a DistributedSampler's padding."""
        self.close()  # the listener has been heard by now, or else workers had started before it came
        share = self.share
        items = min(self._batch_size, self._own_items - self._items_read)
        first_place = (share.index or 0) + self._items_read * share.count
        self._items_read += self._batch_size

        # An item may hold several rows. There is then no telling which came from which, so all count as the first's.
        one_row_each = rows == items or (share.index is None and rows < items)
        item_of_row = np.arange(rows) if one_row_each else np.zeros(rows, np.int64)
        places = first_place + item_of_row * share.count
        indices = [self._indices.popleft() for _ in range(min(self._batch_size, len(self._indices)))]
        keys = np.take(indices, item_of_row, mode="clip") if indices else places
        positions = keys * _ROWS_PER_ITEM + np.arange(rows) - item_of_row

        if first_place + (items - 1) * share.count < self._real_items:
            return positions, None
        if items != 1 and not one_row_each:
            share.padding_dropped = False
        return positions, places < self._real_items if share.padding_dropped else None

    def close(self) -> None:
        if self._listener is not None:
            self._listener.leave()


class _Listener:
    """Takes a sampler's place in a BatchSampler until that starts to draw, and notes the indices that it gives."""

    def __init__(self, batcher: Any, indices: deque[int]) -> None:
        self._batcher = batcher
        self.sampler = batcher.sampler
        self._indices = indices

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[Any]:
        self.leave()
        for index in self.sampler:
            with suppress(TypeError):  # a data set may have keys of another kind
                self._indices.append(operator.index(index))
            yield index

    def leave(self) -> None:
        if self._batcher.sampler is self:
            self._batcher.sampler = self.sampler


def hides_order(loader: Any) -> bool:
    """Whether it shuffles for workers, which draw their indices before the Trainer's loop lets `Order` listen."""
    if type(getattr(loader, "batch_sampler", None)) is not BatchSampler or not getattr(loader, "num_workers", 0):
        return False
    sampler = sampler_of(loader)
    return shuffles(sampler) and type(sampler) is not DistributedSampler


def is_stream(loader: Any) -> bool:
    return isinstance(getattr(loader, "dataset", None), IterableDataset)


def sampler_of(loader: Any) -> Any:
    """What gives a loader's indices one by one, if that can be seen."""
    batcher = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader if batcher is None else batcher, "sampler", None)
    return sampler.sampler if isinstance(sampler, _Listener) else sampler


def unwrapped(sampler: Any) -> Any:
    """The user's own sampler, where Lightning has wrapped it to share it among ranks."""
    if type(sampler).__name__.endswith("DistributedSamplerWrapper"):
        return getattr(sampler.dataset, "_sampler", sampler)
    return sampler


def shuffles(sampler: Any) -> bool:
    sampler = unwrapped(sampler)
    kinds = RandomSampler, SubsetRandomSampler, WeightedRandomSampler
    return isinstance(sampler, kinds) or getattr(sampler, "shuffle", None) is True
