"""The `mask` option: which targets are observed."""

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ccle_torch.rows import inputs


def padding_value(option: Any, batch: Any) -> float | None:
    """Give the value that the option says pads targets; None if it picks a mask out of the batch.

    An integer is an index only where the batch has such an item and two more, so that `mask=-100` does as meant.
    """
    if isinstance(option, str):
        return math.nan if option.lower() == "nan" else None
    if isinstance(option, int) and isinstance(batch, tuple | list) and len(batch) > 2:
        return None if -len(batch) <= option < len(batch) else option
    return option if isinstance(option, int | float) else None


def unpadded(target: Tensor, value: float) -> Tensor:
    return ~target.isnan() if math.isnan(value) else target != value


def shaped(values: Any, prediction: Tensor) -> Tensor:
    """Shape a mask as (n,) or as the prediction. Axes that it lacks at the end, or has of size one, are filled in."""
    mask = inputs.as_mask("mask", values).to(prediction.device)
    shape = prediction.shape
    if mask.ndim == len(shape) > 1 and len(mask) == 1:  # one for all rows, as of a field's land
        mask = mask.expand(len(prediction), *mask.shape[1:])
    if len(mask) == len(prediction):
        if math.prod(mask.shape[1:]) == 1 and (mask.ndim == 1 or math.prod(shape[1:]) > 1):
            return mask.reshape(-1)
        if inputs.same_layout(mask.shape[1:], shape[1:]):
            return mask.reshape(shape)
        if mask.ndim <= len(shape) and all(size in (1, full) for size, full in zip(mask.shape, shape, strict=False)):
            return by_element(mask, shape)
    raise ValueError(
        f"`mask` has shape {tuple(mask.shape)} but `prediction` has shape {tuple(shape)}. Give one entry per row or "
        "per element, True where the target is observed."
    )


def combined(prediction: Tensor, *masks: Any) -> Tensor | None:
    """Find where all of the masks that are not None are true."""
    present = [shaped(mask, prediction) for mask in masks if mask is not None]
    if any(mask.ndim > 1 for mask in present):
        present = [by_element(mask, prediction.shape) for mask in present]
    return reduce(torch.logical_and, present) if present else None


def by_element(mask: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Repeat a mask along the last axes of this shape, which it lacks."""
    return mask.reshape(*mask.shape, *[1] * (len(shape) - mask.ndim)).expand(shape)
