"""The checksum of a `state_dict`, whatever it holds. `identity` is what asks for it."""

from __future__ import annotations

import io
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ccle_torch.integration.distributed import shards
from ccle_torch.storage.packing import checksum


def current_weights(model: nn.Module) -> dict[str, Any]:
    """Return the model's `state_dict`, which may hold more than tensors, less lazy parameters with no values yet."""
    return {name: value for name, value in model.state_dict().items() if not nn.parameter.is_lazy(value)}


def fingerprint(state: Mapping[str, Any]) -> int:
    """Compute a checksum of a `state_dict`'s values. It is stored in checkpoints, so it must never change.

    It is blind to devices, to the names of modules, to the order within one, and to whether pruning has been made
    permanent. float32 and float64 copies agree; half precision does not, because it computes other predictions.
    It is blind to sharding too, and every rank must call it on a state that is sharded.
    """
    by_module: dict[str, dict[str, Any]] = {}
    for key, value in unpruned(state).items():
        module, _, name = key.rpartition(".")
        by_module.setdefault(module, {})[name] = value
    values = [members[name] for members in by_module.values() for name in sorted(members)]
    return checksum((part for value in values for part in _as_tensors(shards.whole(value), ())), _is_halved(values))


def format_1_fingerprint(state: Mapping[str, Any]) -> int:
    """Compute the checksum that heads of format 1 hold: of the tensors alone, in order."""
    tensors = [value for value in state.values() if isinstance(value, Tensor)]
    whole = map(shards.whole, tensors)
    return checksum((_dense(t.dequantize() if t.is_quantized else t.to_dense()) for t in whole), _is_halved(tensors))


def uncompiled(key: str) -> str:
    """Give a `state_dict`'s key as it is without `torch.compile`."""
    return key.replace("_orig_mod.", "")


def pruned_names(state: Mapping[str, Any]) -> list[str]:
    """List the tensors that `torch.nn.utils.prune` has split into `<name>_orig` and `<name>_mask`."""
    names = (key.removesuffix("_orig") for key in state if key.endswith("_orig"))
    return [name for name in names if name + "_mask" in state]


def unpruned(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the state as it would be with pruning made permanent."""
    names = set(pruned_names(state))
    merged = {}
    for key, value in state.items():
        name, _, part = key.rpartition("_")
        if name not in names or part not in ("orig", "mask"):
            merged[key] = value
        elif part == "orig":
            merged[name] = value * state[name + "_mask"].to(value)
    return merged


def _is_halved(values: Iterable[Any]) -> int:
    return int(any(isinstance(t, Tensor) and t.is_floating_point() and t.element_size() < 4 for t in values))


def _as_tensors(value: Any, path: tuple[int, ...]) -> Iterator[Tensor]:
    """Turn any value into dense tensors that are the same after a trip through a checkpoint."""
    parts: Iterable[Any] = ()
    if isinstance(value, Tensor):
        parts = _tensor_parts(value)
        if not parts:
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
        parts = [value.__getstate__()]  # type: ignore[attr-defined, unused-ignore]
    else:  # what pickle would store
        reduced = value.__reduce_ex__(2)
        parts = [reduced] if isinstance(reduced, str) else [*reduced[1:3], *(list(rest or ()) for rest in reduced[3:5])]
    for part in parts:
        yield from _as_tensors(part, (*path, id(value)))


def _tensor_parts(tensor: Tensor) -> list[Any]:
    """List what a tensor that is not dense consists of."""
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
    if tensor.is_complex():
        return tensor.to(torch.complex64)
    return tensor.float() if tensor.is_floating_point() else tensor
