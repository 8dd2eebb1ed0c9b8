"""Knowing a live model's fingerprint without hashing its weights for every query.

The last fingerprint is kept with cheap evidence of the state that it was taken from, and holds while that does. On a
sharded model every rank makes each call, unless it is within `lockstep.in_step`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from ccle_torch.integration.distributed import collectives, lockstep, shards
from ccle_torch.integration.model import embeddings, fingerprints
from ccle_torch.integration.model.embeddings import Limit
from ccle_torch.rows import reads

Result = TypeVar("Result")

# An edit through `.data` moves no version counter. Averaging and optimisers change nearly every value, so few will do:
# about this many of the tensors that train, and as many of the others.
_SAMPLED_TENSORS, _SAMPLED_VALUES = 8, 64
# The first query also looks for smaller edits, in every tensor: about a millisecond's worth, and all of a small model.
_THOROUGH_VALUES = 2**18


@dataclass
class _Evidence:
    """What changes when a model's state does.

    Args:
        marks: Each tensor's identity, address and version counter, and the state that is no tensor.
        sample: A few values of a few tensors, as bytes, on the device that holds them.
        tables: Embeddings with `max_norm`, by id, and their version counters, which any forward pass moves.
        thorough: Whether the sample is the larger one.
    """

    marks: list[Any]
    sample: Tensor
    tables: dict[int, int]
    thorough: bool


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
        summaries = [Limit.of(table).summary(table.weight) for table in embeddings.tables(model.modules())]
        _records[model] = _Record(found, _evidence(model, thorough=True), summaries)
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
        changed = bool(flag)
    elif not changed:
        result = _presuming(model, _records[model].fingerprint, query)
    if changed:
        result = _presuming(model, present_fingerprint(model), query)
    record = _records.get(model)
    if record is not None and (record.evidence.thorough or record.evidence.tables):  # the query may have renormalised
        record.evidence = _evidence(model, thorough=False)
    return result


def _presuming(model: nn.Module, fingerprint: int, query: Callable[[], Result]) -> Result:
    token = _settled.set((model, fingerprint))
    try:
        with lockstep.in_step(model):
            return query()
    finally:
        _settled.reset(token)


def _has_changed(model: nn.Module) -> bool | Tensor:
    """The answer, as a tensor if it has yet to be read from an accelerator."""
    if (record := _records.get(model)) is None:
        return True
    then, now = record.evidence, _evidence(model, record.evidence.thorough)
    if then.marks != now.marks or then.sample.shape != now.sample.shape:
        return True
    changed = (then.sample != now.sample).any()
    for table, summary in zip(embeddings.tables(model.modules()) if now.tables else [], record.summaries, strict=True):
        step = 1 if then.thorough or then.tables != now.tables else len(summary) // _SAMPLED_VALUES + 1
        limit = Limit.of(table)
        moved = ~((limit.summary(table.weight[::step]) - summary[::step]).abs() <= limit.rounding(table.weight)).all()
        changed = changed.to(moved.device) | moved
    if changed.is_cpu and not changed.numpy():
        record.evidence = now
        return False
    return True if changed.is_cpu else changed


def _evidence(model: nn.Module, thorough: bool) -> _Evidence:
    modules = list(model.modules())
    tables = {id(table.weight): _version(table.weight) for table in embeddings.tables(modules)}
    tensors = [t for module in modules for t in _saved_tensors(module) if t is not None and not nn.parameter.is_lazy(t)]
    marks: list[Any] = [
        (id(t), t.dtype, t.device, t.requires_grad, t.shape if id(t) in tables else _version(t)) for t in tensors
    ]
    dense = [t for t in tensors if t.layout == torch.strided and not t.is_nested and id(t) not in tables]
    marks += [shards.own_part(t).data_ptr() for t in dense]
    marks += [*tables, *(mark for module in modules for mark in _other_state(module))]
    return _Evidence(marks, _sample(dense, thorough), tables, thorough)


def _saved_tensors(module: nn.Module) -> list[Tensor | None]:
    unsaved = module._non_persistent_buffers_set
    return [*module._parameters.values(), *(value for name, value in module._buffers.items() if name not in unsaved)]


def _sample(tensors: list[Tensor], thorough: bool) -> Tensor:
    parts: list[Tensor] = []
    if thorough:
        each = max(_SAMPLED_VALUES, _THOROUGH_VALUES // max(len(tensors), 1))
    else:
        training, others = [t for t in tensors if t.requires_grad], [t for t in tensors if not t.requires_grad]
        tensors, each = _spread(training) + _spread(others), _SAMPLED_VALUES
    for tensor in map(shards.own_part, tensors):
        if _is_readable(tensor) and (not parts or tensor.device == parts[0].device):
            values = tensor.detach().view(-1)[:: tensor.numel() // each + 1]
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
