"""The state of torch while anything is learned."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch


@contextmanager
def isolated() -> Iterator[None]:
    """Plain CPU arithmetic, whatever default device, autocast or gradient mode the caller is in."""
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with on_cpu, torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield
