"""Borrowing the user's model, with its own weights or others, without leaving a trace.

`borrowed` is the only way in which we run the model. What it copies beforehand depends on what the model writes to when
it runs, which a run's first pass finds out by copying everything.
"""

from __future__ import annotations

import copy
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from enum import Enum, auto
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration import emergencies
from ccle_torch.integration.distributed import lockstep, shards
from ccle_torch.integration.model import tables
from ccle_torch.integration.model.conditions import Conditions, turn_off_autocast
from ccle_torch.integration.model.fingerprints import current_weights, fingerprint
from ccle_torch.integration.model.randomness import preserved_randomness
from ccle_torch.integration.model.snapshot import Snapshot, differ, is_plain
from ccle_torch.integration.reading import structures

# Threads take turns. There is one lock for the process, since the default dtype and the compiler's stance are shared.
LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit it from a thread that it does not have
    os.register_at_fork(after_in_child=LOCK._at_fork_reinit)  # type: ignore[attr-defined]


class Purpose(Enum):
    """What a model is borrowed for. Each costs more than the one before, and protects more."""

    QUERY = auto()  # random draws stay drawn, and nothing is copied unless calibration saw the model write
    HEARD_BATCH = auto()  # the network's calls are answered, and the code around them was seen to draw nothing
    BATCH = auto()  # any pass may be the first to write to an attribute, a buffer or a small parameter
    LOOP = auto()  # large parameters of the user's own layers are copied too, since that is done only once


class Placement:
    """Where and how a model computes.

    Args:
        modules: The model and all below it.
        conditions: The precision and gradient mode of each `call`.

    Attributes:
        dtype: That of its floating-point parameters, if they agree on one.
        device: That of its first parameter or buffer, if it has any.
    """

    def __init__(self, modules: list[nn.Module], conditions: Conditions) -> None:
        self.model = modules[0]
        self.conditions = conditions
        self._parameters = [p for module in modules for p in module._parameters.values() if p is not None]
        dtypes = {parameter.dtype for parameter in self._parameters if parameter.dtype.is_floating_point}
        self.dtype = dtypes.pop() if len(dtypes) == 1 else None
        first = self._parameters[0] if self._parameters else next(self.model.buffers(), None)
        self.device = None if first is None else first.device
        self.device_type = "cpu" if first is None else first.device.type

    @staticmethod
    def of(model: nn.Module, conditions: Conditions | None = None) -> Placement:
        return Placement(list(model.modules()), conditions or Conditions())

    def call(self, function: Callable[[Any], Any], values: Any) -> Any:
        """Run the user's code under the conditions, on a copy of the values, since it may write to them.

        What autocast rounded comes back as float32, and has a graph only if the caller has gradients enabled.
        """
        conditions = self.conditions
        keeps_graph = torch.is_grad_enabled()

        def copied(_: Any, tensor: Tensor) -> Tensor:
            tensor = tensor.detach().clone() if tensor.requires_grad and not keeps_graph else tensor.clone()
            if conditions.gradients == "inputs" and tensor.is_floating_point():
                tensor.requires_grad_()
            return tensor

        def finished(_: Any, tensor: Tensor) -> Tensor:
            tensor = shards.whole(tensor)
            if tensor.requires_grad and not keeps_graph:
                tensor = tensor.detach()
            return tensor.float() if conditions.autocast and tensor.dtype in (torch.bfloat16, torch.half) else tensor

        def run(inference: bool) -> Any:
            with ExitStack() as stack:
                if inference != torch.is_inference_mode_enabled():
                    stack.enter_context(torch.inference_mode(inference))
                    stack.enter_context(torch.set_grad_enabled(keeps_graph and not inference))
                conditions.enter(stack, self.device_type)
                return function(structures.mapped(values, copied))

        try:
            output = run(inference=False)  # in that mode, a `forward` cannot enable gradients
        except RuntimeError as error:
            if "inference tensor" not in str(error).lower():
                raise
            output = run(inference=True)  # it writes to a cache or a weight that was made in that mode
        return structures.mapped(output, finished)


class Loan(Placement):
    """A borrowed model, with copies of what it may write to. Its `conditions` note what it is seen to write."""

    def protect(self, modules: list[nn.Module], purpose: Purpose, stack: ExitStack) -> None:
        """Take the copies, and have them put back when the stack is closed."""
        writes = self.conditions.writes
        self._light = self._heavy = None
        if writes != "nothing" or purpose in (Purpose.BATCH, Purpose.LOOP):
            self._light = Snapshot(
                modules, filter(_is_stock, modules), light=True, generators=purpose is not Purpose.QUERY
            )
        if purpose is not Purpose.QUERY and writes in ("unknown", "weights"):
            self._heavy = Snapshot(modules, generators=False)
        elif purpose is Purpose.LOOP:
            self._heavy = Snapshot(modules, filter(_is_stock, modules), generators=False)
        if self._heavy is not None:  # a forward pass may call `backward`
            for parameter in {parameter for parameter in self._parameters if parameter.is_leaf}:
                stack.callback(setattr, parameter, "grad", parameter.grad)
                parameter.grad = None
        stack.callback(self.put_back, is_last=True)
        self._tables = list(filter(tables.shrinks_rows, modules))

    def call(self, function: Callable[[Any], Any], values: Any) -> Any:
        with ExitStack() as stack:
            if self.dtype not in (None, torch.get_default_dtype()):  # for tensors that `forward` creates, as in a step
                stack.callback(torch.set_default_dtype, torch.get_default_dtype())
                torch.set_default_dtype(self.dtype)
            for table in self._tables:
                stack.enter_context(table.register_forward_pre_hook(partial(tables.keep_rows, stack), with_kwargs=True))
            return super().call(function, values)

    def put_back(self, is_last: bool = False) -> None:
        """Undo what passes have written, so that each batch of a loop meets the model that a query would."""
        if lockstep.is_open(self.model):  # FSDP must free its whole parameters before any are put back
            shards.release(self.model)
        writes = self.conditions.writes
        seen = "nothing"
        if self._light is not None and self._light.restore(waits=writes == "unknown"):
            seen = "attributes"
        if self._heavy is not None and (is_last or writes in ("unknown", "weights")):
            has_gradients = any(parameter.is_leaf and parameter.grad is not None for parameter in self._parameters)
            if self._heavy.restore(waits=writes == "unknown") or has_gradients:
                seen = "weights"
        self.conditions = self.conditions.noting(seen)


