"""Borrowing the user's model, with its own weights or others, without leaving a trace."""

from __future__ import annotations

import copy
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration import emergencies
from ccle_torch.integration.distributed import lockstep, shards
from ccle_torch.integration.model import embeddings, snapshot
from ccle_torch.integration.model.conditions import Conditions, turn_off_autocast
from ccle_torch.integration.model.fingerprints import current_weights, fingerprint, registered_tensors
from ccle_torch.integration.model.snapshot import Snapshot
from ccle_torch.integration.reading import structures
from ccle_torch.rows import inputs

# One for the process, since the default dtype and the compiler's stance are the process's too.
LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit it from a thread that it does not have
    os.register_at_fork(after_in_child=LOCK._at_fork_reinit)  # type: ignore[attr-defined]

_serving = ContextVar("serving", default=False)
_PLAIN = (Tensor, nn.Parameter)


@contextmanager
def swapped(model: nn.Module, weights: Mapping[str, Any]) -> Iterator[None]:
    """Load these entries of a `state_dict` into the model, and afterwards put back all that it held."""
    with LOCK, ExitStack() as stack:
        if shards.is_sharded(model):
            stack.enter_context(emergencies.signals_deferred())
            stack.enter_context(shards.swapped(model, dict(weights)))
        elif others := _differing(model, weights):
            stack.enter_context(preserved(model))
            load(model, others)
        yield


def load(model: nn.Module, weights: Mapping[str, Any]) -> None:
    """Load these entries of a `state_dict` into a model that is not sharded, within `preserved`."""
    state, others = model.state_dict(), _differing(model, weights)
    held = {value.untyped_storage().data_ptr() for value in state.values() if snapshot.is_plain(value)}
    for name, value in others.items():
        # A module may keep what it is loaded from, and loading may overwrite what a value points to.
        safe = snapshot.is_plain(value) and value.untyped_storage().data_ptr() not in held and "_extra" not in name
        state[name] = value if safe else copy.deepcopy(value)
    if others:
        with torch.inference_mode(any(tensor.is_inference() for tensor in (*model.parameters(), *model.buffers()))):
            model.load_state_dict(state, strict=False)


@contextmanager
def preserved(model: nn.Module) -> Iterator[None]:
    """Undo anything done to the model, loading included."""
    with LOCK, emergencies.signals_deferred():
        shards.release(model)
        state = {} if shards.is_sharded(model) else model.state_dict()
        # Such state may live where a snapshot does not reach, and only the model can load it back.
        opaque = not all(snapshot.is_plain(value) or nn.parameter.is_lazy(value) for value in state.values())
        kept, backup = Snapshot([model]), copy.deepcopy(state) if opaque else None
        before = fingerprint(current_weights(model)) if opaque else None
        try:
            yield
        finally:
            kept.restore()
            if backup is not None and fingerprint(current_weights(model)) != before:
                model.load_state_dict(backup, strict=False)


@contextmanager
def in_evaluation_mode(model: nn.Module) -> Iterator[None]:
    """Switch once for a whole pass over a loader, and afterwards put back what the switch and the pass changed."""
    with LOCK, lockstep.in_step(model):
        # A batch's own pass copies these only if the first batch's wrote to them.
        large = any(snapshot.is_plain(buffer) and buffer.nbytes > snapshot.SMALL for buffer in model.buffers())
        layers = any(module._parameters and not _is_stock(module) for module in model.modules())
        kept = Snapshot([model], "all" if large or layers or _mode_matters(model) else "small")
        try:
            if any(module.training for module in model.modules()):
                model.eval()
            yield
        finally:
            shards.release(model)
            kept.restore()


