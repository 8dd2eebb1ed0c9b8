"""Warnings of rows that calibrate without an error but give sets that are wrong once deployed."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.batches import leaks, padding, structures, units
from ccle_torch.integration.batches.reader import Columns, Reader

BATCHES = 8  # how many are worth reading before training

_LEAST_BATCH = 8  # a smaller batch size may well be the length of an axis by chance
_MASK_WORDS = ("mask", "valid", "observed", "weight")
_INPUT_WORDS = ("past", "history", "context", "encoder", "input", "src")  # in the name of a mask of the inputs


def of_batches(reader: Reader, model: nn.Module, batches: list[Any], loader: Any = None) -> list[str]:
    """What can be told from the first batches, whatever the weights. Batches that cannot be read are not its matter."""
    messages: list[str | None] = []
    with suppress(Exception), torch.no_grad():
        readings: list[Columns] = []
        for batch in batches:
            columns, reader = reader.read(model, batch, loader=loader)
            readings.append({name: columns[name] for name in ("target", "mask") if name in columns})
        alike = [_observed(r) for r in readings if r["target"].shape[1:] == readings[0]["target"].shape[1:]]
        messages.append(_unused_mask(reader, batches, readings) or padding.warning(torch.cat(alike)))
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


def _unused_mask(reader: Reader, batches: list[Any], readings: list[Columns]) -> str | None:
    if any("mask" in columns for columns in readings):
        return None
    leaves, taken = [structures.tensors(batch) for batch in batches], reader.taken(batches[0])
    if isinstance(batches[0], tuple | list):
        taken += [key % len(batches[0]) for key in taken if isinstance(key, int)]
    paths = [path for path in leaves[0] if path and path[0] not in taken]
    for path in sorted(paths, key=lambda path: "val" not in str(path[-1])):  # `val_mask` before `train_mask`
        if isinstance(name := path[-1], str) and not _names_a_mask(name.lower()):
            continue
        if isinstance(name, int) and (path[0] == 0 or path == (1,)):  # the inputs, or the target
            continue
        pairs = [(tensors.get(path), columns["target"]) for tensors, columns in zip(leaves, readings, strict=True)]
        if all(_could_mask(*pair) for pair in pairs) and not all(values.all() for values, _ in pairs):  # type: ignore[union-attr]
            option = repr(path[0]) if len(path) == 1 else f"lambda batch: {structures.spelled(path)}"
            return (
                f"{structures.spelled(path)} looks like a mask of the targets, but all of them count as observed. If "
                f"it is one, pass `mask={option}`, or a function that negates it if True marks what is missing."
            )
    return None


def _names_a_mask(name: str) -> bool:
    return any(word in name for word in _MASK_WORDS) and not any(word in name for word in _INPUT_WORDS)


def _could_mask(values: Tensor | None, target: Tensor) -> bool:
    if values is None or not values.ndim or values.ndim > target.ndim or torch.equal(values.to(target), target):
        return False
    fits = len(values) == len(target) and all(a in (1, b) for a, b in zip(values.shape, target.shape, strict=False))
    return fits and bool(((values == 0) | (values == 1)).all())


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
