"""The precision and the gradient mode under which a model is run, the same in calibration and in every query."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch

from ccle_torch.integration.reading import structures

_GRADIENTS = ("off", "on", "inputs")  # each allows a model more than the one before
_WRITES = ("unknown", "nothing", "attributes", "weights")  # what is seen replaces any that comes before it
_MIXED_PRECISIONS = {"bf16-mixed": "bfloat16", "16-mixed": "float16"}
_can_cast = cache(torch.amp.is_autocast_available)


@dataclass(frozen=True)
class Conditions:
    """How calibration ran a model. The defaults are those of heads stored in formats 1 and 2.

    Args:
        autocast: The name of the dtype that operations were cast to, or None for the weights' own precision.
        gradients: "off", "on", or "inputs" if the floating-point inputs also required them.
        writes: What a pass was seen to change in the model, and so what has to be put back after one: "nothing",
            "attributes" for what a light `Snapshot` holds, or "weights" for more. It is "unknown" before the first.
    """

    autocast: str | None = None
    gradients: str = "off"
    writes: str = "weights"

    @classmethod
    def of_trainer(cls, trainer: Any) -> Conditions:
        """Return those that the Trainer gives its validation steps."""
        return cls(_MIXED_PRECISIONS.get(trainer.precision), writes="unknown")

    @classmethod
    def of_call(cls, device_type: str, arguments: Any) -> Conditions:
        """Return those in force now, for a call with these arguments."""
        autocast = str(torch.get_autocast_dtype(device_type)).removeprefix("torch.") if _casts(device_type) else None
        if not torch.is_grad_enabled() or torch.is_inference_mode_enabled():
            return cls(autocast)
        differentiable = any(tensor.requires_grad for tensor in structures.tensors(arguments).values())
        return cls(autocast, "inputs" if differentiable else "on")

    def noting(self, writes: str) -> Conditions:
        """Return these once a pass has been seen to write that much."""
        return replace(self, writes=writes) if _WRITES.index(writes) > _WRITES.index(self.writes) else self

    def with_more_gradients(self) -> list[Conditions]:
        """List what to try on a model that fails under these, as one does that differentiates in `forward`."""
        return [replace(self, gradients=mode) for mode in _GRADIENTS[_GRADIENTS.index(self.gradients) + 1 :]]

    def enter(self, stack: ExitStack, device_type: str) -> None:
        """Put them in force until the stack is closed. Gradients that the caller has enabled stay enabled."""
        if self.gradients != "off":
            stack.enter_context(torch.enable_grad())
        if self.autocast is None:
            turn_off_autocast(stack, device_type)
        elif _can_cast(device_type):
            # Weights cached here would have no gradient in a training step that surrounds the call.
            stack.enter_context(torch.autocast(device_type, getattr(torch, self.autocast), cache_enabled=False))


def turn_off_autocast(stack: ExitStack, device_type: str) -> None:
    if _casts(device_type):
        stack.enter_context(torch.autocast(device_type, enabled=False))


def _casts(device_type: str) -> bool:
    return _can_cast(device_type) and torch.is_autocast_enabled(device_type)
