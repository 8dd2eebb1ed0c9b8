"""Walking through batches and outputs of any make: sequences, mappings, dataclasses, graphs and plain objects."""

import copy
import dataclasses
import operator
from collections.abc import Callable, Collection, Mapping, MutableMapping
from enum import Enum
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.utils.rnn import PackedSequence

from ccle_torch.rows import inputs

Path: TypeAlias = tuple[Any, ...]

_DESCRIBED_ITEMS = 12  # about two lines of an error message
DEEPEST = 8  # objects may refer to each other in a circle


def members(value: Any) -> dict[Any, Any] | None:
    """Give the named parts of a structure, or None if it has no names."""
    if isinstance(value, Tensor | np.ndarray | nn.Module | Enum | type):
        return None
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple | list):
        return dict(zip(value._fields, value, strict=True)) if hasattr(value, "_fields") else None
    if _is_graph(value):
        return value.to_dict()
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    else:
        names = [*getattr(value, "__dict__", ()), *getattr(type(value), "__slots__", ())]
    found = {name: getattr(value, name) for name in names if not name.startswith("__") and hasattr(value, name)}
    holds_tensors = any(isinstance(part, Tensor | Distribution) for part in found.values())
    return found if holds_tensors or dataclasses.is_dataclass(value) else None


def parts(value: Any) -> dict[Any, Any]:
    """Give a structure's parts by name or else by position, and none for what is no structure."""
    named = members(value)
    if named is not None:
        return named
    return dict(enumerate(value)) if isinstance(value, tuple | list) else {}


def replaced(value: Any, changes: Mapping[Any, Any]) -> Any:
    """Make a shallow copy of a structure with names, with some of its parts exchanged."""
    if isinstance(value, tuple):
        return value._replace(**changes)  # type: ignore[attr-defined]
    if isinstance(value, Mapping) and not isinstance(value, MutableMapping):
        return {**value, **changes}
    twin = copy.copy(value)
    for name, part in changes.items():
        if isinstance(twin, MutableMapping):
            twin[name] = part
        elif not _is_graph(twin):
            object.__setattr__(twin, name, part)  # a dataclass may be frozen
        elif isinstance(part, dict) and hasattr(twin, "node_types") and name != "_global_store":
            twin[name].update(part)
        elif name != "_global_store":
            twin[name] = part
    return twin


def without(value: Any, names: Collection[Any]) -> Any:
    """Make a shallow copy of a structure with names, with these gone or, where they cannot go, None."""
    if not isinstance(value, Mapping):
        return replaced(value, dict.fromkeys(names))
    twin = replaced(value, {})
    for name in names:
        del twin[name]
    return twin


def mapped(value: Any, function: Callable[[Path, Any], Any], kinds: Any = Tensor, path: Path = ()) -> Any:
    """Put `function(path, leaf)` in the place of each tensor in a structure, copying the containers that change."""
    if isinstance(value, kinds):
        return function(path, value)
    if len(path) > DEEPEST or isinstance(value, str | int | float | None):
        return value
    if isinstance(value, PackedSequence):  # its bookkeeping must stay where it is
        return value._replace(data=function((*path, "data"), value.data))
    if type(value) in (tuple, list):  # as most batches are, several times in each step
        items = [mapped(item, function, kinds, (*path, place)) for place, item in enumerate(value)]
        return value if all(map(operator.is_, items, value)) else type(value)(items)
    named = members(value)
    if named is None and not isinstance(value, tuple | list):
        return value
    old = dict(enumerate(value)) if named is None else named
    results = {key: mapped(part, function, kinds, (*path, key)) for key, part in old.items()}
    changes = {key: result for key, result in results.items() if result is not old[key]}
    if not changes:
        return value
    return type(value)(results.values()) if named is None else replaced(value, changes)


def tensors(value: Any) -> dict[Path, Tensor]:
    """Find every tensor in a structure, by the keys that lead to it."""
    found: dict[Path, Tensor] = {}
    mapped(value, found.setdefault)
    return found


def dense_tensors(value: Any) -> dict[Path, Tensor]:
    """Find those that have rows of real numbers, which are all that the checks look at, as plain tensors."""
    return {path: inputs.plain(tensor).detach() for path, tensor in tensors(value).items() if _is_dense(tensor)}


def cloned(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else mapped(value, lambda _, tensor: tensor.clone())


def extra_axes(values: Tensor, like: Tensor) -> list[int]:
    """List the axes without which `values` would be shaped as `like`, but for axes of size one."""
    shape = values.shape
    axes = range(1, len(shape)) if shape[:1] == like.shape[:1] else ()
    return [axis for axis in axes if inputs.same_layout(shape[1:axis] + shape[axis + 1 :], like.shape[1:])]


def spelled(path: Path) -> str:
    """Spell a path as it would be written in code."""
    return "batch" + "".join(f"[{key!r}]" for key in path)


def describe(value: Any) -> str:
    """Describe a structure's make and the shapes in it, for an error message."""
    if isinstance(value, Tensor):
        return f"a Tensor of shape {tuple(value.shape)}"
    named = members(value)
    if named is not None:
        kind = "dict with keys" if isinstance(value, Mapping) else f"{type(value).__name__} with members"
        return f"a {kind} {list(named)} ({_shapes(list(named.values()))})"
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)} items ({_shapes(value)})"
    return f"a {type(value).__name__}"


def _shapes(parts: Any) -> str:
    shapes = [str(list(p.shape)) if isinstance(p, Tensor) else type(p).__name__ for p in parts[:_DESCRIBED_ITEMS]]
    if len(parts) > _DESCRIBED_ITEMS:
        shapes.append("...")
    return ", ".join(shapes)


def _is_dense(tensor: Tensor) -> bool:
    if tensor.layout != torch.strided or tensor.is_nested or tensor.is_complex():
        return False
    return tensor.ndim > 0 and tensor.numel() > 0


def _is_graph(value: Any) -> bool:
    """torch_geometric's graphs keep their attributes in stores, which a shallow copy duplicates."""
    return hasattr(type(value), "stores") and hasattr(type(value), "to_dict")
