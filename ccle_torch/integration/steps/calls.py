"""A call to one of a model's modules, copied as it happened."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.model.snapshot import same_values
from ccle_torch.integration.reading import structures
from ccle_torch.integration.steps.marks import Mark

_ARRAYS = (Tensor, np.ndarray)


@dataclass
class Call:
    """One call.

    Args:
        module: Whose `forward` it was.
        arguments: Those by position, and those by name.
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


def has_same_arguments(call: Call, arguments: Any) -> bool:
    """`forward(x)`, `forward(x=x)` and `forward(x, option=its_default)` are the same call."""
    if len(call.arguments[0]) == len(arguments[0]) and call.arguments[1].keys() == arguments[1].keys():
        by_position, by_name = call.arguments
        return all(map(is_same, by_position, arguments[0])) and (not by_name or is_same(by_name, arguments[1]))
    try:
        signature = inspect.signature(call.module.forward)
        both = [signature.bind(*by_position, **by_name) for by_position, by_name in (call.arguments, arguments)]
    except (TypeError, ValueError):
        return False
    for bound in both:
        bound.apply_defaults()
    return is_same(both[0].arguments, both[1].arguments)


def copied_arguments(arguments: Any) -> Any:
    by_position, by_name = arguments
    return tuple(map(copied, by_position)), {name: copied(value) for name, value in by_name.items()}


def copied(value: Any) -> Any:
    """A structure with its tensors and arrays copied, and no graph."""
    return structures.mapped(value, _copy, _ARRAYS)


def _copy(_: Any, leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        return leaf.copy()
    return leaf.detach().clone() if leaf.requires_grad else leaf.clone()


def is_same(first: Any, second: Any, depth: int = 0) -> bool:
    """Whether two structures certainly hold the same values."""
    if first is second:
        return True
    if depth > structures.DEEPEST:
        return False
    if isinstance(first, Tensor) and type(first) is type(second):
        dense = first.layout == second.layout == torch.strided and not (first.is_nested or second.is_nested)
        if not dense or (first.dtype, first.device, first.shape) != (second.dtype, second.device, second.shape):
            return False
        return same_values(first, second)
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(is_same(a, b, depth + 1) for a, b in zip(first, second, strict=True))
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray):
        return first.dtype == second.dtype and np.array_equal(first, second)
    if isinstance(first, str | int | float):
        return bool(first == second)
    own, other = (first, second) if type(first) is dict else (structures.members(first), structures.members(second))
    if own is None or other is None or own.keys() != other.keys():
        return False
    return all(is_same(part, other[name], depth + 1) for name, part in own.items())
