"""Telling whether a model's state is the one that a head was calibrated on."""

from __future__ import annotations

import io
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ccle_torch.integration.distributed import checksums, shards
from ccle_torch.integration.model.snapshot import is_plain
from ccle_torch.storage.packing import checksum

_SETTING_VALUES = 256  # a larger tensor is a table or a cache


class UnreadableStateError(RuntimeError):
    """A model's state cannot be hashed, so no head can be tied to it."""


def current_weights(model: nn.Module) -> dict[str, Any]:
    """The model's `state_dict`, which may hold more than tensors, less lazy parameters that have no values yet."""
    return {name: value for name, value in model.state_dict().items() if not nn.parameter.is_lazy(value)}


def fingerprint(state: Mapping[str, Any]) -> int:
    """A checksum of a `state_dict`'s values. Stored in checkpoints, so it must never change.

    It is blind to devices, to the names of modules, to the order within one, and to whether pruning has been made
    permanent. float32 and float64 copies agree; half precision does not, because it computes other predictions.
    It is blind to sharding too, and every rank must call it on a state that is sharded.
    """
    try:
        by_module: dict[str, dict[str, Any]] = {}
        for key, value in unpruned(state).items():
            module, _, name = key.rpartition(".")
            by_module.setdefault(module, {})[name] = value
        values = [members[name] for members in by_module.values() for name in sorted(members)]
        return _checksum(values, lambda value: _as_tensors(value, ()))
    except Exception as error:
        raise UnreadableStateError(f"The model's state cannot be hashed ({type(error).__name__}: {error}).") from error


def format_1_fingerprint(state: Mapping[str, Any]) -> int:
    """The checksum that heads of format 1 hold: of the tensors alone, in order."""
    tensors = [value for value in state.values() if isinstance(value, Tensor)]
    return _checksum(tensors, lambda t: [_dense(t.dequantize() if t.is_quantized else t.to_dense())])


def settings(model: nn.Module) -> list[str]:
    """The numbers that may steer `forward` and that no `state_dict` holds, such as an annealed temperature."""
    found = []
    for module in model.modules():
        if is_metric(module):
            continue
        loose = {name: module._buffers.get(name) for name in sorted(module._non_persistent_buffers_set)}
        for name, value in (vars(module) | loose).items():
            if isinstance(value, int | float) and name != "training":
                found.append(f"{name}={value}")
            elif is_plain(value) and value.numel() <= _SETTING_VALUES:
                found.append(f"{name}={value.tolist()}")
    return found


def is_metric(module: nn.Module) -> bool:
    return any(kind.__module__.startswith("torchmetrics") for kind in type(module).__mro__)


def registered_tensors(modules: Iterable[nn.Module]) -> tuple[list[Tensor], list[Tensor]]:
    """Parameters and buffers, without the names and deduplication that make `parameters()` slow."""
    parameters: list[Tensor] = []
    buffers: list[Tensor] = []
    for module in modules:
        parameters += [tensor for tensor in module._parameters.values() if tensor is not None]
        buffers += [tensor for tensor in module._buffers.values() if tensor is not None]
    return parameters, buffers


def pruned_names(state: Mapping[str, Any]) -> list[str]:
    """The tensors that `torch.nn.utils.prune` has split into `<name>_orig` and `<name>_mask`."""
    names = (key.removesuffix("_orig") for key in state if key.endswith("_orig"))
    return [name for name in names if name + "_mask" in state]


def unpruned(state: Mapping[str, Any]) -> dict[str, Any]:
    """The state as it would be with pruning made permanent."""
    names, merged = set(pruned_names(state)), {}
    for key, value in state.items():
        name, _, part = key.rpartition("_")
        if name not in names or part not in ("orig", "mask"):
            merged[key] = value
        elif part == "orig":
            merged[name] = value * state[name + "_mask"].to(value)
    return merged


def _checksum(values: list[Any], as_tensors: Callable[[Any], Iterable[Tensor]]) -> int:
    split = [value for value in values if shards.is_shard(value)]
    sums, total = iter(checksums.of_shards(split, _dense) if split else ()), _is_halved(values)
    for value in values:
        if shards.is_shard(value):
            total = checksums.extended(total, value.shape, *next(sums))
        else:
            total = checksum(as_tensors(value), total)
    return total


def _is_halved(values: Iterable[Any]) -> int:
    return int(any(isinstance(t, Tensor) and t.is_floating_point() and t.element_size() < 4 for t in values))


def _as_tensors(value: Any, path: tuple[int, ...]) -> Iterator[Tensor]:
    """Any value as dense tensors that are the same after a trip through a checkpoint."""
    parts: Iterable[Any] = ()
    if isinstance(value, Tensor):
        if not (parts := _tensor_parts(value)):
            yield _dense(value)
    elif isinstance(value, np.ndarray | np.generic) and value.dtype.hasobject:
        parts = [value.tolist()]
    elif isinstance(value, np.ndarray | np.generic | bytes | bytearray | io.BytesIO):
        data = value.getvalue() if isinstance(value, io.BytesIO) else value
        yield torch.tensor(zlib.crc32(data if isinstance(data, bytes | bytearray) else data.tobytes()), device="cpu")
    elif isinstance(value, str | int | float | complex | torch.dtype | torch.qscheme | None):
        parts = [repr(value).encode()]
    elif id(value) in path or isinstance(value, torch.device | type) or callable(value):
        parts = [value.state_dict()] if isinstance(value, nn.Module) and id(value) not in path else ()
    elif isinstance(value, Mapping):
        parts = sorted(value.items(), key=lambda item: str(item[0]))
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=str)
    elif isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, torch.ScriptObject):  # packed quantised weights
        parts = [value.__getstate__()]
    else:  # what pickle would store
        reduced = value.__reduce_ex__(2)
        parts = [reduced] if isinstance(reduced, str) else [*reduced[1:3], *(list(rest or ()) for rest in reduced[3:5])]
    for part in parts:
        yield from _as_tensors(part, (*path, id(value)))


def _tensor_parts(tensor: Tensor) -> list[Any]:
    """What a tensor that is not dense consists of."""
    if hasattr(tensor, "__tensor_flatten__"):
        return [getattr(tensor, name) for name in tensor.__tensor_flatten__()[0]]
    if tensor.is_nested:
        return list(tensor.unbind())
    if tensor.is_meta:
        return [tuple(tensor.shape)]
    if tensor.is_quantized:
        return [tensor.dequantize()]
    if tensor.is_mkldnn:
        return [tensor.to_dense()]
    if tensor.layout != torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        return [entries.indices(), entries.values()]
    return []


def _dense(tensor: Tensor) -> Tensor:
    tensor = tensor.detach().resolve_conj().resolve_neg()
    if tensor.numel() == 1:  # it counts as contiguous whatever its stride, and then has no view as bytes
        tensor = tensor.clone(memory_format=torch.contiguous_format)
    return (
        tensor.float() if tensor.is_floating_point() else tensor.to(torch.complex64) if tensor.is_complex() else tensor
    )