@contextmanager
def borrowed(model: nn.Module, conditions: Conditions, purpose: Purpose) -> Iterator[Loan]:
    """Lend the model in evaluation mode, and afterwards put back its mode, its state and the random generators."""
    with LOCK, lockstep.in_step(model), ExitStack() as stack:
        modules = list(model.modules())
        loan = Loan(modules, conditions)
        if purpose is not Purpose.QUERY:
            stack.enter_context(torch.no_grad())
            device = loan.device or torch.device("cpu")
            stack.enter_context(preserved_randomness(device, torch_only=purpose is Purpose.HEARD_BATCH))
        if any(module.training for module in modules):
            stack.enter_context(evaluating(modules))
        if hasattr(type(model), "log_dict") and "log" not in vars(model):  # it would add to the user's figures
            vars(model)["log"] = _ignore
            stack.callback(vars(model).pop, "log", None)
        turn_off_autocast(stack, loan.device_type)
        loan.protect(modules, purpose, stack)
        yield loan


@contextmanager
def evaluating(modules: list[nn.Module]) -> Iterator[None]:
    """Switch a model, given with all the modules below it, to evaluation mode for a while."""
    training = [module for module in modules if module.training]
    with ExitStack() as stack:
        stack.callback(_set_mode, training, True)
        if mode_matters(modules):  # rounding may keep `train()` from undoing what `eval()` did
            stack.callback(Snapshot(modules, generators=False).restore)
            modules[0].eval()
        else:
            _set_mode(training, False)
        yield


def mode_matters(modules: list[nn.Module]) -> bool:
    """Say whether `eval()` may do more than set flags, as where a layer merges an adapter into its weight."""
    return any(module.training for module in modules) and any(map(_overrides_mode, modules))


@contextmanager
def swapped(model: nn.Module, weights: Mapping[str, Any]) -> Iterator[None]:
    """Load these entries of a `state_dict` into the model, and afterwards put back all that it held."""
    with LOCK, ExitStack() as stack:
        if shards.is_sharded(model):
            stack.enter_context(emergencies.signals_deferred())
            stack.enter_context(shards.swapped(model, dict(weights)))
        elif _differing(model, weights):
            stack.enter_context(preserved(model))
            _load(model, weights)
        yield


@contextmanager
def preserved(model: nn.Module) -> Iterator[None]:
    """Undo anything that is done to the model, loading included."""
    with LOCK, emergencies.signals_deferred():
        shards.release(model)
        state = {} if shards.is_sharded(model) else current_weights(model)
        # Such entries may live where a snapshot does not reach, and only the model can load them back.
        opaque = copy.deepcopy({name: value for name, value in state.items() if not is_plain(value)})
        kept = Snapshot(model.modules())
        try:
            yield
        finally:
            kept.restore()
            _load(model, opaque)


def _load(model: nn.Module, weights: Mapping[str, Any]) -> None:
    """Load these entries of a `state_dict` into a model that is not sharded, within `preserved`."""
    others = _differing(model, weights)
    if not others:
        return
    state = model.state_dict()
    held = {value.untyped_storage().data_ptr() for value in state.values() if is_plain(value)}
    for name, value in others.items():
        # A module may keep what it is loaded from, and loading may overwrite what a value points to.
        safe = is_plain(value) and value.untyped_storage().data_ptr() not in held and "_extra" not in name
        state[name] = value if safe else copy.deepcopy(value)
    with torch.inference_mode(any(tensor.is_inference() for tensor in (*model.parameters(), *model.buffers()))):
        model.load_state_dict(state, strict=False)


def _differing(model: nn.Module, weights: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the entries that the model does not hold already."""
    state = model.state_dict() if weights else {}
    return {name: value for name, value in weights.items() if not _holds(state.get(name), value)}


def _holds(live: Any, value: Any) -> bool:
    if not (is_plain(value) and is_plain(live)):
        return fingerprint({"": value}) == fingerprint({"": live})
    if (value.shape, value.dtype, value.device) != (live.shape, live.dtype, live.device):
        return False
    return value.is_set_to(live) or not differ(value, live)


def _set_mode(modules: list[nn.Module], training: bool) -> None:
    for module in modules:
        if "training" in vars(module):  # a module's own `__setattr__` takes longer than a small layer's forward pass
            vars(module)["training"] = training
        else:
            module.training = training


def _overrides_mode(module: nn.Module) -> bool:
    kind = type(module)
    return kind.train is not nn.Module.train or kind.eval is not nn.Module.eval or "train" in vars(module)


def _is_stock(module: nn.Module) -> bool:
    """Say whether this is one of torch's layers that write nothing in evaluation mode."""
    if module._forward_pre_hooks or module._forward_hooks or isinstance(module, nn.RNNBase):
        return False
    return type(module).__module__.startswith("torch.nn.modules.") and not tables.shrinks_rows(module)


def _ignore(*_: Any, **__: Any) -> None:
    pass
