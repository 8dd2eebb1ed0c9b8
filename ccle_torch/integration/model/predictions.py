"""Answering a model's queries: what `forward` takes, a data frame, one batch, or a whole loader."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from ccle_torch.integration.checks import input_range
from ccle_torch.integration.distributed import lockstep
from ccle_torch.integration.model import weights
from ccle_torch.integration.model.attached_head import Attachment
from ccle_torch.integration.reading import queries
from ccle_torch.integration.reading.queries import Question
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows import sources
from ccle_torch.integration.rows.sources import at_stage
from ccle_torch.rows import reads
from ccle_torch.sets.joining import concatenate

_KEPT = ("prediction", "scale", "mask")


def is_loader(x: Any) -> bool:
    """Whether `x` gives batches. A list or a tuple is never taken for one, since it may be `forward`'s arguments."""
    return isinstance(x, DataLoader | Iterator) or (type(x).__name__.endswith("Loader") and hasattr(x, "__iter__"))


def of_columns(question: Question, attachment: Attachment, model: nn.Module, columns: Columns) -> Any:
    """The answer for one batch, in its own shape."""
    return queries.cropped(question, _padded(question, attachment, model, columns), [queries.shape_of(columns)])


def of_loader(question: Question, attachment: Attachment, model: nn.Module, loader: Any, given: Columns) -> Any:
    """The answers for all of a loader's batches, joined on the CPU. One batch at a time is on the model's device."""
    for name, values in given.items():
        if name != "mask" or getattr(values, "ndim", 0) < 2 or len(values) != 1:  # a mask for all rows alike will do
            raise ValueError(
                f"`{name}` was given with a loader, whose rows it cannot be matched to. Put it in the batches, and "
                f"name it in `CCLECallback({name}=...)`."
            )
    shapes, transferred = [], _transferring(model, attachment.datamodule)

    def answers() -> Iterator[Any]:
        hidden = None if attachment.head.progress else True  # None draws the bar on a terminal only
        with tqdm(loader, desc="Predicting", unit="batch", leave=False, disable=hidden) as batches:
            for batch in batches:
                columns = attachment.reader.query_batch(model, transferred(batch), **given)
                # A result keeps these, and a view would keep the whole input or output that it is part of.
                columns |= {name: columns[name].clone() for name in _KEPT if isinstance(columns.get(name), Tensor)}
                shapes.append(queries.shape_of(columns))
                yield _padded(question, attachment, model, columns).to("cpu")
        if not shapes:
            raise ValueError("`x` is a loader that gave no batches. If it is an iterator, it may have been used up.")

    with torch.no_grad(), lockstep.in_step(model):
        return queries.cropped(question, concatenate(answers()), shapes)


def _padded(question: Question, attachment: Attachment, model: nn.Module, columns: Columns) -> Any:
    seen, statistics = attachment.input_range, columns.pop("inputs", None)
    with ExitStack() as stack:
        far = (
            seen is not None and statistics is not None and stack.enter_context(reads.riding(seen.excludes(statistics)))
        )
        found = queries.answer(question, attachment.head, attachment.reader, model, columns)
    if far:
        input_range.warn_of_far_queries()
    return found


def _transferring(model: nn.Module, datamodule: Any) -> Callable[[Any], Any]:
    """The transfer hooks of the data module that calibrated the head, or else of the model's latest run."""
    trainer, device = getattr(model, "_trainer", None), weights.Placement.of(model).device or torch.device("cpu")
    if datamodule is None and trainer is not None:
        datamodule = getattr(trainer._data_connector._datahook_selector, "datamodule", None)

    def transferred(batch: Any) -> Any:
        with at_stage(trainer, "predicting"), at_stage(getattr(datamodule, "trainer", None), "predicting"):
            return sources.transferred(model, datamodule, batch, device)

    return transferred
