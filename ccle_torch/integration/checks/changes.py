"""Telling whether two readings of a batch, or two copies of one, differ by more than rounding."""

from typing import Any

import torch
from torch import Tensor

from ccle_torch.integration.model.snapshot import differ
from ccle_torch.integration.reading import structures
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.rows import inputs

# Accelerators sum in an order that changes from call to call, which moves a value by this share of its column's range
# or, where that is narrow, by a few of its own last digits.
_OF_RANGE, _LAST_DIGITS = 1e-5, 4
_ABOVE_NOISE = 10  # times the largest difference between two readings that ought to agree


def changes(before: Columns, after: Columns, again: Columns | None = None) -> dict[str, bool | Tensor]:
    """Say of each column whether it has changed. On an accelerator the answers stay there, unread.

    Args:
        before: One reading.
        after: Another.
        again: `before` made a second time, which shows how much the model varies by itself.
    """
    found: dict[str, bool | Tensor] = {}
    for name, values in before.items():
        if not isinstance(values, Tensor) or not values.numel():
            continue
        if getattr(after.get(name), "shape", None) != values.shape:
            found[name] = True
        elif values.is_cpu and torch.equal(values, after[name]):
            found[name] = False
        else:
            numbers = _numbers(values)
            low, high = numbers.aminmax(dim=0)
            allowed = _OF_RANGE * (high - low) + _LAST_DIGITS * torch.finfo(numbers.dtype).eps * high.abs()
            if again is not None:
                allowed += _ABOVE_NOISE * (_numbers(again[name]) - numbers).abs().max()
            found[name] = ((_numbers(after[name]) - numbers).abs() > allowed).any()
    return found


def stands_out(readings: tuple[Columns, Columns], repeats: tuple[Columns, Columns]) -> bool:
    """Say whether the change between two readings is more than the model makes by itself between two repeats.

    If it makes any, most predictions must have changed by far more. A few may jump by chance, as where a quantiser's
    range creeps past their values.
    """
    change, noise = ((_numbers(a["prediction"]) - _numbers(b["prediction"])).abs() for a, b in (readings, repeats))
    if not noise.any():
        return True
    return bool(change.median() > _ABOVE_NOISE * noise.max())


def was_edited(before: Any, after: Any) -> bool:
    """Say whether a batch has gained tensors, or those that it had were overwritten."""
    return structures.tensors(before).keys() != structures.tensors(after).keys() or was_overwritten(before, after)


def was_overwritten(before: Any, after: Any) -> bool:
    """Say whether any of a batch's tensors is gone or has other values, on whatever device and at any precision."""
    now = structures.dense_tensors(after)
    for path, old in structures.dense_tensors(before).items():
        new = now.get(path)
        if new is None or new.shape != old.shape or differ(old.to(new), new):
            return True
    return False


def _numbers(values: Tensor) -> Tensor:
    return inputs.flatten_rows(inputs.plain(values)).to(inputs.result_dtype(values)).nan_to_num(0, 0, 0)
