"""Working out which weights a checkpoint holds, when hooks and callbacks have renamed, dropped or pruned them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.model import fingerprints, weights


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

    def as_weights_of(self, model: nn.Module) -> dict[str, Any]:
        """The model's `state_dict` as loading this would leave it. Entries that were not saved keep their values."""
        state = weights.current_weights(model)
        entries = {self.renamed.get(key, key): value for key, value in self.entries.items()}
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
