"""Weights that are split over ranks, by `fully_shard` or by tensor parallelism. Both make them `DTensor`s.

Those and FSDP's modules are known by their methods, since some builds of torch cannot import their classes.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

# What this module and `lockstep` use of FSDP's groups. It is private to torch, and so may be missing in any version.
_FSDP_MEMBERS = "fsdp_params is_unsharded lazy_init unshard wait_for_unshard _all_gather_result _to_sharded"


def is_shard(value: Any) -> bool:
    """Whether this is a `DTensor`, of which a rank holds a part."""
    return isinstance(value, Tensor) and hasattr(type(value), "to_local")


def is_sharded(model: nn.Module) -> bool:
    """Whether the model's forward pass needs other ranks."""
    if not (dist.is_available() and dist.is_initialized()):
        return False
    return any(_is_fsdp(module) or any(map(is_shard, module._parameters.values())) for module in model.modules())


def own_part(tensor: Any) -> Tensor:
    """The values that this rank holds, not copied."""
    return tensor._local_tensor if is_shard(tensor) else tensor


def sharded_as(shard: Any, values: Any) -> Tensor:
    """Split a whole tensor as `shard` is split. Every rank calls it."""
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(values.to(shard.dtype), shard.device_mesh, shard.placements).to(shard.device)


def whole(output: Any) -> Any:
    """Gather a sharded weight or output into an ordinary tensor, with every rank. Anything else is left as it is."""
    if is_shard(output):  # an offloaded shard must first go where its backend can send it from
        output = output.to(output.device_mesh.device_type).full_tensor()
    return output.wait() if hasattr(type(output), "trigger_wait") else output


def fsdp_groups(model: nn.Module) -> list[Any]:
    """FSDP's groups of parameters, each of which is gathered at once. An outer module's come before its children's."""
    groups: list[Any] = []
    for state in _fsdp_states(model):
        if hasattr(state, "_fsdp_param_groups"):
            groups += state._fsdp_param_groups
        elif state._fsdp_param_group is not None:  # earlier versions of torch have at most one
            groups.append(state._fsdp_param_group)
    if not all(hasattr(group, name) for group in groups for name in _FSDP_MEMBERS.split()):
        raise ValueError(
            f"CCLECallback cannot run a model that the `fully_shard` of torch {torch.__version__} has sharded. Use "
            "torch 2.13, with which it is tested, or calibrate with `trainer.validate` under DDP or on one device."
        )
    return groups


def tensor_parallel_layers(model: nn.Module) -> dict[nn.Module, Any]:
    """The modules whose weights stay split during a forward pass, and their meshes."""
    of_fsdp = [own for group in fsdp_groups(model) for own in group.fsdp_params]
    gathered = {id(own.sharded_param) for own in of_fsdp if not own.is_dtensor}
    layers = {}
    for module in model.modules():
        parameter: Any
        for parameter in module._parameters.values():
            if is_shard(parameter) and id(parameter) not in gathered:
                layers[module] = parameter.device_mesh
    return layers


def release(model: nn.Module) -> None:
    """Free the parameters that FSDP has kept whole since a forward pass, also one that failed half way.

    The next pass gathers them again, so outside `lockstep.in_step` either every rank calls this or none does.
    """
    groups = fsdp_groups(model)
    for state in reversed(_fsdp_states(model)):
        if state._training_state.name == "FORWARD":
            state._post_forward(None, (), None)
    for group in groups:
        group._register_state_dict_hooks()  # else a first pass adds them, and a snapshot from before would drop them
        group.wait_for_unshard()
        group._to_sharded()


@contextmanager
def swapped(model: nn.Module, weights: dict[str, Any]) -> Iterator[None]:
    """Give a sharded model these entries of a `state_dict` for a while. What they displace waits on the CPU.

    Each entry is taken out of `weights`, so that it is freed as another is displaced. Every rank calls it, and nothing
    passes between them.
    """
    displaced: dict[str, Any] = {}

    def load(name: str, live: Any, value: Any) -> None:
        if name.endswith("_extra_state"):
            model.get_submodule(name.rpartition(".")[0]).set_extra_state(value)
        else:
            with torch.no_grad():
                own_part(live).copy_(own_part(value))
            torch.autograd.graph.increment_version(live)

    try:
        for name, live in model.state_dict().items():
            value = weights.pop(name, live)
            if not holds_the_same(live, value):
                displaced[name] = own_part(live).to("cpu", copy=True) if isinstance(live, Tensor) else live
                load(name, live, value)
        yield
    finally:
        release(model)
        for name, live in model.state_dict().items():
            if name in displaced:
                load(name, live, displaced.pop(name))


def holds_the_same(first: Any, second: Any) -> bool:
    """Whether two tensors are equal as far as this rank holds them."""
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return first is second
    first, second = own_part(first), own_part(second)
    return first.dtype == second.dtype and torch.equal(first.to(second.device), second)


def _is_fsdp(module: nn.Module) -> bool:
    return hasattr(type(module), "_get_fsdp_state")


def _fsdp_states(model: nn.Module) -> list[Any]:
    modules: list[Any] = [module for module in model.modules() if _is_fsdp(module)]
    return list(dict.fromkeys(module._get_fsdp_state() for module in modules))
