"""Making the head that belongs to given weights. Under DDP every rank calls each method, in step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from ccle_torch.integration import heads
from ccle_torch.integration.checks.input_range import InputRange
from ccle_torch.integration.distributed import collectives, duplicates, merging, shards
from ccle_torch.integration.model import borrowing, fingerprints
from ccle_torch.integration.model.attached_head import Attachment
from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.collection import FIRST_BATCHES, Collector, Findings, Shard
from ccle_torch.integration.rows.columns import answerable
from ccle_torch.integration.rows.reservoir import RowLimit, check_max_rows
from ccle_torch.integration.rows.sources import Source
from ccle_torch.metrics.evaluation import Evaluation
from ccle_torch.rows.warn import held_warnings

_TRAINING_ROWS = 50_000  # the most that tuning reads, so that its time does not grow with the training set
# The least of each that the preflight gets, which is a few milliseconds of work.
_REVIEWED_VALUES = 2**18
_REVIEWED_ROWS = 128


@dataclass
class Outcome:
    """What a calibration made.

    Args:
        attachment: The head, tied to its weights.
        evaluation: Its figures on held-out rows, if they were asked for.
        warnings: What it had to say of these rows and weights. Nothing has been said yet.
        rows: On rank zero, a sample of the rows.
    """

    attachment: Attachment
    evaluation: Evaluation | None
    warnings: list[UserWarning]
    rows: Columns


class Calibrator:
    """Calibrates heads, and remembers from one run to the next where their rows come from.

    Args:
        options: The head's.
        reader: How to read batches and the model.
        max_rows: The callback's option.

    Attributes:
        source: The calibration rows of the last fit or validation.
        training: The training rows of the last fit, which the Trainer forgets at the next `validate` or `test`.
        findings: What that run found out.
        tuned: The tuned head, which is made once and serves any weights.
    """

    def __init__(self, options: dict[str, Any], reader: Reader, max_rows: int | Literal["auto"] | None) -> None:
        self.options = options
        self.reader = reader
        self.max_rows = check_max_rows(max_rows)
        self.source: Source | None = None
        self.training: Source | None = None
        self.findings = Findings(Conditions())
        self.tuned: heads.Tuned | None = None
        self._tuned_targets = torch.empty(0)
        self._tuned_checksum: int | None = None

    def start(self, trainer: Any) -> None:
        """Forget what an earlier run found out, and before a fit also its rows."""
        self.findings = Findings(Conditions.of_trainer(trainer))
        if trainer.state.fn == "fit":
            self.source = self.training = self.tuned = None

    def collector(self, source: Source) -> Collector:
        limit = RowLimit((self.max_rows,), self.options["seed"])
        return Collector(self.reader, self.options, source, limit, self.findings, "val", makes_head=True)

    def previewer(self, source: Source) -> Collector:
        """Make a collector of just the first batches, for the preflight."""
        first = replace(source, batches=min(source.batches, FIRST_BATCHES))
        return Collector(self.reader, self.options, first, RowLimit(), self.findings, "val")

    def tester(self, source: Source, reader: Reader) -> Collector:
        """Make a collector of test rows. A small `max_rows` is for a small head, and should not blur their figures."""
        limit = RowLimit((self.max_rows, "auto"), self.options["seed"])
        findings = Findings(replace(reader.conditions, writes="unknown"))
        return Collector(reader.reading_batches_as(self.reader), self.options, source, limit, findings, "test")

    def from_loop(self, trainer: Any, model: Any, collector: Collector, tune: bool) -> Outcome:
        """Calibrate on the rows of a validation loop, unless the ranks made them with different weights."""
        shard = collector.shard()
        if collectives.is_distributed(trainer):
            checksums = collectives.from_every_rank(shard.weights.checksum if shard.weights else None)
            if len(set(checksums) - {None}) > 1:
                del shard
                return self.from_replay(trainer, model, fingerprints.current_weights(model), tune, measure=True)
        return self._calibrate(trainer, model, shard, tune, measure=True)

    @torch.inference_mode(False)
    def from_replay(self, trainer: Any, model: Any, wanted: Mapping[str, Tensor], tune: bool, measure: bool) -> Outcome:
        """Calibrate for rank zero's `wanted` weights by reading the calibration rows again."""
        assert self.source is not None
        if collectives.is_distributed(trainer):  # parameters agree, but buffers drift apart between forward passes
            parameters = {name for name, _ in model.named_parameters(remove_duplicate=False)}
            buffers = {
                key: value for key, value in wanted.items() if key not in parameters and not shards.is_shard(value)
            }
            wanted = {**wanted, **collectives.from_rank_zero(trainer, buffers)}
        with borrowing.swapped(model, wanted):
            shard = self.collector(self.source).replay(trainer, model).shard()
            return self._calibrate(trainer, model, shard, tune, measure)

    def measure(self, trainer: Any, model: Any, attachment: Attachment, shard: Shard) -> Evaluation:
        """Measure a head on test rows, which leave it as it is."""
        columns = merging.merged(trainer, shard).columns
        head = attachment.head
        reader = attachment.reader
        return collectives.on_rank_zero(
            trainer, lambda: heads.evaluated(reader, model, head, answerable(head, columns))
        )

    @torch.inference_mode(False)
    @torch.no_grad()
    def _calibrate(self, trainer: Any, model: Any, shard: Shard, tune: bool, measure: bool) -> Outcome:
        shard = merging.merged(trainer, shard)
        assert shard.weights is not None
        assert self.source is not None
        reader = replace(self.reader, chosen=shard.chosen, conditions=shard.conditions)
        if shard.optional_features and "features" not in shard.shapes:
            reader = reader.without_features()
        options = self.options
        if shard.chosen is not None and shard.chosen.ordered and options["ordered"] == "auto":
            options = options | {"ordered": True}
        if tune:
            self._tune(trainer, model, reader, options, shard)

        def calibrated() -> Any:
            with held_warnings() as warnings:
                made = heads.calibrated(reader, model, options, shard.columns, self.tuned if tune else None, measure)
            return *made, warnings, InputRange.of(shard.columns)

        head, evaluation, warnings, input_range = collectives.on_rank_zero(trainer, calibrated)
        if self.findings.transfer_hooks is None:
            self.findings.transfer_hooks = self.source.changing_hooks(trainer, model)
        dtype = borrowing.Placement.of(model).dtype
        attachment = Attachment(
            head,
            reader,
            shard.weights,
            dtype,
            input_range,
            self.findings.transfer_hooks,
            self.source.datamodule,
            saw_edits=self.findings.is_edited and not self.findings.has_replayed,
        )
        return Outcome(attachment, evaluation, warnings, _sample(shard.columns))

    def _tune(self, trainer: Any, model: Any, reader: Reader, options: dict[str, Any], shard: Shard) -> None:
        """Tune on rank zero, unless that has been done. The rows that tuning set aside are known by their places."""
        assert shard.weights is not None
        checksum = shard.weights.checksum
        targets = duplicates.target_hashes(shard.columns) if shard.columns else torch.empty(0)
        is_tuned = self.tuned is not None and torch.equal(self._tuned_targets, targets)
        if trainer.state.fn == "validate":  # which is the way to tune for other weights
            is_tuned = is_tuned and self._tuned_checksum == checksum
        if collectives.from_rank_zero(trainer, is_tuned):
            return
        training = self._training_rows(trainer, model, reader)
        with collectives.together(trainer):
            if shard.columns:
                self.tuned = heads.tuned(reader, options, shard.columns, training)
        self._tuned_targets = targets
        self._tuned_checksum = checksum

    def _training_rows(self, trainer: Any, model: Any, reader: Reader) -> Columns:
        if self.training is None:
            return {}
        limit = RowLimit(seed=self.options["seed"])
        collector = Collector(reader, self.options, self.training, limit, Findings(reader.conditions), "train")
        shard = collector.replay(trainer, model, _TRAINING_ROWS).shard()
        with heads.unless_it_fails(heads.UNUSABLE), collectives.together(trainer):
            return merging.merged(trainer, shard, warns=False).columns
        return {}


def _sample(columns: Columns) -> Columns:
    if not columns:
        return {}
    target = columns["target"]
    step = max(1, min(target.numel() // _REVIEWED_VALUES, len(target) // _REVIEWED_ROWS))
    return {name: columns[name][::step].clone() for name in ("prediction", "target", "mask") if name in columns}
