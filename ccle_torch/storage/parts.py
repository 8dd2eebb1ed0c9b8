"""The base of everything that is stored inside a head."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, ClassVar, TypeAlias, TypeVar

import torch
from torch import Tensor
from typing_extensions import Self

Tree = TypeVar("Tree")
Members: TypeAlias = Mapping[str, Any]
Migration: TypeAlias = Callable[[Members], Any]


class Part:
    """A dataclass of tensors, JSON values, other parts, and lists or dicts of those, which stores and moves itself.

    Subclass it as `class Trees(Part, stored_as="trees")`. That name and the fields' names are the stored format; the
    class's own name and module are not, even in pickles. A new field needs a default, so that older files still open.
    """

    stored_as: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls, stored_as: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if stored_as is not None:
            if _KINDS.get(stored_as, cls).__qualname__ != cls.__qualname__:
                raise TypeError(f"{_KINDS[stored_as].__name__} is already stored as {stored_as!r}.")
            cls.stored_as = stored_as
            _KINDS[stored_as] = cls

    def members(self) -> dict[str, Any]:
        """The fields, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def to(self, device: torch.device) -> Self:
        """The same part with its tensors on another device."""
        return map_tensors(self, lambda tensor: tensor.to(device))

    def __reduce__(self) -> tuple[Any, ...]:
        return build, (self.stored_as, self.members())


_KINDS: dict[str, type[Part]] = {}
_FORMER_KINDS: dict[str, Migration] = {}


def former(kind: str) -> Callable[[Migration], Migration]:
    """Register a function that turns the members of a part that an earlier format had into what replaces it."""

    def register(migration: Migration) -> Migration:
        _FORMER_KINDS[kind] = migration
        return migration

    return register


def build(kind: str, members: Members) -> Any:
    """The part that is stored under this name, or what replaces it. Pickles name this function."""
    if kind in _FORMER_KINDS:
        return _FORMER_KINDS[kind](members)
    return _KINDS[kind](**members)


def map_tensors(node: Tree, function: Callable[[Tensor], Tensor]) -> Tree:
    """A copy of nested parts, lists and dicts, with `function` applied to each tensor."""
    mapped: Any = node
    if isinstance(node, Tensor):
        mapped = function(node)
    elif isinstance(node, Part):
        mapped = type(node)(**map_tensors(node.members(), function))
    elif isinstance(node, dict):
        mapped = {key: map_tensors(child, function) for key, child in node.items()}
    elif isinstance(node, list | tuple):
        mapped = type(node)(map_tensors(child, function) for child in node)
    return mapped


def compact(node: Tree) -> Tree:
    """The same tree with every tensor laid out as it will be stored, so that it rounds alike before and after.

    Saving a view saves all that it views, and some file formats refuse one.
    """

    def owned(tensor: Tensor) -> Tensor:
        whole = tensor.is_contiguous() and tensor.untyped_storage().nbytes() == tensor.nbytes
        return tensor if whole else tensor.clone(memory_format=torch.contiguous_format)

    return map_tensors(node, owned)


def equal(first: Any, second: Any) -> bool:
    """Whether two trees of parts hold the same values, on whatever devices."""
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, Tensor):
        return first.dtype == second.dtype and torch.equal(first.cpu(), second.cpu())
    if isinstance(first, Part):
        return equal(first.members(), second.members())
    if isinstance(first, dict):
        return first.keys() == second.keys() and equal(list(first.values()), [second[key] for key in first])
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(equal, first, second))
    return bool(first == second)
