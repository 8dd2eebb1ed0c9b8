"""What a loader's sampler says about its rows: where each stands among all ranks', and whether they are a fair draw."""

from __future__ import annotations

import copy
import itertools
import math
import operator
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from ccle_torch.integration.model.randomness import PreservedRandomness

# A position is an item's index, or its place in the sampler's order, times this, plus the row's place in the item.
_ROWS_PER_ITEM = 2**28
_INSPECTED_DRAWS = 200_000  # a tenth of a second, in which drawing with replacement repeats one of 10^9 rows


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
        batcher = getattr(loader, "batch_sampler", None)
        sampler: Any = getattr(loader if batcher is None else batcher, "sampler", None)
        if shared := isinstance(sampler, _Listener):  # a loader that the loop reads twice
            sampler = sampler.sampler
        streamed = isinstance(getattr(loader, "dataset", None), IterableDataset)
        self.share = Share(workers=max(1, getattr(loader, "num_workers", 1)) if streamed else 1)
        self._batch_size = batcher.batch_size if type(batcher) is BatchSampler else 1
        self._batches, self._own_items, self._items = 0, math.inf, math.inf
        known = (batcher is None or type(batcher) is BatchSampler) and getattr(loader, "in_order", True)
        if isinstance(sampler, DistributedSampler):
            dealt = type(sampler).__iter__ is DistributedSampler.__iter__ or _unwrapped(sampler) is not sampler
            ordered = type(sampler) is DistributedSampler and not sampler.shuffle
            self.share = Share(sampler.rank, sampler.num_replicas, dealt and known, ordered)
            self._own_items, self._items = len(sampler), len(sampler.dataset)  # type: ignore[arg-type]
        self._indices: deque[int] = deque()  # those of the items still to come, as far as they are known
        self._listener: _Listener | None = None
        if known and type(sampler) is DistributedSampler and sampler.shuffle:
            self._indices.extend(sampler)  # it draws from a generator of its own
        elif known and batcher is not None and _shuffles(sampler) and not shared:
            self._listener = batcher.sampler = _Listener(batcher, self._indices)

    def next_batch(self, rows: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The positions of the next batch's rows, and which are real if some are a DistributedSampler's padding."""
        self.close()  # the listener has been heard by now, or else workers had started before it came
        share, first = self.share, self._batches * self._batch_size
        self._batches += 1
        items = min(self._batch_size, self._own_items - first)
        itemised = rows == items or (share.index is None and rows < items)
        start = (share.index or 0) + first * share.count
        places = np.arange(start, start + rows * share.count, share.count) if itemised else np.full(rows, start)
        indices = [self._indices.popleft() for _ in range(min(self._batch_size, len(self._indices)))]
        own = np.array(indices).take(np.arange(rows) * itemised, mode="clip") if indices else places
        positions = own * _ROWS_PER_ITEM if itemised else own * _ROWS_PER_ITEM + np.arange(rows)
        if (share.index or 0) + (first + items - 1) * share.count < self._items:
            return positions, None
        share.padding_dropped &= itemised or items == 1  # otherwise there is no telling which item a row came from
        return positions, places < self._items if share.padding_dropped else None

    def close(self) -> None:
        if self._listener is not None:
            self._listener.leave()


class _Listener:
    """Takes a sampler's place in a BatchSampler until that starts to draw, and notes the indices that it gives."""

    def __init__(self, batcher: Any, indices: deque[int]) -> None:
        self._batcher, self.sampler, self._indices = batcher, batcher.sampler, indices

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
    batcher = getattr(loader, "batch_sampler", None)
    if type(batcher) is not BatchSampler or not getattr(loader, "num_workers", 0):
        return False
    return _shuffles(batcher.sampler) and type(batcher.sampler) is not DistributedSampler


def limit_warning(loader: Any, batches: float) -> str | None:
    """A warning if only the first `batches` batches of a loader that does not shuffle are read."""
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", getattr(loader, "sampler", None))
    try:
        whole = batches >= len(loader)
    except (TypeError, NotImplementedError):
        whole = batches == math.inf
    if whole or _shuffles(sampler):
        return None
    return (
        f"`limit_val_batches` leaves only the loader's first {batches:g} batches to calibrate, and it does not "
        "shuffle. If its order means anything, as time or site does, the sets have no coverage guarantee, though "
        "logged coverage will look right. Shuffle it, pass it whole as `calibration_loader`, or pass `ordered=False` "
        "if its order means nothing."
    )


def _shuffles(sampler: Any) -> bool:
    sampler = _unwrapped(sampler)
    kinds = RandomSampler, SubsetRandomSampler, WeightedRandomSampler
    return isinstance(sampler, kinds) or getattr(sampler, "shuffle", None) is True


def sampler_warning(loader: Any, batches: float) -> str | None:
    """A warning if the first `batches` batches favour some rows or repeat them."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return None
    batcher = loader.batch_sampler
    plain = batcher is None or type(batcher) is BatchSampler
    sampler = _unwrapped(getattr(batcher, "sampler", loader.sampler)) if plain else batcher
    if type(sampler) in (SequentialSampler, DistributedSampler):
        return None
    draws = batches * (getattr(batcher, "batch_size", 1) if plain else 1)
    try:
        fault = "weights" if _favours(sampler, draws) else "repeats" if _repeats(sampler, loader.dataset) else None
    except Exception:  # it cannot be copied, so it cannot be tried without changing what it gives next
        return None
    return fault and (
        f"The calibration loader's sampler, {type(sampler).__name__}, {fault} rows, so they are not a fair draw of "
        "the data and the sets have no coverage guarantee. Give that loader no sampler, or pass one without as "
        "`calibration_loader`. For a known shift in the inputs, use `weights`."
    )


def _unwrapped(sampler: Any) -> Any:
    """The user's own sampler, where Lightning has wrapped it to share it among ranks, or `Order` to listen."""
    sampler = sampler.sampler if isinstance(sampler, _Listener) else sampler
    wrapped = type(sampler).__name__.endswith("DistributedSamplerWrapper")
    return getattr(getattr(sampler, "dataset", None), "_sampler", sampler) if wrapped else sampler


def _favours(sampler: Any, draws: float) -> bool:
    """Whether it has unequal weights, and they decide more than the order."""
    weights = getattr(sampler, "weights", None)
    if not isinstance(weights, Tensor | np.ndarray | list | tuple):
        return False
    positive = (values := torch.as_tensor(weights))[values > 0]
    everything = not getattr(sampler, "replacement", True) and min(len(sampler), draws) >= len(positive)
    return len(positive.unique()) > 1 and not everything


def _repeats(sampler: Any, dataset: Any) -> bool:
    """Whether a copy of the sampler gives an index twice."""
    held = [dataset, *getattr(sampler, "__dict__", {}).values()]
    shared = {id(value): value for value in held if value is dataset or isinstance(value, Dataset | nn.Module)}
    with PreservedRandomness(torch.device("cpu")):
        drawn = list(itertools.islice(_indices(copy.deepcopy(sampler, shared)), _INSPECTED_DRAWS))
    return len(set(drawn)) < len(drawn)


def _indices(drawn: Any) -> Iterator[Any]:
    for index in drawn:
        if isinstance(index, Tensor | np.ndarray):
            yield from index.reshape(-1).tolist()
        elif isinstance(index, list | range):
            yield from _indices(index)
        else:
            yield index
