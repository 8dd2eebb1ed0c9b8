"""Keeping extra forward passes and loader reads from changing the training run's random numbers."""

import random
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

GENERATORS = (torch.Generator, random.Random, np.random.RandomState, np.random.Generator)
_DEEPEST = 6  # a loader, its subset, the data set, its transforms, their list, and one of them
_MOST_ITEMS = 64  # a longer list holds rows, not transforms or data sets


class PreservedRandomness:
    """A reusable context that puts back torch's, Python's and numpy's global random states, and these generators'."""

    def __init__(self, device: torch.device, *generators: Any) -> None:
        self.device, self.generators = device, (torch.default_generator, random, np.random, *generators)
        self._backend = None if device.type in ("cpu", "meta") else torch.get_device_module(device)

    def __enter__(self) -> None:
        self._rewinders = [rewinder(generator) for generator in self.generators]
        if self._backend:
            state = self._backend.get_rng_state(self.device)
            self._rewinders.append(partial(self._backend.set_rng_state, state, self.device))

    def __exit__(self, *_: object) -> None:
        for rewind in self._rewinders:
            rewind()


def rewinder(generator: Any) -> Callable[[], None]:
    """A function that takes one of `GENERATORS` back to its present state."""
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if isinstance(generator, random.SystemRandom):  # it has no state
        return lambda: None
    if hasattr(generator, "getstate"):
        return partial(generator.setstate, generator.getstate())

    state = generator.get_state()
    if isinstance(state, tuple):  # numpy's, which it takes back much faster from a list
        state = (state[0], state[1].tolist(), *state[2:])

    def rewind() -> None:
        generator.set_state(state)  # torch's returns the generator

    return rewind


def generators_in(loader: Any) -> list[Any]:
    """Those of a loader, its samplers, data sets and transforms, any of which training may share."""
    seen, level = {id(loader): loader}, [loader]
    for _ in range(_DEEPEST):
        found = {id(member): member for owner in level for member in _members(owner)}
        level = [member for key, member in found.items() if key not in seen]
        seen |= found
    return [value for value in seen.values() if isinstance(value, GENERATORS)]


def _members(owner: Any) -> Iterator[Any]:
    if isinstance(owner, dict | list | tuple):
        if len(owner) <= _MOST_ITEMS:
            yield from owner.values() if isinstance(owner, dict) else owner
    elif not isinstance(owner, type | type(random)) and type(owner).__name__ != "Trainer":
        yield from getattr(owner, "__dict__", {}).values()
