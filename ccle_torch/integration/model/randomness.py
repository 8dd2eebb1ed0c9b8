"""Keeping extra forward passes and loader reads from changing the training run's random numbers."""

import random
from typing import Any

import numpy as np
import torch


class PreservedRandomness:
    """A reusable context that puts back torch's, Python's and numpy's global random states, and these generators'.

    Copying numpy's state costs as much as a small forward pass, so later uses skip it if the first left it alone.
    """

    def __init__(self, device: torch.device, *generators: torch.Generator) -> None:
        self.device, self.generators = device, (torch.default_generator, *generators)
        self._backend = None if device.type == "cpu" else torch.get_device_module(device)
        self._watch_numpy = True

    def __enter__(self) -> None:
        self._torch, self._python = [generator.get_state() for generator in self.generators], random.getstate()
        self._on_device = self._backend and self._backend.get_rng_state(self.device)
        self._numpy: Any = np.random.get_state() if self._watch_numpy else None

    def __exit__(self, *_: object) -> None:
        for generator, state in zip(self.generators, self._torch, strict=True):
            generator.set_state(state)
        random.setstate(self._python)
        if self._backend:
            self._backend.set_rng_state(self._on_device, self.device)
        if self._numpy is not None:
            self._watch_numpy = not all(map(np.array_equal, self._numpy, np.random.get_state()))
            np.random.set_state(self._numpy)
