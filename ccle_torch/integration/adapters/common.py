"""What several adapters need."""

import inspect
import traceback
from typing import Any

import torch
from torch import Tensor


def refusal(model: Any, reason: str) -> ValueError:
    return ValueError(f"CCLECallback cannot read this {type(model).__name__}: {reason}")


def series_scale(spread: Tensor, history: Tensor, observed: Tensor) -> Tensor:
    """A library's scale of each series, but at least 1 where its history is constant.

    There the library's is a tiny guard against dividing by zero, and the first change would dwarf all other errors.

    Args:
        spread: (n, 1, series).
        history: (n, time, series).
        observed: Where the history is real, broadcasting to it.
    """
    if not history.shape[1]:
        return spread
    highest = history.masked_fill(~observed, -torch.inf).amax(1, keepdim=True)
    lowest = history.masked_fill(~observed, torch.inf).amin(1, keepdim=True)
    return torch.where(highest > lowest, spread, spread.clamp_min(1))


def caller(kind: type) -> Any:
    """The instance of `kind` whose method is running, if any: a library's wrapper, which its module cannot reach."""
    owners = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return next((owner for owner in owners if isinstance(owner, kind)), None)
