"""The error for a batch or an output that follows no convention: what came, and a reader to fill in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ccle_torch.integration.reading import conventions, structures


class UnreadableError(ValueError):
    """A batch or an output cannot be read as the options stand. The message says what came, and which option helps."""


def with_a_reader(error: UnreadableError, batch: Any) -> UnreadableError:
    """Add a `reader` in this batch's own terms, which serves whatever the options cannot say."""
    given = "batch"
    target = "..."
    parts = structures.parts(batch)
    keys = [key for key, part in parts.items() if any(map(Tensor.is_floating_point, structures.tensors(part).values()))]
    if len(keys) > 1:
        last = next(iter(conventions.target_keys(parts)), keys[-1])
        given = _source(batch, next(key for key in keys if key != last))
        target = f"batch.get({last!r})" if isinstance(batch, Mapping) else _source(batch, last)
    return UnreadableError(
        f"{error} Or correct this function, and pass it as `reader=read`:\n\n"
        f"    def read(model, batch):  # {structures.describe(batch)}\n"
        f"        prediction = model({given})  # change this to give one tensor, shaped as the target\n"
        f"        return ccle_torch.Reading(prediction, {target})  # with None for a batch that has no target"
    )


def ambiguous(batch: Any, before: str = "") -> UnreadableError:
    return UnreadableError(
        f"{before}Cannot tell the inputs from the target in a batch that is {structures.describe(batch)}. "
        "Pass `unpack`: a pair of keys or indices, or a function from the batch to (inputs, target)."
    )


def _source(batch: Any, key: Any) -> str:
    return f"batch[{key!r}]" if isinstance(batch, Mapping) or isinstance(key, int) else f"batch.{key}"
