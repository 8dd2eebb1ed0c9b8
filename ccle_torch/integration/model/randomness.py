"""Keeping extra forward passes and loader reads from changing the training run's random numbers."""

import pickle
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import torch

GENERATORS = (torch.Generator, random.Random, np.random.RandomState, np.random.Generator)
_DEEPEST = 6  # a loader, its subset, the data set, its transforms, their list, and one of them
_MOST_ITEMS = 64  # a longer list holds rows, not transforms or data sets


@contextmanager
def preserved_randomness(device: torch.device, *generators: Any, torch_only: bool = False) -> Iterator[None]:
    """Put back the global random states of torch, this device, Python and numpy, and those of these generators.

    numpy takes longer to copy its state than a small model takes to predict, so `torch_only` leaves out the last two.
    """
    with ExitStack() as stack:
        for generator in (torch.default_generator, *(() if torch_only else (random, np.random)), *generators):
            stack.callback(rewinder(generator))
        if device.type not in ("cpu", "meta"):
            backend = torch.get_device_module(device)
            stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
        yield


def states_outside_torch() -> bytes:
    """Give the global random states of Python and numpy, to compare with later ones."""
    return pickle.dumps((random.getstate(), np.random.get_state(legacy=False)))


def rewinder(generator: Any) -> Callable[[], object]:
    """Return a function that takes a generator back to its present state."""
    if isinstance(generator, torch.Generator):
        return partial(generator.set_state, generator.get_state())
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if isinstance(generator, random.SystemRandom):  # it has no state
        return lambda: None
    if hasattr(generator, "getstate"):
        return partial(generator.setstate, generator.getstate())
    return partial(generator.set_state, generator.get_state(legacy=False))


def generators_in(loader: Any) -> list[Any]:
    """Find the generators of a loader, its samplers, data sets and transforms, any of which training may share."""
    seen = {id(loader): loader}
    level = [loader]
    for _ in range(_DEEPEST):
        found = {id(member): member for owner in level for member in _members(owner)}
        level = [member for key, member in found.items() if key not in seen]
        seen |= found
    return [value for value in seen.values() if isinstance(value, GENERATORS)]


def _members(owner: Any) -> Iterable[Any]:
    if isinstance(owner, type | ModuleType) or type(owner).__name__ == "Trainer":
        return ()
    if not isinstance(owner, dict | list | tuple):
        return getattr(owner, "__dict__", {}).values()
    if len(owner) > _MOST_ITEMS:
        return ()
    return owner.values() if isinstance(owner, dict) else owner
