"""Reading a loop's batches with the outputs that its own steps have computed.

A step's call stands in for the reading's only if it has the same arguments, precision and gradient mode, and the model
was in the same state. That is checked on every batch. What such checks cannot see, such as a global switch, is caught
by reading some batches both ways.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.model import interception
from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.model.fingerprints import is_metric
from ccle_torch.integration.model.randomness import PreservedRandomness
from ccle_torch.integration.model.weights import Placement
from ccle_torch.integration.reading import structures
from ccle_torch.integration.steps import comparison
from ccle_torch.integration.steps.calls import is_same
from ccle_torch.integration.steps.differences import Differences
from ccle_torch.integration.steps.marks import Marker
from ccle_torch.integration.steps.recording import Playback, Recording

Read = Callable[[Any], dict[str, Any]]  # from a batch to its columns

_SPACING = 64  # batches 1, 64, 4096, ... and the last are read both ways: a few passes, however long the loader is
_TOLERANCE = 1e-5  # of a column's range; accelerators sum in an order that changes from call to call


@dataclass
class Confirmed:
    """What a run's last batch that was read both ways showed, so that its next loop need not begin with another.

    Args:
        modules: Those whose calls can be reused.
        writes: What the model writes to, as in `Conditions`.
    """

    modules: list[nn.Module] = field(default_factory=list)
    writes: str | None = None


class Watch:
    """One loop's steps on one loader.

    Args:
        model: The model, as it is when the loop's first batch starts.
        layer: The layer that gives the features, if one does.
        batches: How many batches there will be; inf if that is not known.
        traces: Whether the first step's own arithmetic is followed, for `warning`.
        confirmed: Kept from loop to loop, if the loader can be read again should its last batch refute that.

    Attributes:
        is_refuted: Whether rows were taken from steps whose outputs later proved not to be the reading's.
    """

    def __init__(self, model: Any, layer: nn.Module | None, batches: float, traces: bool, confirmed: Confirmed) -> None:
        found = interception.interceptable(model)
        self._modules = [module for module in found if module is model or _is_network(module)]
        self._layer = layer if layer in found else None
        self._marker, self._device = Marker(model, self._layer), model.device
        # A module that is compiled in place must run as the user's steps always run it.
        self._batches, self._traces = batches, traces and all(m._compiled_call_impl is None for m in model.modules())
        self._count, self._next_check, self._has_reused, self.is_refuted = 0, 1, False, False
        self._confirmed = confirmed
        known = [module for module in found if module in confirmed.modules]
        self._presumes = bool(known) and batches < math.inf
        if self._presumes:
            self._modules, self._next_check = known, _SPACING
        # The state before the step is not the reading's, so it may excuse only a call that is read both ways.
        self._earlier = None if self._presumes else self._marker.mark()
        self._recording: Recording | None = None
        self._playback: Playback | None = None
        self._draws: PreservedRandomness | None = None  # the step's, on a batch that is read both ways

    def start(self, batch: Any) -> None:
        """Before the step."""
        self._count += 1
        self._recording = self._playback = self._draws = None
        if not self._modules:
            return
        if self._count >= self._next_check or self._count == self._batches:
            self._draws = PreservedRandomness(self._device)
            self._draws.__enter__()
        differences = Differences(batch) if self._traces and self._count == 1 else None
        self._recording = Recording(self._modules, self._marker, self._device.type, self._layer, differences)

    def stop(self) -> None:
        """After the step, however it ended."""
        if self._recording is not None:
            self._recording.stop()

    def conditions(self) -> Conditions | None:
        """Those under which the last step called the model, or its largest part."""
        calls = self._recording.calls if self._recording else []
        call = max(calls, key=lambda call: sum(map(_size, call.module.parameters())), default=None)
        return None if call is None else call.conditions

    def read(self, read: Read, batch: Any, placement: Placement) -> dict[str, Any]:
        """The columns of the last step's batch. The caller puts the random generators back."""
        if self._recording is None or not self._recording.calls:
            self._modules = self._modules if self._count > 1 else []
            return read(batch)
        self._playback = playback = Playback(self._recording.calls, self._marker, self._earlier, placement)
        if self._presumes and (self._count == 1 or self._draws is not None):
            placement.presume(placement.writes or self._confirmed.writes)
        if self._draws is None:
            with playback.answering(self._layer):
                columns = read(batch)
            self._has_reused |= bool(playback.matched)
        else:
            columns = self._read_both_ways(read, batch, playback)
            self._confirmed.modules, self._confirmed.writes = self._modules, placement.writes
        self._earlier = playback.latest
        return columns

    def output_for(self, model: nn.Module, placement: Placement, arguments: Any) -> Any:
        """What the reading's call of the whole model would give, if the last step made that very call; else None.

        No code of the user's then runs, so nothing has to be set up for it or put back, which is most of `read`'s work.
        """
        if self._recording is None or self._draws is not None or not interception.is_only_forward(model):
            return None
        conditions = placement.conditions
        if conditions.autocast or conditions.gradients != "off" or any(module.training for module in placement.modules):
            return None
        playback = Playback(self._recording.calls, self._marker, self._earlier, placement)
        if (output := playback.output_for(model, arguments)) is not None:
            self._has_reused, self._earlier = True, playback.latest
        return output

    def warning(self, batch: Any, reading: Callable[[], dict[str, Any] | None]) -> str | None:
        """What the first step does otherwise than the reading, which gives None if it failed."""
        recording, playback = self._recording, self._playback
        if recording is None or playback is None or recording.differences is None or not recording.is_whole:
            return None
        with suppress(RuntimeError, TypeError):  # tensors that cannot be compared
            message = comparison.inputs_warning(batch, recording.calls, playback.own)
            computes = recording.differences.found or recording.differences.sums
            if message is None and computes and (columns := reading()) is not None:
                message = comparison.outputs_warning(batch, recording.calls, recording.differences, columns)
            return message
        return None

    def _read_both_ways(self, read: Read, batch: Any, playback: Playback) -> dict[str, Any]:
        assert self._draws is not None
        self._draws.__exit__()  # a model that samples then draws what it drew in the step
        with playback.comparing():
            columns = read(structures.cloned(batch))
        if playback.matched:
            self._draws.__exit__()
            try:
                with playback.answering(self._layer):
                    agrees = _agree(columns, read(structures.cloned(batch)))
            except Exception:
                agrees = False
            self.is_refuted |= self._has_reused and not agrees
            self._modules = [module for module in self._modules if agrees and module in playback.matched]
            self._next_check = _SPACING * self._count
        elif self._count == 1:
            self._modules = []
        return columns


def _is_network(module: nn.Module) -> bool:
    """Losses and metrics are modules too, and belong to the step's own arithmetic."""
    has_weights = next(module.parameters(), None) is not None
    return has_weights and not is_metric(module) and not isinstance(module, nn.ModuleList | nn.ModuleDict)


def _size(parameter: Tensor) -> int:
    return 0 if nn.parameter.is_lazy(parameter) else parameter.numel()


def _agree(own: dict[str, Any], reused: dict[str, Any]) -> bool:
    def close(first: Any, second: Any) -> bool:
        if not isinstance(first, Tensor) or not first.is_floating_point() or first.shape != second.shape:
            return False
        finite = first[first.isfinite()]
        spread = float(finite.max() - finite.min()) if len(finite) else 0.0
        return torch.allclose(first, second, rtol=0, atol=_TOLERANCE * spread, equal_nan=True)

    return own.keys() == reused.keys() and all(is_same(v, reused[k]) or close(v, reused[k]) for k, v in own.items())
