"""Recording the state that a model or a data module can reach, and putting it back.

The user's code runs on the real objects, not on copies: hooks, closures and compiled functions are bound to those.
"""

from __future__ import annotations

import math
import operator
import sys
from collections import deque
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ccle_torch.integration.model import randomness

_SMALL = 1 << 18  # bytes that take about as long to copy as a layer takes to start
_LARGEST_STATE = 64 << 20  # a larger array that is no parameter is data, not something that a pass updates
_ROOM = 256 << 20  # bytes of copies that may stay on an accelerator; any more go to the host
# Of a longer container, which is a log or data, only the length is kept. A light snapshot may be taken for each batch,
# so it must not grow with the lists in which a step keeps its outputs.
_MOST_ITEMS = 10_000
_MOST_ITEMS_IF_LIGHT = 64
_DEEPEST = 8  # containers and objects below a module
_ATOMS = frozenset({type(None), bool, int, float, str})
_CONTAINERS = (dict, list, set, deque, tuple)
# These have a life of their own, perhaps in other threads.
_NEVER_ENTERED = frozenset({"Trainer", "Logger", "Callback", "Optimizer", "DataLoader", "Dataset", "Thread"})


class Snapshot:
    """The attributes, containers, tensors, arrays and generators below some objects, as they are now.

    Another object is entered if its class is the user's own, or from the same package as the module that holds it.

    Args:
        roots: Modules, or objects such as a data module.
        skipped: Modules below those that are left out.
        light: Whether to leave out the values of large parameters and arrays, and the items of long containers.
        generators: Whether random generators are put back. Any that is found then counts as a change.
    """

    def __init__(
        self, roots: Iterable[Any], skipped: Iterable[nn.Module] = (), *, light: bool = False, generators: bool = True
    ) -> None:
        self._light = light
        self._generators = generators
        self._seen = set(map(id, skipped))
        self._room = math.inf if light else _ROOM
        self._undo: list[Callable[[], bool]] = []
        self._values: list[tuple[Tensor, Tensor]] = []
        self._empty: list[Any] = []  # a module has a dozen empty containers, so they get a short cut
        for root in roots:
            if root is not None and id(root) not in self._seen:
                self._keep_object(root, _package(type(root)), 0)

    def restore(self, waits: bool = False) -> bool:
        """Put back whatever changed, and say whether anything was seen to. This may be done many times.

        Args:
            waits: Whether to wait for an accelerator to compare its tensors. If not, they are just written over.
        """
        changes = [undo() for undo in self._undo]
        for container in filter(None, self._empty):
            container.clear()
            changes.append(True)
        for live, kept in self._values:
            kept = kept.to(live.device)
            if waits or live.is_cpu:
                if not differ(live, kept):
                    continue
                changes.append(True)
            with torch.inference_mode(live.is_inference()):
                live.copy_(kept)
        return any(changes)

    def _keep(self, value: Any, package: str, depth: int) -> None:
        if id(value) in self._seen or depth > _DEEPEST:
            return
        largest = _SMALL if self._light else _LARGEST_STATE
        kind: Any = type(value)
        if isinstance(value, _CONTAINERS):
            self._keep_container(value, package, depth)
        elif isinstance(value, Tensor):
            self._keep_tensor(value, largest)
        elif isinstance(value, np.ndarray):
            if value.flags.writeable and value.nbytes <= largest:
                self._undo.append(partial(_restore_array, value, value.copy()))
        elif isinstance(value, randomness.GENERATORS):
            if self._generators:
                self._undo.append(partial(_rewind, randomness.rewinder(value)))
        elif _is_entered(kind, package) and hasattr(value, "__dict__"):
            self._keep_object(value, _package(kind), depth)

    def _keep_object(self, owner: Any, package: str, depth: int) -> None:
        self._seen.add(id(owner))
        if isinstance(owner, nn.Module):
            depth = 0
            for parameter in owner._parameters.values():
                self._keep_tensor(parameter, _SMALL if self._light else math.inf)
            for buffer in owner._buffers.values():
                self._keep_tensor(buffer, _LARGEST_STATE if self._light else math.inf)
        self._undo.append(partial(_restore_object, owner, type(owner), vars(owner).copy()))
        for value in list(vars(owner).values()):
            if type(value) not in _ATOMS:
                self._keep(value, package, depth + 1)

    def _keep_container(self, value: Any, package: str, depth: int) -> None:
        if len(value) == 0 and not isinstance(value, tuple):
            self._empty.append(value)
            return
        self._seen.add(id(value))
        if len(value) > (_MOST_ITEMS_IF_LIGHT if self._light else _MOST_ITEMS):
            if type(value) in (list, dict):
                self._undo.append(partial(_restore_length, value, len(value)))
            return
        items = list(dict.values(value) if isinstance(value, dict) else value)
        if isinstance(value, dict):
            self._undo.append(partial(_restore_dict, value, dict(value)))
        elif not isinstance(value, tuple):
            self._undo.append(partial(_restore_items, value, items))
        for item in items:
            self._keep(item, package, depth + 1)

    def _keep_tensor(self, tensor: Tensor | None, largest: float) -> None:
        if tensor is None or id(tensor) in self._seen:
            return
        self._seen.add(id(tensor))
        data = _data_of(tensor)
        if not is_plain(data):
            return
        self._undo.append(partial(_restore_binding, tensor, type(tensor), tensor.requires_grad, data))
        if data.nbytes <= largest and 0 not in data.stride():  # an expanded tensor cannot be written to
            self._room -= data.nbytes
            self._values.append((data, data.to(data.device if self._room >= 0 else "cpu", copy=True)))


