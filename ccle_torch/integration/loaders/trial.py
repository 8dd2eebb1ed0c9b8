"""Trying the options on the first calibration batches, while little or no training has been spent."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch

from ccle_torch.integration.batches import review
from ccle_torch.integration.calibrator import Calibrator
from ccle_torch.integration.loaders.sources import Source
from ccle_torch.integration.model.randomness import PreservedRandomness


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
                    collector.begin(self._model, batch)
                    collector.finish(self._model)
                shard = collector.shard()
                if shard.error is not None:
                    raise shard.error
                messages = self._review(batches, source)
        except ValueError:
            raise
        except Exception as error:  # the model may need a training step first
            return [f"The first calibration batches failed. If later ones do too, there will be no head. {error!r}"]
        return messages + self._missing_targets(shard.columns)

    def watch(self, batch: Any) -> None:
        if not self.is_done and len(self._watched) < review.BATCHES:
            self._watched.append(self._calibrator.reader.copied(batch))

    def review_watched(self, source: Source) -> list[str]:
        batches, self._watched = self._watched, []
        with PreservedRandomness(self._model.device):
            return self._review(batches, source)

    def _review(self, batches: list[Any], source: Source) -> list[str]:
        if not batches:
            return []
        reader, self.is_done = self._calibrator.reader, True
        self.picks_rows = reader.picks_rows(self._model, batches[0])
        return review.of_batches(reader, self._model, batches, source.loader)

    def _missing_targets(self, columns: dict[str, Any]) -> list[str]:
        """No amount of training mends these."""
        if not columns or self._calibrator.options["drop_nonfinite"] or self._trainer.state.fn != "fit":
            return []
        if (columns["target"].isfinite() | ~columns.get("mask", torch.tensor(True))).all():
            return []
        return [
            'Some calibration targets are NaN or inf, so this fit will end with no head. Pass `mask=float("nan")` if '
            "they mark missing labels, or `drop_nonfinite=True`."
        ]
