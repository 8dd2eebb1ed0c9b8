"""Answering a model's queries: what `forward` takes, a data frame, one batch, or a whole loader."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from ccle_torch.integration.checks import input_range, loaders
from ccle_torch.integration.distributed import lockstep
from ccle_torch.integration.model.attached_head import Attachment
from ccle_torch.integration.model.borrowing import Placement
from ccle_torch.integration.reading import queries, structures
from ccle_torch.integration.reading.queries import Question
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows import sources
from ccle_torch.rows import frames, reads
from ccle_torch.rows.warn import CoverageWarning, warn
from ccle_torch.sets.batch import labelled
from ccle_torch.sets.joining import concatenate

_LACKS_EDITS = (
    "Another callback edited the calibration batches, and a loader's batches pass through no callback's hook here. "
    "Unless they already hold what it would make of them, the sets have no coverage guarantee. Move that edit into "
    "`on_after_batch_transfer`, or pass a tensor that is ready for `forward`."
)


def is_loader(x: Any) -> bool:
    """Whether `x` gives batches, as anything that can be iterated does unless it is itself an input.

    A list or a tuple is never taken for a loader, since it may be `forward`'s arguments.
    """
    if not isinstance(x, Iterable):
        return False
    if isinstance(x, DataLoader | Iterator) or type(x).__name__.endswith("Loader"):
        return True
    if isinstance(x, Mapping | Sequence) or hasattr(type(x), "shape") or hasattr(type(x), "to_dict"):
        return False  # also arrays, frames and graphs
    members = (structures.members(x) or {}).values()
    if not members or any(isinstance(member, Iterator) for member in members):  # a look would use up a batch of that
        return True
    # It holds tensors, as a batch does that is made to unpack as `x, y = batch`. That would give its own members.
    first = next(iter(x), None)
    return all(first is not member for member in members)


def of_input(question: Question, attachment: Attachment, model: nn.Module, x: Any, given: Columns) -> Any:
    """The answer for what `forward` takes, which knows the labels of the rows if `x` has any."""
    found = of_columns(question, attachment, model, attachment.reader.query(model, x, **given))
    index = frames.index_along(x)
    if index is None or isinstance(found, Tensor) or len(index) != len(found):  # an adapter may make windows of a frame
        return found
    return labelled(found, index)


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
    # The transfer hooks are those of the data module that calibrated the head, or else of the model's latest run.
    trainer = getattr(model, "_trainer", None)
    datamodule = attachment.datamodule if attachment.datamodule is not None else sources.datamodule_of(trainer)
    device = Placement.of(model).device or torch.device("cpu")
    shapes = []

    def answers(batches: Iterable[Any]) -> Iterator[Any]:
        for batch in batches:
            with (
                sources.at_stage(trainer, "predicting"),
                sources.at_stage(getattr(datamodule, "trainer", None), "predicting"),
            ):
                batch = sources.transferred(model, datamodule, batch, device)
            columns = attachment.reader.query_batch(model, batch, **given)
            shapes.append(queries.shape_of(columns))
            yield _padded(question, attachment, model, columns).to("cpu")
        if not shapes:
            raise ValueError("`x` is a loader that gave no batches. If it is an iterator, it may have been used up.")

    hidden = None if attachment.head.progress else True  # None draws the bar on a terminal only
    with torch.no_grad(), lockstep.in_step(model):
        check_transfer_hooks(attachment, datamodule)
        if attachment.saw_edits:
            warn(_LACKS_EDITS, CoverageWarning)
        message = loaders.query_warning(loader)
        if message is not None:
            warn(message, CoverageWarning)
        with tqdm(loader, desc="Predicting", unit="batch", leave=False, disable=hidden) as batches:
            return queries.cropped(question, concatenate(answers(batches)), shapes)


def check_transfer_hooks(attachment: Attachment, datamodule: Any) -> None:
    """Warn if calibration's batches were changed by a data module's hook, and a query's data module has no such."""
    missing = [name for name in attachment.transfer_hooks if not sources.defines(datamodule, name)]
    if missing:
        warn(
            f"The data module's `{missing[0]}` changed the calibration batches, and these batches "
            "do not pass through it. Unless they already hold what it would make of them, the sets have no coverage "
            "guarantee. Use `trainer.predict(model, datamodule=...)` with `CCLECallback(return_sets=True)`, or pass "
            "`predict_sets` a tensor that is ready for `forward`.",
            CoverageWarning,
        )


def _padded(question: Question, attachment: Attachment, model: nn.Module, columns: Columns) -> Any:
    """The answer in the head's shape, and a warning if the inputs lie far from those of calibration."""
    statistics = columns.pop("inputs", None)
    if attachment.input_range is None or statistics is None:
        return queries.answer(question, attachment.head, attachment.reader, model, columns)
    with reads.riding(attachment.input_range.excludes(statistics)) as is_far:
        found = queries.answer(question, attachment.head, attachment.reader, model, columns)
    if is_far:
        input_range.warn_of_far_queries()
    return found
