"""Working out which weights a checkpoint holds, when hooks and callbacks have renamed, dropped or pruned them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.distributed import collectives, shards
from ccle_torch.integration.model import fingerprints


@dataclass(frozen=True)
class SavedState:
    """A checkpoint's `state_dict`.

    Args:
        entries: As in the checkpoint.
        renamed: The model's own name for each key that its save hook was seen to change.
    """

    entries: Mapping[str, Any]
    renamed: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def between(cls, before: Mapping[str, Any], after: Mapping[str, Any] | None) -> SavedState:
        """From the `state_dict` before and after the model's save hook, which may have moved all of it elsewhere."""
        after = after or before
        names = {id(value): name for name, value in before.items()}
        moved = [key for key, value in after.items() if before.get(key) is not value and id(value) in names]
        return cls(after, {key: names[id(after[key])] for key in moved if key not in before})

    def in_own_shards(self, model: Any) -> SavedState:
        """For a sharded model, what is saved as each rank's own shards. Every rank calls it; it may be called twice.

        A single file's entries are on rank zero alone, and travel one at a time. A folder takes each entry that is not
        sharded, such as running statistics, from any one rank; they are all given rank zero's here, as a file has.
        """
        if not shards.is_sharded(model):
            return self
        trainer = model.trainer
        held = {key: shards.is_shard(value) for key, value in self.entries.items()}
        held, renamed = collectives.from_rank_zero(trainer, (held, dict(self.renamed)))
        live_entry, entries = SavedState({}, renamed).counterparts(model), {}
        for key, in_shards in held.items():
            value, live = self.entries.get(key), live_entry(key)
            if not in_shards:
                value = collectives.from_rank_zero(trainer, value)
                if any(held.values()) and isinstance(self.entries, dict):
                    self.entries[key] = value
                if shards.is_shard(live) and getattr(value, "shape", None) == live.shape:
                    value = shards.sharded_as(live, value)
            entries[key] = live if shards.is_shard(value) and shards.holds_the_same(value, live) else value
        return SavedState(entries, renamed)

    def counterparts(self, model: nn.Module) -> Callable[[str], Any]:
        """A function from a saved key to the model's own entry, or to None."""
        state = {_uncompiled(name): value for name, value in model.state_dict().items()}
        return lambda key: state.get(_uncompiled(self.renamed.get(key, key)))

    def as_weights_of(self, model: nn.Module) -> dict[str, Any]:
        """The model's `state_dict` as loading this would leave it. Entries that were not saved keep their values."""
        state, own = fingerprints.current_weights(model), self.in_own_shards(model)
        entries = {own.renamed.get(key, key): value for key, value in own.entries.items()}
        saved = {_uncompiled(key): value for key, value in fingerprints.unpruned(entries).items()}
        saved = {key: value for key, value in saved.items() if not nn.parameter.is_lazy(value)}
        pruned, plain = fingerprints.pruned_names(state), fingerprints.unpruned(state)
        found = {name: saved.pop(_uncompiled(name)) for name in plain if _uncompiled(name) in saved}
        if saved and len(found) < len(plain):
            if fingerprints.fingerprint(entries) == fingerprints.fingerprint(state):
                return state
            raise ValueError(
                f"Its `state_dict` has keys such as {next(iter(saved))!r} that cannot be matched to the model's "
                "weights. Load it, and calibrate with `trainer.validate`."
            )
        for name, value in found.items():
            value = _as_loaded(name, value, plain[name])
            if name in pruned:
                state |= {name + "_orig": value, name + "_mask": torch.ones_like(state[name + "_mask"])}
            else:
                state[name] = value
        return state


def _uncompiled(name: str) -> str:
    return name.replace("_orig_mod.", "")


def _as_loaded(name: str, value: Any, live: Any) -> Any:
    if not isinstance(live, Tensor) or name.endswith("_extra_state"):
        return value
    if not isinstance(value, Tensor) or value.is_floating_point() != live.is_floating_point():
        raise ValueError(f"Its `state_dict` holds {name!r} in another form than the model does, so the weights differ.")
    return value if live.is_quantized else value.to(live.device, live.dtype)
