"""Warnings of rows that calibrate without an error but give sets that are wrong once deployed."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.batches import leaks, padding, structures, units, unused_masks
from ccle_torch.integration.batches.reader import Columns, Reader
from ccle_torch.integration.model.weights import Placement

BATCHES = 8  # how many are worth reading before training

_LEAST_BATCH = 8  # a smaller batch size may well be the length of an axis by chance


def of_batches(reader: Reader, model: nn.Module, batches: list[Any], loader: Any = None) -> list[str]:
    """What can be told from the first batches, whatever the weights. Batches that cannot be read are not its matter."""
    messages: list[str | None] = []
    placement = Placement.of(model)  # one for all, so that the weights are copied once
    with suppress(Exception), torch.no_grad():
        readings: list[Columns] = []
        for batch in batches:
            columns, reader = reader.read(model, batch, "val", placement, loader)
            readings.append({name: columns[name] for name in ("target", "mask") if name in columns})
        alike = [_observed(r) for r in readings if r["target"].shape[1:] == readings[0]["target"].shape[1:]]
        messages.append(unused_masks.warning(reader, batches, readings) or padding.warning(torch.cat(alike)))
        messages.append(_time_first(readings, loader))
    with suppress(Exception), torch.no_grad():  # a model may refuse a scrambled batch
        messages.append(_leak(reader, model, batches, loader))
    return [message for message in messages if message]


def of_rows(columns: Columns, loss: float | None = None) -> list[str]:
    """What can be told from a trained model's calibration rows, and the loss of its last training steps."""
    prediction, target = columns["prediction"].cpu().double(), _observed(columns)
    message = padding.warning(target, prediction) or units.warning(prediction, target, loss)
    return [message] if message else []


def _leak(reader: Reader, model: nn.Module, batches: list[Any], loader: Any) -> str | None:
    first = batches[0]
    pair = isinstance(first, tuple | list) and len(first) == 2 and all(isinstance(part, Tensor) for part in first)
    if pair and reader.reader is None and reader.unpack is None and reader.features in ("auto", "input"):
        return None  # all of a plain input is known, also where outputs repeat some of it, as in inpainting
    names, paths = leaks.dependence(reader, model, batches, loader)
    if not names:
        return None
    where = " and ".join(map(structures.spelled, paths))
    if "prediction" in names:
        cause = "The prediction depends on the target, as with teacher forcing,"
        remedy = "Name the method that predicts without it in `forward=`, or pass a `reader`"
    else:
        cause = f"`{names[0]}` depends on the target"
        remedy = 'Use `features="prediction"`, or a function' if names[0] == "features" else "Use a function"
        remedy += " that leaves it out"
    return (
        f"{cause} through {where}. Logged coverage will look right, but the sets will miss once the target is unknown. "
        f"{remedy}, unless those values are known when you predict."
    )


def _time_first(readings: list[Columns], loader: Any) -> str | None:
    shape, size = readings[0]["target"].shape, getattr(loader, "batch_size", None) or 0
    if len(readings) == 1 or len(shape) < 3 or size < _LEAST_BATCH or shape[0] == size or shape[1] != size:
        return None
    return (
        f"The targets have shape {tuple(shape)} in batches of {size}, so rows seem to lie along axis 1. The sets are "
        "for the entries of axis 0, and have no guarantee if those are steps. Pass a `reader` that puts rows first."
    )


def _observed(columns: Columns) -> Tensor:
    """The target in float64 on the CPU, NaN where it is masked."""
    target = columns["target"].cpu().double()
    if (mask := columns.get("mask")) is None:
        return target
    return target.where(mask.cpu().reshape(*mask.shape, *[1] * (target.ndim - mask.ndim)), torch.nan)