def is_plain(value: Any) -> bool:
    """Say whether this is a tensor with dense values of its own, unlike one that is sparse, quantised or sharded."""
    if not isinstance(value, Tensor) or nn.parameter.is_lazy(value) or hasattr(value, "__tensor_flatten__"):
        return False
    return value.layout == torch.strided and not (value.is_meta or value.is_quantized or value.is_nested)


def differ(first: Tensor, second: Tensor) -> bool | Tensor:
    """Compare two tensors of one shape, with NaN equal to NaN. On an accelerator the answer stays there, unread."""
    if first.is_cpu and first.dtype == second.dtype == torch.float32:  # numpy compares twice as fast
        if np.array_equal(first.numpy(force=True), second.numpy(force=True)):
            return False
    elif first.is_cpu and torch.equal(first, second):
        return False
    found = ((first != second) & ~(first.isnan() & second.isnan())).any()
    return bool(found) if found.is_cpu else found


def _data_of(tensor: Tensor) -> Tensor:
    """Return a tensor's values without its graph, version or subclass. A lazy parameter has an empty one."""
    with torch._C.DisableTorchFunctionSubclass():
        return tensor.data


def _package(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]


@cache
def _is_entered(kind: type, package: str) -> bool:
    own = _package(kind)
    if own == "ccle_torch":  # our head is a module too
        return hasattr(kind, "training_step")
    if issubclass(kind, nn.Module | SimpleNamespace):
        return True
    if own == "torch" or own in sys.stdlib_module_names or any(b.__name__ in _NEVER_ENTERED for b in kind.__mro__):
        return False
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return own == package or not installed


# Each of the following puts one thing back, and says whether it had changed.


def _restore_object(owner: Any, kind: type, members: dict[str, Any]) -> bool:
    recast = type(owner) is not kind
    if recast:  # a lazy layer becomes another class
        owner.__class__ = kind
    return _restore_dict(vars(owner), members) or recast


def _restore_dict(live: dict[Any, Any], kept: dict[Any, Any]) -> bool:
    if list(live) == list(kept) and all(map(operator.is_, live.values(), kept.values())):
        return False
    for key in live.keys() - kept.keys():  # it is never emptied, as another thread may be reading
        del live[key]
    for key, value in kept.items():  # the `update` of a Counter would add
        live[key] = value
    if list(live) != list(kept):
        for key in kept:
            live[key] = live.pop(key)
    return True


def _restore_items(live: Any, kept: list[Any]) -> bool:
    if len(live) == len(kept) and all(map(operator.is_, live, kept)):
        return False
    live.clear()
    refill = live.update if isinstance(live, set) else live.extend
    refill(kept)
    return True


def _restore_length(live: Any, length: int) -> bool:
    grew = len(live) > length
    drop_last = live.popitem if isinstance(live, dict) else live.pop
    while len(live) > length:
        drop_last()
    return grew


def _rewind(rewinder: Callable[[], object]) -> bool:
    rewinder()
    return True


def _restore_array(live: np.ndarray, kept: np.ndarray) -> bool:
    changed = live.shape == kept.shape and live.tobytes() != kept.tobytes()
    if changed:
        live[...] = kept
    return changed


def _restore_binding(tensor: Tensor, kind: type, requires_grad: bool, data: Tensor) -> bool:
    """Undo `tensor.data = ...`, which needs no copy of the values."""
    now = _data_of(tensor)
    rebound = (now.data_ptr(), now.shape, now.dtype) != (data.data_ptr(), data.shape, data.dtype)
    if rebound:
        with torch._C.DisableTorchFunctionSubclass():
            tensor.data = data
        tensor.__class__ = kind
    if tensor.requires_grad != requires_grad:
        tensor.requires_grad = requires_grad
    return rebound
