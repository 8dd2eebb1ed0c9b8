"""Identifying a model's weights, and borrowing the model without leaving a trace."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.data import inputs
from ccle_torch.storage.packing import checksum

_PROBED_TENSORS = 8
_PROBED_VALUES = 64


def current_weights(model: nn.Module, overrides: Mapping[str, Any] | None = None) -> dict[str, Tensor]:
    """The parameters and saved buffers, with those in `overrides` standing in as loading them would."""
    weights = {}
    for name, live in model.state_dict(keep_vars=True).items():
        if isinstance(live, Tensor) and not nn.parameter.is_lazy(live):
            other = overrides.get(name) if overrides else None
            weights[name] = other.to(live) if isinstance(other, Tensor) and other.shape == live.shape else live.detach()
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
    parameters, buffers = _tensors(model.modules())
    tensors = [t for t in (*parameters, *buffers) if t.layout == torch.strided and not nn.parameter.is_lazy(t)]
    marks: list[Any] = [(t.data_ptr(), 0 if t.is_inference() else t._version) for t in tensors]
    for tensor in tensors[:: -max(1, len(tensors) // _PROBED_TENSORS)]:
        if tensor.is_contiguous() and not tensor.is_quantized:
            marks.append(tensor.detach().view(-1)[:: tensor.numel() // _PROBED_VALUES + 1].tolist())
    return marks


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


@dataclass(frozen=True)
class Placement:
    """Where and how a model computes.

    Args:
        modules: The model and all below it.
        dtype: That of its floating-point parameters, if they agree on one.
        device: That of its first parameter or buffer.
    """

    modules: list[nn.Module]
    dtype: torch.dtype | None
    device: torch.device | None

    @classmethod
    def of(cls, model: nn.Module) -> Placement:
        modules = list(model.modules())
        parameters, buffers = _tensors(modules)
        dtypes = {parameter.dtype for parameter in parameters if parameter.is_floating_point()}
        device = next((tensor.device for tensor in (*parameters, *buffers)), None)
        return cls(modules, dtypes.pop() if len(dtypes) == 1 else None, device)

    def convert(self, values: Any) -> Tensor:
        tensor = values if isinstance(values, Tensor) else inputs.as_tensor("x", values)
        return tensor.to(self.device, self.dtype if tensor.is_floating_point() else None)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Evaluation mode at the weights' own precision: how both calibration and prediction run a model."""
        training, default = [module for module in self.modules if module.training], torch.get_default_dtype()
        kind = "cpu" if self.device is None else self.device.type
        autocast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        try:
            if self.dtype not in (None, default):  # for tensors that `forward` creates, as Lightning does
                torch.set_default_dtype(self.dtype)
            if training:
                self.modules[0].eval()
            with torch.autocast(kind, enabled=False) if autocast else nullcontext():
                yield
        finally:
            if self.dtype not in (None, default):
                torch.set_default_dtype(default)
            for module in training:
                module.training = True


def _tensors(modules: Iterable[nn.Module]) -> tuple[list[Tensor], list[Tensor]]:
    """Parameters and buffers, without the names and deduplication that make `parameters()` slow."""
    parameters: list[Tensor] = []
    buffers: list[Tensor] = []
    for module in modules:
        parameters += [tensor for tensor in module._parameters.values() if tensor is not None]
        buffers += [tensor for tensor in module._buffers.values() if tensor is not None]
    return parameters, buffers
