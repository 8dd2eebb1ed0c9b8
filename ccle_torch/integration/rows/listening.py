"""Reading the batches of one of the Trainer's loops, by listening to its step or by asking the model ourselves.

Either way a batch is read as a query would be, just before the step. Asking makes that very call. Listening makes the
same reading afterwards, with the network's calls answered from the step's, and so spares a forward pass. What the
checks on each call cannot see, such as a global switch, is caught by reading a few batches both ways.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

from torch import Tensor

from ccle_torch.integration.checks.changes import changes
from ccle_torch.integration.model.borrowing import Purpose, borrowed
from ccle_torch.integration.reading import features, structures
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.calls import Marker, NotRecorded, Recording
from ccle_torch.integration.rows.collection import Collector

_CHECKED_BATCHES = (64, 64**2, 64**3)  # and the last, or else the first: a few, however long the loader is


class Listener:
    """Feeds a collector from one loader's steps."""

    def __init__(self, model: Any, collector: Collector) -> None:
        self.model, self.collector, self.findings = model, collector, collector.findings
        self.layer = features.layer(model, collector.reader.features)
        self.batch: Any = None  # the latest, as it was before its step
        self.asked: Columns | None = None  # its reading at that time, if one was made
        self.recording: Recording | None = None
        self._doubt: bool | Tensor = False  # whether any heard rows were not the reading's; it may be on an accelerator

    @cached_property
    def marker(self) -> Marker:
        return Marker(self.model)

    def begin(self, batch: Any) -> None:
        """Copy the batch before the step can write to it, and ask or start to listen."""
        self.batch = structures.cloned(batch)
        self.asked = None
        if not self.findings.listened or self._is_checked():
            self.asked = self.ask()
        if self.findings.listened:
            self.recording = Recording(self.model, self.findings.listened, self.marker, self.layer)

    def end(self) -> None:
        """Hand the batch's rows to the collector, once the step has run."""
        recording = self.stop()
        heard = self.hear(recording) if recording else None
        if recording and heard:
            disagreements = changes(self.asked, heard).values() if self.asked else []
            for doubt in (*recording.doubts, *disagreements):
                self._doubt = self._doubt | (doubt.to(self.model.device) if isinstance(doubt, Tensor) else doubt)
        self.collector.add(self.batch, self.asked or heard or self.ask())

    def stop(self) -> Recording | None:
        """Leave the model as it was, however the step has ended."""
        recording, self.recording = self.recording, None
        if recording is not None:
            recording.stop()
        return recording

    def is_refuted(self) -> bool:
        """Say, after the last step, whether the rows must be read again. If so, the run asks from now on."""
        if not self._doubt:
            return False
        self.findings.listened = []
        self.findings.learns |= self.has_learnt(self.ask())
        return True

    def ask(self, purpose: Purpose = Purpose.BATCH, hidden: list[Tensor] | None = None) -> Columns:
        """Borrow the model to read the batch."""
        with borrowed(self.model, self.findings.conditions, purpose) as loan:
            columns = self.collector.read(loan, self.batch, hidden)
        self.findings.conditions = loan.conditions
        return columns

    def hear(self, recording: Recording) -> Columns | None:
        """Read the batch from the step's calls; None if those will not do."""
        hidden: list[Tensor] = []
        if recording.calls:
            with suppress(NotRecorded, Exception), recording.answering(hidden):  # a real fault comes up when we ask
                return self.ask(Purpose.HEARD_BATCH, hidden)
        return None

    def has_learnt(self, after: Columns) -> bool:
        """Say whether the last step changed the reading of its own batch by more than another pass of ours would.

        A model that samples, or that moves its own state whenever it runs, differs between any two passes.
        """
        if self.asked is None or not any(changes(self.asked, after).values()):
            return False
        with borrowed(self.model, self.findings.conditions, Purpose.BATCH) as loan:
            once, twice = (self.collector.read(loan, self.batch) for _ in range(2))
        return any(changes(once, self.asked, again=twice).values())

    def _is_checked(self) -> bool:
        number = self.collector.batches + 1
        last = self.collector.source.batches
        return number in _CHECKED_BATCHES or number == (1 if last == math.inf else last)
