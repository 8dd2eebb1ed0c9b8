"""Noticing a part of the batch that says which targets are real, where no option uses it."""

from typing import Any

import torch
from torch import Tensor

from ccle_torch.integration.reading import structures
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.reading.structures import Path

_MASK_WORDS = ("mask", "valid", "observed", "weight")
_LENGTH_WORDS = ("length", "_len", "lens")
_INPUT_WORDS = ("past", "history", "context", "encoder", "input", "src")


def warning(reader: Reader, batches: list[Any], readings: list[Columns]) -> str | None:
    """Warn of a mask, or of the rows' lengths, in batches that were read without one."""
    if any("mask" in columns for columns in readings):
        return None
    leaves = [structures.dense_tensors(batch) for batch in batches]
    taken = reader.taken(batches[0])
    if isinstance(batches[0], tuple | list):
        taken += [key % len(batches[0]) for key in taken if isinstance(key, int)]
    paths = [path for path in leaves[0] if path and path[0] not in taken and all(path in found for found in leaves)]
    for path in sorted(paths, key=lambda path: "val" not in str(path[-1])):  # `val_mask` before `train_mask`
        pairs = [(found[path], columns["target"]) for found, columns in zip(leaves, readings, strict=True)]
        where = structures.spelled(path)
        if _is_mask(path, pairs):
            option = repr(path[0]) if len(path) == 1 else f"lambda batch: {where}"
            return (
                f"{where} looks like a mask of the targets, but all of them count as observed. If it is one, pass "
                f"`mask={option}`, or a function that negates it if True marks what is missing."
            )
        if _is_named(path, _LENGTH_WORDS) and _are_lengths(pairs):
            return (
                f"{where} looks like the lengths of the targets, but the steps beyond them count as observed. If so, "
                f"pass `mask=lambda batch: torch.arange(T) < {where}[:, None]`, with T the batch's padded length."
            )
    return None


def _is_mask(path: Path, pairs: list[tuple[Tensor, Tensor]]) -> bool:
    beside = isinstance(path[-1], int) and path[0] != 0 and path != (1,)  # neither the inputs nor the target
    likely = (beside or _is_named(path, _MASK_WORDS)) and all(_could_mask(*pair) for pair in pairs)
    return likely and not all(values.all() for values, _ in pairs)


def _are_lengths(pairs: list[tuple[Tensor, Tensor]]) -> bool:
    if any(values.is_floating_point() or y.ndim < 2 or values.shape != y.shape[:1] for values, y in pairs):
        return False
    padding = torch.cat([target.shape[1] - values.long().cpu() for values, target in pairs])
    return bool(padding.min() == 0 < padding.max())


def _is_named(path: Path, words: tuple[str, ...]) -> bool:
    """Say whether its key has one of these words, and none that ties it to the inputs."""
    name = str(path[-1]).lower()
    return any(word in name for word in words) and not any(word in name for word in _INPUT_WORDS)


def _could_mask(values: Tensor, target: Tensor) -> bool:
    if values.ndim > target.ndim or torch.equal(values.to(target), target):
        return False
    fits = len(values) == len(target) and all(a in (1, b) for a, b in zip(values.shape, target.shape, strict=False))
    return fits and bool(((values == 0) | (values == 1)).all())
