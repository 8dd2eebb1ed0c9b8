"""Collecting rows while one of the Trainer's validation or test loops runs."""

from __future__ import annotations

from typing import Any

from torch.nn.parallel import DistributedDataParallel

from ccle_torch.integration.checks.edits import EditWatch
from ccle_torch.integration.checks.first_step import FirstListener
from ccle_torch.integration.distributed import shards
from ccle_torch.integration.rows import samplers, sources
from ccle_torch.integration.rows.collection import Collector
from ccle_torch.integration.rows.listening import Listener


def is_shown(trainer: Any, model: Any, source: sources.Source) -> bool:
    """Say whether the loop's batch hooks show this loader's batches, and a rank may run the model there on its own."""
    return not (source.separate or source.mixed or _starts_early(trainer, model))


def needs_replay(trainer: Any, model: Any, collector: Collector) -> bool:
    """Say whether a loader's rows cannot be taken from the loop: unseen, rounded, or in an order that is lost."""
    source = collector.source
    if not is_shown(trainer, model, source) or (sources.rounds_batches(trainer) and source.repeatable):
        return True
    return collector.needs_order and samplers.hides_order(source.loader)


class Loop:
    """Feeds collectors from the batch hooks, or else by a replay.

    A replay is made from a batch hook too, since only those always see averaged weights.

    Args:
        trainer: The Trainer.
        model: Its module.
        followed: Collectors of the loop's own batches, each for another of its loaders.
        replayed: Collectors that read their loaders themselves.
        edits: What watches the batch hooks, in a validation loop.
    """

    def __init__(
        self, trainer: Any, model: Any, followed: list[Collector], replayed: list[Collector], edits: EditWatch | None
    ) -> None:
        self._trainer = trainer
        self._model = model
        self._edits = edits
        self._collectors = followed + replayed
        self._unread = list(replayed)
        self._listeners: dict[int, Listener] = {}
        for collector in followed:
            kind = FirstListener if collector.findings.listened is None else Listener
            self._listeners[collector.source.index] = kind(model, collector)
        self._stepping: Listener | None = None
        self._has_begun = False

    def begin_batch(self, batch: Any, index: int) -> None:
        if self._edits is not None:
            self._edits.note_our_turn(batch)
        if not self._has_begun:
            self._has_begun = True
            _share_buffers(self._trainer.strategy.model)
            if _starts_early(self._trainer, self._model):
                self._replay()
        listener = self._listeners.get(index)
        if listener is not None and listener.collector.wants_more and not self._is_stopping():
            with listener.collector.keeping_errors():
                listener.begin(batch)
                self._stepping = listener

    def end_batch(self) -> None:
        listener = self._stepping
        self._stepping = None
        if listener is not None and not self._is_stopping():
            with listener.collector.keeping_errors():
                listener.end()
                if listener.collector.batches == 1:  # the step has given any lazy layers their weights
                    listener.collector.identify(self._model)
        self._replay()

    def finish(self) -> None:
        """Read again any loader whose rows are in doubt, when the loop has run its course."""
        self.close()
        for listener in self._listeners.values():
            with listener.collector.keeping_errors():
                if listener.is_refuted():
                    self._unread.append(listener.collector)
                elif listener.findings.learns:  # the head is for the model as it goes on from here
                    listener.collector.identify(self._model)
        self._replay()

    def close(self) -> None:
        """Leave the model, the Trainer and the loaders as they were, however the loop has ended."""
        if self._edits is not None:
            self._edits.stop()
        for listener in self._listeners.values():
            listener.stop()
        for collector in self._collectors:
            collector.close()

    def _is_stopping(self) -> bool:
        """Say whether a fit is to save and stop after this loop. It then gets no head, so its rows are not wanted."""
        return bool(self._trainer.received_sigterm) and self._trainer.state.fn == "fit"

    def _replay(self) -> None:
        while self._unread:
            self._unread.pop(0).replay(self._trainer, self._model)


def _starts_early(trainer: Any, model: Any) -> bool:
    """A step that draws its own batches may use them up, so that none ever ends. Sharded ranks must start together."""
    return sources.steps_draw_batches(trainer, model) or shards.is_sharded(model)


def _share_buffers(wrapper: Any) -> None:
    """Give every rank rank zero's buffers, as DDP is about to in the step, so that we do not ask with a rank's own."""
    if isinstance(wrapper, DistributedDataParallel) and wrapper._check_sync_bufs_pre_fwd():
        wrapper._sync_buffers()
