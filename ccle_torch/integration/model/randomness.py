"""Keeping extra forward passes and loader reads from changing the training run's random numbers."""

import ctypes
import random
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

GENERATORS = (torch.Generator, random.Random, np.random.RandomState, np.random.Generator)
_DEEPEST = 6  # a loader, its subset, the data set, its transforms, their list, and one of them
_MOST_ITEMS = 64  # a longer list holds rows, not transforms or data sets
_TWISTER_BYTES = 4 * (624 + 1)  # the Mersenne Twister's words, and the position among them


class PreservedRandomness:
    """A reusable context that puts back torch's, Python's and numpy's global random states, and these generators'."""

    def __init__(self, device: torch.device, *generators: Any) -> None:
        self.device, self.generators = device, (torch.default_generator, random, *generators)
        self._backend = None if device.type in ("cpu", "meta") else torch.get_device_module(device)
        self._numpy_mark: bytes | None = None

    def __enter__(self) -> None:
        self._rewinders = [rewinder(generator) for generator in self.generators]
        # numpy takes longer to copy its state than a small model takes to predict, and it seldom moves.
        if self._numpy_moved():
            self._numpy_state: Any = np.random.get_state(legacy=False)
            # A cached normal draw is held apart from the words, and taking it moves none of them.
            self._numpy_mark = None if self._numpy_state["has_gauss"] else _numpy_words()
        if self._backend:
            state = self._backend.get_rng_state(self.device)
            self._rewinders.append(partial(self._backend.set_rng_state, state, self.device))

    def __exit__(self, *_: object) -> None:
        for rewind in self._rewinders:
            rewind()
        if self._numpy_moved():
            np.random.set_state(self._numpy_state)

    def _numpy_moved(self) -> bool:
        return self._numpy_mark is None or self._numpy_mark != _numpy_words()


def _numpy_words() -> bytes | None:
    """Those of the global generator, unless the user has replaced it with another kind."""
    bits = np.random.get_bit_generator()  # type: ignore[attr-defined]
    return ctypes.string_at(bits.ctypes.state_address, _TWISTER_BYTES) if type(bits) is np.random.MT19937 else None


def rewinder(generator: Any) -> Callable[[], None]:
    """A function that takes one of `GENERATORS` back to its present state."""
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if isinstance(generator, random.SystemRandom):  # it has no state
        return lambda: None
    if hasattr(generator, "getstate"):
        return partial(generator.setstate, generator.getstate())

    state = generator.get_state()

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


preserved_randomness = PreservedRandomness
