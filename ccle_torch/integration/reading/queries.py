"""Putting a question to a head about the columns of one batch."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.head import PredictionEllipsoid, interval_head_of
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import Columns, arguments
from ccle_torch.integration.rows.columns import in_shapes_of, padded
from ccle_torch.rows import inputs
from ccle_torch.rows.frames import Axis, ColumnNames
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
    """The answer for rows padded as calibration's were, with the names of the target's columns if there were any."""
    own = shape_of(columns)
    columns = in_shapes_of(head, columns)
    shape = shape_of(columns)
    if any(map(operator.gt, own, shape)):
        raise ValueError(
            f"The outputs have shape {own}, beyond the {shape} that calibration saw, so nothing is known of their "
            "errors. Calibrate on rows at least as long, or shorten the query."
        )
    options = dict(question.options)
    if question.projects and own != shape:
        options["project"] = _padded_weights(options["project"], own, shape)

    # A sum of transformed outputs is no function of their sum, so it is calibrated in original units.
    has_ends = question.method in ("intervals", "quantiles") and not question.projects
    other_head = interval_head_of(head)
    in_model_units = reader.in_model_units(columns)
    if has_ends and other_head is not None and in_model_units is not None:
        if question.method == "intervals" and options.get("alpha") is None:
            options["alpha"] = head.alpha
        found = getattr(other_head, question.method)(**arguments(in_model_units), **options)
        found = _mapped_back(found, reader.mapping_back(model), columns["prediction"])
    else:
        ask = head if question.method == "forward" else getattr(head, question.method)
        found = ask(**arguments(columns), **options)

    if reader.chosen is None or not reader.chosen.names or question.projects or isinstance(found, Tensor):
        return found
    return batch.named(found, ColumnNames(target=[Axis(None, list(reader.chosen.names))]))


def shape_of(columns: Columns) -> Shape:
    return tuple(columns["prediction"].shape[1:])


def cropped(question: Question, found: Any, shapes: Sequence[Shape]) -> Any:
    """An answer without the padding that none of the queries with these shapes reaches."""
    shape = tuple(map(max, zip(*shapes, strict=True)))
    if isinstance(found, Tensor):
        place = (slice(None), *map(slice, shape))
        return found[place]
    return found if question.projects or found.prediction.shape[1:] == shape else batch.cropped(found, shape)


def _mapped_back(found: Intervals | Tensor, back: Callable[[Tensor], Tensor], prediction: Tensor) -> Intervals | Tensor:
    """Take intervals or quantiles from the model's units to the original ones."""
    if isinstance(found, Tensor):
        return torch.stack([back(level) for level in found.unbind(-1)], -1)
    ends = back(found.lower), back(found.upper), back(found.center)
    return Intervals(*ends, prediction, mask=found.mask, simultaneous=found.simultaneous, side=found.side)


def _padded_weights(project: Any, own: Shape, shape: Shape) -> Tensor:
    weights = torch.atleast_2d(inputs.as_tensor("project", project))
    l = math.prod(own)
    if weights.shape[1:] != (l,):
        raise ValueError(f"`project` must have shape (j, {l}) or ({l},) for this query, got {tuple(weights.shape)}.")
    return padded(weights.reshape(-1, *own), shape, 0).flatten(1)
