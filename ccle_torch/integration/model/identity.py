"""Telling whether a model's weights are those that a head was calibrated on.

The answer is an `Identity`, which is stored with the head. Computing one reads every weight, so a model's last is
cached with a `Stamp`: cheap evidence of the state that it was taken from. The cache holds while the stamp does.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from ccle_torch.integration.distributed import collectives, lockstep, shards
from ccle_torch.integration.model import fingerprints, tables
from ccle_torch.integration.model.snapshot import differ, is_plain

# An edit through `.data` moves no version counter, so values are sampled too. Averaging and optimisers change nearly
# all of a tensor, so few will do.
_SAMPLED_VALUES = 32
_SETTING_VALUES = 256  # a larger tensor is a table or a cache


@dataclass(frozen=True, eq=False)
class Identity:
    """What a model's weights are known by, on any device and under any names.

    Args:
        checksum: The `fingerprint` of its `state_dict`, less the tables below.
        evaluated: The same in evaluation mode, if layers merge weights on the way there.
        format: 1 if the checksum is a `format_1_fingerprint`.
        limits: Those of its embedding tables that shrink their rows.
        sums: Each such table's `tables.sums`.
        rounding: How far these sums may have moved. It is known only of weights that are at hand.
    """

    checksum: int
    evaluated: int | None = None
    format: int = 2
    limits: tables.Limits = field(default_factory=dict)
    sums: dict[str, Tensor] = field(default_factory=dict)
    rounding: float = 0.0

    def describes(self, present: Identity) -> bool:
        """Say whether the weights at hand are these."""
        shapes = [{key: sums.shape for key, sums in own.sums.items()} for own in (self, present)]
        if present.checksum not in (self.checksum, self.evaluated) or shapes[0] != shapes[1]:
            return False
        return all(sums.allclose(present.sums[key], rtol=0, atol=present.rounding) for key, sums in self.sums.items())


class Stamp(NamedTuple):
    """Evidence of some values at one moment: their tensors' addresses and versions, and a sample as bytes."""

    marks: list[Any]
    sample: Tensor

    def differs(self, other: Stamp) -> bool | Tensor:
        """Compare two stamps without waiting for an accelerator, where the answer then stays."""
        return self.marks != other.marks or differ(self.sample, other.sample)


class Probe:
    """Takes stamps of some values, having found once what to look at.

    Args:
        values: Tensors, or other entries of a `state_dict`. Those that are not dense are hashed, now.
        sampled: About how many numbers are sampled from each tensor.
    """

    def __init__(self, values: Iterable[Any], sampled: int = _SAMPLED_VALUES) -> None:
        self._sampled = sampled
        self._tensors: list[Tensor] = []
        self._constants: list[Any] = []
        self._views = defaultdict[tuple[torch.dtype, torch.device], list[Tensor]](list)
        for value in values:
            self._add(value)

    def stamp(self) -> Stamp:
        marks = [*map(Tensor.data_ptr, self._tensors), *(t._version for t in self._tensors if not t.is_inference())]
        samples = [torch.cat(views).view(torch.uint8) for views in self._views.values()]
        if not samples:
            samples = [torch.empty(0, device="cpu")]
        return Stamp(self._constants + marks, torch.cat([sample.to(samples[0].device) for sample in samples]))

    def _add(self, value: Any) -> None:
        if is_plain(value):
            self._tensors.append(value)
            kind = value.dtype, value.device
            self._constants.append((value.shape, kind))
            # A run from the middle, since a table's first row may be padding. If it has gaps, its first value will do.
            size = value.numel() if value.is_contiguous() else min(value.numel(), 1)
            count = min(size, self._sampled)
            start = value.storage_offset() + (size - count) // 2
            self._views[kind].append(value.detach().as_strided((count,), (1,), start))
        elif shards.is_shard(value):
            self._add(shards.own_part(value))
        elif hasattr(value, "__tensor_flatten__"):  # as quantised weights are
            for name in value.__tensor_flatten__()[0]:
                self._add(getattr(value, name))
        else:
            self._constants.append(fingerprints.fingerprint({"": value}))


