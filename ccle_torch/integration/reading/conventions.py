"""Telling a batch's inputs from its target, and passing them to `forward`, when no option says how."""

import inspect
from collections.abc import Collection, Mapping
from functools import lru_cache
from inspect import Parameter, Signature
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.reading import structures
from ccle_torch.integration.reading.lookup import Function

_INPUT_KEYS = ("x", "input", "inputs", "features", "image", "images", "data")
_TARGET_KEYS = ("y", "target", "targets", "label", "labels")
_RARER_TARGET_KEYS = ("y_true", "future_values", "future_target", "ground_truth")
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def is_positional(batch: Any, taken: Collection[Any] = ()) -> bool:
    """Say whether a batch is read by position. A named pair is, whatever its names and whatever else options take."""
    return isinstance(batch, tuple | list) and (not hasattr(batch, "_fields") or len(batch) <= 2 + len(taken))


def free_items(batch: Any, taken: Collection[Any]) -> list[Any]:
    """List the items of a positional batch that no option takes. A query may lack the last, such as its clusters."""
    names = getattr(batch, "_fields", ())
    positions = {key % len(batch) for key in taken if isinstance(key, int) and -len(batch) <= key < len(batch)}
    positions |= {names.index(key) for key in taken if key in names}
    return [item for position, item in enumerate(batch) if position not in positions] or list(batch)


def without_weight(target: Any) -> Any:
    """Take `y` out of `(y, weight)`."""
    weighted = isinstance(target, tuple | list) and len(target) == 2 and isinstance(target[1], Tensor | None)
    return target[0] if weighted else target


def is_input(key: Any) -> bool:
    return str(key).lower() in _INPUT_KEYS


def target_keys(named: Mapping[Any, Any]) -> list[Any]:
    return keys_among(named, _TARGET_KEYS, _RARER_TARGET_KEYS)


def keys_among(keys: Collection[Any], *vocabularies: Collection[str]) -> list[Any]:
    """List the keys that are in the first of these vocabularies to hold any."""
    for names in vocabularies:
        found = [key for key in keys if str(key).lower() in names]
        if found:
            return found
    return []


def input_forms(batch: Any, function: Function, taken: Collection[Any]) -> dict[str, Any]:
    """List the ways in which a batch with names may be meant for `function`, the likeliest first.

    They are "keywords" (the members that it names, or all for `**kwargs`), "member <key>" (the one that is the
    input), "rest" (the batch without its target) and "whole".
    """
    named = structures.members(batch) or {}
    targets = target_keys(named)
    others = {key: part for key, part in named.items() if key not in targets}
    parameters = signature(function).parameters.values()
    explicit = [parameter.name for parameter in parameters if parameter.kind not in _VARIADIC]
    matched = {name: others[name] for name in explicit if name in others}
    forms: dict[str, Any] = {}
    if len(matched) > 1 and _accepts(function, (), matched):
        forms["keywords"] = dict(matched)
    free = [key for key in others if key not in taken]
    sole = keys_among(free, _INPUT_KEYS)
    if not sole:
        names_first_argument = bool(explicit) and explicit[0] in others
        sole = explicit[:1] if names_first_argument else free
    if len(sole) == 1 and _accepts(function, *spread(function, others[sole[0]])):
        forms[f"member {sole[0]}"] = others[sole[0]]
    if any(parameter.kind is Parameter.VAR_KEYWORD for parameter in parameters):
        matched |= {key: others[key] for key in free if isinstance(key, str)}
    if matched and _accepts(function, (), matched):
        forms["keywords"] = dict(matched)
    if _accepts(function, (None,), {}):
        forms["rest"] = structures.without(batch, targets)
    if targets and (_accepts(function, (None,), {}) or _accepts(function, (), named)):
        forms["whole"] = batch
    return forms


def call(function: Function, model_inputs: Any) -> Any:
    arguments, keywords = spread(function, model_inputs)
    return function(*arguments, **keywords)


def optional_tensors(function: Function, model_inputs: Any) -> tuple[str, ...]:
    """Name the arguments to which `call` gives tensors, though they have defaults."""
    arguments, keywords = spread(function, model_inputs)
    if len(arguments) + len(keywords) < 2:
        return ()
    bound = signature(function).bind(*arguments, **keywords)
    optional = [name for name, p in list(bound.signature.parameters.items())[1:] if p.default is not p.empty]
    return tuple(name for name in optional if structures.tensors(bound.arguments.get(name)))


def signature(function: Function) -> Signature:
    function = getattr(function, "_modules", {}).get("_orig_mod", function)  # a compiled module takes anything
    function = function.forward if isinstance(function, nn.Module) else function
    method = inspect.unwrap(function, stop=inspect.ismethod)
    if inspect.ismethod(method) and not torch.compiler.is_compiling():
        return _of_method(method.__func__)
    return inspect.signature(function)


@lru_cache(64)
def _of_method(function: Function) -> Signature:
    """Finding a signature takes longer than a small model's forward pass. Without its instance, it keeps no model."""
    return inspect.signature(MethodType(function, object))


def required(function: Function) -> list[str]:
    """Name the arguments that have no default."""
    parameters = signature(function).parameters.values()
    return [p.name for p in parameters if p.default is p.empty and p.kind not in _VARIADIC]


def spread(function: Function, model_inputs: Any) -> tuple[Any, Any]:
    """Give the arguments by position and by name: a tuple or a mapping is spread over them, if it fits."""
    if isinstance(model_inputs, Mapping) and _accepts(function, (), model_inputs):
        return (), model_inputs
    if isinstance(model_inputs, tuple | list) and _accepts(function, model_inputs, {}):
        return model_inputs, {}
    return (model_inputs,), {}


def _accepts(function: Function, arguments: Any, keywords: Any) -> bool:
    try:
        signature(function).bind(*arguments, **keywords)
    except TypeError:
        return False
    return True
