"""Keeping the ranks together: passing values between them, and making one rank's error that of all.

Every rank makes each call here, in the same order. In one process they all do the obvious, and cost nothing.

Each call starts with the same small exchange, `from_every_rank`, in which a rank gives either a value or the news that
it has failed. So it does not matter where in a `together` block a rank fails: its news meets whichever call the others
make next, and nobody is left waiting.

The calls leave inference mode, since the backend's own threads write to the tensors that carry a value.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ccle_torch.rows.warn import CoverageWarning

Value = TypeVar("Value")

# NCCL stages an object on the GPU, so a large one travels in pieces, of this many bytes for all ranks together.
_PIECE_BYTES = 2**23


class PeerError(RuntimeError):
    """This rank stopped because another did, whose own error says more."""


@dataclass(order=True)
class _Failure:
    """The news of an error, which itself may not pickle. Of several, the least is the one that all ranks raise.

    Args:
        depth: How many `together` blocks were open where it was caught.
        is_echo: Whether it is a `PeerError`.
        rank: Where it happened.
        message: Its text.
        kind: What every rank raises.
    """

    depth: int
    is_echo: bool
    rank: int
    message: str
    kind: type[Exception] = field(compare=False)


class _Blocks:
    """How many `together` blocks are open in this process, and the failure that is ending some of them."""

    depth = 0
    failure: _Failure | None = None


def is_distributed(trainer: Any) -> bool:
    """Whether there are other ranks. The parent of spawned processes has none, whatever its Trainer says."""
    return trainer.world_size > 1 and dist.is_available() and dist.is_initialized()


def rank(trainer: Any) -> int:
    """This process's number, which is zero where it works alone."""
    return trainer.global_rank if is_distributed(trainer) else 0


def data_ranks(trainer: Any) -> int:
    """Into how many shares the rows are dealt. Ranks that split layers between them get the same share."""
    kwargs = trainer.distributed_sampler_kwargs if is_distributed(trainer) else None
    return int(kwargs["num_replicas"]) if kwargs else 1


def tensor_ranks(trainer: Any) -> int:
    """How many ranks in a row are dealt the same batches, because they split layers between them."""
    return int(trainer.world_size) // data_ranks(trainer) if is_distributed(trainer) else 1


@contextmanager
def together(trainer: Any) -> Iterator[None]:
    """Do some work on every rank, and raise on all of them if it fails on any.

    The work may make any of this module's calls, and open further blocks. An error may be swallowed only just outside
    a block, where all ranks have it. In one process it is the original. With several it is a `ValueError` with the
    first failing rank's message, or a `CoverageWarning` that the user has made an error. An interrupt waits for nobody.
    """
    if not is_distributed(trainer):
        yield
        return
    _Blocks.depth += 1
    try:
        yield
    except Exception as error:
        from_every_rank(None, error)
    else:
        from_every_rank(None)
    finally:
        _Blocks.depth -= 1
        if _Blocks.failure is not None and _Blocks.failure.depth > _Blocks.depth:
            _Blocks.failure = None


@torch.inference_mode(False)
def from_every_rank(value: Value, error: Exception | None = None) -> list[Value]:
    """Give every rank each one's small value, or raise on all of them if any comes with an error.

    Once a rank has failed it has left its block, so the others raise at each call until they have left that block too.
    """
    if _Blocks.failure is None:
        news: list[Any] = [None] * dist.get_world_size()
        dist.all_gather_object(news, (value, None if error is None else _news_of(error)))
        failures = [failure for _, failure in news if failure is not None]
        if not failures:
            return [own for own, _ in news]
        _Blocks.failure = min(failures)
    raise _Blocks.failure.kind(_Blocks.failure.message) from error


def on_rank_zero(trainer: Any, work: Callable[[], Value]) -> Value:
    """Do the work once, and return its result or raise its error on every rank."""
    with together(trainer):
        return from_rank_zero(trainer, work() if rank(trainer) == 0 else None)


@torch.inference_mode(False)
def from_rank_zero(trainer: Any, value: Any) -> Any:
    """Give every rank the value that rank zero has. Its tensors arrive on the CPU."""
    if not is_distributed(trainer):
        return value
    with together(trainer):
        received = io.BytesIO()
        for piece in _pieces(value if trainer.is_global_zero else None):
            box = [piece]
            dist.broadcast_object_list(box)
            if not trainer.is_global_zero:
                received.write(box[0])
        return value if trainer.is_global_zero else _loaded(received)


@torch.inference_mode(False)
def gathered(trainer: Any, value: Value) -> list[Value]:
    """Give rank zero each rank's value. Tensors that travel arrive on the CPU. The other ranks get an empty list."""
    if not is_distributed(trainer):
        return [value]
    with together(trainer):
        files = [io.BytesIO() for _ in range(trainer.world_size)] if trainer.is_global_zero else []
        for piece in _pieces(None if trainer.is_global_zero else value):
            received = [b""] * len(files)
            dist.gather_object(piece, received or None)
            for file, part in zip(files, received, strict=True):
                file.write(part)
        return [value, *map(_loaded, files[1:])] if trainer.is_global_zero else []


def _news_of(error: Exception) -> _Failure:
    own_rank = dist.get_rank()
    message = f"On rank {own_rank}: {error}" if own_rank else str(error)
    kind = CoverageWarning if isinstance(error, CoverageWarning) else ValueError
    return _Failure(_Blocks.depth, isinstance(error, PeerError), own_rank, message, kind)


def _pieces(value: Any) -> Iterator[bytes]:
    """Cut this rank's value into as many pieces as the largest rank's needs; the last ones may be empty."""
    file = io.BytesIO()
    torch.save(value, file, pickle_protocol=5)
    longest = max(from_every_rank(file.tell()))
    size = _PIECE_BYTES // dist.get_world_size()
    file.seek(0)
    for _ in range(0, longest, size):
        yield file.read(size)


def _loaded(file: io.BytesIO) -> Any:
    """Read a value that one of this run's own ranks wrote, and free its bytes."""
    with file:
        file.seek(0)
        return torch.load(file, map_location="cpu", weights_only=False)
