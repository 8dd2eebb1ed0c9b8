"""Making the head that belongs to given weights. Under DDP every rank calls each method, in step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from ccle_torch.head import head_from_state, state_of
from ccle_torch.integration import heads, model_units
from ccle_torch.integration.checks import review
from ccle_torch.integration.checks.input_range import InputRange
from ccle_torch.integration.distributed import collectives, merging, shards
from ccle_torch.integration.model import fingerprints, weights
from ccle_torch.integration.model.attachment import Attachment
from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.collection import Collector, Shard
from ccle_torch.integration.rows.columns import answerable
from ccle_torch.integration.rows.reservoir import RowLimit, check_max_rows
from ccle_torch.integration.rows.samplers import limit_warning, sampler_warning
from ccle_torch.integration.rows.sources import Source
from ccle_torch.metrics.evaluation import Evaluation
from ccle_torch.rows.warn import CoverageWarning, warn

_Tuned = heads.Tuned  # callbacks pickled in format 1 name it here
_TRAINING_ROWS = 50_000  # the most that tuning reads, so that its time does not grow with the training set
_REVIEWED_VALUES, _REVIEWED_ROWS = 2**18, 128  # the least of each kept for `review_rows`: a few milliseconds of it


class Calibrator:
    """Calibrates heads with given options from collected or replayed rows.

    Args:
        options: The head's.
        reader: How to read batches and the model.
        max_rows: The callback's option.
    """

    max_rows: int | Literal["auto"] | None = "auto"
    conditions = Conditions()  # those under which the model was last seen to run
    _inspected: tuple[Any, str | None] | None = None  # a loader, and what is wrong with its sampler
    _latest: Columns | None = None  # some of the last calibration's rows, until they are reviewed

    def __init__(
        self, options: dict[str, Any], reader: Reader, max_rows: int | Literal["auto"] | None = "auto"
    ) -> None:
        self.options, self.reader, self.max_rows = options, reader, check_max_rows(max_rows)
        self.source: Source | None = None
        self.training: Source | None = None  # the Trainer forgets its own at the next `validate` or `test`
        self.tuned: heads.Tuned | None = None
        self.said: set[str] = set()  # the subjects on which this run's calibrations have warned

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "source": None, "training": None, "_inspected": None, "_latest": None}

    def collector(self, source: Source, reader: Reader | None = None) -> Collector:
        """For calibration rows; or, given the reader of a head to measure, for test rows."""
        if reader is None:
            reader = replace(self.reader, conditions=replace(self.conditions, writes="weights"))  # until seen anew
            return Collector(reader, self.options, source, RowLimit((self.max_rows,), self.options["seed"]), "val")
        # A small `max_rows` is for a small head, and should not blur the test figures.
        return Collector(reader, self.options, source, RowLimit((self.max_rows, "auto"), self.options["seed"]), "test")

    def from_shard(
        self, trainer: Any, model: Any, shard: Shard, tune: bool, measure: bool
    ) -> tuple[Attachment, Evaluation | None]:
        """Calibrate on the rows collected during validation."""
        of_ranks = collectives.to_rank_zero(trainer, lambda: shard.fingerprint)
        if collectives.on_rank_zero(trainer, lambda: len(set(of_ranks()) - {None}) > 1):
            shard.columns = {}
            return self.from_replay(trainer, model, fingerprints.current_weights(model), tune, measure)
        return self._calibrate(trainer, model, shard, tune, measure)

    @torch.inference_mode(False)
    def from_replay(
        self, trainer: Any, model: Any, wanted: Mapping[str, Tensor], tune: bool, measure: bool
    ) -> tuple[Attachment, Evaluation | None]:
        """Calibrate for rank zero's `wanted` weights by reading the calibration rows again."""
        assert self.source is not None
        if collectives.is_distributed(trainer):  # parameters agree, but buffers drift apart between forward passes
            parameters = {name for name, _ in model.named_parameters(remove_duplicate=False)}
            parameters |= {name for name, values in wanted.items() if shards.is_shard(values)}
            buffers = {name: values for name, values in wanted.items() if name not in parameters}
            wanted = {**wanted, **collectives.from_rank_zero(trainer, buffers)}
        with weights.swapped(model, wanted):
            shard = self.collector(self.source).replay(trainer, model).shard()
            return self._calibrate(trainer, model, shard, tune, measure)

    def measure(self, trainer: Any, model: Any, attachment: Attachment, shard: Shard) -> Evaluation:
        """Measure a head on test rows, which leave it as it is."""
        columns = merging.merged(trainer, shard).columns
        head, reader = attachment.head, attachment.reader
        return collectives.on_rank_zero(
            trainer, lambda: model_units.evaluated(reader, model, head, answerable(head, columns))
        )

    def limit_warning(self, trainer: Any, source: Source) -> str | None:
        if trainer.fast_dev_run or self.options["ordered"] is False:
            return None
        return limit_warning(source.loader, source.batches)

    def review_rows(self, loss: float | None = None) -> None:
        """Warn if the last calibration's targets look padded, or in other units than the predictions.

        Args:
            loss: That of the last training steps, if known.
        """
        rows, self._latest = self._latest, None
        for message in review.of_rows(rows, loss) if rows else []:
            warn(message, CoverageWarning)

    def _calibrate(
        self, trainer: Any, model: Any, shard: Shard, tune: bool, measure: bool
    ) -> tuple[Attachment, Evaluation | None]:
        shard, of_sampler = merging.merged(trainer, shard), self._sampler_warning()
        reader = replace(self.reader, chosen=shard.chosen, conditions=shard.conditions)
        self.conditions, options = shard.conditions, self.options
        if shard.chosen is not None and shard.chosen.ordered and options["ordered"] == "auto":
            options = options | {"ordered": True}
        if shard.optional_features and "features" not in shard.shapes:
            reader = reader.without_features()
        retune = tune and collectives.on_rank_zero(trainer, lambda: not self._is_tuned_for(trainer, shard))
        training = self._training_rows(trainer, model, reader) if retune else {}

        def work() -> tuple[dict[str, Any], InputRange | None, Evaluation | None]:
            if of_sampler is not None:
                warn(of_sampler, CoverageWarning)
            self._latest = _sample(shard.columns)
            if trainer.state.fn != "fit":  # an early epoch's errors say little
                self.review_rows()
            if retune:
                may_overlap = self.reader.mask is not None or self.reader.reader is not None
                self.tuned = model_units.tuned(reader, options, shard.columns, training, shard.fingerprint, may_overlap)
            head, evaluation = model_units.calibrated(
                reader, model, options, shard.columns, self.tuned if tune else None, measure=measure, said=self.said
            )
            return state_of(head), InputRange.of(shard.columns), evaluation

        with torch.inference_mode(False), torch.no_grad():
            state, input_range, evaluation = collectives.on_rank_zero(trainer, work)
            head = head_from_state(state)  # a pickled head would be packed, summed and copied on the way
        dtype, datamodule = weights.Placement.of(model).dtype, self.source and self.source.datamodule
        seen: dict[str, Any] = {"input_range": input_range, "tables": shard.tables, "datamodule": datamodule}
        return Attachment(head, reader, shard.fingerprint, dtype, **seen), evaluation

    def _sampler_warning(self) -> str | None:
        """Every rank looks, in case the sampler itself talks to the others."""
        if self.source is None:
            return None
        if self._inspected is None or self._inspected[0] is not self.source.loader:
            self._inspected = self.source.loader, sampler_warning(self.source.loader, self.source.batches)
        return self._inspected[1]

    def _is_tuned_for(self, trainer: Any, shard: Shard) -> bool:
        if self.tuned is None or not torch.equal(self.tuned.targets, merging.target_hashes(shard.columns)):
            return False
        # `validate` is the way to tune for other weights.
        return trainer.state.fn != "validate" or self.tuned.fingerprint == shard.fingerprint

    def _training_rows(self, trainer: Any, model: Any, reader: Reader) -> Columns:
        if self.training is None:
            return {}
        collector = Collector(reader, self.options, self.training, RowLimit(seed=self.options["seed"]), "train")
        collector.replay(trainer, model, _TRAINING_ROWS / collectives.data_ranks(trainer), until_full=True)
        try:
            return merging.merged(trainer, collector.shard(), warns=False).columns
        except CoverageWarning:
            raise
        except Exception as error:
            if trainer.is_global_zero:
                warn(heads.UNUSABLE.format(error))
            return {}


def _sample(columns: Columns) -> Columns:
    target = columns["target"]
    step = max(1, min(target.numel() // _REVIEWED_VALUES, len(target) // _REVIEWED_ROWS))
    return {name: columns[name][::step].clone() for name in ("prediction", "target", "mask") if name in columns}
