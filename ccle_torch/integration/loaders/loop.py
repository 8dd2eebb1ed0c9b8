"""Collecting rows while one of the Trainer's validation or test loops runs."""

from __future__ import annotations

from typing import Any

from ccle_torch.integration.loaders import sources
from ccle_torch.integration.loaders.collection import Collector
from ccle_torch.integration.loaders.sources import Source


def needs_own_pass(trainer: Any, model: Any, source: Source) -> bool:
    """Whether the loop's batch hooks do not show this loader's batches as they are."""
    rounded = sources.rounds_batches(trainer) and source.repeatable
    return rounded or source.mixed or sources.steps_draw_batches(trainer, model)


class LoopRows:
    """Feeds collectors from the batch hooks, or else reads their loaders itself.

    It does that from a batch hook too, since only those always see averaged weights.

    Args:
        trainer: The Trainer.
        model: Its module.
        collectors: One for each loader to read.
        separate: Whether their loaders are none of the loop's.
    """

    def __init__(self, trainer: Any, model: Any, collectors: list[Collector], separate: bool = False) -> None:
        self.collectors, self._trainer, self._model = collectors, trainer, model
        self._unread = [c for c in collectors if separate or needs_own_pass(trainer, model, c.source)]
        self._watched = {c.source.index: c for c in collectors if c not in self._unread}
        # Such a step may use up its loader, and then no batch ever ends.
        self._early = sources.steps_draw_batches(trainer, model)

    @property
    def error(self) -> Exception | None:
        return next((collector.error for collector in self.collectors if collector.error is not None), None)

    def begin_batch(self, batch: Any, index: int) -> None:
        if index in self._watched:
            self._watched[index].begin(batch)
        if self._early:
            self.read_the_rest()

    def end_batch(self, index: int) -> None:
        if index in self._watched:
            self._watched[index].finish(self._model)
        self.read_the_rest()

    def read_the_rest(self) -> None:
        while self._unread:
            self._unread.pop(0).replay(self._trainer, self._model)
