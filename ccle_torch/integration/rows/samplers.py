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

from ccle_torch.integration.model.randomness import preserved_randomness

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
        self.share = Share()
        if _is_stream(loader):
            self.share.workers = max(1, getattr(loader, "num_workers", 1))
        batcher: Any = getattr(loader, "batch_sampler", None)
        sampler = _sampler_of(loader)
        is_batched = type(batcher) is BatchSampler
        self._batch_size = batcher.batch_size if is_batched else 1
        follows_sampler = (is_batched or batcher is None) and getattr(loader, "in_order", True)

        self._items_read = 0
        self._own_items = self._real_items = math.inf  # with a DistributedSampler's padding, and all ranks' without
        if isinstance(sampler, DistributedSampler):
            deals_in_turn = type(sampler).__iter__ is DistributedSampler.__iter__ or _unwrapped(sampler) is not sampler
            ordered = type(sampler) is DistributedSampler and not sampler.shuffle
            self.share = Share(sampler.rank, sampler.num_replicas, deals_in_turn and follows_sampler, ordered)
            self._own_items, self._real_items = len(sampler), len(sampler.dataset)  # type: ignore[arg-type]

        self._indices: deque[int] = deque()  # those of the items still to come, as far as they are known
        self._listener: _Listener | None = None
        if follows_sampler and _shuffles(sampler):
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
    if type(getattr(loader, "batch_sampler", None)) is not BatchSampler or not getattr(loader, "num_workers", 0):
        return False
    sampler = _sampler_of(loader)
    return _shuffles(sampler) and type(sampler) is not DistributedSampler


def limit_warning(loader: Any, batches: float) -> str | None:
    """A warning if only the first `batches` batches of a loader that does not shuffle are read."""
    if batches >= _length(loader) or _shuffles(_sampler_of(loader)):
        return None
    return (
        f"`limit_val_batches` leaves only the loader's first {batches:g} batches to calibrate, and it does not "
        "shuffle. If its order means anything, as time or site does, the sets have no coverage guarantee, though "
        "logged coverage will look right. Shuffle it, pass it whole as `calibration_loader`, or pass `ordered=False` "
        "if its order means nothing."
    )


def sampler_warning(loader: Any, batches: float) -> str | None:
    """A warning if the first `batches` batches favour some rows or repeat them."""
    sampler = _custom_sampler(loader)
    if sampler is None:
        return None
    drawn = _drawn(sampler, loader.dataset)
    if _favours(sampler, batches * (getattr(loader.batch_sampler, "batch_size", None) or 1)):
        fault = "weights"
    elif len(set(drawn)) < len(drawn):
        fault = "repeats"
    else:
        return None
    return (
        f"The calibration loader's sampler, {type(sampler).__name__}, {fault} rows, so they are not a fair draw of "
        "the data and the sets have no coverage guarantee. Give that loader no sampler, or pass one without as "
        "`calibration_loader`. For a known shift in the inputs, use `weights`."
    )


def query_warning(loader: Any) -> str | None:
    """A warning if the answers for a loader's rows will not line up with its data set."""
    sampler, custom = _sampler_of(loader), _custom_sampler(loader)
    is_shuffled = _shuffles(sampler) or _shuffles(loader) or not getattr(loader, "in_order", True)
    if (
        not is_shuffled and custom is not None and not isinstance(custom, list | range)
    ):  # a list is the user's own order
        indices = [index for index in _drawn(custom, loader.dataset) if isinstance(index, int)]
        is_shuffled = indices != sorted(indices)
    if is_shuffled:
        return (
            "`x` is a loader that shuffles, so the results are in the order that it drew and do not match its data "
            "set row for row. Pass a loader with `shuffle=False` and no sampler."
        )
    batcher: Any = getattr(loader, "batch_sampler", None)
    if getattr(batcher, "drop_last", False):
        items = _length(loader.dataset if _is_stream(loader) else sampler)
        if items == math.inf or type(batcher) is not BatchSampler or items % batcher.batch_size:
            return "`x` is a loader with `drop_last=True`, so a short last batch gets no results. Set that to False."
    return None


def _is_stream(loader: Any) -> bool:
    return isinstance(getattr(loader, "dataset", None), IterableDataset)


def _length(sized: Any) -> float:
    try:
        return len(sized)
    except (TypeError, NotImplementedError):
        return math.inf


def _sampler_of(loader: Any) -> Any:
    """What gives a loader's indices one by one, if that can be seen."""
    batcher = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader if batcher is None else batcher, "sampler", None)
    return sampler.sampler if isinstance(sampler, _Listener) else sampler


def _unwrapped(sampler: Any) -> Any:
    """The user's own sampler, where Lightning has wrapped it to share it among ranks."""
    if type(sampler).__name__.endswith("DistributedSamplerWrapper"):
        return getattr(sampler.dataset, "_sampler", sampler)
    return sampler


def _shuffles(sampler: Any) -> bool:
    sampler = _unwrapped(sampler)
    kinds = RandomSampler, SubsetRandomSampler, WeightedRandomSampler
    return isinstance(sampler, kinds) or getattr(sampler, "shuffle", None) is True


def _custom_sampler(loader: Any) -> Any:
    """The sampler or batch sampler of a DataLoader, unless it is known to give each row once."""
    if not isinstance(loader, DataLoader) or _is_stream(loader):
        return None
    if loader.batch_sampler is not None and type(loader.batch_sampler) is not BatchSampler:
        return loader.batch_sampler
    sampler = _unwrapped(_sampler_of(loader))
    return None if type(sampler) in (SequentialSampler, DistributedSampler) else sampler


def _favours(sampler: Any, draws: float) -> bool:
    """Whether it has unequal weights, and they decide more than the order."""
    try:
        weights = torch.as_tensor(sampler.weights)
    except Exception:  # it has none, or they are something else
        return False
    positive = weights[weights > 0]
    draws_all = not getattr(sampler, "replacement", True) and min(_length(sampler), draws) >= len(positive)
    return len(positive.unique()) > 1 and not draws_all


def _drawn(sampler: Any, dataset: Any) -> list[Any]:
    """The first indices that a copy of the sampler gives; none if it cannot be tried without changing its next."""
    large = [value for value in getattr(sampler, "__dict__", {}).values() if isinstance(value, Dataset | nn.Module)]
    not_copied = {id(value): value for value in (dataset, *large)}
    try:
        with preserved_randomness(torch.device("cpu")):
            return list(itertools.islice(_flattened(copy.deepcopy(sampler, not_copied)), _INSPECTED_DRAWS))
    except Exception:
        return []


def _flattened(drawn: Any) -> Iterator[Any]:
    for index in drawn:
        if isinstance(index, Tensor | np.ndarray | np.integer):
            yield from index.reshape(-1).tolist()
        elif isinstance(index, list | range):
            yield from _flattened(index)
        else:
            hash(index)  # keys that cannot be compared make the sampler one that cannot be tried
            yield index
