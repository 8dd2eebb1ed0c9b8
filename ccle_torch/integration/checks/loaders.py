"""Noticing a loader whose rows are no fair draw, or whose answers will not line up with its data set."""

import copy
import itertools
import math
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import BatchSampler, DataLoader, Dataset, DistributedSampler, SequentialSampler

from ccle_torch.integration.model.randomness import preserved_randomness
from ccle_torch.integration.rows.samplers import is_stream, sampler_of, shuffles, unwrapped

_INSPECTED_DRAWS = 200_000  # a tenth of a second, in which drawing with replacement repeats one of 10^9 rows


def limit_warning(loader: Any, batches: float) -> str | None:
    """A warning if only the first `batches` batches of a loader that does not shuffle are read."""
    if batches >= _length(loader) or shuffles(sampler_of(loader)):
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
    loader = _innermost(loader)
    if _is_shuffled(loader):
        return (
            "`x` is a loader that shuffles, so the results are in the order that it drew and do not match its data "
            "set row for row. Pass a loader with `shuffle=False` and no sampler."
        )
    if _drops_rows(loader):
        return "`x` is a loader with `drop_last=True`, so a short last batch gets no results. Set that to False."
    return None


def _innermost(loader: Any) -> Any:
    """Look through a wrapper around one DataLoader, such as a progress bar, or through a DataLoader's iterator."""
    if hasattr(loader, "_index_sampler") and not isinstance(loader, DataLoader):
        return SimpleNamespace(batch_sampler=loader._index_sampler, dataset=getattr(loader, "_dataset", None))
    wrapped = [member for member in getattr(loader, "__dict__", {}).values() if isinstance(member, DataLoader)]
    return wrapped[0] if len(wrapped) == 1 else loader


def _is_shuffled(loader: Any) -> bool:
    if shuffles(loader) or shuffles(sampler_of(loader)) or not getattr(loader, "in_order", True):
        return True
    sampler = _custom_sampler(loader)
    if sampler is None or isinstance(sampler, list | range):  # a list is the user's own order
        return False
    indices = [index for index in _drawn(sampler, loader.dataset) if isinstance(index, int)]
    return indices != sorted(indices)


def _drops_rows(loader: Any) -> bool:
    batcher: Any = getattr(loader, "batch_sampler", None)
    if batcher is None:  # a data set that takes lists of indices gets its BatchSampler as a sampler
        batcher = getattr(loader, "sampler", None)
    if not getattr(batcher, "drop_last", False):
        return False
    if type(batcher) is not BatchSampler:
        return True
    items = _length(loader.dataset if is_stream(loader) else batcher.sampler)
    return items == math.inf or items % batcher.batch_size > 0


def _length(sized: Any) -> float:
    try:
        return len(sized)
    except (TypeError, NotImplementedError):
        return math.inf


def _custom_sampler(loader: Any) -> Any:
    """The sampler or batch sampler of a DataLoader, unless it is known to give each row once."""
    if not isinstance(loader, DataLoader) or is_stream(loader):
        return None
    if loader.batch_sampler is not None and type(loader.batch_sampler) is not BatchSampler:
        return loader.batch_sampler
    sampler = unwrapped(sampler_of(loader))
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
