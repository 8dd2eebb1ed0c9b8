"""Noticing that a batch hook edits the validation batches, which neither a replay nor a query repeats.

A batch is transferred, then shown to each callback in turn, then to the model's own hook, and then to the step. Its
rows are read at our turn. So they include the edits that came before, and lack those that come after.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from ccle_torch.integration.checks.changes import was_edited, was_overwritten
from ccle_torch.integration.reading import structures
from ccle_torch.integration.rows.collection import Findings

_EDITED_AFTER_US = (
    "`on_validation_batch_start`, in the model or in a callback listed after CCLECallback, edits the batch. The sets "
    "are calibrated without that edit, and have no coverage guarantee for rows that get it. Move it from that hook "
    "into `on_after_batch_transfer`."
)


class EditWatch:
    """Follows one loader's first batch in a validation loop, from its transfer to its step.

    No hook lies at either end of that way, so two of the strategy's methods are stood in for until the batch is past.

    Args:
        strategy: The Trainer's, before the loop draws that batch.
        index: The loader's `dataloader_idx`.
        findings: The run's, which get what is seen.
    """

    def __init__(self, strategy: Any, index: int, findings: Findings) -> None:
        self._strategy = strategy
        self._index = index
        self._findings = findings
        self._copy: Any = None
        self._stand_ins = {"batch_to_device": self._transfer, "validation_step": self._step}
        for name, stand_in in self._stand_ins.items():
            vars(strategy).setdefault(name, stand_in)

    def note_our_turn(self, batch: Any) -> None:
        with suppress(Exception):  # a batch that cannot be copied or compared tells nothing
            if self._copy is not None and was_edited(self._copy, batch):
                self._findings.is_edited = True
                self._copy = structures.cloned(batch)

    def stop(self) -> None:
        self._copy = None
        for name, stand_in in self._stand_ins.items():
            if vars(self._strategy).get(name) == stand_in:
                delattr(self._strategy, name)

    def _transfer(self, batch: Any, device: Any = None, dataloader_idx: int = 0) -> Any:
        batch = type(self._strategy).batch_to_device(self._strategy, batch, device, dataloader_idx)
        if dataloader_idx == self._index:
            with suppress(Exception):
                self._copy = structures.cloned(batch)
        return batch

    def _step(self, *arguments: Any, **keywords: Any) -> Any:
        if self._copy is not None:
            with suppress(Exception):
                if was_overwritten(self._copy, arguments[0]):
                    self._findings.departure = _EDITED_AFTER_US
            self.stop()
        return type(self._strategy).validation_step(self._strategy, *arguments, **keywords)
