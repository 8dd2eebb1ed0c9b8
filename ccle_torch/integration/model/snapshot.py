"""Recording the state that a model or a data module can reach, and putting it back.

The user's code runs on the real objects, not on copies: hooks, closures and compiled functions are bound to those.
"""

from __future__ import annotations

import operator
import sys
import sysconfig
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from ccle_torch.integration.model import randomness

Extent = Literal["all", "small", "attributes"]

SMALL = 1 << 20  # bytes that cost less to copy than a forward pass does
_LARGEST_ATTRIBUTE = 64 << 20  # a larger array that is no parameter or buffer is data, not state
# A longer container than the first is a log or data: its items are kept, but not looked into. Of one longer than the
# second, only the length is kept. What is copied for each batch must not grow with the step's logs.
_MOST_ITEMS, _MOST_ITEMS_EACH_BATCH = (1000, 100_000), (8, 256)
_DEEPEST = 8  # containers and objects below a module

_ATOMS = frozenset({type(None), bool, int, float, str, bytes, torch.dtype, torch.device})
_CONTAINERS = (dict, list, set, deque, tuple)
_CLEARABLE = frozenset({dict, OrderedDict, set, list})
# These have a life of their own, perhaps in other threads.
_NEVER_ENTERED = frozenset({"Trainer", "Logger", "Callback", "Optimizer", "DataLoader", "Dataset", "Thread"})
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib")})


class Snapshot:
    """The attributes, containers, tensors, arrays and generators below some objects, as they are now.

    Other objects are entered if their class is the user's own or from the same package as the module that holds them.

    Args:
        roots: Modules, or objects such as a data module.
        extent: What is copied. "all" is everything, with large tensors kept on the CPU. "small" leaves out those.
            "attributes" also leaves out parameters and the items of long containers, and suits each batch.
        submodules: Whether to go on into the roots' submodules.
        generators: Whether random generators are put back. Any that is found then counts as a change.
    """

    def __init__(
        self, roots: Iterable[Any], extent: Extent = "all", *, submodules: bool = True, generators: bool = True
    ) -> None:
        self._submodules, self._generators = submodules, generators
        self._weights, self._parameters = extent == "all", extent != "attributes"
        self._most_entered, self._most_kept = _MOST_ITEMS if self._parameters else _MOST_ITEMS_EACH_BATCH
        self._seen: set[int] = set()
        self._undo: list[Callable[[], bool | None]] = []
        self._empty: list[Any] = []  # a module has a dozen empty containers, so they get a short cut
        for root in roots:
            self._enter(root, _package(type(root)), 0)

    def restore(self) -> bool:
        """Put back whatever changed, and say whether anything did."""
        changes = [undo() for undo in self._undo]
        filled = list(filter(None, self._empty))
        for container in filled:
            container.clear()
        return any(changes) or bool(filled)

    def _enter(self, owner: Any, package: str, depth: int) -> None:
        if id(owner) in self._seen or not hasattr(owner, "__dict__"):
            return
        self._seen.add(id(owner))
        members, is_module = vars(owner), isinstance(owner, nn.Module)
        if isinstance(owner, torch.jit.ScriptModule):  # it keeps these outside Python
            self._undo.append(partial(setattr, owner, "training", owner.training))
            for tensor in (*owner.parameters(recurse=False), *owner.buffers(recurse=False)):
                self._keep_tensor(tensor, registered=True)
            for child in owner.children() if self._submodules else ():
                self._enter(child, package, 0)
            return
        self._undo.append(partial(_restore_object, owner, type(owner), members.copy()))
        for name, value in list(members.items()):
            if (kind := type(value)) in _CLEARABLE and not value:
                self._empty.append(value)
            elif kind in _ATOMS:
                continue
            elif is_module and name in ("_parameters", "_buffers", "_modules") and isinstance(value, dict):
                self._undo.append(partial(_restore_dict, value, dict(value)))
                for child in value.values():
                    if isinstance(child, Tensor):
                        self._keep_tensor(child, registered=True)
                    elif self._submodules:
                        self._visit(child, package, 0)
            else:
                self._visit(value, package, depth + 1)

    def _visit(self, value: Any, package: str, depth: int) -> None:
        kind: Any = type(value)
        if _is_passed_over(kind, package) or depth > _DEEPEST or id(value) in self._seen:
            return
        if isinstance(value, _CONTAINERS):
            self._keep_container(value, package, depth)
        elif isinstance(value, Tensor):
            self._keep_tensor(value, registered=False)
        elif isinstance(value, np.ndarray):
            if value.flags.writeable and value.nbytes <= (_LARGEST_ATTRIBUTE if self._weights else SMALL):
                self._undo.append(partial(_restore_array, value, value.copy()))
        elif isinstance(value, randomness.GENERATORS):
            if self._generators:
                self._undo.append(partial(_rewind, randomness.rewinder(value)))
        else:
            self._enter(value, _package(kind), 0 if isinstance(value, nn.Module) else depth)

    def _keep_container(self, value: Any, package: str, depth: int) -> None:
        self._seen.add(id(value))
        if len(value) > self._most_kept:
            if type(value) in (list, dict):
                self._undo.append(partial(_restore_length, value, len(value)))
            return
        items = list(dict.values(value) if isinstance(value, dict) else value)
        if isinstance(value, dict):
            self._undo.append(partial(_restore_dict, value, dict(value)))
        elif not isinstance(value, tuple):
            self._undo.append(partial(_restore_items, value, items))
        for item in items if len(items) <= self._most_entered else ():
            self._visit(item, package, depth + 1)

    def _keep_tensor(self, tensor: Tensor, registered: bool) -> None:
        if id(tensor) in self._seen or (type(tensor) is nn.Parameter and not self._parameters):
            return
        self._seen.add(id(tensor))
        data = _data_of(tensor)
        if not is_plain(data):
            return
        size = data.numel() * data.element_size()
        if size > SMALL and not (self._weights and (registered or size <= _LARGEST_ATTRIBUTE)):
            return
        values = data.clone() if size <= SMALL else data.to("cpu", copy=True)
        self._undo.append(partial(_restore_tensor, tensor, type(tensor), tensor.requires_grad, data, values))


