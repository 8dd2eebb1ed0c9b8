"""Reading the batches of one of the Trainer's loops, by listening to its step or by asking the model ourselves.

Either way a batch is read as a query would be, just before the step. Asking makes that very call. Listening makes the
same reading afterwards, with the network's calls answered from the step's, and so spares a forward pass. What the
checks on each call cannot see, such as a global switch, is caught by reading a few batches both ways.

Each of those is read a third time when the next batch begins, and so after its step and all of its hooks. If that
reading is another, the model has learnt from the batch.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

from torch import Tensor

from ccle_torch.integration.checks.changes import changes, stands_out
from ccle_torch.integration.model.borrowing import Purpose, borrowed
from ccle_torch.integration.reading import features, structures
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.calls import Marker, NotRecorded, Recording
from ccle_torch.integration.rows.collection import Collector

_CHECKED_BATCHES = (64, 64**2, 64**3)  # and one near the end: a few, however long the loader is


class Listener:
    """Feeds a collector from one loader's steps."""

    def __init__(self, model: Any, collector: Collector) -> None:
        self.model = model
        self.collector = collector
        self.findings = collector.findings
        self.layer = features.layer(model, collector.reader.features)
        self.batch: Any = None  # the latest, as it was before its step
        self.asked: Columns | None = None  # its reading at that time, if one was made
        self.recording: Recording | None = None
        self._doubt: bool | Tensor = False  # whether any heard rows were not the reading's; it may be on an accelerator
        self._has_asked_late = False  # whether any rows were asked for after their step, which had made no such call
        self._rereadings: list[tuple[Any, Columns, Columns]] = []  # a batch, its reading after its step, and before

    @cached_property
    def marker(self) -> Marker:
        return Marker(self.model)

    def begin(self, batch: Any) -> None:
        """Copy the batch before the step can write to it, and ask or start to listen."""
        if self._is_checked(self.collector.batches):
            self.reread()
        self.batch = structures.cloned(batch)
        self.asked = None
        if not self.findings.listened or self._is_checked(self.collector.batches + 1):
            self.asked = self.ask()
        if self.findings.listened:
            self.recording = Recording(self.model, self.findings.listened, self.marker, self.layer)

    def end(self) -> None:
        """Hand the batch's rows to the collector, once the step has run."""
        recording = self.stop()
        heard = None if recording is None else self.hear(recording)
        if recording is not None and heard is not None:
            self._note(recording.doubts)
            if self.asked is not None:
                self._note(changes(self.asked, heard).values())

        columns = heard if self.asked is None else self.asked
        if columns is None:
            self._has_asked_late = True
            columns = self.ask()
        self.collector.add(self.batch, columns)

    def reread(self) -> None:
        """Read the latest batch again, now that its step has run. The two readings are compared when the loop ends."""
        if self.asked is not None:
            self._rereadings.append((self.batch, self.ask(), self.asked))

    def stop(self) -> Recording | None:
        """Leave the model as it was, however the step has ended."""
        recording = self.recording
        self.recording = None
        if recording is not None:
            recording.stop()
        return recording

    def is_refuted(self) -> bool:
        """Say, after the last step, whether the rows must be read again. If so, the run asks from now on."""
        learns = self._has_learnt()
        is_refuted = bool(self._doubt) or (learns and self._has_asked_late)
        self.findings.learns |= learns
        if learns or is_refuted:
            self.findings.listened = []
        return is_refuted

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

    def _note(self, doubts: Iterable[bool | Tensor]) -> None:
        for doubt in doubts:
            if isinstance(doubt, Tensor):
                doubt = doubt.to(self.model.device)
            self._doubt = self._doubt | doubt

    def _has_learnt(self) -> bool:
        """Say whether a step changed the reading of its own batch by more than another pass of ours would.

        A model that samples, or that moves its own state whenever it runs, differs between any two passes.
        """
        for batch, after, before in self._rereadings:
            if not any(changes(after, before).values()):
                continue
            with borrowed(self.model, self.findings.conditions, Purpose.BATCH) as loan:
                once, twice = (self.collector.read(loan, batch) for _ in range(2))
            if stands_out((after, before), (once, twice)):
                return True
        return False

    def _is_checked(self, number: int) -> bool:
        """Say whether the batch of this number, counted from one, is read in every way."""
        last = self.collector.source.batches
        if last == math.inf:
            return number in (2, *_CHECKED_BATCHES)
        return number in (max(last - 1, 1), *_CHECKED_BATCHES)
