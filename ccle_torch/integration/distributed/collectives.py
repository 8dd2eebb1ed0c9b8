"""Passing values between ranks. Every rank makes each call, in step.

A value is pickled without the contents of its large tensors and arrays, which travel as they are. They arrive on the
CPU.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from ccle_torch.rows.warn import CoverageWarning

Result = TypeVar("Result")

_INLINE_BYTES = 2**14  # a smaller tensor is cheaper to copy into the pickle than to send by itself
_PIECE_BYTES = 2**26  # the most that is staged on an accelerator at once


class PeerError(RuntimeError):
    """This rank stopped because another did, whose own error says more."""


def is_distributed(trainer: Any) -> bool:
    """False also in the parent of spawned processes, which works alone."""
    return trainer.world_size > 1 and dist.is_available() and dist.is_initialized()


def tensor_ranks(trainer: Any) -> int:
    """How many ranks in a row are dealt the same batches, because they split layers between them."""
    mesh = getattr(trainer.strategy, "_device_mesh", None) if is_distributed(trainer) else None
    return int(mesh["tensor_parallel"].size()) if mesh and "tensor_parallel" in (mesh.mesh_dim_names or ()) else 1


def data_ranks(trainer: Any) -> int:
    """Into how many shares the rows are dealt."""
    return int(trainer.world_size) // tensor_ranks(trainer)


@torch.inference_mode(False)
def from_every_rank(value: Result) -> list[Result]:
    """Each rank's small value, on all of them. It needs no Trainer."""
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def from_rank_zero(trainer: Any, value: Result) -> Result:
    return on_rank_zero(trainer, lambda: value)


def on_rank_zero(trainer: Any, work: Callable[[], Result]) -> Result:
    """Do the work once, and return its result or raise its error on every rank."""
    if not is_distributed(trainer):
        return work()
    broadcast = partial(dist.broadcast, src=0)
    if trainer.is_global_zero:
        outcome, parts = _attempted(work)
        _send(trainer, parts, broadcast)
    else:
        outcome = _receive(trainer, broadcast)
    if isinstance(outcome, _Failure):
        raise outcome.kind(str(outcome)) from outcome.__cause__
    return cast(Result, outcome)


def to_rank_zero(trainer: Any, work: Callable[[], Result]) -> Callable[[], list[Result]]:
    """Do the work on every rank and send rank zero the results.

    Returns:
        A function that gives the results there, or raises the first error. Call it within `on_rank_zero`.
    """
    if not is_distributed(trainer):
        result = work()
        return lambda: [result]
    outcome, parts = _attempted(work, f"On rank {trainer.global_rank}: ")
    outcomes = [outcome]
    if trainer.is_global_zero:
        outcomes += [_receive(trainer, partial(dist.recv, src=rank)) for rank in range(1, trainer.world_size)]
    else:
        _send(trainer, parts, partial(dist.send, dst=0))

    def results() -> list[Result]:
        if failures := [outcome for outcome in outcomes if isinstance(outcome, _Failure)]:
            first = min(failures, key=lambda failure: failure.follows_another)
            raise first.kind(str(first)) from first.__cause__
        return outcomes

    return results


def on_every_rank(trainer: Any, work: Callable[[], object]) -> None:
    """Do the work on every rank, and raise on all of them if it fails on any."""
    results = to_rank_zero(trainer, lambda: (work(), None)[1])
    on_rank_zero(trainer, results)


class _Failure(ValueError):
    """An error's message; the error itself may not pickle."""

    kind: type[Exception] = ValueError  # what every rank raises
    follows_another = False


def _attempted(work: Callable[[], Any], prefix: str = "") -> tuple[Any, list[Tensor]]:
    """The result and its bytes. Whatever fails, there is something to send, so no rank is left waiting."""
    try:
        result = work()
        return result, _serialised(result)
    except Exception as error:
        failure = _Failure(f"{prefix}{error}")
        failure.__cause__, failure.follows_another = error, isinstance(error, PeerError)
        if isinstance(error, CoverageWarning):  # the user made it an error, and may be waiting for it
            failure.kind = CoverageWarning
        return failure, _serialised(failure)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, Tensor) or value.layout != torch.strided or value.is_quantized:
            return NotImplemented
        flat = value.detach().cpu().resolve_conj().reshape(-1)
        flat = flat if flat.stride() == (1,) else flat.clone(memory_format=torch.contiguous_format)
        return _tensor, (pickle.PickleBuffer(flat.view(torch.uint8).numpy().data), value.dtype, tuple(value.shape))


def _tensor(data: Any, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor:
    if 0 in shape:
        return torch.empty(shape, dtype=dtype, device="cpu")
    return torch.frombuffer(data, dtype=dtype).reshape(shape)


def _serialised(value: Any) -> list[Tensor]:
    """The pickle, then the buffers left out of it, as bytes that share memory with the value's."""
    file, buffers = io.BytesIO(), []

    def inline(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes < _INLINE_BYTES or raw.readonly:
            return True
        buffers.append(raw)
        return False

    _Pickler(file, protocol=5, buffer_callback=inline).dump(value)
    return [torch.frombuffer(buffer, dtype=torch.uint8) for buffer in (file.getbuffer(), *buffers)]


def _send(trainer: Any, parts: list[Tensor], move: Callable[[Tensor], Any]) -> None:
    sizes = torch.tensor([len(part) for part in parts], device="cpu")
    for part in (torch.tensor([len(parts)], device="cpu"), sizes, *parts):
        for piece in part.split(_PIECE_BYTES):
            move(piece.to(_device(trainer)))


@torch.inference_mode(False)
def _receive(trainer: Any, move: Callable[[Tensor], Any]) -> Any:
    def received(size: int, dtype: torch.dtype) -> Tensor:
        whole = torch.empty(size, dtype=dtype, device="cpu")
        for piece in whole.split(_PIECE_BYTES):
            staged = piece.to(_device(trainer))
            move(staged)
            piece.copy_(staged)
        return whole

    sizes = received(int(received(1, torch.int64)), torch.int64).tolist()
    pickled, *buffers = [received(size, torch.uint8).numpy().data for size in sizes]
    return pickle.loads(pickled, buffers=buffers)


def _device(trainer: Any) -> torch.device:
    """Where the backend takes tensors: NCCL only on the GPU, and gloo's `send` only on the CPU."""
    return torch.device("cpu") if "gloo" in dist.get_backend() else trainer.strategy.root_device
