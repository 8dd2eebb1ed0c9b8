"""Collecting rows while one of the Trainer's validation or test loops runs."""

from __future__ import annotations

from typing import Any

from ccle_torch.integration.distributed import shards
from ccle_torch.integration.rows import samplers, sources
from ccle_torch.integration.rows.collection import Collector
from ccle_torch.integration.rows.sources import Source
from ccle_torch.rows.warn import CoverageWarning, warn


def can_watch(trainer: Any, model: Any, source: Source) -> bool:
    """Whether the loop's batch hooks show this loader's batches, and a rank may run the model there on its own."""
    return not (source.mixed or sources.steps_draw_batches(trainer, model) or shards.is_sharded(model))


def needs_own_pass(trainer: Any, model: Any, source: Source, needs_order: bool) -> bool:
    """Whether this loader's rows cannot be taken from the loop: unseen, rounded, or in an order that is lost."""
    rounded = sources.rounds_batches(trainer) and source.repeatable
    return rounded or not can_watch(trainer, model, source) or (needs_order and samplers.hides_order(source.loader))


class LoopRows:
    """Feeds collectors from the batch hooks, or else reads their loaders itself.

    It does that from a batch hook too, since only those always see averaged weights.

    Args:
        trainer: The Trainer.
        model: Its module.
        collectors: One for each loader to read.
        separate: Whether their loaders are none of the loop's.
        preview: One more, for just the first batches of one of the loop's loaders that no other collector watches.
    """

    def __init__(
        self,
        trainer: Any,
        model: Any,
        collectors: list[Collector],
        separate: bool = False,
        preview: Collector | None = None,
    ) -> None:
        self.collectors, self._trainer, self._model, self._preview = collectors, trainer, model, preview
        self._unread = [c for c in collectors if separate or needs_own_pass(trainer, model, c.source, c.needs_order)]
        self._watched = {c.source.index: c for c in (*collectors, preview) if c is not None and c not in self._unread}
        # Such a step may use up its loader, and then no batch ever ends. Such ranks have to start together.
        self._early = sources.steps_draw_batches(trainer, model) or shards.is_sharded(model)
        self._batches = 0

    @property
    def error(self) -> Exception | None:
        return next((collector.error for collector in self.collectors if collector.error is not None), None)

    def begin_batch(self, batch: Any, index: int) -> None:
        if index in self._watched:
            self._watched[index].begin(self._model, batch)
        if self._early:
            self.read_the_rest()

    def end_batch(self, index: int) -> None:
        if (collector := self._watched.get(index)) is not None:
            collector.finish(self._model)
            if collector is self._preview:
                self._follow_preview(collector)
            elif collector.is_refuted and collector.source.indexed:
                self._unread.append(self._watched.pop(index))
        self.read_the_rest()

    def read_the_rest(self) -> None:
        while self._unread:
            self._unread.pop(0).replay(self._trainer, self._model)

    def finish(self) -> None:
        """When the loop has run its course."""
        self.close()
        self.read_the_rest()
        for collector in self.collectors:
            if collector.is_refuted:
                warn(
                    "The step's calls to the model gave other outputs on a late batch than a query's would, though "
                    "they had agreed before. This loader cannot be read again, so some of its rows may be another "
                    "predictor's, with no coverage guarantee. Pass a `calibration_loader`.",
                    CoverageWarning,
                )

    def close(self) -> None:
        """However the loop has ended."""
        for collector in (*self._watched.values(), *self.collectors):
            collector.close()

    def _follow_preview(self, preview: Collector) -> None:
        for collector in self._unread:
            collector.run_under(preview.reader.conditions)
        self._batches += 1
        if self._batches >= preview.source.batches:
            del self._watched[preview.source.index]
