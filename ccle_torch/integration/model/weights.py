"""Borrowing the user's model, with its own weights or others, without leaving a trace."""

from __future__ import annotations

import copy
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.data import inputs
from ccle_torch.integration.model import snapshot
from ccle_torch.integration.model.fingerprints import fingerprint, registered_tensors
from ccle_torch.integration.model.snapshot import Snapshot

# One for the process, since the default dtype and the compiler's stance are the process's too.
LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit it from a thread that it does not have
    os.register_at_fork(after_in_child=LOCK._at_fork_reinit)  # type: ignore[attr-defined]

_serving = ContextVar("serving", default=False)


def current_weights(model: nn.Module) -> dict[str, Any]:
    """The model's `state_dict`, which may hold more than tensors, less lazy parameters that have no values yet."""
    return {name: value for name, value in model.state_dict().items() if not nn.parameter.is_lazy(value)}


@contextmanager
def swapped(model: nn.Module, weights: Mapping[str, Any]) -> Iterator[None]:
    """Load these entries of a `state_dict` into the model, and afterwards put back all that it held."""
    with LOCK, ExitStack() as stack:
        state = model.state_dict()
        if others := {name: value for name, value in weights.items() if not _is_same(value, state.get(name))}:
            stack.enter_context(preserved(model))
            # Copies, since a module may keep what it is loaded from and loading may overwrite what they point to.
            state.update(copy.deepcopy(others))
            with torch.inference_mode(any(tensor.is_inference() for tensor in (*model.parameters(), *model.buffers()))):
                model.load_state_dict(state, strict=False)
        yield


@contextmanager
def preserved(model: nn.Module) -> Iterator[None]:
    """Undo anything done to the model, loading included."""
    with LOCK:
        state = model.state_dict()
        # Such state may live where a snapshot does not reach, and only the model can load it back.
        opaque = not all(snapshot.is_plain(value) or nn.parameter.is_lazy(value) for value in state.values())
        kept, spare = Snapshot([model]), copy.deepcopy(state) if opaque else None
        before = fingerprint(current_weights(model)) if opaque else None
        try:
            yield
        finally:
            kept.restore()
            if spare is not None and fingerprint(current_weights(model)) != before:
                model.load_state_dict(spare, strict=False)


@contextmanager
def in_evaluation_mode(model: nn.Module) -> Iterator[None]:
    """Switch once for a whole pass over a loader, and afterwards put back what the switch and the pass changed."""
    with LOCK:
        banks = any(snapshot.is_plain(buffer) and buffer.nbytes > snapshot.SMALL for buffer in model.buffers())
        kept = Snapshot([model], weights=banks or _mode_matters(model))
        try:
            if any(module.training for module in model.modules()):
                model.eval()
            yield
        finally:
            kept.restore()


def evaluated_fingerprint(model: nn.Module) -> int | None:
    """That of the model's state once it is in evaluation mode, if getting there may change it."""
    if not _mode_matters(model):
        return None
    with in_evaluation_mode(model):
        return fingerprint(current_weights(model))


@contextmanager
def serving() -> Iterator[None]:
    """Around one of the user's own queries: threads take turns, and only state that is likely to change is copied."""
    with LOCK:
        token = _serving.set(True)
        try:
            yield
        finally:
            _serving.reset(token)


