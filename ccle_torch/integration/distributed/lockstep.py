"""Letting the ranks of a sharded model make different numbers of forward passes.

A forward pass gathers each layer's weights from all ranks, so one that has run out of batches, or has failed, would
leave the rest waiting for ever. Here each rank says what it needs before every such step. The others, and above all
those with no work left, take part in it. That needs no input, only their shards.
"""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from functools import partial
from typing import Any
from weakref import WeakSet

import numpy as np
import torch
import torch.distributed as dist
from torch import nn

from ccle_torch.integration.distributed import collectives, shards

_open: WeakSet[nn.Module] = WeakSet()  # the models that are within `in_step`


@contextmanager
def in_step(model: nn.Module) -> Iterator[None]:
    """Within this, a rank may run the model as often as it likes, or fail. It leaves when all ranks are done.

    Every rank must enter at the same point, and make no collective call of its own inside. A nested use is one rank's
    own affair. On the way in and out of each, FSDP's parameters are put back into their shards. It does nothing for a
    model that is not sharded.
    """
    if not shards.is_sharded(model):
        yield
        return
    shards.release(model)
    with ExitStack() as stack:
        if model not in _open:
            _open.add(model)
            stack.callback(_open.discard, model)
            stack.push(_Lockstep(model, stack).finish)
        stack.callback(shards.release, model)
        yield


def draw_alike(trainer: Any) -> None:
    """Seed the ranks alike if some split layers, since those must shuffle and augment their batches in the same way.

    Call it before reading a loader outside the Trainer's loops, where the random states will be put back.
    """
    if collectives.tensor_ranks(trainer) > 1:
        torch.default_generator.manual_seed(0)
        random.seed(0)
        np.random.seed(0)


def is_open(model: nn.Module) -> bool:
    """Whether the model is within `in_step`, where a rank may make no collective call of its own."""
    return model in _open


class _Need(IntEnum):
    """The highest is met first, so that a pass under way goes on before another starts."""

    NOTHING = 0
    WEIGHTS = 1  # those of one of FSDP's groups
    PEERS = 2  # the ranks that share a tensor-parallel layer, which must all be entering it


class _Lockstep:
    """One rank's side. It intercepts the model's communication until `stack` is closed."""

    def __init__(self, model: nn.Module, stack: ExitStack) -> None:
        self._groups = shards.fsdp_groups(model)
        for index, group in enumerate(self._groups):
            # No public hook sees all of forward passes, prefetching and `register_fsdp_forward_method`.
            vars(group)["unshard"] = partial(self._unshard, index)
            stack.callback(vars(group).pop, "unshard")
        layers = shards.tensor_parallel_layers(model)
        for index, (layer, mesh) in enumerate(layers.items()):
            peers = dist.get_process_group_ranks(mesh.get_group(mesh.ndim - 1))
            stack.callback(layer.register_forward_pre_hook(self._meeting(index, peers), prepend=True).remove)
        if layers:  # compiled code would skip those hooks, or keep them
            stack.enter_context(torch.compiler.set_stance("force_eager"))

    def wait_for(self, need: _Need, index: int = 0) -> list[tuple[_Need, int]]:
        """Help with what the others need until it is this need's turn. Returns every rank's at that time."""
        while True:
            needs = collectives.from_every_rank((need, index))
            first, which = max(needs)
            if (first, which) == (need, index):
                return needs
            if first is _Need.WEIGHTS:
                self._share_weights(self._groups[which])

    def finish(self, kind: type[BaseException] | None, *_: Any) -> None:
        if kind is None or issubclass(kind, Exception):  # an interrupt does not wait
            self.wait_for(_Need.NOTHING)

    def _unshard(self, index: int, *arguments: Any, **options: Any) -> None:
        group = self._groups[index]
        if not group.is_unsharded and group._all_gather_result is None:
            group._to_sharded()  # from a smaller mesh, where `reshard_after_forward` is a number
            self.wait_for(_Need.WEIGHTS, index)
        type(group).unshard(group, *arguments, **options)

    @staticmethod
    def _share_weights(group: Any) -> None:
        group.wait_for_unshard()
        in_use = group.is_unsharded
        group._to_sharded()
        group.lazy_init()
        type(group).unshard(group)
        group.wait_for_unshard()
        if not in_use:
            group._to_sharded()

    def _meeting(self, index: int, peers: list[int]) -> Callable[..., None]:
        def meet(*_: Any) -> None:
            needs = self.wait_for(_Need.PEERS, index)
            absent = [rank for rank in peers if needs[rank] != (_Need.PEERS, index)]
            if absent:
                raise collectives.PeerError(
                    f"Rank {absent[0]} shares tensor-parallel layers with this one, and has failed or has no batch "
                    "left. Give such ranks the same batches."
                )

        return meet
