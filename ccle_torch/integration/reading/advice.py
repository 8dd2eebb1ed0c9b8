"""Errors for batches and outputs that follow no convention. They name only options that were tried and worked.

An option is written as Python source and evaluated from that, so that what is shown is exactly what was tried.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import combinations, islice
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.distributions import Distribution

from ccle_torch.integration.reading import conventions, structures
from ccle_torch.integration.reading.lookup import Function

_TRIES = 48  # each costs a forward pass, but most of those fail at once
_SHOWN = 3  # options in one message; more would not be read


class Option(NamedTuple):
    """A value to try for one of the callback's options, and what must be true for it to be the right one."""

    name: str
    source: str
    condition: str = ""


class UnreadableError(ValueError):
    """A batch or an output cannot be read as the options stand.

    Args:
        problem: What arrived, as a sentence.
        options: What might mend it, the likeliest first.
    """

    def __init__(self, problem: str, options: Iterable[Option] = ()) -> None:
        super().__init__(problem)
        self.options = list(islice(options, _TRIES))


def advised(error: UnreadableError, batch: Any, attempt: Callable[[dict[str, Any]], Tensor]) -> ValueError:
    """The error with what to do about it. `attempt` reads the batch with other options and returns its target."""
    tries = iter(range(_TRIES))

    def working(failure: UnreadableError, so_far: list[Option]) -> Iterator[list[Option]]:
        for option in failure.options:
            if any(option.name == earlier.name for earlier in so_far) or next(tries, None) is None:
                continue
            options = [*so_far, option]
            try:
                target = attempt({name: eval(source, {}) for name, source, _ in options})
            except UnreadableError as further:
                yield from working(further, options)
            except Exception:
                continue
            else:
                if target.is_floating_point():  # integers are indices or classes more often than not
                    yield options

    if found := [_spelled(options) for options in islice(working(error, []), _SHOWN)]:
        return ValueError(f"{error} This was tried on the batch and works: pass {'; or '.join(found)}.")
    return ValueError(f"{error} No option that was tried on the batch works. Pass `reader=read`:\n\n{_reader(batch)}")


def ambiguous(batch: Any, function: Function, taken: Iterable[Any], before: str = "") -> UnreadableError:
    """For a batch whose inputs cannot be told from its target."""
    problem = (
        f"{before}Cannot tell the inputs from the target in a batch that is {structures.describe(batch)}. "
        "Pass `unpack`: a pair of keys or indices, or a function from the batch to (inputs, target)."
    )
    return UnreadableError(problem, _splits(batch, conventions.required(function), list(taken)))


def no_forward(model: nn.Module) -> UnreadableError:
    sizes = {name: len(list(child.parameters())) for name, child in model.named_children()}
    names = sorted(sizes, key=sizes.__getitem__, reverse=True)
    names += [name for name in vars(type(model)) if name.startswith(("predict", "forecast", "infer"))]
    return UnreadableError(
        f"{type(model).__name__} has no usable `forward`, so the callback needs the submodule or method that predicts.",
        (Option("forward", f'"{name}"', f"`{name}` makes the whole prediction") for name in names),
    )


def mismatch(output: Any, prediction: Tensor, target: Tensor) -> UnreadableError:
    classes = "" if target.is_floating_point() else " Class scores have no ellipsoid."
    return UnreadableError(
        f"`target` has shape {tuple(target.shape)} but `prediction` has shape {tuple(prediction.shape)}; nothing is "
        f"broadcast.{classes}",
        predictions(output, target),
    )


def predictions(output: Any, target: Any = None) -> Iterator[Option]:
    """Each tensor or distribution in an output, and then each way to take an axis from one that the target lacks."""
    found: dict[structures.Path, Any] = {}
    structures.mapped(output, found.setdefault, (Tensor, Distribution))
    for path in filter(None, found):
        simple = len(path) == 1 and isinstance(path[0], int | str)
        yield Option("prediction", repr(path[0]) if simple else f"lambda output: {_source('output', output, path)}")
    for path, part in found.items() if isinstance(target, Tensor) else ():
        picked = f"lambda output: {_source('output', output, path)}"
        for axis in structures.extra_axes(part, target)[-1:] if isinstance(part, Tensor) else ():
            yield Option("prediction", f"{picked}.median({axis}).values", f"axis {axis} holds quantiles")
            yield Option("samples", f"{picked}.movedim({axis}, 1)", "it holds samples")
            yield Option("prediction", f"{picked}.select({axis}, 0)", "it holds parameters with the mean first")


def _splits(batch: Any, required: list[str], taken: list[Any]) -> Iterator[Option]:
    """Each choice of a target, with as many of the other parts as `forward` requires."""
    parts = _parts(batch)
    keys = [key for key in parts if key not in taken and (not isinstance(key, int) or key - len(batch) not in taken)]
    by_name = bool(required) and all(name in keys for name in required)
    targets = [key for key in keys if isinstance(parts[key], Tensor) and parts[key].is_floating_point()]
    named = conventions.target_keys(parts)
    count = max(1, len(required))
    for given in [tuple(required)] if by_name else combinations(keys, count):
        for target in sorted((key for key in targets if key not in given), key=lambda key: key not in named):
            spread = ", ".join(_source("batch", batch, (key,)) for key in given)
            function = f"lambda batch: (({spread}), {_source('batch', batch, (target,))})"
            yield Option("unpack", repr((given[0], target)) if count == 1 else function, f"the target is {target!r}")


def _reader(batch: Any) -> str:
    """A reader in this batch's own terms, for the user to correct."""
    parts = _parts(batch)
    floating = [key for key in parts if any(t.is_floating_point() for t in structures.tensors(parts[key]).values())]
    keys = floating if len(floating) > 1 else list(parts)
    given, target = ("batch[:, :-1]", "batch[:, -1:]") if isinstance(batch, Tensor) else ("batch", "...")
    if len(keys) > 1:
        key = next(iter(conventions.target_keys(parts)), keys[-1])
        given = _source("batch", batch, (next(other for other in keys if other != key),))
        target = f"batch.get({key!r})" if isinstance(batch, Mapping) else _source("batch", batch, (key,))
    return (
        f"    def read(model, batch):  # {structures.describe(batch)}\n"
        f"        prediction = model({given})  # change this to give one tensor, shaped as the target\n"
        f"        return ccle_torch.Reading(prediction, {target})  # with None for a batch that has no target"
    )


def _parts(batch: Any) -> dict[Any, Any]:
    """Those that hold tensors, by key or position."""
    named = None if conventions.is_positional(batch) else structures.members(batch)
    parts = named or (dict(enumerate(batch)) if isinstance(batch, tuple | list) else {})
    return {key: part for key, part in parts.items() if isinstance(key, int | str) and structures.tensors(part)}


def _source(name: str, value: Any, path: structures.Path) -> str:
    """The expression for the part of `value` at this path."""
    for key in path:
        by_attribute = isinstance(key, str) and key.isidentifier() and not isinstance(value, Mapping)
        plain = key if type(key) in (int, float) else str(key)  # the text of any other key is never run as code
        name += f".{key}" if by_attribute else f"[{plain!r}]"
        value = (structures.members(value) or {}).get(key) if not isinstance(key, int) else value[key]
    return name


def _spelled(options: list[Option]) -> str:
    conditions = " and ".join(option.condition for option in options if option.condition)
    return f"`{', '.join(f'{name}={source}' for name, source, _ in options)}`{f' if {conditions}' * bool(conditions)}"
