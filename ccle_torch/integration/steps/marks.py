"""Telling whether a model is in the state that it was in when a step called it.

A step may swap in averaged weights, switch a mode, set a flag or add a hook for one call, and undo that afterwards.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.model import interception, snapshot
from ccle_torch.integration.model.fingerprints import is_metric, registered_tensors

_PROBED_VALUES = 4  # of each tensor: other weights differ nearly everywhere, and `.data` is written without a sign
_MOST_SETTINGS = 64  # a longer dictionary is a log or data
_MEMBERS = ("_parameters", "_buffers", "_modules", "_forward_hooks", "_forward_pre_hooks")
_OF_EVERY_MODULE = frozenset(vars(nn.Module()))
_NOT_SETTINGS = {*interception.NAMES, "log", "_current_fx_name"}  # ours and Lightning's
_ABSENT = object()


@dataclass(frozen=True)
class Mark:
    """A model's state at one moment.

    Args:
        settings: Shallow copies of the dictionaries that hold its attributes, members and hooks.
        tensors: The addresses and versions of its parameters and buffers.
        values: A few values of each.
    """

    settings: list[dict[Any, Any]]
    tensors: list[int]
    values: Tensor


class Marker:
    """Takes marks of one model. It is asked twice for each batch, so it finds what to look at only once.

    Args:
        model: The model.
        layer: One whose forward hooks do not count.
    """

    def __init__(self, model: nn.Module, layer: nn.Module | None) -> None:
        modules = [module for module in model.modules() if not is_metric(module)]
        members = (held for module in modules for held in (vars(module), *map(vars(module).get, _MEMBERS)))
        ignored = None if layer is None else layer._forward_hooks
        self._members = [held for held in members if isinstance(held, dict) and held is not ignored]
        self._settings = [held for module in modules for held in _settings(module)]
        tensors = (t for t in chain(*registered_tensors(modules)) if type(t) in (Tensor, nn.Parameter))
        self._tensors = [tensor for tensor in tensors if snapshot.is_plain(tensor.data)]
        self._counted = [tensor for tensor in self._tensors if not tensor.is_inference()]
        # Views of where the values are now. Values that are put elsewhere change an address.
        probed = [t.data for t in self._tensors if t.device == self._tensors[0].device and t.element_size() > 1]
        self._probes = [_probe(tensor) for tensor in probed if tensor.numel()]

    def mark(self) -> Mark:
        settings = (dict.copy(held) if len(held) <= _MOST_SETTINGS else {} for held in self._settings)
        return Mark(
            [*map(dict.copy, self._members), *settings],
            [*map(Tensor.data_ptr, self._tensors), *map(attrgetter("_version"), self._counted)],
            torch.cat(self._probes) if self._probes else torch.empty(0),
        )


def agree(then: Mark, now: Mark, earlier: Mark) -> bool:
    """Whether a call made `then` is one that could be made `now`.

    An attribute may also have been as it was at the `earlier` batch: a step sums its losses after the call.
    """
    if then.tensors != now.tensors or not torch.equal(then.values, now.values):
        return False
    for old, new, older in zip(then.settings, now.settings, earlier.settings, strict=True):
        if (old or new) and not _is_equal(old, new):
            changed = {name for name, value in old.items() if new.get(name, _ABSENT) is not value}
            for name in (changed | (new.keys() - old.keys())) - _NOT_SETTINGS:
                value = old.get(name, _ABSENT)
                if value is not older.get(name, _ABSENT) and not _is_equal(value, new.get(name, _ABSENT)):
                    return False
    return True


def _settings(module: nn.Module) -> Iterator[dict[Any, Any]]:
    """What its own attributes hold directly: hyperparameters, or a configuration's fields."""
    for name in vars(module).keys() - _OF_EVERY_MODULE:
        if isinstance(value := vars(module)[name], dict):
            yield value
        elif not name.startswith("_") and not callable(value) and type(getattr(value, "__dict__", None)) is dict:
            yield vars(value)


def _probe(tensor: Tensor) -> Tensor:
    """A view of some of its values, from the middle: a table's first row may be padding, the same in any weights."""
    if not tensor.is_contiguous():
        return tensor[tuple(size // 2 for size in tensor.shape)].view(1)
    return tensor.view(-1)[tensor.numel() // 2 :][:_PROBED_VALUES]


def _is_equal(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except Exception:  # arrays
        return False
