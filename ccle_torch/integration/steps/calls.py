"""A call to one of a model's modules, copied as it happened."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ccle_torch.integration.batches import structures
from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.steps.marks import Mark

_DEEPEST = 8  # objects may refer to each other in a circle


@dataclass
class Call:
    """One call.

    Args:
        module: Whose `forward` it was.
        arguments: By name where the signature is known, with the defaults filled in.
        conditions: The precision and gradient mode.
        output: What it returned, before the caller could edit it.
        mark: The model's state on returning; None if the call is not to be reused.
        hidden: The output of the layer that gives the features, if the call went through that.
    """

    module: nn.Module
    arguments: Any
    conditions: Conditions
    output: Any = None
    mark: Mark | None = None
    hidden: Any = None


def named_arguments(forward: Callable[..., Any], arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """One form for `forward(x)`, `forward(x=x)` and `forward(x, option=its_default)`."""
    try:
        if not inspect.ismethod(forward):
            return arguments, keywords
        bound = _signature(forward.__func__).bind(None, *arguments, **keywords)
    except (TypeError, ValueError):
        return arguments, keywords
    bound.apply_defaults()
    return bound.arguments


def copied(value: Any) -> Any:
    """A structure with its tensors and arrays copied, and no graph."""
    return structures.mapped(
        value, lambda _, leaf: leaf.detach().clone() if isinstance(leaf, Tensor) else leaf.copy(), (Tensor, np.ndarray)
    )


def is_same(first: Any, second: Any, depth: int = 0) -> bool:
    """Whether two structures certainly hold the same values."""
    if first is second:
        return True
    if depth > _DEEPEST:
        return False
    if isinstance(first, Tensor) and type(first) is type(second):
        kinds = [(tensor.dtype, tensor.device, tensor.layout, tensor.is_nested) for tensor in (first, second)]
        if kinds[0] != kinds[1] or first.layout != torch.strided or first.is_nested or first.shape != second.shape:
            return False
        return torch.equal(first, second) or bool(((first == second) | (first.isnan() & second.isnan())).all())
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(is_same(a, b, depth + 1) for a, b in zip(first, second, strict=True))
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray):
        return first.dtype == second.dtype and np.array_equal(first, second)
    if isinstance(first, str | int | float):
        return bool(first == second)
    own, other = structures.members(first), structures.members(second)
    if own is None or other is None or own.keys() != other.keys():
        return False
    return all(is_same(part, other[name], depth + 1) for name, part in own.items())


@lru_cache(maxsize=256)
def _signature(function: Callable[..., Any]) -> inspect.Signature:
    return inspect.signature(function)
