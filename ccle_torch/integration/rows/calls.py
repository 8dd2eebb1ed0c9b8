"""Recording the calls that a step makes to the model, and answering a reading's calls from them.

A recorded call stands in for the reading's only if it has the same arguments, precision and gradient mode, and found
the model in evaluation mode and as it was before the step. A step may swap in averaged weights, switch a mode, set a
flag or add a hook for one call, and undo that afterwards. None of these checks waits for an accelerator: what must be
compared there is presumed equal, and the comparison is kept among the `doubts`, to be read when the loop ends.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
from torch import Tensor, nn

from ccle_torch.integration.checks.differences import Differences
from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.model.identity import Probe, Stamp, is_metric
from ccle_torch.integration.model.interception import intercepted
from ccle_torch.integration.model.snapshot import differ, is_plain
from ccle_torch.integration.reading import conventions, features, structures
from ccle_torch.rows import inputs

_MOST_CALLS = 32  # a step that makes more is a sampler or a long rollout, and copying them all would fill the memory
_PROBED = 4  # values of each tensor: other weights differ nearly everywhere
_MOST_SETTINGS = 64  # a longer dictionary is a log or data
_OF_EVERY_MODULE = frozenset(vars(nn.Module()))
_REGISTERS = ("_parameters", "_buffers", "_modules", "_forward_hooks", "_forward_pre_hooks")
Mark = tuple[list[Any], Stamp]


class NotRecorded(BaseException):
    """The step did not make a call that the reading makes. No `except Exception` on the way may take it for its own."""


@dataclass(eq=False)
class Call:
    """One call of a module's `forward`, copied as it happened.

    Args:
        module: Whose it was.
        arguments: Those by position, and those by name.
        conditions: The precision and gradient mode.
        is_as_a_query: Whether the model was in the state that a query would find.
        output: What it returned, before the caller could edit it.
        hidden: The output of the layer that gives the features, if the call went through that.
    """

    module: nn.Module
    arguments: Any
    conditions: Conditions
    is_as_a_query: bool
    output: Any = None
    hidden: list[Tensor] = field(default_factory=list)

    def was_given(self, arguments: Any, doubts: list[Tensor]) -> bool:
        """Compare arguments as `is_same` does. `forward(x)`, `forward(x=x)` and `forward(x, option=default)` agree."""
        both = [self.arguments, arguments]
        if len(both[0][0]) != len(both[1][0]) or both[0][1].keys() != both[1][1].keys():
            both = [_by_name(self.module, *own) for own in both]
        return is_same(both[0], both[1], doubts)


class Marker:
    """Marks a model's state: its attributes, members and hooks, and a `Stamp` of its tensors.

    It is asked twice for each batch, so it finds what to look at only once.
    """

    def __init__(self, model: nn.Module) -> None:
        self._modules = [module for module in model.modules() if not is_metric(module)]
        self._members = [vars(module) for module in self._modules]
        self._members += [held for own in self._members for held in map(own.get, _REGISTERS) if isinstance(held, dict)]
        self._settings = [held for module in self._modules for held in _settings(module)]
        self._probe = Probe((value for held in self._members for value in held.values() if is_plain(value)), _PROBED)

    def mark(self) -> Mark:
        # Lightning notes in the model's own attributes which hook is running.
        own = self._members[0] | {"_current_fx_name": None}
        dictionaries = (own, *self._members[1:], *(held for held in self._settings if len(held) <= _MOST_SETTINGS))
        return list(chain.from_iterable(map(dict.values, dictionaries))), self._probe.stamp()

    def is_as_a_query(self, before: Mark, doubts: list[Tensor]) -> bool:
        """Say whether the model is in evaluation mode, and still as it was marked."""
        values, stamp = self.mark()
        with suppress(RuntimeError, ValueError):  # an array that was replaced cannot say that it is equal
            unchanged = values == before[0] and _may_be_false(stamp.differs(before[1]), doubts)
            return unchanged and not any(module.training for module in self._modules)
        return False


class Recording:
    """The outermost calls that are made to some modules, from now until `stop`.

    Args:
        model: The LightningModule.
        modules: Those to watch.
        marker: The model's, if the calls are to answer others.
        layer: The layer that gives the features, if one does.
        differences: What follows the step's own arithmetic, if that is wanted.

    Attributes:
        calls: In order.
        is_whole: Whether those are all the calls.
        answered: The modules whose calls have answered others.
        doubts: Booleans on an accelerator. If any is true, an answer was not what it was presumed to be.
    """

    def __init__(
        self,
        model: Any,
        modules: list[nn.Module],
        marker: Marker | None = None,
        layer: nn.Module | None = None,
        differences: Differences | None = None,
    ) -> None:
        self.calls: list[Call] = []
        self.answered: list[nn.Module] = []
        self.doubts: list[Tensor] = []
        self.is_whole = True
        self._device_type = model.device.type
        self._marker = marker
        self._differences = differences
        self._layers = [] if layer is None else [layer]
        self._is_inside = False
        self._stack = ExitStack()
        self._stack.enter_context(intercepted(modules, self._record))
        self._before = None if marker is None else marker.mark()
        if differences is not None:
            self._stack.enter_context(differences)

    def stop(self) -> None:
        self._stack.close()

    @contextmanager
    def answering(self, hidden: list[Tensor]) -> Iterator[None]:
        """Answer calls of the recorded modules without running them, each once, or else raise `NotRecorded`."""
        unused = [call for call in self.calls if call.is_as_a_query]

        def answer(module: nn.Module, _: Any, arguments: Any, keywords: Any) -> Any:
            wanted = arguments, keywords
            conditions = Conditions.of_call(self._device_type, wanted)
            for call in unused:
                doubts: list[Tensor] = []
                if (call.module, call.conditions) == (module, conditions) and call.was_given(wanted, doubts):
                    unused.remove(call)
                    self.answered.append(module)
                    self.doubts += doubts
                    if call.hidden:
                        hidden[:] = call.hidden
                    return call.output
            raise NotRecorded

        with intercepted({call.module for call in self.calls}, answer):
            yield

    def _record(self, module: nn.Module, forward: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
        if self._is_inside:
            return forward(*arguments, **keywords)
        with self._differences.paused() if self._differences else nullcontext():
            call = None
            with suppress(Exception):  # what cannot be copied, as under `vmap`, is not recorded, and the step goes on
                call = self._started(module, (arguments, keywords))
            self._is_inside = True
            try:
                with intercepted(self._layers if call else [], self._record_layer):
                    output = forward(*arguments, **keywords)
            finally:
                self._is_inside = False
            self.is_whole &= call is not None
            if call is not None:
                call.output = _copied(output)
                if self._differences is not None:
                    self._differences.note_output(output)
        return output

    def _started(self, module: nn.Module, arguments: Any) -> Call | None:
        if len(self.calls) == _MOST_CALLS:
            return None
        is_as_a_query = False
        if self._marker is not None and self._before is not None:
            is_as_a_query = self._marker.is_as_a_query(self._before, self.doubts)
        self.calls.append(
            Call(module, _copied(arguments), Conditions.of_call(self._device_type, arguments), is_as_a_query)
        )
        return self.calls[-1]

    def _record_layer(self, _: nn.Module, forward: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
        output = forward(*arguments, **keywords)
        with suppress(Exception):
            self.calls[-1].hidden = [features.of_layer(output)]
        return output


def is_same(first: Any, second: Any, doubts: list[Tensor], depth: int = 0) -> bool:
    """Say whether two structures hold the same values, provided that none of the `doubts` that this adds is true."""
    if first is second:
        return True
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        first, second = dict(enumerate(first)), dict(enumerate(second))
    if type(first) is not type(second) or depth > structures.DEEPEST:
        return False
    if is_plain(first) and is_plain(second):
        alike = (first.dtype, first.device, first.shape) == (second.dtype, second.device, second.shape)
        return alike and _may_be_false(differ(inputs.plain(first), inputs.plain(second)), doubts)
    if isinstance(first, np.ndarray | str | int | float):
        return np.array_equal(first, second)
    own, other = structures.members(first), structures.members(second)
    if own is None or other is None or own.keys() != other.keys():
        return False
    return all(is_same(part, other[name], doubts, depth + 1) for name, part in own.items())


def _may_be_false(answer: bool | Tensor, doubts: list[Tensor]) -> bool:
    if isinstance(answer, Tensor):
        doubts.append(answer)
    return answer is not True


def _by_name(module: nn.Module, arguments: Any, keywords: Any) -> Any:
    bound = conventions.signature(module).bind(*arguments, **keywords)
    bound.apply_defaults()
    return bound.arguments


def _copied(value: Any) -> Any:
    """Copy a structure's tensors and arrays, without their graphs. What cannot be copied becomes None."""

    def copy(_: Any, leaf: Any) -> Any:
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf.detach().clone()

    with suppress(Exception):
        return structures.mapped(value, copy, (Tensor, np.ndarray))


def _settings(module: nn.Module) -> Iterator[dict[Any, Any]]:
    """Find what a module's own attributes hold directly: hyperparameters, or a configuration's fields."""
    for name in vars(module).keys() - _OF_EVERY_MODULE:
        value = vars(module)[name]
        if isinstance(value, dict):
            yield value
        elif not name.startswith("_") and not callable(value) and type(getattr(value, "__dict__", None)) is dict:
            yield vars(value)
