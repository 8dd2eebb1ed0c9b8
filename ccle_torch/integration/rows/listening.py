"""Reading the batches of one of the Trainer's loops, by listening to its step or by asking the model ourselves.

Either way a batch is read as a query would be, just before the step. Asking makes that very call. Listening makes the
same reading afterwards, with the network's calls answered from the step's, and so spares a forward pass. What the
checks on each call cannot see, such as a global switch, is caught by reading a few batches both ways.
"""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from ccle_torch.integration.checks.changes import changes
from ccle_torch.integration.model.borrowing import Purpose, borrowed
from ccle_torch.integration.reading import features, structures
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.calls import Marker, NotRecorded, Recording
from ccle_torch.integration.rows.collection import Collector

_CHECKED_BATCHES = (64, 64**2, 64**3)  # and the last: a few passes, however long the loader is


class Listener:
    """Feeds a collector from one loader's steps.

    Attributes:
        doubt: Whether some rows were heard from calls that proved not to be the reading's. It may be on an accelerator.
    """

    def __init__(self, model: Any, collector: Collector) -> None:
        self.model, self.collector = model, collector
        self.layer = features.layer(model, collector.reader.features)
        self.doubt: bool | Tensor = False
        self.batch: Any = None
        self.asked: Columns | None = None
        self.recording: Recording | None = None
        self._marker: Marker | None = None

    def begin(self, batch: Any) -> None:
        """Copy the batch before the step can write to it, and ask or start to listen."""
        listened = self.collector.findings.listened
        self.batch = structures.cloned(batch)
        self.asked = None
        if not listened or self._is_checked():
            self.asked = self.collector.ask(self.model, self.batch)
        if listened:
            self._marker = self._marker or Marker(self.model)
            self.recording = Recording(self.model, listened, self._marker, self.layer)

    def end(self) -> None:
        """Hand the batch's rows to the collector, once the step has run."""
        recording = self.stop()
        heard = recording and self.hear(recording)
        if recording and heard:
            disagreements = changes(self.asked, heard).values() if self.asked else []
            for doubt in (*recording.doubts, *disagreements):
                self.doubt = self.doubt | (doubt.to(self.model.device) if isinstance(doubt, Tensor) else doubt)
        self.collector.add(self.batch, self.asked or heard or self.collector.ask(self.model, self.batch))

    def stop(self) -> Recording | None:
        """Leave the model as it was, however the step has ended."""
        recording, self.recording = self.recording, None
        if recording is not None:
            recording.stop()
        return recording

    def hear(self, recording: Recording) -> Columns | None:
        """Read the batch from the step's calls; None if those will not do."""
        hidden: list[Tensor] = []
        if not recording.calls:
            return None
        try:
            with recording.answering(hidden):
                return self.collector.ask(self.model, self.batch, Purpose.HEARD_BATCH, hidden)
        except (NotRecorded, Exception):  # any real fault comes up again when we ask
            return None

    def has_learnt(self, after: Columns) -> bool:
        """Say whether the last step changed the reading of its own batch by more than another pass of ours would.

        A model that samples, or that moves its own state whenever it runs, differs between any two passes.
        """
        if self.asked is None or not any(changes(self.asked, after).values()):
            return False
        with borrowed(self.model, self.collector.findings.conditions, Purpose.BATCH) as loan:
            once, twice = (self.collector.read(loan, self.batch) for _ in range(2))
        return any(changes(once, self.asked, again=twice).values())

    def _is_checked(self) -> bool:
        number, last = self.collector.batches + 1, self.collector.source.batches
        return number in (*_CHECKED_BATCHES, 1 if last == math.inf else last)
