"""Standing between a module and its callers for a while.

A hook would miss `module.forward(x)`, could not answer in the module's place, and would turn off the fused path of
torch's transformer layers. So the instance gets a `forward` of its own.
"""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import nn

NAMES = ("forward", "__getstate__")  # the attributes that an intercepted module has meanwhile

Handler = Callable[[nn.Module, Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]


@contextmanager
def intercepted(modules: Iterable[nn.Module], handler: Handler) -> Iterator[None]:
    """This thread's calls to these modules go to `handler(module, forward, arguments, keywords)`."""
    stand_ins = [_Forward(module, handler) for module in modules]
    try:
        yield
    finally:
        for stand_in in stand_ins:
            stand_in.withdraw()


def interceptable(module: nn.Module) -> list[nn.Module]:
    """The module and those below it, as far down as calls are made by plain Python on the modules themselves."""
    if _is_traced(module):
        return []
    children = () if _hides_children(module) else module.children()
    return list(dict.fromkeys([module, *(below for child in children for below in interceptable(child))]))


def is_interceptable(model: nn.Module, name: str) -> bool:
    """Whether the submodule of this name is among those."""
    path = list(accumulate(name.split("."), nn.Module.get_submodule, initial=model))
    return not any(map(_is_traced, path)) and not any(map(_hides_children, path[:-1]))


def is_only_forward(module: nn.Module) -> bool:
    """Whether calling the module does nothing but call its `forward`."""
    everywhere = nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks
    hooked = everywhere or module._forward_hooks or module._forward_pre_hooks
    return not hooked and type(module).__call__ is nn.Module.__call__


def _is_traced(module: nn.Module) -> bool:
    """The compiler would trace a stand-in."""
    return module._compiled_call_impl is not None or _is_compiled(getattr(module, "validation_step", None))


def _hides_children(module: nn.Module) -> bool:
    """Compiled code calls them, or `DataParallel` would hand their stand-ins to its replicas."""
    methods = (*vars(type(module)).values(), *vars(module).values())
    return isinstance(module, torch.jit.ScriptModule | nn.DataParallel) or any(map(_is_compiled, methods))


def _is_compiled(function: Any) -> bool:
    return callable(function) and not isinstance(function, type) and hasattr(function, "_torchdynamo_orig_callable")


class _Forward:
    """It looks like the method that it replaces, and a copy or a pickle of the module is made without it."""

    def __init__(self, module: nn.Module, handler: Handler) -> None:
        members = vars(module)
        self._module, self._handler = module, handler
        self._replaced = {name: members[name] for name in NAMES if name in members}
        self._thread: int | None = threading.get_ident()
        self.__wrapped__ = module.forward
        members.update(forward=self, __getstate__=partial(_state_without_stand_ins, module))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_compiling() or threading.get_ident() != self._thread:
            return self.__wrapped__(*arguments, **keywords)
        return self._handler(self._module, self.__wrapped__, arguments, keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """For a module that copies its attributes itself, as a parametrised one does."""
        return copy.deepcopy(self.__wrapped__, memo)

    def withdraw(self) -> None:
        self._thread = None
        self.leave(vars(self._module))

    def leave(self, members: dict[str, Any]) -> None:
        members.pop("__getstate__", None)
        if members.get("forward") is self:
            del members["forward"]
            members.update(self._replaced)


def _state_without_stand_ins(module: nn.Module) -> Any:
    state = type(module).__getstate__(module)
    if isinstance(state, dict):
        state = dict(state)
        while isinstance(state.get("forward"), _Forward):
            state["forward"].leave(state)
        state.pop("__getstate__", None)
    return state
