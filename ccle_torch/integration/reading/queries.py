"""Putting a question to a head about the columns of one batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.head import PredictionEllipsoid, calibration_of, interval_head_of
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import Columns, arguments
from ccle_torch.integration.rows.columns import resized
from ccle_torch.rows import inputs
from ccle_torch.rows.frames import ColumnNames
from ccle_torch.sets import batch
from ccle_torch.sets.intervals import Intervals

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Question:
    """What is asked of a head.

    Args:
        method: The name of the head's method.
        options: Those of its arguments that are not by row.
    """

    method: str
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def projects(self) -> bool:
        return self.options.get("project") is not None


def answer(question: Question, head: PredictionEllipsoid, reader: Reader, model: nn.Module, columns: Columns) -> Any:
    """The answer for rows padded as calibration's were. Only a head that saw masks takes outputs of another length."""
    pipeline, own, options = calibration_of(head), shape_of(columns), dict(question.options)
    shape = tuple(pipeline.fixed.shape)
    if pipeline.observed is None or len(own) != len(shape):
        shape = own
    if any(size > longest for size, longest in zip(own, shape, strict=True)):
        raise ValueError(
            f"The outputs have shape {own}, beyond the {shape} that calibration saw, so nothing is known of their "
            "errors. Calibrate on rows at least as long, or shorten the query."
        )
    columns = resized(columns, pipeline.fixed.feature_shape if pipeline.fixed.width else None, shape)
    if question.projects and own != shape:
        options["project"] = _padded_weights(options["project"], own, shape)
    other = interval_head_of(head) if question.method in ("intervals", "quantiles") else None
    # A sum of transformed outputs is no function of their sum, so it is calibrated in original units.
    if other is None or question.projects or (kept := reader.in_model_units(columns)) is None:
        ask = head if question.method == "forward" else getattr(head, question.method)
        return _named(ask(**arguments(columns), **options), reader, question)
    if question.method == "intervals" and options.get("alpha") is None:
        options["alpha"] = head.alpha
    found, back = getattr(other, question.method)(**arguments(kept), **options), reader.mapping_back(model)
    if isinstance(found, Tensor):
        return torch.stack([back(level) for level in found.unbind(-1)], -1)
    ends = back(found.lower), back(found.upper), back(found.center)
    found = Intervals(*ends, columns["prediction"], mask=found.mask, simultaneous=found.simultaneous, side=found.side)
    return _named(found, reader, question)


def shape_of(columns: Columns) -> Shape:
    return tuple(columns["prediction"].shape[1:])


def cropped(question: Question, found: Any, shapes: Sequence[Shape]) -> Any:
    """An answer without the padding that none of the queries with these shapes reaches."""
    shape = tuple(map(max, zip(*shapes, strict=True)))
    if isinstance(found, Tensor):
        return found[(slice(None), *map(slice, shape))]
    return found if question.projects or found.prediction.shape[1:] == shape else batch.cropped(found, shape)


def _named(found: Any, reader: Reader, question: Question) -> Any:
    """The answer with the names of the target's columns, if calibration saw any and the answer is about those."""
    if reader.chosen is None or not reader.chosen.names or question.projects or isinstance(found, Tensor):
        return found
    return batch.named(found, ColumnNames(target=list(reader.chosen.names)))


def _padded_weights(project: Any, own: Shape, shape: Shape) -> Tensor:
    weights, l = torch.atleast_2d(inputs.as_tensor("project", project)), torch.Size(own).numel()
    if weights.shape[1:] != (l,):
        raise ValueError(f"`project` must have shape (j, {l}) or ({l},) for this query, got {tuple(weights.shape)}.")
    padded = weights.new_zeros(len(weights), *shape)
    padded[(slice(None), *map(slice, own))] = weights.reshape(-1, *own)
    return padded.flatten(1)
