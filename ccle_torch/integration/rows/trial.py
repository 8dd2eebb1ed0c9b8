"""Trying the options on the first calibration batches, before training or early in it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from ccle_torch.head import head_with
from ccle_torch.integration.calibrator import Calibrator
from ccle_torch.integration.checks import review
from ccle_torch.integration.distributed import lockstep
from ccle_torch.integration.model.randomness import PreservedRandomness
from ccle_torch.integration.reading import reading
from ccle_torch.integration.rows.collection import Collector, FirstBatches
from ccle_torch.integration.rows.sources import Source
from ccle_torch.metrics.evaluation import check_columns
from ccle_torch.rows.warn import CoverageWarning


class Trial:
    """One run's look at its first batches: read for the purpose, or else taken from its first validation loop.

    Its methods return their warnings, for one rank to give.

    Attributes:
        has_watched: Whether that loop has ended.
        picks_rows: Whether only some rows of a batch calibrate.
    """

    def __init__(self, trainer: Any, model: Any, calibrator: Calibrator) -> None:
        self._trainer, self._model, self._calibrator = trainer, model, calibrator
        self.has_watched = self.picks_rows = False
        self._watched: Collector | None = None
        self._reviews_watched = False

    def read(self, source: Source) -> list[UserWarning]:
        """Read the first batches, and raise if the options do not fit them."""
        collector = self.collector(source, review.BATCHES)
        collector.first = FirstBatches()
        shard = collector.replay(self._trainer, self._model).shard()
        found = self._review(collector)
        if isinstance(shard.error, ValueError | CoverageWarning):
            raise shard.error
        if shard.error is not None:  # the model may need a training step first
            failure = "The first calibration batches failed. If later ones do too, there will be no head."
            return [UserWarning(f"{failure} {shard.error!r}")]
        return found + self._bad_rows(shard.columns)

    def collector(self, source: Source, batches: int) -> Collector:
        return self._calibrator.collector(replace(source, batches=min(source.batches, batches)))

    def watch(self, collector: Collector, reviews: bool) -> None:
        """Follow a collector through the loop that is starting, to see its step and, if `reviews`, its batches."""
        collector.first = FirstBatches()
        self._watched, self._reviews_watched = collector, reviews

    def conclude(self) -> list[UserWarning]:
        """When that loop has ended, or is about to fail."""
        collector, self._watched = self._watched, None
        if collector is None or collector.first is None:
            return []
        self._calibrator.conditions = collector.reader.conditions
        message = collector.first.step_warning
        found = self._review(collector) if self._reviews_watched else []
        collector.first = None
        return [CoverageWarning(message), *found] if message else found

    def _review(self, collector: Collector) -> list[UserWarning]:
        first, model = collector.first, self._model
        reader = replace(collector.reader, conditions=collector.conditions)
        with lockstep.in_step(model), PreservedRandomness(model.device):
            if first is None or not first.batches or collector.error is not None:
                return []
            self.picks_rows = reader.picks_rows(model, first.batches[0])
            messages = review.of_batches(reader, model, first.batches, collector.source.loader, first.readings)
        return [CoverageWarning(message) for message in messages]

    def _bad_rows(self, columns: dict[str, Any]) -> list[UserWarning]:
        """What calibration will refuse in the data, which no amount of training mends."""
        options = self._calibrator.options
        if not columns or options["drop_nonfinite"] or self._trainer.state.fn != "fit":
            return []
        of_the_model = ("scale", "covariance", "quantiles", "samples")
        data = {name: values for name, values in reading.arguments(columns).items() if name not in of_the_model}
        if not data.pop("prediction").isfinite().all():  # the features may be the model's too
            data.pop("features", None)
        try:
            check_columns(head_with(options), data | {"prediction": torch.zeros_like(columns["prediction"])})
        except ValueError as error:
            remedies = {
                "`target`": ' For labels that are NaN where missing, that is `mask=float("nan")`.',
                "`features`": ' If the model takes such inputs, pass `features="prediction"`.',
            }
            remedy = "".join(text for name, text in remedies.items() if name in str(error))
            refusal = "The first calibration batches are refused, so this fit will end with no head."
            return [UserWarning(f"{refusal} {error}{remedy}")]
        return []
