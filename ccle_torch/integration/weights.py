"""Identifying a model's weights, and borrowing the model without leaving a trace."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ccle_torch.storage import checksum

_PROBED_TENSORS = 8
_PROBED_VALUES = 64


def current_weights(model: nn.Module, overrides: Mapping[str, Any] | None = None) -> dict[str, Tensor]:
    """The parameters and saved buffers, with those in `overrides` standing in as loading them would."""
    weights = {}
    for name, live in model.state_dict(keep_vars=True).items():
        if isinstance(live, Tensor) and not nn.parameter.is_lazy(live):
            other = overrides.get(name) if overrides else None
            usable = isinstance(other, Tensor) and other.shape == live.shape
            weights[name] = other.to(live) if isinstance(other, Tensor) and usable else live.detach()
    return weights


def fingerprint(weights: Mapping[str, Tensor]) -> int:
    """A checksum of the values, whatever their names or device. Stored in checkpoints, so it must never change.

    float32 and float64 copies agree; half precision does not, because it computes other predictions.
    """
    halved = any(tensor.is_floating_point() and tensor.element_size() < 4 for tensor in weights.values())
    dense = (t.dequantize() if t.is_quantized else t.to_dense() for t in weights.values())
    return checksum((tensor.float() if tensor.is_floating_point() else tensor for tensor in dense), int(halved))


def signature(model: nn.Module) -> list[Any]:
    """Something far cheaper than the fingerprint that changes when the weights may have.

    Version counters see every in-place operation except those on `.data`, which a sample of values is there for.
    """
    modules = list(model.modules())
    parameters = [p for module in modules for p in module._parameters.values() if p is not None]
    buffers = [b for module in modules for b in module._buffers.values() if b is not None]
    tensors = [t for t in (*parameters, *buffers) if t.layout == torch.strided and not nn.parameter.is_lazy(t)]
    marks: list[Any] = [(t.data_ptr(), 0 if t.is_inference() else t._version) for t in tensors]
    for tensor in tensors[:: -max(1, len(tensors) // _PROBED_TENSORS)]:
        if tensor.is_contiguous() and not tensor.is_quantized:
            marks.append(tensor.detach().view(-1)[:: tensor.numel() // _PROBED_VALUES + 1].tolist())
    return marks


def common_dtype(model: nn.Module) -> torch.dtype | None:
    """The dtype of the floating-point parameters, if they agree on one."""
    dtypes = {parameter.dtype for parameter in model.parameters() if parameter.is_floating_point()}
    return dtypes.pop() if len(dtypes) == 1 else None


def device_of(model: nn.Module) -> torch.device | None:
    tensor = next(model.parameters(), None)
    tensor = next(model.buffers(), None) if tensor is None else tensor
    return None if tensor is None else tensor.device


@contextmanager
def swapped(model: nn.Module, weights: Mapping[str, Tensor]) -> Iterator[None]:
    """Point the model at other weights, then back. Its own tensors are never written to."""
    live = model.state_dict(keep_vars=True)
    originals = [(live[name], live[name].data) for name in weights]
    try:
        for name, values in weights.items():
            values = values.to(live[name].device)
            live[name].data = values if isinstance(live[name], nn.Parameter) else values.clone()
        yield
    finally:
        for tensor, data in originals:
            tensor.data = data


@contextmanager
def evaluating(model: nn.Module, dtype: torch.dtype | None, device: torch.device | None) -> Iterator[None]:
    """Evaluation mode at the weights' own precision: the one way that both calibration and prediction run a model."""
    modules, default = list(model.modules()), torch.get_default_dtype()
    training = [module for module in modules if module.training]
    kind = "cpu" if device is None else device.type
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
        if dtype not in (None, default):  # for tensors that `forward` creates, as Lightning does
            torch.set_default_dtype(dtype)
            stack.callback(torch.set_default_dtype, default)
        if training:
            model.eval()
        try:
            yield
        finally:
            for module in training:
                module.training = True


@contextmanager
def preserved_randomness(device: torch.device, *generators: torch.Generator) -> Iterator[None]:
    """Put back every random state that a forward pass or a data loader can draw from."""
    backend = None if device.type == "cpu" else torch.get_device_module(device)
    on_device = backend and backend.get_rng_state(device)
    states = [(generator, generator.get_state()) for generator in (torch.default_generator, *generators)]
    python, numpy = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        for generator, state in states:
            generator.set_state(state)
        if backend:
            backend.set_rng_state(on_device, device)
        random.setstate(python)
        np.random.set_state(numpy)
