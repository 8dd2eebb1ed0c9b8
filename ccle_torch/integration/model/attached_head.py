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
from ccle_torch.integration.distributed import lockstep
from ccle_torch.integration.model import fingerprints, staleness, weights
from ccle_torch.integration.model.embeddings import Tables
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.storage import packing

Stored = dict[str, Any]  # an attachment as tensors and numbers


@dataclass
class Attachment:
    """A head, and what ties it to a model.

    Args:
        head: The head, not yet calibrated if `fingerprint` is None.
        reader: How to get the head's arguments from the model.
        fingerprint: That of the weights it was calibrated on.
        dtype: The precision of those weights.
        fingerprint_format: 1 if the fingerprint is of tensors alone.
        evaluated: The fingerprint in evaluation mode, for layers that merge weights on the way there.
        alternatives: The heads of other weights from the same fit, by fingerprint, in case they are loaded back.
        input_range: Where the calibration rows' inputs lay.
        tables: What identifies the weights once an embedding with `max_norm` has shrunk more of its rows.
        datamodule: The one whose transfer hooks those rows went through. It is never stored.
    """

    head: PredictionEllipsoid
    reader: Reader
    fingerprint: int | None = None
    dtype: torch.dtype | None = None
    fingerprint_format: int = 2
    evaluated: int | None = None
    alternatives: dict[int, Attachment] = field(default_factory=dict, repr=False, compare=False)
    input_range: InputRange | None = field(default=None, repr=False, compare=False)
    tables: Tables | None = field(default=None, repr=False, compare=False)
    datamodule: Any = field(default=None, repr=False, compare=False)
    transfer_hooks: tuple[str, ...] = ()
    _last_check: tuple[int, bool] | None = field(default=None, repr=False)

    def belongs_to(self, state: Mapping[str, Any], model: nn.Module | None = None) -> bool:
        if self.fingerprint is None:
            return False
        if self.fingerprint_format == 1:
            return self.fingerprint == fingerprints.format_1_fingerprint(state)
        same = fingerprints.fingerprint(state) in (self.fingerprint, self.evaluated)
        return same or (self.tables is not None and self.tables.match(state))

    def is_stale(self, model: nn.Module) -> bool:
        """Whether the model's weights are no longer those calibrated on. They are hashed only when they may differ."""
        present, known = staleness.present_fingerprint(model), {self.fingerprint, self.evaluated} - {None}
        with lockstep.in_step(model):  # ranks whose buffers differ go different ways here
            if self._last_check is None or self._last_check[0] != present:
                fresh = self.fingerprint_format != 1 and present in known
                if not fresh and (self.fingerprint_format == 1 or self.tables is not None):
                    fresh = self.belongs_to(fingerprints.current_weights(model))
                self._last_check = present, not (fresh or weights.evaluated_fingerprint(model) in known)
        return self._last_check[1]

    def stored(self) -> Stored:
        model = {
            "reader": self.reader.state(),
            "fingerprint": self.fingerprint,
            "fingerprint_format": self.fingerprint_format,
            "evaluated": self.evaluated,
            "dtype": self.dtype and str(self.dtype).removeprefix("torch."),
            "input_range": self.input_range,
            "tables": self.tables and vars(self.tables),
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
        head, model = PredictionEllipsoid(), packing.unpack(stored["model"])
        packing.restore(head, stored["head"])
        dtype, reader = model["dtype"] and getattr(torch, model["dtype"]), Reader.from_state(model["reader"], functions)
        versions = model.get("fingerprint_format", 1), model.get("evaluated")
        seen, tables = model.get("input_range"), Tables(**model["tables"]) if model.get("tables") else None
        return cls(head, reader, model["fingerprint"], dtype, *versions, input_range=seen, tables=tables)

    def copy_with(self, functions: Mapping[str, Any]) -> Attachment:
        """One that shares nothing with this, for a model with these functions among its options."""
        return replace(Attachment.from_stored(self.stored(), functions), datamodule=self.datamodule)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "alternatives": {}, "datamodule": None, "_last_check": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"fingerprint_format": 1, "alternatives": {}} | state, _last_check=None)

    def __deepcopy__(self, memo: dict[int, Any]) -> Attachment:
        head, reader = copy.deepcopy((self.head, self.reader), memo)
        return replace(self, head=head, reader=reader, _last_check=None)