def is_plain(value: Any) -> bool:
    """Whether this is a dense tensor whose values a snapshot can put back."""
    return (
        type(value) is Tensor
        and value.layout == torch.strided
        and not (value.is_meta or value.is_quantized or value.is_nested)
    )


def _data_of(tensor: Tensor) -> Tensor:
    """Its values as an ordinary tensor, also if it is of a subclass, as a lazy buffer is."""
    with torch._C.DisableTorchFunctionSubclass():
        return tensor.data


def _package(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]


@cache
def _is_passed_over(kind: type, package: str) -> bool:
    kept = issubclass(kind, (*_CONTAINERS, Tensor, np.ndarray, *randomness.GENERATORS))
    return not kept and (kind in _ATOMS or not _is_entered(kind, package))


def _is_entered(kind: type, package: str) -> bool:
    if _package(kind) == "ccle_torch" and not hasattr(kind, "training_step"):
        return False
    if issubclass(kind, nn.Module | SimpleNamespace):
        return True
    if any(base.__name__ in _NEVER_ENTERED for base in kind.__mro__) or _package(kind) in ("builtins", "torch"):
        return False
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    installed = file.startswith(_INSTALLED) or not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return _package(kind) == package or not (installed or _package(kind) in sys.stdlib_module_names)


def _restore_object(owner: Any, kind: type, members: dict[str, Any]) -> bool:
    recast = type(owner) is not kind
    if recast:  # a lazy layer becomes another class
        owner.__class__ = kind
    return _restore_dict(vars(owner), members) or recast


def _restore_dict(live: dict[Any, Any], kept: dict[Any, Any]) -> bool:
    """Never empties it on the way, as another thread may be reading."""
    if len(live) == len(kept) and all(map(operator.is_, live.values(), kept.values())) and list(live) == list(kept):
        return False
    for key in [key for key in live if key not in kept]:
        del live[key]
    for key, value in kept.items():
        live[key] = value
    if list(live) != list(kept):
        for key in kept:
            live[key] = live.pop(key)
    return True


def _restore_items(live: Any, kept: list[Any]) -> bool:
    if len(live) == len(kept) and all(map(operator.is_, live, kept)):
        return False
    live.clear()
    (live.update if isinstance(live, set) else live.extend)(kept)
    return True


def _restore_length(live: Any, length: int) -> bool:
    added = len(live) - length
    for _ in range(added):
        live.popitem() if isinstance(live, dict) else live.pop()
    return added > 0


def _rewind(rewinder: Callable[[], None]) -> bool:
    rewinder()
    return True


def _restore_array(live: np.ndarray, kept: np.ndarray) -> bool:
    changed = live.shape == kept.shape and live.tobytes() != kept.tobytes()
    if changed:
        live[...] = kept
    return changed


def _restore_tensor(tensor: Tensor, kind: type, requires_grad: bool, data: Tensor, values: Tensor) -> bool:
    now = _data_of(tensor)
    rebound = (now.data_ptr(), now.shape, now.dtype) != (data.data_ptr(), data.shape, data.dtype)
    if rebound:
        with torch._C.DisableTorchFunctionSubclass():
            tensor.data = data
    if type(tensor) is not kind:
        tensor.__class__ = kind
    if tensor.requires_grad != requires_grad:
        tensor.requires_grad = requires_grad
    written = not same_values(data.to(values.device), values)
    if written:
        with torch.inference_mode(data.is_inference()), torch.no_grad():
            data.copy_(values)
    return rebound or written


def same_values(first: Tensor, second: Tensor) -> bool:
    """For dense tensors of one shape, in which NaN equals NaN."""
    return torch.equal(first, second) or bool(((first == second) | (first.isnan() & second.isnan())).all())
