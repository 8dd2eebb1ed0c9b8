"""The preflight: one look at a run's first batches, for all that would calibrate without an error but give wrong sets.

| what it looks at | for | in |
|---|---|---|
| the Trainer's set-up | rows that also train the model or choose its weights | `setup` |
| the first step | how to read batches; a step that validates another predictor | `first_step` |
| each loop's first batch | a hook that edits it | `edits` |
| the first batches | unused masks, padding, time as the first axis, a leaked target, refused values | here |
| the rows of the head that is kept | codes for missing values and mismatched units, which only training shows | here |
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.head import head_with
from ccle_torch.integration.checks import leaks, padding, units, unused_masks
from ccle_torch.integration.distributed import lockstep
from ccle_torch.integration.reading import masks, reading
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.collection import Collector
from ccle_torch.metrics.evaluation import check_columns
from ccle_torch.rows.warn import CoverageWarning

MASKS = "masks and padding"
_ROW_VALUES = 2**13  # about the most of an image or a field that are looked at, in each row
_LEAST_BATCH = 8  # a smaller batch size may well be the length of an axis by chance


class Preflight:
    """One run's look at its first batches. Its methods return their warnings, for one rank to give.

    Attributes:
        is_due: Whether the first calibration batches have yet to be seen.
        picks_rows: Whether only some rows of a batch calibrate.
    """

    def __init__(self, trainer: Any, model: Any) -> None:
        self._trainer, self._model = trainer, model
        self.is_due = True
        self.picks_rows = False
        self._has_named_a_mask = False

    def read_ahead(self, collector: Collector) -> list[UserWarning]:
        """Replay the first batches before training, and raise if the options do not fit them."""
        collector.first = []
        shard = collector.replay(self._trainer, self._model).shard()
        found = self.of_first_batches(collector)
        if isinstance(shard.error, ValueError | CoverageWarning):
            raise shard.error
        if shard.error is not None:  # the model may need a training step first
            failure = "The first calibration batches failed. If later ones do too, there will be no head."
            return [UserWarning(f"{failure} {shard.error!r}")]
        refusal = _refusal(collector.options, shard.columns)
        return [UserWarning(refusal)] if refusal else found

    def of_first_batches(self, collector: Collector) -> list[UserWarning]:
        """Look at the batches that a collector has kept for this, if it was asked to. Every rank calls it."""
        first = collector.first
        collector.first = None
        if first is None:
            return []
        self.is_due = False
        with lockstep.in_step(self._model):
            if not first or collector.error is not None:
                return []
            batches, readings = map(list, zip(*first, strict=True))
            reader = replace(collector.reader, conditions=collector.findings.conditions)
            self.picks_rows = reader.picks_rows(self._model, batches[0])
            found = of_batches(reader, self._model, batches, readings, collector.source.loader)
        self._has_named_a_mask = MASKS in found
        return list(map(CoverageWarning, found.values()))

    def of_final_rows(self, columns: Columns, loss: float | None = None) -> list[UserWarning]:
        """Look at a trained model's calibration rows. Padding that has been named already also skews their units."""
        message = of_rows(columns, loss) if columns and not self._has_named_a_mask else None
        return [CoverageWarning(message)] if message else []


def of_batches(
    reader: Reader, model: nn.Module, batches: list[Any], readings: list[Columns], loader: Any
) -> dict[str, str]:
    """Find what can be told from the first batches and their columns, whatever the weights, by subject."""
    detectors: dict[str, Callable[[], str | None]] = {
        MASKS: lambda: _masks(reader, batches, readings),
        "the axis of rows": lambda: _time_first(readings, loader),
        "a target among the inputs": lambda: leaks.warning(reader, model, batches, readings, loader),
    }
    found = {}
    for subject, detector in detectors.items():
        try:
            message = detector()
            if message:
                found[subject] = message
        except Exception as error:  # this must neither stop the run nor pass for a clean result
            found[subject] = f"The first batches could not be checked for {subject}. {type(error).__name__}: {error}"
    return found


def of_rows(columns: Columns, loss: float | None = None) -> str | None:
    """Find what can be told from a trained model's calibration rows, and the loss of its last training steps."""
    prediction, target = _thinned(columns["prediction"]).cpu().double(), _observed(columns)
    message = padding.warning(target, prediction)
    if message is not None:  # padding also skews the units
        return message
    return units.warning(prediction, target, loss)


def _refusal(options: dict[str, Any], columns: Columns) -> str | None:
    """Find what calibration will refuse in the data, which no amount of training mends."""
    if not columns or options["drop_nonfinite"]:
        return None
    of_the_model = ("scale", "covariance", "quantiles", "samples")
    data = {name: values for name, values in reading.arguments(columns).items() if name not in of_the_model}
    if not data["prediction"].isfinite().all():  # the features may be the model's too
        data["features"] = None
    try:
        check_columns(head_with(options), data | {"prediction": torch.zeros_like(data["prediction"])})
    except ValueError as error:
        message = f"The first calibration batches are refused, so this fit will end with no head. {error}"
        if "`target`" in str(error):
            message += ' For labels that are NaN where missing, that is `mask=float("nan")`.'
        if "`features`" in str(error):
            message += ' If the model takes such inputs, pass `features="prediction"`.'
        return message
    return None


def _masks(reader: Reader, batches: list[Any], readings: list[Columns]) -> str | None:
    """Warn of a mask that no option uses, or else of the padding that it would have marked."""
    message = unused_masks.warning(reader, batches, readings)
    if message is not None:
        return message
    shape = readings[0]["target"].shape[1:]
    return padding.warning(torch.cat([_observed(own) for own in readings if own["target"].shape[1:] == shape]))


def _time_first(readings: list[Columns], loader: Any) -> str | None:
    shape = readings[0]["target"].shape
    size = getattr(loader, "batch_size", None) or 0
    if len(readings) == 1 or len(shape) < 3 or size < _LEAST_BATCH or shape[0] == size or shape[1] != size:
        return None
    return (
        f"The targets have shape {tuple(shape)} in batches of {size}, so rows seem to lie along axis 1. The sets are "
        "for the entries of axis 0, and have no guarantee if those are steps. Pass a `reader` that puts rows first."
    )


def _observed(columns: Columns) -> Tensor:
    """Give the target, thinned, in float64 on the CPU, and NaN where it is masked."""
    target = _thinned(columns["target"]).cpu().double()
    mask = columns.get("mask")
    if mask is None:
        return target
    mask = masks.by_element(mask, columns["target"].shape)
    return target.where(_thinned(mask).cpu(), torch.nan)


def _thinned(values: Tensor) -> Tensor:
    """Cut large rows down to a regular sample of what lies beyond axis 1, which may be time and stays whole."""
    step = values.shape[1:].numel() // _ROW_VALUES
    return values.flatten(2)[..., :: step | 1] if values.ndim > 2 and step > 1 else values