class _Cached(NamedTuple):
    """A model's last identity, with stamps of what its checksum and its sums were taken from."""

    identity: Identity
    of_the_rest: Stamp
    of_tables: Stamp


_cache: WeakKeyDictionary[nn.Module, _Cached] = WeakKeyDictionary()


def afresh(model: nn.Module) -> Identity:
    """Identify the model's present weights from all of their values, as a new head needs."""
    forget(model)
    shards.release(model)
    return of(fingerprints.current_weights(model), Identity(0, limits=tables.limits_of(model)), model)


def forget(model: nn.Module) -> None:
    """Have the next question read every weight, and so find the edits that a stamp would miss."""
    _cache.pop(model, None)


def of(state: Mapping[str, Any], like: Identity, model: nn.Module | None = None) -> Identity:
    """Identify a `state_dict` in the way that `like` was. If the state is sharded, every rank must call this.

    Args:
        state: The weights.
        like: Gives the format, and says which entries are tables.
        model: Whose cache to use. A state that shares the tensors last identified there is not read again.
    """
    rest, weights = _split(state, like)
    stamps = Probe(rest.values()).stamp(), Probe(weights.values()).stamp()
    cached = _cached(model, like)
    if cached is not None and model is not None and lockstep.is_open(model):  # the other ranks are not here to help
        return cached.identity
    changed = cached is None or bool(cached.of_the_rest.differs(stamps[0]))
    if any(map(shards.is_shard, rest.values())):
        changed = any(collectives.from_every_rank(changed))
    if cached is None or changed:
        checksum = fingerprints.format_1_fingerprint(rest) if like.format == 1 else fingerprints.fingerprint(rest)
    else:
        checksum = cached.identity.checksum
    sums = {key: tables.sums(weight.detach(), *like.limits[key]) for key, weight in weights.items()}
    rounding = max((tables.rounding(weight, like.limits[key][0]) for key, weight in weights.items()), default=0.0)
    identity = Identity(checksum, None, like.format, like.limits, sums, rounding)
    if model is not None:
        _cache[model] = _Cached(identity, *stamps)
    return identity


def doubt(model: nn.Module, identity: Identity) -> bool | Tensor:
    """Say whether the cache leaves any doubt that the model has these weights, without waiting for an accelerator."""
    cached = _cached(model, identity)
    if cached is None or not identity.describes(cached.identity) or shards.is_sharded(model):
        return True
    rest, weights = _split(fingerprints.current_weights(model), identity)
    changed = cached.of_the_rest.differs(Probe(rest.values()).stamp())
    if weights:
        changed = changed | cached.of_tables.differs(Probe(weights.values()).stamp())
    return changed


def settings(model: nn.Module) -> list[str]:
    """List the numbers that may steer `forward` and that no `state_dict` holds, such as an annealed temperature."""
    found = []
    for module in model.modules():
        if is_metric(module):
            continue
        unsaved = {name: module._buffers.get(name) for name in sorted(module._non_persistent_buffers_set)}
        for name, value in (vars(module) | unsaved).items():
            if isinstance(value, int | float) and name != "training":
                found.append(f"{name}={value}")
            elif is_plain(value) and value.numel() <= _SETTING_VALUES:
                found.append(f"{name}={value.tolist()}")
    return found


def is_metric(module: nn.Module) -> bool:
    return any(kind.__module__.startswith("torchmetrics") for kind in type(module).__mro__)


def _cached(model: nn.Module | None, like: Identity) -> _Cached | None:
    cached = None if model is None else _cache.get(model)
    if cached is None or (cached.identity.format, cached.identity.limits) != (like.format, like.limits):
        return None
    return cached


def _split(state: Mapping[str, Any], like: Identity) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Part a state into its other entries and its tables, whose keys `torch.compile` may have changed since."""
    keys = {fingerprints.uncompiled(key): key for key in like.limits}
    rest, weights = {}, {}
    for name, value in state.items():
        key = keys.get(fingerprints.uncompiled(name))
        if key is not None and is_plain(value) and value.ndim == 2:
            weights[key] = value
        else:
            rest[name] = value
    return rest, weights
