"""Bringing several answers back from an accelerator in one read, since each read makes the host wait."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_waiting: ContextVar[tuple[Flag, ...]] = ContextVar("waiting", default=())


class Flag:
    """A boolean on a device. `bool` reads it, unless it has already come back with something else."""

    def __init__(self, value: Tensor) -> None:
        self.value = value

    def __bool__(self) -> bool:
        return bool(self.value)


@contextmanager
def riding(value: Tensor) -> Iterator[Flag]:
    """Let a boolean scalar come back with the first `to_host` from its device inside the block."""
    flag = Flag(value)
    token = _waiting.set((*_waiting.get(), flag))
    try:
        yield flag
    finally:
        _waiting.reset(token)


def to_host(values: Tensor) -> Tensor:
    """`values.cpu()`, which also brings the flags that wait on the same device."""
    flags = [] if values.is_cpu else [flag for flag in _waiting.get() if flag.value.device == values.device]
    if not flags:
        return values.cpu()
    both = torch.cat([values.flatten(), torch.stack([flag.value for flag in flags]).to(values.dtype)]).cpu()
    for flag, value in zip(flags, both[values.numel() :], strict=True):
        flag.value = value
    return both[: values.numel()].reshape(values.shape)
