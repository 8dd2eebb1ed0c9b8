"""A head together with the reader and the weights that it belongs to, and its stored form."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import nn

from ccle_torch.head import PredictionEllipsoid
from ccle_torch.integration.checks.input_range import InputRange
from ccle_torch.integration.distributed import shards
from ccle_torch.integration.model import borrowing, identity
from ccle_torch.integration.model.fingerprints import current_weights
from ccle_torch.integration.model.identity import Identity
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.storage import old_callback, packing

Stored = dict[str, Any]  # an attachment as tensors and numbers


@dataclass(eq=False, repr=False)
class Attachment:
    """A head, and what ties it to a model.

    Args:
        head: The head, not yet calibrated if `weights` is None.
        reader: How to get the head's arguments from the model.
        weights: The identity of those that it was calibrated on.
        dtype: Their precision.
        input_range: Where the calibration rows' inputs lay.
        transfer_hooks: The names of the data module's hooks, if they changed the calibration batches.
        datamodule: That data module, which is never stored.
        saw_edits: Whether another callback edited those batches.
        alternatives: The heads of other weights from the same fit, by `fingerprint`, in case those are loaded back.
    """

    head: PredictionEllipsoid
    reader: Reader
    weights: Identity | None = None
    dtype: torch.dtype | None = None
    input_range: InputRange | None = None
    transfer_hooks: tuple[str, ...] = ()
    datamodule: Any = None
    saw_edits: bool = False
    alternatives: dict[int, Attachment] = field(default_factory=dict)

    @property
    def fingerprint(self) -> int | None:
        return None if self.weights is None else self.weights.checksum

    def belongs_to(self, state: Mapping[str, Any], model: nn.Module | None = None) -> bool:
        """Say whether the head is that of this `state_dict`. Given its model, the answer may come from a cache."""
        return self.weights is not None and self.weights.describes(identity.of(state, self.weights, model))

    def is_stale(self, model: nn.Module) -> bool:
        """Say whether the model's weights are no longer those calibrated on, in its own mode or in evaluation."""
        shards.release(model)
        if self.belongs_to(current_weights(model), model):
            return False
        modules = list(model.modules())
        if not borrowing.mode_matters(modules) or shards.is_sharded(model):
            return True
        with borrowing.evaluating(modules):
            return not self.belongs_to(current_weights(model))

    def stored(self) -> Stored:
        model = {
            "reader": self.reader.state(),
            "weights": None if self.weights is None else vars(self.weights),
            "dtype": None if self.dtype is None else str(self.dtype).removeprefix("torch."),
            "input_range": self.input_range,
            "transfer_hooks": list(self.transfer_hooks),
            "saw_edits": self.saw_edits,
        }
        return {
            "format_version": packing.FORMAT_VERSION,
            "head": packing.packed(self.head),
            "model": packing.pack(model),
        }

    @classmethod
    def from_stored(cls, stored: Any, functions: Mapping[str, Any]) -> Attachment:
        packing.check_version(stored)
        if not stored.get("head") or not stored.get("model"):
            raise packing.damaged("its `head` or `model` entry is missing")
        head = PredictionEllipsoid()
        packing.restore(head, stored["head"])
        model = packing.unpack(stored["model"])
        weights = model["weights"] if "weights" in model else old_callback.identity_in(model)
        return cls(
            head,
            Reader.from_state(model["reader"], functions),
            Identity(**weights) if weights else None,
            getattr(torch, model["dtype"]) if model["dtype"] else None,
            model.get("input_range"),
            tuple(model.get("transfer_hooks", ())),
            saw_edits=model.get("saw_edits", False),
        )

    def copy_with(self, functions: Mapping[str, Any]) -> Attachment:
        """Make one that shares nothing with this, for a model with these functions among its options."""
        return replace(Attachment.from_stored(self.stored(), functions), datamodule=self.datamodule)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"alternatives": {}, "datamodule": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "weights" not in state:
            weights = old_callback.identity_in(state)
            state["weights"] = Identity(**weights) if weights else None
        kept = {name: value for name, value in state.items() if name in self.__annotations__}
        vars(self).update(kept, alternatives={})

    def __deepcopy__(self, memo: dict[int, Any]) -> Attachment:
        head, reader = copy.deepcopy((self.head, self.reader), memo)
        return replace(self, head=head, reader=reader)
