"""Knowing a live model's fingerprint without hashing its weights for every query.

The last fingerprint is kept with cheap evidence of the state that it was taken from, and holds while that does. On a
sharded model every rank makes each call, unless it is within `lockstep.in_step`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from ccle_torch.data import reads
from ccle_torch.integration.distribution import collectives, lockstep, shards
from ccle_torch.integration.model import fingerprints

Result = TypeVar("Result")

# An edit through `.data` moves no version counter. Averaging and optimisers change nearly every value, so few will do:
# about this many of the tensors that train, and as many of the others.
_SAMPLED_TENSORS, _SAMPLED_VALUES = 8, 64
_ROUNDING = 16  # in units of a table's precision: how far renormalising a row may move its summary
_RENORM_GUARD = 1e-7  # what torch adds to a row's norm before it divides by it


@dataclass
class _Evidence:
    """What changes when a model's state does.

    Args:
        marks: Each tensor's identity, address and version counter, and the state that is no tensor.
        sample: A few values of a few tensors, as bytes, on the device that holds them.
        tables: Embeddings with `max_norm`, by id, and their version counters, which any forward pass moves.
    """

    marks: list[Any]
    sample: Tensor
    tables: dict[int, int]


@dataclass
class _Record:
    """A fingerprint, the evidence at that time, and a summary of each renormalising table's rows."""

    fingerprint: int
    evidence: _Evidence
    summaries: list[Tensor]


_records: WeakKeyDictionary[nn.Module, _Record] = WeakKeyDictionary()
_settled: ContextVar[tuple[nn.Module, int] | None] = ContextVar("settled", default=None)


def fingerprint_of(model: nn.Module) -> int:
    """The fingerprint of the model's state, from all of its values."""
    found = lockstep.fingerprint(model)
    with suppress(RuntimeError):  # without a record, a query hashes again
        _records.pop(model, None)
        _records[model] = _Record(found, _evidence(model), [_summary(table) for table in _tables(model)])
    return found


def present_fingerprint(model: nn.Module) -> int:
    """The last `fingerprint_of` the model, or a new one if anything but renormalised embeddings may have changed."""
    if (settled := _settled.get()) is not None and settled[0] is model:
        return settled[1]
    together = shards.is_sharded(model) and not lockstep.is_open(model)
    if together:
        shards.release(model)
    changed = bool(_has_changed(model))
    if any(collectives.from_every_rank(changed)) if together else changed:
        return fingerprint_of(model)
    return _records[model].fingerprint


def watched(model: nn.Module, query: Callable[[], Result]) -> Result:
    """Answer a query on one batch, within which `present_fingerprint` costs nothing.

    On an accelerator the weights are presumed unchanged, and the comparison comes back with the head's own first read.
    If it shows otherwise, the query is made again.
    """
    changed = shards.is_sharded(model) or _has_changed(model)
    if isinstance(changed, Tensor):
        with reads.riding(changed) as flag:
            result = _presuming(model, _records[model].fingerprint, query)
        if not flag:
            return result
    return _presuming(model, present_fingerprint(model) if changed is not False else _records[model].fingerprint, query)


def _presuming(model: nn.Module, fingerprint: int, query: Callable[[], Result]) -> Result:
    with ExitStack() as stack:
        stack.callback(_settled.reset, _settled.set((model, fingerprint)))
        stack.enter_context(lockstep.in_step(model))
        result = query()
    if (record := _records.get(model)) is not None and record.evidence.tables:  # its own renormalising is no change
        record.evidence.tables = _versions(_tables(model))
    return result


def _has_changed(model: nn.Module) -> bool | Tensor:
    """The answer, as a tensor if it has yet to be read from an accelerator."""
    if (record := _records.get(model)) is None:
        return True
    then, now = record.evidence, _evidence(model)
    if then.marks != now.marks or then.sample.shape != now.sample.shape:
        return True
    changed = (then.sample != now.sample).any()
    for table, summary in zip(_tables(model) if now.tables else [], record.summaries, strict=True):
        step = 1 if then.tables != now.tables else len(summary) // _SAMPLED_VALUES + 1
        tolerance = _ROUNDING * max(torch.finfo(table.weight.dtype).eps, _RENORM_GUARD / table.max_norm)
        moved = ~((_summary(table, step) - summary[::step]).abs() <= tolerance).all()
        changed = changed.to(moved.device) | moved
    if changed.is_cpu and not changed.numpy():
        record.evidence = now
        return False
    return True if changed.is_cpu else changed


