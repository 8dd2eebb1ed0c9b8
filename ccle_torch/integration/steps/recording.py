"""Recording the calls that one step makes to the model, and answering a reader's calls from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

from torch import nn

from ccle_torch.integration.model import interception
from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.model.weights import Placement
from ccle_torch.integration.steps import marks
from ccle_torch.integration.steps.calls import Call, copied, copied_arguments, has_same_arguments
from ccle_torch.integration.steps.differences import Differences
from ccle_torch.integration.steps.marks import Mark, Marker

_MOST_CALLS = 32  # a step that makes more is a sampler or a long rollout, and copying them all would fill the memory
_PLAINEST = Conditions()


class Recording:
    """The outermost calls that a step makes to some modules, from now until `stop`.

    Args:
        modules: Those to watch.
        marker: Takes marks of the model.
        device_type: Where it computes.
        layer: The layer that gives the features, if one does and it can be watched.
        differences: What follows the step's own arithmetic, if that is wanted.

    Attributes:
        calls: In order.
        is_whole: Whether those are all the calls.
    """

    def __init__(
        self,
        modules: list[nn.Module],
        marker: Marker,
        device_type: str,
        layer: nn.Module | None,
        differences: Differences | None,
    ) -> None:
        self.calls: list[Call] = []
        self.is_whole, self.differences = True, differences
        self._marker, self._device_type = marker, device_type
        self._inside = False
        self._running: Call | None = None
        self._stack = ExitStack()
        self._stack.enter_context(interception.intercepted(modules, self._record))
        if layer is not None:
            self._stack.enter_context(interception.intercepted([layer], self._record_layer))
        if differences is not None:
            self._stack.enter_context(differences)

    def stop(self) -> None:
        self._stack.close()

    def _record(self, module: nn.Module, forward: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
        if self._inside:
            return forward(*arguments, **keywords)
        with self.differences.paused() if self.differences else nullcontext():
            call = self._running = self._started(module, (arguments, keywords))
            self._inside = True
            try:
                output = forward(*arguments, **keywords)
            finally:
                self._inside, self._running = False, None
            if call is not None:
                self._finish(call, output)
        return output

    def _started(self, module: nn.Module, arguments: Any) -> Call | None:
        self.is_whole &= len(self.calls) < _MOST_CALLS
        if self.is_whole:
            with suppress(Exception):  # what cannot be copied, as under `vmap`, is not reused, and the step goes on
                return Call(module, copied_arguments(arguments), Conditions.of_call(self._device_type, arguments))
        self.is_whole = False
        return None

    def _finish(self, call: Call, output: Any) -> None:
        try:
            call.output, call.mark = copied(output), self._marker.mark()
        except Exception:
            self.is_whole = False
        else:
            self.calls.append(call)
            if self.differences is not None:
                self.differences.note_output(output)

    def _record_layer(self, _: nn.Module, forward: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
        output = forward(*arguments, **keywords)
        if self._running is not None:
            with suppress(Exception):
                self._running.hidden = copied(output)
        return output


class Playback:
    """Matches the calls of one reading with those that the step made.

    Args:
        calls: The step's.
        marker: Takes marks of the model.
        earlier: The model's state when the batch before was read, if there was one.
        placement: That of the reading.

    Attributes:
        matched: The modules that both called alike.
        own: The reading's calls, if they were all made.
        latest: The model's state at the last of the reading's calls that was compared.
    """

    def __init__(self, calls: list[Call], marker: Marker, earlier: Mark | None, placement: Placement) -> None:
        self._calls, self._marker, self._earlier, self._placement = calls, marker, earlier, placement
        self.matched: set[nn.Module] = set()
        self.own: list[Call] = []
        self.latest = earlier

    @contextmanager
    def comparing(self) -> Iterator[None]:
        """The model runs as usual."""

        def handle(module: nn.Module, forward: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
            self._match(module, (arguments, keywords))
            if len(self.own) == _MOST_CALLS:
                return forward(*arguments, **keywords)
            self.own.append(call := Call(module, copied_arguments((arguments, keywords)), self._placement.conditions))
            call.output = copied(output := forward(*arguments, **keywords))
            return output

        with interception.intercepted({call.module for call in self._calls}, handle):
            yield

    @contextmanager
    def answering(self, layer: nn.Module | None) -> Iterator[None]:
        """A call that the step has made is not made again. The hooks of `layer` fire as if it were."""

        def handle(module: nn.Module, forward: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
            if (call := self._match(module, (arguments, keywords))) is None:
                self._placement.protect()
                return forward(*arguments, **keywords)
            if layer is not None and call.hidden is not None:
                for hook in [hook for key, hook in layer._forward_hooks.items() if key not in users_hooks]:
                    hook(layer, (), call.hidden)
            return copied(call.output)

        users_hooks = set(layer._forward_hooks) if layer is not None else set()
        self._placement.answered = {call.module for call in self._calls}
        try:
            with interception.intercepted(self._placement.answered, handle):
                yield
        finally:
            self._placement.answered = set()

    def output_for(self, module: nn.Module, arguments: Any) -> Any:
        """That of the step's call with these arguments, with no autocast or gradients; None if it made none."""
        call = self._match(module, arguments, _PLAINEST)
        return call and call.output

    def _match(self, module: nn.Module, arguments: Any, conditions: Conditions | None = None) -> Call | None:
        conditions = conditions or Conditions.of_call(self._placement.device_type, arguments)
        for call in self._calls:
            if call.module is module and call.conditions == conditions and has_same_arguments(call, arguments):
                self.latest = self._marker.mark()
                if call.mark is not None and marks.agree(call.mark, self.latest, self._earlier or self.latest):
                    self.matched.add(module)
                    return call
        return None
