"""Telling whether a model is in the state that it was in when a step called it.

A step may swap in averaged weights, switch a mode, set a flag or add a hook for one call, and undo that afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.model import interception, snapshot
from ccle_torch.integration.model.fingerprints import registered_tensors

_PROBED_VALUES = (
    4  # of each tensor: other weights differ nearly everywhere, and writing to `.data` leaves no other sign
)
_MOST_SETTINGS = 64  # a longer dictionary is a log or data
_NOT_SETTINGS = (*interception.NAMES, "log", "_current_fx_name")  # ours and Lightning's
_ABSENT = object()


@dataclass(frozen=True)
class Mark:
    """A model's state at one moment.

    Args:
        settings: Shallow copies of the dictionaries that hold its attributes, members and hooks.
        tensors: The address and version of each parameter and buffer.
        values: A few values of each.
    """

    settings: list[dict[Any, Any]]
    tensors: list[tuple[int, int]]
    values: Tensor


class Marker:
    """Takes marks of one model.

    Args:
        model: The model.
        layer: One whose forward hooks do not count.
    """

    def __init__(self, model: nn.Module, layer: nn.Module | None) -> None:
        self._modules = [module for module in model.modules() if not is_metric(module)]
        self._holders = [holder for module in self._modules for holder in _holders(module)]
        self._holders = [holder for holder in self._holders if layer is None or holder is not layer._forward_hooks]
        self._addresses: list[int] = []
        self._probes: list[Tensor] = []

    def mark(self) -> Mark:
        parameters, buffers = registered_tensors(self._modules)
        tensors = [t for t in (*parameters, *buffers) if type(t) in (Tensor, nn.Parameter)]
        tensors = [tensor for tensor in tensors if tensor.layout == torch.strided]
        if (addresses := [tensor.data_ptr() for tensor in tensors]) != self._addresses:
            plain = [t.data for t in tensors if snapshot.is_plain(t.data) and t.device == tensors[0].device]
            self._addresses, self._probes = addresses, [_probe(t) for t in plain if t.numel() and t.element_size() > 1]
        versions = (0 if tensor.is_inference() else tensor._version for tensor in tensors)
        return Mark(
            [dict(holder) if len(holder) <= _MOST_SETTINGS or "training" in holder else {} for holder in self._holders],
            list(zip(addresses, versions, strict=True)),
            torch.cat(self._probes) if self._probes else torch.empty(0),
        )


def agree(then: Mark, now: Mark, earlier: Mark) -> bool:
    """Whether a call made `then` is one that could be made `now`.

    An attribute may also have been as it was at the `earlier` batch: a step sums its losses after the call.
    """
    if then.tensors != now.tensors or not torch.equal(then.values, now.values):
        return False
    for old, new, older in zip(then.settings, now.settings, earlier.settings, strict=True):
        if not _is_equal(old, new):
            for name in (old.keys() | new.keys()).difference(_NOT_SETTINGS):
                value = old.get(name, _ABSENT)
                if not _is_equal(value, new.get(name, _ABSENT)) and value is not older.get(name, _ABSENT):
                    return False
    return True


def is_metric(module: nn.Module) -> bool:
    return any(kind.__module__.startswith("torchmetrics") for kind in type(module).__mro__)


def _holders(module: nn.Module) -> list[dict[Any, Any]]:
    """Its attributes, and what they hold directly: parameters, hooks, hyperparameters, a configuration's fields."""
    members = vars(module)
    found = [value for name, value in members.items() if isinstance(value, dict) and "state_dict" not in name]
    objects = (value for name, value in members.items() if not name.startswith("_") and not callable(value))
    return [members, *found, *(vars(value) for value in objects if isinstance(getattr(value, "__dict__", 0), dict))]


def _probe(tensor: Tensor) -> Tensor:
    """A view of some of its values."""
    if not tensor.is_contiguous():
        return tensor[(0,) * tensor.ndim].view(1)
    return tensor.view(-1)[:: tensor.numel() // _PROBED_VALUES + 1]


def _is_equal(first: Any, second: Any) -> bool:
    try:
        return first is second or bool(first == second)
    except Exception:  # arrays
        return False
