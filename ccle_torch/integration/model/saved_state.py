"""Working out which weights a checkpoint holds, when hooks and callbacks have renamed, dropped or pruned them."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning_utilities.core.imports import compare_version
from torch import Tensor, nn

from ccle_torch.integration.checks.setup import is_a
from ccle_torch.integration.distributed import collectives, shards
from ccle_torch.integration.model import fingerprints
from ccle_torch.integration.model.fingerprints import uncompiled
from ccle_torch.integration.model.snapshot import is_plain


@dataclass(frozen=True)
class SavedState:
    """A checkpoint's `state_dict`.

    Args:
        entries: As in the checkpoint.
        renamed: The model's own name for each key that its save hook was seen to change.
        is_shared_out: Whether every rank has its own part of these entries.
    """

    entries: dict[str, Any]
    renamed: Mapping[str, str] = field(default_factory=dict)
    is_shared_out: bool = False

    @classmethod
    def between(cls, before: dict[str, Any], after: dict[str, Any] | None) -> SavedState:
        """From the `state_dict` before and after the model's save hook, which may have moved all of it elsewhere."""
        if not after:
            return cls(before)
        names = {id(value): name for name, value in before.items()}
        renamed = {key: names[id(value)] for key, value in after.items() if key not in before and id(value) in names}
        return cls(after, renamed)

    def hold_still(self, trainer: Any) -> None:
        """Copy the weights if a thread will write them later, by when they would no longer be the head's.

        From Lightning 2.5.4 on, `AsyncCheckpointIO` does that itself.
        """
        is_async = is_a(trainer.strategy.checkpoint_io, "AsyncCheckpointIO")
        if is_async and any(compare_version(name, operator.lt, "2.5.4") for name in ("lightning", "pytorch_lightning")):
            self.entries.update(copy.deepcopy(self.entries))

    def shared_out(self, model: Any) -> SavedState:
        """What is saved, on every rank, and as its own shards where the model has such. Every rank calls it.

        A single file's entries are on rank zero alone, and travel one at a time. A folder takes each entry that is not
        sharded, such as running statistics, from any one rank; they are all given rank zero's here, as a file has.
        """
        trainer = model.trainer
        in_shards = {key: shards.is_shard(value) for key, value in self.entries.items()}
        in_shards, renamed = collectives.from_rank_zero(trainer, (in_shards, self.renamed))
        is_folder = any(in_shards.values())
        shared = SavedState({}, renamed, is_shared_out=True)
        live_entry = shared.counterparts(model)
        for key in in_shards:
            value = self.entries.get(key)
            live = live_entry(key)
            if not in_shards[key]:
                value = collectives.from_rank_zero(trainer, value)
                if is_folder:
                    self.entries[key] = value
                if shards.is_shard(live) and getattr(value, "shape", None) == live.shape:
                    value = shards.sharded_as(live, value)
            if shards.is_shard(value) and shards.holds_the_same(value, live):
                value = live  # which spares a copy of the model
            shared.entries[key] = value
        return shared

    def signature(self) -> int:
        """A checksum of each tensor's first values on this rank, which tells one run's file from another's cheaply."""
        parts = {key: shards.own_part(value) for key, value in self.entries.items()}
        return fingerprints.fingerprint({key: part.flatten()[:16] for key, part in parts.items() if is_plain(part)})

    def counterparts(self, model: nn.Module) -> Callable[[str], Any]:
        """A function from a saved key to the model's own entry, or to None."""
        state = {uncompiled(name): value for name, value in model.state_dict().items()}
        return lambda key: state.get(uncompiled(self.renamed.get(key, key)))

    def as_weights_of(self, model: nn.Module) -> dict[str, Any]:
        """The model's `state_dict` as loading this would leave it. Entries that were not saved keep their values."""
        if shards.is_sharded(model) and not self.is_shared_out:
            return self.shared_out(model).as_weights_of(model)
        state = fingerprints.current_weights(model)
        entries = {self.renamed.get(key, key): value for key, value in self.entries.items()}
        unmatched = {uncompiled(key): value for key, value in fingerprints.unpruned(entries).items()}
        unmatched = {key: value for key, value in unmatched.items() if not nn.parameter.is_lazy(value)}
        pruned = fingerprints.pruned_names(state)
        plain = fingerprints.unpruned(state)
        found = {name: unmatched.pop(uncompiled(name)) for name in plain if uncompiled(name) in unmatched}

        # Extra keys are harmless and so are missing ones, but both at once may be the same weights under other names.
        if unmatched and len(found) < len(plain):
            if fingerprints.fingerprint(entries) == fingerprints.fingerprint(state):
                return state
            raise ValueError(
                f"Its `state_dict` has keys such as {next(iter(unmatched))!r} that cannot be matched to the model's "
                "weights. Load it, and calibrate with `trainer.validate`."
            )
        for name, value in found.items():
            value = _as_loaded(name, value, plain[name])
            if name in pruned:
                state |= {name + "_orig": value, name + "_mask": torch.ones_like(state[name + "_mask"])}
            else:
                state[name] = value
        return state


def _as_loaded(name: str, value: Any, live: Any) -> Any:
    if not isinstance(live, Tensor) or name.endswith("_extra_state"):
        return value
    if not isinstance(value, Tensor) or value.is_floating_point() != live.is_floating_point():
        raise ValueError(f"Its `state_dict` holds {name!r} in another form than the model does, so the weights differ.")
    return value if live.is_quantized else value.to(live.device, live.dtype)