def evaluated_fingerprint(model: nn.Module) -> int | None:
    """That of the model's state once it is in evaluation mode, if getting there may change it."""
    if not _mode_matters(model):
        return None
    with in_evaluation_mode(model):
        return lockstep.fingerprint(model)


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
    """Where and how a model computes. One serves a whole pass over a loader, and learns what the model writes to.

    Args:
        modules: The model and all below it.
        dtype: That of its floating-point parameters, if they agree on one.
        device: That of its first parameter or buffer.
        conditions: The precision and gradient mode of each `call`.
        writes: What the passes so far have changed, as in `Conditions`; None if nothing is known yet.
        answered: Modules whose calls are being answered from a recording. Whoever runs one calls `protect` first.
    """

    modules: list[nn.Module]
    dtype: torch.dtype | None
    device: torch.device | None
    conditions: Conditions = field(default_factory=Conditions)
    writes: str | None = None
    answered: set[nn.Module] = field(default_factory=set)
    _versions: list[int] | None = None  # of the registered tensors, after the last pass that was protected
    _unprotected: ExitStack | None = None  # the pass under way, until `protect` is called

    @classmethod
    def of(cls, model: nn.Module, conditions: Conditions | None = None) -> Placement:
        modules = list(model.modules())
        parameters, buffers = registered_tensors(modules)
        dtypes = {dtype for dtype in {parameter.dtype for parameter in parameters} if dtype.is_floating_point}
        device = next((tensor.device for tensor in (*parameters[:1], *buffers[:1])), None)
        conditions = conditions or Conditions()
        known = None if conditions.writes == "weights" else conditions.writes
        return cls(modules, dtypes.pop() if len(dtypes) == 1 else None, device, conditions, known)

    @property
    def device_type(self) -> str:
        return "cpu" if self.device is None else self.device.type

    def convert(self, values: Any) -> Tensor:
        tensor = values if isinstance(values, Tensor) else inputs.as_tensor("x", values)
        return tensor.to(self.device, self.dtype if tensor.is_floating_point() else None)

    def call(self, function: Callable[[Any], Any], values: Any) -> Any:
        """Run the user's code under the conditions, on a copy of the values, since it may write to them.

        What autocast rounded comes back as float32, and has a graph only if the caller has gradients enabled.
        """
        conditions, wanted = self.conditions, torch.is_grad_enabled()

        def copied(_: Any, tensor: Tensor) -> Tensor:
            tensor = tensor.clone() if wanted or not tensor.requires_grad else tensor.detach().clone()
            differentiable = conditions.gradients == "inputs" and tensor.is_floating_point()
            return tensor.requires_grad_() if differentiable else tensor

        def finished(_: Any, tensor: Tensor) -> Tensor:
            tensor = tensor.detach() if tensor.requires_grad and not wanted else tensor
            return tensor.float() if conditions.autocast and tensor.dtype in (torch.bfloat16, torch.half) else tensor

        def run(inference: bool) -> Any:
            with ExitStack() as stack:
                if inference != torch.is_inference_mode_enabled():
                    stack.enter_context(torch.inference_mode(inference))
                    stack.enter_context(torch.set_grad_enabled(wanted and not inference))
                conditions.enter(stack, self.device_type)
                return function(structures.mapped(values, copied))

        try:
            output = run(inference=False)  # in that mode, a `forward` cannot enable gradients
        except RuntimeError as error:
            if "inference tensor" not in str(error).lower():
                raise
            output = run(inference=True)  # it writes to a cache or a weight that was made in that mode
        return structures.mapped(output, finished)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Evaluation mode, as in calibration and in queries. What it or the code inside changes is put back."""
        model = self.modules[0]
        with LOCK, ExitStack() as stack:
            training = [module for module in self.modules if module.training]
            merges = bool(training) and any(map(_overrides_mode, self.modules))
            if self._is_sharded:
                stack.enter_context(lockstep.in_step(model))
            self._unprotected = stack
            if not self.answered or merges or self.writes != "nothing":
                self.protect(merges)
            elif model not in self.answered:
                stack.callback(Snapshot([model], "attributes", submodules=False).restore)
            if hasattr(type(model), "log_dict") and "log" not in vars(model):  # it would add to the user's figures
                vars(model)["log"] = _ignore
                stack.callback(vars(model).pop, "log", None)
            if self.dtype not in (None, default := torch.get_default_dtype()):
                stack.callback(torch.set_default_dtype, default)
                torch.set_default_dtype(self.dtype)  # for tensors that `forward` creates, as Lightning does
            turn_off_autocast(stack, self.device_type)
            if training:
                stack.callback(_set_mode, training, True)
                model.eval() if merges else _set_mode(training, False)
            try:
                yield
            finally:
                self._unprotected = None
                if self._is_sharded:  # FSDP must free its whole parameters before any are put back
                    shards.release(model)

    def presume(self, writes: str | None) -> None:
        """Go by what earlier weights were seen to write to, until the model next runs and shows it anew."""
        self.writes, self._versions = writes, [-1]

    def protect(self, merges: bool = False) -> None:
        """Within `evaluating`, before the model runs: copy what it may write to.

        A first pass copies everything, to learn what that is. A query goes by what calibration learned.

        Args:
            merges: Whether the coming switch of mode may do more than set flags.
        """
        stack, self._unprotected = self._unprotected, None
        if stack is None:
            return
        if _serving.get():
            if merges:
                stack.callback(Snapshot(self.modules[:1], generators=False).restore)
            elif (writes := self.conditions.writes) != "nothing":
                extent: snapshot.Extent = "small" if writes == "weights" else "attributes"
                stack.callback(Snapshot(self._own_modules, extent, submodules=False, generators=False).restore)
        else:
            # If the user's own step has written to a tensor since the last pass, so may this one.
            if self.writes in (None, "weights") or merges or self._versions not in (None, self._present_versions()):
                stack.enter_context(self._keeping_all())
            stack.callback(self._restore_attributes, Snapshot(self._own_modules, "attributes", submodules=False))
        if self._embeddings:
            stack.enter_context(embeddings.rows_kept(self.modules[0], self._embeddings))

    @cached_property
    def _is_sharded(self) -> bool:
        return shards.is_sharded(self.modules[0])

    @cached_property
    def _embeddings(self) -> list[nn.Module]:
        return list(filter(embeddings.renormalises, self.modules))

    @property
    def _own_modules(self) -> list[nn.Module]:
        return [module for module in self.modules if not _is_stock(module)]

    def _restore_attributes(self, kept: Snapshot) -> None:
        if kept.restore() and self.writes != "weights":
            self.writes = "attributes"
        self._versions = self._present_versions()

    @contextmanager
    def _keeping_all(self) -> Iterator[None]:
        """It is put back last, so what it finds changed is what the cheaper copies miss."""
        parameters = [parameter for parameter in registered_tensors(self.modules)[0] if parameter.is_leaf]
        gradients = [parameter.grad for parameter in parameters]
        kept = Snapshot(self.modules[:1], generators=False)
        for parameter in parameters:  # a forward pass may call `backward`
            parameter.grad = None
        try:
            yield
        finally:
            changed = kept.restore() or any(parameter.grad is not None for parameter in parameters)
            self.writes = "weights" if changed else self.writes or "nothing"
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient

    def _present_versions(self) -> list[int]:
        tensors = itertools.chain(*registered_tensors(m for m in self.modules if not embeddings.renormalises(m)))
        return [tensor._version for tensor in tensors if type(tensor) in _PLAIN and not tensor.is_inference()]


def _set_mode(modules: list[nn.Module], training: bool) -> None:
    for module in modules:
        if "training" in vars(module):  # a module's own `__setattr__` takes longer than a small layer's forward pass
            vars(module)["training"] = training
        else:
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


def _differing(model: nn.Module, weights: Mapping[str, Any]) -> dict[str, Any]:
    state = model.state_dict()
    return {name: value for name, value in weights.items() if not _is_same(value, state.get(name))}


def _is_same(value: Any, live: Any) -> bool:
    if snapshot.is_plain(value) and snapshot.is_plain(live):
        alike = (value.shape, value.dtype, value.device) == (live.shape, live.dtype, live.device)
        return alike and (value.is_set_to(live) or torch.equal(value, live))
    return fingerprint({"": value}) == fingerprint({"": live})
