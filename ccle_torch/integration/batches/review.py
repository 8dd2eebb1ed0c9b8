"""Warnings of rows that calibrate without an error but give sets that are wrong once deployed."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.batches import leaks, structures
from ccle_torch.integration.batches.reader import Columns, Reader

BATCHES = 8  # how many are worth reading before training

_VALUES = 1 << 18  # the most targets looked at
_LEAST_ROWS = 20
_LEAST_PADDED = 5  # rows
_LEAST_LEVELS = 4  # of the other values, for one to stand out among them
_APART = 4.0  # standard deviations, or a ratio of them, that no bias of a trained model explains
_CORRELATED, _ALIKE = 0.7, 0.95  # correlations of a prediction that has learnt something, and nearly all
_MASK_WORDS = ("mask", "valid", "observed", "weight")


def of_batches(reader: Reader, model: nn.Module, batches: list[Any], loader: Any = None) -> list[str]:
    """What can be told from the first batches, whatever the weights. Batches that cannot be read are not its matter."""
    messages: list[str | None] = []
    with suppress(Exception), torch.no_grad():
        readings: list[Columns] = []
        for batch in batches:
            columns, reader = reader.read(model, batch, loader=loader)
            readings.append({name: columns[name] for name in ("target", "mask") if name in columns})
        alike = [_observed(r) for r in readings if r["target"].shape[1:] == readings[0]["target"].shape[1:]]
        messages.append(_unused_mask(reader, batches, readings) or _padding(torch.cat(alike)))
    with suppress(Exception), torch.no_grad():  # a model may refuse a scrambled batch
        messages.append(_leak(reader, model, batches, loader))
    return [message for message in messages if message]


def of_rows(columns: Columns) -> list[str]:
    """What can be told from a trained model's calibration rows."""
    step = max(1, min(columns["target"].numel() // _VALUES, len(columns["target"]) // (4 * _LEAST_ROWS)))
    sample: Columns = {name: columns[name][::step] for name in ("prediction", "target", "mask") if name in columns}
    target = _observed(sample)
    message = _padding(target) or _units(sample["prediction"].cpu().double(), target)
    return [message] if message else []


def _leak(reader: Reader, model: nn.Module, batches: list[Any], loader: Any) -> str | None:
    shorthand = reader.reader is None and not callable(reader.unpack) and not isinstance(reader.unpack, str)
    if shorthand and len(structures.tensors(batches[0])) <= 2 and getattr(reader.chosen, "form", None) != "whole":
        return None  # one tensor goes in, and the model never sees the other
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
        if isinstance(name := path[-1], str) and not any(word in name.lower() for word in _MASK_WORDS):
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


def _could_mask(values: Tensor | None, target: Tensor) -> bool:
    if values is None or not values.ndim or values.ndim > target.ndim or torch.equal(values.to(target), target):
        return False
    fits = len(values) == len(target) and all(a in (1, b) for a, b in zip(values.shape, target.shape, strict=False))
    return fits and bool(((values == 0) | (values == 1)).all())


def _padding(target: Tensor) -> str | None:
    """A value that many rows repeat, and that lies far from the other targets or only ever ends a row."""
    flat = target.reshape(len(target), -1)
    flat = flat[:, flat.nan_to_num(-torch.inf).amax(0) > flat.nan_to_num(torch.inf).amin(0)]  # outputs that vary
    values, counts = flat[flat.isfinite()].unique(return_counts=True)
    for value in values[[int(counts.argmax()), 0, -1]].tolist() if len(values) else []:
        padded = flat == value
        if padded.any(1).sum() < _LEAST_PADDED:
            continue
        others = flat[:, padded.any(0)]
        others = others[others.isfinite() & (others != value)]
        if len(others.unique()) < _LEAST_LEVELS:
            continue
        lone_negative = value < 0 <= others.min() and value.is_integer()
        if lone_negative or (others - value).abs().min() > _APART * others.std() or _only_ends_rows(target, value):
            return (
                f"Many targets are exactly {value:g}, which looks like padding or a code for a missing value, but "
                f"counts as truth and shifts the sets. If it is not a real value, pass `mask={value}`."
            )
    return None


def _only_ends_rows(target: Tensor, value: float) -> bool:
    """Whether, along axis 1, no real step follows one of this value, and some rows end in several."""
    if target.ndim < 2:
        return False
    steps = target.reshape(*target.shape[:2], -1)
    padded, missing = (steps == value).all(2), steps.isnan().all(2)
    resumed = padded.cummax(1).values & ~padded & ~missing
    ended = padded.any(1) & ~padded[:, 0]
    return bool(not resumed.any() and ended.sum() >= _LEAST_PADDED and (padded[ended].sum(1) > 1).any())


def _units(prediction: Tensor, target: Tensor) -> str | None:
    """Whether, for most outputs, the predictions' level or spread is nothing like the targets'."""
    prediction, target = (values.reshape(len(values), -1) for values in (prediction, target))
    seen = target.isfinite() & prediction.isfinite()

    def mean(values: Tensor) -> Tensor:
        return values.where(seen, 0).sum(0) / seen.sum(0)

    levels = mean(prediction), mean(target)
    centred = prediction - levels[0], target - levels[1]
    predicted, true = (mean(values.square()).sqrt() for values in centred)
    correlation = mean(centred[0] * centred[1]) / (predicted * true)
    shifted = (levels[0] - levels[1]).abs() > _APART * true
    # A model that is still learning also varies too little, but is near the right level, or far below unit spread.
    learnt = (correlation > _ALIKE) | ((correlation > _CORRELATED) & (predicted > 1 / _APART))
    shrunk = (true > _APART * predicted) & (_APART * levels[0].abs() < levels[1].abs() + true) & learnt
    stretched = (predicted > _APART * true) | shrunk
    judged = (seen.sum(0) >= _LEAST_ROWS) & (true > 0)
    wrong = (shifted | stretched) & judged
    if not wrong.any() or 2 * wrong.sum() < judged.sum():
        return None
    j = int(wrong.nonzero()[0])
    return (
        f"Predictions and targets seem to be in different units: output {j} has mean {levels[0][j]:.3g} and spread "
        f"{predicted[j]:.3g}, its target {levels[1][j]:.3g} and {true[j]:.3g}. The correction absorbs that, so the "
        "sets are in the units of these targets. Unless the model is just far from trained, pass a `reader` that "
        "returns both in original units, or `prediction=` a function that converts the output."
    )


def _observed(columns: Columns) -> Tensor:
    """The target in float64 on the CPU, NaN where it is masked."""
    target = columns["target"].cpu().double()
    if (mask := columns.get("mask")) is None:
        return target
    return target.where(mask.cpu().reshape(*mask.shape, *[1] * (target.ndim - mask.ndim)), torch.nan)
