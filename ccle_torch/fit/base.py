"""The conditions in which learners run: plain CPU arithmetic, and perhaps a progress bar."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import torch
from tqdm.auto import tqdm


@contextmanager
def progress(stages: int, shown: bool) -> Iterator[Callable[[], object]]:
    """Give a function to call at each stage. The bar is drawn only on a terminal, so that it floods no log."""
    if shown:
        with tqdm(total=stages, desc="Tuning the sets", leave=False, disable=None) as bar:
            yield bar.update
    else:
        yield lambda: None


@contextmanager
def isolated() -> Iterator[None]:
    """Compute plainly on the CPU, whatever default device, autocast or gradient mode the caller is in."""
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with on_cpu, torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield
