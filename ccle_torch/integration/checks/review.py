"""Warnings of rows that calibrate without an error but give sets that are wrong once deployed."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.checks import leaks, padding, units, unused_masks
from ccle_torch.integration.reading import structures
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import Columns

BATCHES = 8  # read before training: even of one row each, they hold the six values that show a copy of the target

_ROW_VALUES = 2**13  # about the most of an image or a field that are looked at, in each row
_LEAST_BATCH = 8  # a smaller batch size may well be the length of an axis by chance


def of_batches(reader: Reader, model: nn.Module, batches: list[Any], loader: Any, readings: list[Columns]) -> list[str]:
    """What can be told from the first batches, whatever the weights.

    Args:
        reader: How they are read.
        model: The user's.
        batches: As they were before any step ran.
        loader: Theirs.
        readings: What `reader.read` gave for them.
    """
    with torch.no_grad():
        checks = {
            "masks and padding": lambda: unused_masks.warning(reader, batches, readings) or _padding(readings),
            "the axis of rows": lambda: _time_first(readings, loader),
            "a target among the inputs": lambda: _leak(reader, model, batches, readings, loader),
        }
        return [message for subject, check in checks.items() if (message := _outcome(subject, check))]


def of_rows(columns: Columns, loss: float | None = None) -> list[str]:
    """What can be told from a trained model's calibration rows, and the loss of its last training steps."""
    prediction, target = _thinned(columns["prediction"]).cpu().double(), _observed(columns)
    message = _no_errors(prediction, target) or padding.warning(target, prediction)
    message = message or units.warning(prediction, target, loss)
    return [message] if message else []


def _outcome(subject: str, check: Callable[[], str | None]) -> str | None:
    """A check's warning. A failure of the check itself must neither stop the run nor pass for a clean result."""
    try:
        return check()
    except leaks.RefusedError:
        return None
    except Exception as error:
        return f"The first batches could not be checked for {subject}. {type(error).__name__}: {error}"


def _padding(readings: list[Columns]) -> str | None:
    shape = readings[0]["target"].shape[1:]
    return padding.warning(torch.cat([_observed(r) for r in readings if r["target"].shape[1:] == shape]))


def _no_errors(prediction: Tensor, target: Tensor) -> str | None:
    seen = ~target.isnan()
    if not seen.any() or not (prediction == target)[seen].all():
        return None
    return (
        "Every prediction equals its target exactly, so the sets have no width. Unless the model is perfect, the "
        "target is read from its output, or `forward` copies or writes over the target."
    )


def _leak(reader: Reader, model: nn.Module, batches: list[Any], readings: list[Columns], loader: Any) -> str | None:
    first = batches[0]
    pair = isinstance(first, tuple | list) and len(first) == 2 and all(isinstance(part, Tensor) for part in first)
    if pair and reader.reader is None and reader.unpack is None and reader.features in ("auto", "input"):
        return None  # all of a plain input is known, also where outputs repeat some of it, as in inpainting
    names, paths = leaks.dependence(reader, model, batches, readings, loader)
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
    """The target, thinned, in float64 on the CPU, and NaN where it is masked."""
    target = _thinned(columns["target"]).cpu().double()
    if (mask := columns.get("mask")) is None:
        return target
    mask = mask.reshape(*mask.shape, *[1] * (columns["target"].ndim - mask.ndim)).expand_as(columns["target"])
    return target.where(_thinned(mask).cpu(), torch.nan)


def _thinned(values: Tensor) -> Tensor:
    """Large rows with a regular sample of what lies beyond axis 1, which may be time and stays whole."""
    step = values.shape[1:].numel() // _ROW_VALUES
    return values.flatten(2)[..., :: step | 1] if values.ndim > 2 and step > 1 else values