def _evidence(model: nn.Module) -> _Evidence:
    modules = list(model.modules())
    tables = _versions(filter(_renormalises, modules))
    tensors = [t for module in modules for t in _saved_tensors(module) if t is not None and not nn.parameter.is_lazy(t)]
    marks: list[Any] = [
        (id(t), t.dtype, t.device, t.requires_grad, t.shape if id(t) in tables else _version(t)) for t in tensors
    ]
    dense = [t for t in tensors if t.layout == torch.strided and not t.is_nested and id(t) not in tables]
    marks += [shards.own_part(t).data_ptr() for t in dense]
    marks += [*tables, *(mark for module in modules for mark in _other_state(module))]
    return _Evidence(marks, _sample(dense), tables)


def _saved_tensors(module: nn.Module) -> list[Tensor | None]:
    unsaved = module._non_persistent_buffers_set
    return [*module._parameters.values(), *(value for name, value in module._buffers.items() if name not in unsaved)]


def _sample(tensors: list[Tensor]) -> Tensor:
    parts: list[Tensor] = []
    kinds = [t for t in tensors if t.requires_grad], [t for t in tensors if not t.requires_grad]
    for tensor in (shards.own_part(t) for kind in kinds for t in _spread(kind)):
        if _is_readable(tensor) and (not parts or tensor.device == parts[0].device):
            values = tensor.detach().view(-1)[:: tensor.numel() // _SAMPLED_VALUES + 1]
            parts.append(values.clone(memory_format=torch.contiguous_format).view(torch.uint8))  # so NaN equals NaN
    return torch.cat(parts) if parts else torch.zeros(0, device="cpu")


def _spread(tensors: list[Tensor]) -> list[Tensor]:
    """A few from all over the list, with its last. The step is odd, so that both weights and biases are met."""
    return tensors[:: -(len(tensors) // _SAMPLED_TENSORS | 1)]


def _is_readable(tensor: Tensor) -> bool:
    """Whether it has values of its own in a row, unlike one that is quantised, made of parts or on no device."""
    packed = tensor.is_quantized or tensor.is_conj() or hasattr(tensor, "__tensor_flatten__")
    return tensor.numel() > 0 and tensor.is_contiguous() and not (tensor.is_meta or packed)


def _other_state(module: nn.Module) -> Iterator[Any]:
    if type(module).get_extra_state is not nn.Module.get_extra_state:
        yield fingerprints.fingerprint({"": module.get_extra_state()})
    if type(module)._save_to_state_dict is not nn.Module._save_to_state_dict:
        # Packed weights are replaced, never edited. Holding one keeps its id from being used again.
        yield from (
            (id(value), value) for value in vars(module).values() if isinstance(value, torch.ScriptObject | float)
        )


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _renormalises(module: Any) -> bool:
    """Whether its forward pass shortens the rows that it reads, in place, which changes no prediction."""
    weight = module._parameters.get("weight") if module.__dict__.get("max_norm") is not None else None
    return isinstance(module, nn.Embedding | nn.EmbeddingBag) and weight is not None and not shards.is_shard(weight)


def _tables(model: nn.Module) -> list[Any]:
    return list(filter(_renormalises, model.modules()))


def _versions(tables: Any) -> dict[int, int]:
    return {id(table.weight): _version(table.weight) for table in tables}


def _summary(table: Any, step: int = 1) -> Tensor:
    """One number for each row that renormalising does not change: a fixed projection of the row as it is used."""
    weight = table.weight.detach()[::step]
    direction = torch.arange(1, weight.shape[1] + 1, device=weight.device, dtype=torch.float32).square().sin()
    projection = weight.new_zeros(len(weight))  # filled in place, which autocast leaves alone
    projection.addmv_(weight, (direction / direction.norm()).to(weight.dtype))
    return projection / torch.linalg.vector_norm(weight, table.norm_type, dim=1).clamp_min(table.max_norm)