@dataclass
class Placement:
    """Where and how a model computes. One serves a whole pass over a loader.

    Args:
        modules: The model and all below it.
        dtype: That of its floating-point parameters, if they agree on one.
        device: That of its first parameter or buffer.
        proved_quiet: Whether a forward pass was seen to leave the weights and torch's own layers as they were.
        versions: The buffers' version counters after the last pass.
    """

    modules: list[nn.Module]
    dtype: torch.dtype | None
    device: torch.device | None
    proved_quiet: bool = False
    versions: list[int] | None = None

    @classmethod
    def of(cls, model: nn.Module) -> Placement:
        modules = list(model.modules())
        parameters, buffers = registered_tensors(modules)
        dtypes = {parameter.dtype for parameter in parameters if parameter.is_floating_point()}
        device = next((tensor.device for tensor in (*parameters, *buffers)), None)
        return cls(modules, dtypes.pop() if len(dtypes) == 1 else None, device)

    def convert(self, values: Any) -> Tensor:
        tensor = values if isinstance(values, Tensor) else inputs.as_tensor("x", values)
        return tensor.to(self.device, self.dtype if tensor.is_floating_point() else None)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Evaluation mode at the weights' own precision: how both calibration and prediction run a model.

        Whatever the switch of mode or the code inside changes in the model is put back.
        """
        model, kind = self.modules[0], "cpu" if self.device is None else self.device.type
        with LOCK, ExitStack() as stack:
            modes = [module.training for module in self.modules]
            self._keep_state(stack, switching=any(modes))
            stack.callback(self._set_modes, modes)
            if hasattr(model, "log_dict") and "log" not in vars(model):  # it would add to the user's figures
                vars(model)["log"] = _ignore
                stack.callback(vars(model).pop, "log", None)
            if self.dtype not in (None, default := torch.get_default_dtype()):
                stack.callback(torch.set_default_dtype, default)
                torch.set_default_dtype(self.dtype)  # for tensors that `forward` creates, as Lightning does
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
            if any(modes):
                model.eval()
            yield

    def _keep_state(self, stack: ExitStack, switching: bool) -> None:
        """Copy what the modules that are not torch's own hold, and all the rest until that proves needless."""
        served = _serving.get()
        if not served:  # if the user's own step has just written to a buffer, so will this pass
            self.proved_quiet &= self.versions == self._buffer_versions()
            stack.callback(lambda: setattr(self, "versions", self._buffer_versions()))
        merges = switching and not self.proved_quiet and any(map(_overrides_mode, self.modules))
        # An embedding with `max_norm` writes to the rows that a batch reads.
        renormalises = any(module.__dict__.get("max_norm") is not None for module in self.modules)
        if merges or renormalises or not (served or self.proved_quiet):
            stack.enter_context(self._keeping_all(served))
        custom = [module for module in self.modules if not _is_stock(module)]
        stack.callback(Snapshot(custom, submodules=False, weights=False, generators=not served).restore)

    @contextmanager
    def _keeping_all(self, served: bool) -> Iterator[None]:
        parameters = [parameter for parameter in registered_tensors(self.modules)[0] if parameter.is_leaf]
        gradients = [parameter.grad for parameter in parameters]
        kept = Snapshot(self.modules[:1], generators=not served)
        for parameter in parameters:  # a forward pass may call `backward`
            parameter.grad = None
        try:
            yield
        finally:
            self.proved_quiet = not kept.restore() and all(parameter.grad is None for parameter in parameters)
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient

    def _buffer_versions(self) -> list[int]:
        buffers = (buffer for module in self.modules for buffer in module._buffers.values())
        return [buffer._version for buffer in buffers if type(buffer) is Tensor and not buffer.is_inference()]

    def _set_modes(self, modes: list[bool]) -> None:
        for module, training in zip(self.modules, modes, strict=True):
            if module.training != training:
                module.training = training


def _ignore(*_: Any, **__: Any) -> None:
    pass


def _is_stock(module: nn.Module) -> bool:
    """Whether it is one of torch's layers, which keep no state of their own in evaluation mode."""
    kind: Any = type(module)
    return _is_stock_class(kind) and not (module._forward_pre_hooks or module._forward_hooks)


@cache
def _is_stock_class(kind: type) -> bool:
    return kind.__module__.startswith("torch.nn.modules.") and not issubclass(kind, nn.RNNBase)


def _overrides_mode(module: nn.Module) -> bool:
    """Whether a change of mode may do more than set a flag, as where a layer merges an adapter into its weight."""
    kind = type(module)
    return kind.train is not nn.Module.train or kind.eval is not nn.Module.eval or "train" in module.__dict__


def _mode_matters(model: nn.Module) -> bool:
    return any(module.training for module in model.modules()) and any(map(_overrides_mode, model.modules()))


def _is_same(value: Any, live: Any) -> bool:
    if snapshot.is_plain(value) and snapshot.is_plain(live):
        alike = (value.shape, value.dtype, value.device) == (live.shape, live.dtype, live.device)
        return alike and (value.is_set_to(live) or torch.equal(value, live))
    return fingerprint({"": value}) == fingerprint({"": live})
