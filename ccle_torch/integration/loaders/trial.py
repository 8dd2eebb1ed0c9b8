"""Trying the options on the first calibration batches, while little or no training has been spent."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from ccle_torch.head import PredictionEllipsoid
from ccle_torch.integration.batches import review, structures
from ccle_torch.integration.calibrator import Calibrator
from ccle_torch.integration.loaders.sources import Source
from ccle_torch.integration.model.randomness import PreservedRandomness
from ccle_torch.integration.model.weights import in_evaluation_mode
from ccle_torch.metrics.evaluation import check_columns


class Trial:
    """One run's look at its first batches: read for the purpose, or else copied from a validation loop."""

    def __init__(self, trainer: Any, model: Any, calibrator: Calibrator) -> None:
        self._trainer, self._model, self._calibrator = trainer, model, calibrator
        self._watched: list[Any] = []
        self.is_done = False
        self.picks_rows = False  # whether only some rows of a batch calibrate

    def read(self, source: Source) -> list[str]:
        """Read the first batches. Raise if the options do not fit them, and otherwise return any warnings."""
        collector = self._calibrator.collector(source)
        try:
            with replace(source, batches=min(source.batches, review.BATCHES)).replay(
                self._trainer, self._model
            ) as read:
                batches = list(read)
                for batch in batches:
                    collector.begin(batch)
                    collector.finish(self._model)
                shard = collector.shard()
                if shard.error is not None:
                    raise shard.error
                messages = self._review(batches, source)
        except ValueError:
            raise
        except Exception as error:  # the model may need a training step first
            return [f"The first calibration batches failed. If later ones do too, there will be no head. {error!r}"]
        return messages + self._bad_rows(shard.columns)

    def watch(self, batch: Any) -> None:
        if not self.is_done and len(self._watched) < review.BATCHES:
            self._watched.append(structures.cloned(batch))

    def review_watched(self, source: Source) -> list[str]:
        batches, self._watched = self._watched, []
        if not batches:
            return []
        with PreservedRandomness(self._model.device), in_evaluation_mode(self._model):
            return self._review(batches, source)

    def _review(self, batches: list[Any], source: Source) -> list[str]:
        if not batches:
            return []
        reader, self.is_done = self._calibrator.reader, True
        self.picks_rows = reader.picks_rows(self._model, batches[0])
        return review.of_batches(reader, self._model, batches, source.loader)

    def _bad_rows(self, columns: dict[str, Any]) -> list[str]:
        """What calibration will refuse in the data, which no amount of training mends."""
        options = self._calibrator.options
        if not columns or options["drop_nonfinite"] or self._trainer.state.fn != "fit":
            return []
        data = {name: values for name, values in columns.items() if name not in ("scale", "covariance")}
        if not data.pop("prediction").isfinite().all():  # the features may be the model's too
            data.pop("features", None)
        try:
            check_columns(
                PredictionEllipsoid(**options), data | {"prediction": torch.zeros_like(columns["prediction"])}
            )
        except ValueError as error:
            remedies = {
                "`target`": ' For labels that are NaN where missing, that is `mask=float("nan")`.',
                "`features`": ' If the model takes such inputs, pass `features="prediction"`.',
            }
            remedy = "".join(text for name, text in remedies.items() if name in str(error))
            return [f"The first calibration batches are refused, so this fit will end with no head. {error}{remedy}"]
        return []
