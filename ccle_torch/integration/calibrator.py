"""Making the head that belongs to given weights. Under DDP every rank calls each method, in step."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ccle_torch.data import splits
from ccle_torch.data.rows import Groups
from ccle_torch.data.warn import warn
from ccle_torch.head import PredictionEllipsoid
from ccle_torch.integration.batches.reader import Reader
from ccle_torch.integration.distribution import collectives
from ccle_torch.integration.loaders.collection import Collector, Columns, Shard, take
from ccle_torch.integration.loaders.sources import Source
from ccle_torch.integration.model import weights
from ccle_torch.integration.model.attachment import Attachment
from ccle_torch.metrics.evaluation import Evaluation, check_columns, cross_evaluate, evaluate

_TRAINING_ROWS = 50_000  # the most that tuning reads


@dataclass(frozen=True)
class _Tuned:
    """A tuned head, and what it was tuned on.

    Args:
        head: Tuned, not calibrated.
        spent: Which of the calibration loader's rows tuning used.
        targets: Hashes of that loader's targets in order; `spent` means nothing if they come in another.
        fingerprint: That of the weights at the time.
    """

    head: PredictionEllipsoid
    spent: Tensor
    targets: Tensor
    fingerprint: int | None


class Calibrator:
    """Calibrates heads with given options from collected or replayed rows.

    Args:
        options: The head's.
        reader: How to read batches and the model.
    """

    def __init__(self, options: dict[str, Any], reader: Reader) -> None:
        self.options, self.reader = options, reader
        self.source: Source | None = None
        self.training: Source | None = None  # the Trainer forgets its own at the next `validate` or `test`
        self.tuned: _Tuned | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "source": None, "training": None}

    def collector(self, source: Source, reader: Reader | None = None) -> Collector:
        return Collector(reader or self.reader, self.options["max_features"], source)

    def from_shard(
        self, trainer: Any, model: Any, shard: Shard, tune: bool, measure: bool
    ) -> tuple[Attachment, Evaluation | None]:
        """Calibrate on the rows collected during validation."""
        shards = collectives.gathered(trainer, shard)
        if collectives.from_rank_zero(trainer, len({shard.fingerprint for shard in shards} - {None}) > 1):
            return self.from_replay(trainer, model, weights.current_weights(model), tune, measure)
        return self._calibrate(trainer, model, shards, tune, measure)

    @torch.inference_mode(False)
    def from_replay(
        self, trainer: Any, model: Any, wanted: Mapping[str, Tensor], tune: bool, measure: bool
    ) -> tuple[Attachment, Evaluation | None]:
        """Calibrate for rank zero's `wanted` weights by reading the calibration rows again."""
        assert self.source is not None
        if collectives.is_distributed(trainer):  # parameters agree, but buffers drift apart between forward passes
            parameters = {name for name, _ in model.named_parameters(remove_duplicate=False)}
            buffers = {name: values.cpu() for name, values in wanted.items() if name not in parameters}
            wanted = {**wanted, **collectives.from_rank_zero(trainer, buffers)}
        with weights.swapped(model, wanted):
            shards = collectives.gathered(trainer, self.collector(self.source).replay(trainer, model).shard())
            return self._calibrate(trainer, model, shards, tune, measure)

    def measure(self, trainer: Any, head: PredictionEllipsoid, shard: Shard) -> Evaluation:
        """Measure a head on test rows, which leave it as it is."""
        shards = collectives.gathered(trainer, shard)
        return collectives.on_rank_zero(trainer, lambda: evaluate(head, collectives.merged(shards)))

    def _calibrate(
        self, trainer: Any, model: Any, shards: list[Shard], tune: bool, measure: bool
    ) -> tuple[Attachment, Evaluation | None]:
        fingerprint = next((shard.fingerprint for shard in shards if shard.fingerprint is not None), None)
        columns: Columns = {}

        def needs_tuning() -> bool:
            columns.update(collectives.merged(shards))
            shards.clear()
            reusable = self.tuned is not None and torch.equal(self.tuned.targets, _target_hashes(columns))
            if reusable and self.tuned and trainer.state.fn == "validate":  # the way to tune for other weights
                reusable = self.tuned.fingerprint == fingerprint
            return tune and not reusable

        retune, training = collectives.on_rank_zero(trainer, needs_tuning), []
        if retune and self.training is not None:
            collector = self.collector(self.training).replay(trainer, model, _TRAINING_ROWS / trainer.world_size)
            training = collectives.gathered(trainer, collector.shard())

        def work() -> tuple[PredictionEllipsoid, Evaluation | None, int | None]:
            head, rows = PredictionEllipsoid(**{**self.options, "adaptive": False}), columns
            if retune:
                check_columns(head, columns)  # bad calibration rows fail here, not in tuning
                self.tuned = self._tune(columns, training, fingerprint)
            if tune and self.tuned is not None:
                head, rows = copy.deepcopy(self.tuned.head), take(columns, ~self.tuned.spent)
            head.calibrate(**{"features": None, **rows})
            return head, cross_evaluate(head, rows) if measure else None, fingerprint

        with torch.inference_mode(False), torch.no_grad():
            head, evaluation, fingerprint = collectives.on_rank_zero(trainer, work)
        return Attachment(head, self.reader, fingerprint, weights.Placement.of(model).dtype), evaluation

    def _tune(self, columns: Columns, training: list[Shard], fingerprint: int | None) -> _Tuned | None:
        """Tune on training rows with a third of the calibration loader's as holdout, or else on half of those."""
        head, rows = PredictionEllipsoid(**self.options), None
        if training:
            try:
                check_columns(head, merged := collectives.merged(training))
                rows = merged
            except Exception as error:
                warn(f"Training rows cannot be used for tuning, so half of the calibration rows are: {error}")
        codes = Groups.read(columns["groups"]).codes if "groups" in columns else None
        spent = splits.spare_rows(len(columns["target"]), codes, 1 / 3 if rows else 1 / 2, head.alpha, head.seed)
        held = take(columns, spent) if spent.any() else None
        rows, held = (rows, held) if rows else (held, None)
        try:
            if rows is None:
                raise ValueError("There are no training rows, and no calibration rows to spare.")
            head.tune(**_ungrouped(rows), holdout=held and _ungrouped(held))
        except Exception as error:
            warn(f"Tuning failed, so the sets are valid but untuned: {error}")
            return None
        return _Tuned(head, spent, _target_hashes(columns), fingerprint)


def _ungrouped(columns: Columns) -> dict[str, Any]:
    return {"features": None, **{name: values for name, values in columns.items() if name not in ("groups", "weights")}}


def _target_hashes(columns: Columns) -> Tensor:
    return collectives.row_hashes({"target": columns["target"]})
