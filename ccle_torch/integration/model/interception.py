"""Standing between a module and its callers for a while.

A hook would miss `module.forward(x)`, could not answer in the module's place, and would turn off the fused path of
torch's transformer layers, which changes the user's figures. So the instance gets a `forward` of its own.
"""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

Handler = Callable[[nn.Module, Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]


@contextmanager
def intercepted(modules: Iterable[nn.Module], handler: Handler) -> Iterator[None]:
    """Send this thread's calls of these modules to `handler(module, forward, arguments, keywords)`."""
    with ExitStack() as stack:
        for module in modules:
            stack.callback(_Forward(module, handler).withdraw)
        yield


def interceptable(module: nn.Module) -> list[nn.Module]:
    """List the module and those below it, as far down as calls are made by plain Python on the modules themselves."""
    if module._compiled_call_impl is not None or _is_compiled(getattr(module, "validation_step", None)):
        return []
    methods = (*vars(type(module)).values(), *vars(module).values())
    if isinstance(module, torch.jit.ScriptModule | nn.DataParallel) or any(map(_is_compiled, methods)):
        return [module]
    return list(dict.fromkeys([module, *(below for child in module.children() for below in interceptable(child))]))


def _is_compiled(function: Any) -> bool:
    return callable(function) and not isinstance(function, type) and hasattr(function, "_torchdynamo_orig_callable")


class _Forward:
    """It looks like the method that it replaces, and a copy or a pickle of the module is made without it."""

    def __init__(self, module: nn.Module, handler: Handler) -> None:
        self._module = module
        self._handler = handler
        self._replaced = {name: vars(module)[name] for name in ("forward", "__getstate__") if name in vars(module)}
        self._thread: int | None = threading.get_ident()
        self._module_state = module.__getstate__
        self.__wrapped__ = module.forward
        vars(module).update(forward=self, __getstate__=self._state_of_module)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_compiling() or threading.get_ident() != self._thread:
            return self.__wrapped__(*arguments, **keywords)
        return self._handler(self._module, self.__wrapped__, arguments, keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """Serve a module that copies its attributes itself, as a parametrised one does."""
        return copy.deepcopy(self.__wrapped__, memo)

    def withdraw(self) -> None:
        self._thread = None
        self._leave(vars(self._module))

    def _state_of_module(self) -> Any:
        state = self._module_state()
        if isinstance(state, dict):
            state = dict(state)
            self._leave(state)
        return state

    def _leave(self, members: dict[str, Any]) -> None:
        members.pop("__getstate__", None)
        if members.get("forward") is self:
            del members["forward"]
            members.update(self._replaced)
