"""What the callback does over a Trainer's runs: when to collect, calibrate, replay and measure."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import Tensor

from ccle_torch.data.warn import warn
from ccle_torch.integration import checks, reporting
from ccle_torch.integration.calibrator import Calibrator
from ccle_torch.integration.checkpoints.rewriting import amend_checkpoints
from ccle_torch.integration.distribution import collectives
from ccle_torch.integration.loaders import sources
from ccle_torch.integration.loaders.collection import Collector
from ccle_torch.integration.loaders.sources import Source
from ccle_torch.integration.model import weights
from ccle_torch.integration.model.attachment import Attachment, attach, attachment_of, calibrated_attachment
from ccle_torch.metrics.evaluation import Evaluation

Outcome = tuple[Attachment, Evaluation | None]


class Run:
    """One call of `fit`, `validate` or `test`, and any saving that follows it.

    Args:
        trainer: The Trainer.
        model: Its module.
        calibrator: Makes the heads, and remembers the calibration rows from one run to the next.
        calibration_loader: The callback's option.
        tune: Whether heads made outside of training are tuned.
        during_fit: Whether to calibrate while training, as opposed to only after it.
    """

    def __init__(
        self, trainer: Any, model: Any, calibrator: Calibrator, calibration_loader: Any, tune: bool, during_fit: bool
    ) -> None:
        self.trainer, self.model, self.calibrator = trainer, model, calibrator
        self.choice, self.tune, self.during_fit = calibration_loader, tune, during_fit
        self.separate = not isinstance(calibration_loader, int | None)
        self.training = trainer.state.fn == "fit"
        self.in_hooks = not checks.may_skip_ranks(trainer, model)
        self.evaluations: dict[int, Evaluation] = {}  # the latest, by loader
        self._collectors: dict[int, Collector] = {}
        self._replayed: set[int] = set()
        self._strict = True  # errors in reading raise until a batch has been read or training has begun
        self._measured: int | None = None  # the fingerprint whose figures were logged last
        self._saved: tuple[int, Attachment | None] | None = None
        self._several = False
        if self.training:
            calibrator.source = calibrator.training = calibrator.tuned = None

    def check_data(self) -> None:
        if not self.separate and not sources.has_validation_data(self.trainer):
            raise ValueError(
                "CCLECallback has no rows to calibrate on. Pass validation data to `trainer.fit`, with "
                "`limit_val_batches` above 0, or give the callback a `calibration_loader`."
            )

    def start_training(self) -> None:
        """Refuse options that do not fit the data before any training is spent, and warn of what voids coverage."""
        source = self._source()
        if self._strict and source.indexed:
            error = self.calibrator.collector(source).replay(self.trainer, self.model, most_rows=1).error
            if isinstance(error, ValueError):
                raise error
        self._strict = False
        self._warn(checks.selection_warning(self.trainer, None if self.separate else source.index, self._several))
        self.calibrator.training = sources.training_source(self.trainer)
        self._warn(checks.overlap_warning(self.calibrator.training, source))

    def start_validation(self) -> None:
        self._collectors, self._replayed = {}, set()
        source = self._source(None if self.separate else sources.running_sources(self.trainer))
        sanity = self.trainer.sanity_checking
        if self.in_hooks and (self.during_fit or not self.training) and not (sanity and self._needs_own_pass(source)):
            self._collectors = {source.index: self.calibrator.collector(source)}

    def start_test(self, found: list[Source]) -> None:
        """Make sure that the head is that of the weights under test, which a checkpoint may just have replaced."""
        if self.separate or self.calibrator.source is not None:
            attachment = self.attachment_for(weights.current_weights(self.model))
            if attachment is not None:
                attach(self.model, attachment)
        reader = calibrated_attachment(self.model).reader.reading_batches_as(self.calibrator.reader)
        self._collectors = {source.index: self.calibrator.collector(source, reader) for source in found}

    def begin_batch(self, batch: Any, index: int) -> None:
        collector = self._collectors.get(index)
        if collector is not None and not self._needs_own_pass(collector.source):
            collector.begin(self.model, batch)

    def end_batch(self, index: int) -> None:
        """Rows read apart from the loop are read here too: only batch hooks always see averaged weights."""
        collector = self._collectors.get(index)
        if collector is None or index in self._replayed:
            return
        if self._needs_own_pass(collector.source):
            self._replayed.add(index)
            collector.replay(self.trainer, self.model)
        collector.finish(self.model)
        if collector.error is not None and self._strict:
            raise collector.error
        self._strict = False

    def end_validation(self) -> None:
        collectors, self._collectors = list(self._collectors.values()), {}
        if collectors and not self.trainer.sanity_checking:
            self._calibrate(partial(self.calibrator.from_shard, shard=collectors[0].shard()), in_loop=True)

    def end_test(self, in_loop: bool) -> None:
        collectors, self._collectors = self._collectors, {}
        for index, collector in collectors.items():
            shard = (collector if in_loop else collector.replay(self.trainer, self.model)).shard()
            self.evaluations[index] = self.calibrator.measure(self.trainer, self.model.prediction_ellipsoid, shard)
            reporting.log_figures(self.trainer, self.model, "test", self.evaluations[index], in_loop, index)

    def end_fit(self) -> None:
        """Calibrate the final weights, unless the last validation already did."""
        self.training, self._saved, device = False, None, self.model.device
        late = self.tune or not self.during_fit
        if not late and self._fingerprint(weights.current_weights(self.model)) == self._measured:
            return
        self.model.to(self.trainer.strategy.root_device)  # the Trainer has moved it to the CPU
        try:
            self.calibrate_by_replay()
            if late:
                amend_checkpoints(self.trainer, self.model, self.attachment_for)
        finally:
            self.model.to(device)

    def calibrate_by_replay(self) -> None:
        self._source()
        self._calibrate(partial(self.calibrator.from_replay, wanted=weights.current_weights(self.model)), in_loop=False)

    def attachment_for(self, wanted: Mapping[str, Tensor]) -> Attachment | None:
        """The head of these weights: the attached one, one from a replay, or None where there cannot be one."""
        fingerprint, attached = self._fingerprint(wanted), attachment_of(self.model)
        if attached is not None and attached.fingerprint == fingerprint:
            return attached
        if self._saved is None or self._saved[0] != fingerprint:
            early = self.training and (not self.during_fit or self.trainer.global_step == 0)  # as when the tuner saves
            if early or not (self.training or self.separate or self.calibrator.source):
                return None
            outcome = self._attempt(partial(self._replay_for, wanted=wanted), measure=False)
            self._saved = fingerprint, outcome and outcome[0]
        return self._saved[1]

    def _replay_for(self, *arguments: Any, **keywords: Any) -> Outcome:
        self._source()
        return self.calibrator.from_replay(*arguments, **keywords)

    def _calibrate(self, method: Callable[..., Outcome], in_loop: bool) -> None:
        outcome = self._attempt(method, measure=True, fatal=self.trainer.state.fn != "fit")
        attachment, evaluation = outcome or (None, None)
        if attachment is not None:
            attach(self.model, attachment)
            self._measured = attachment.fingerprint
        self.evaluations = {0: evaluation} if evaluation else {}
        if in_loop or evaluation:
            reporting.log_figures(self.trainer, self.model, "val", evaluation, in_loop)

    def _attempt(self, method: Callable[..., Outcome], measure: bool, fatal: bool = False) -> Outcome | None:
        """A failure must not cost the user a training run or a checkpoint."""
        try:
            return method(self.trainer, self.model, tune=self.tune and not self.training, measure=measure)
        except Exception as error:
            if fatal:
                raise
            self._warn(
                f"Calibration failed at step {self.trainer.global_step}, so these weights have no head and their "
                f"checkpoints will hold none. The run goes on. {error}"
            )
            return None

    def _source(self, running: list[Source] | None = None) -> Source:
        """Where the calibration rows come from, looked up once or when a validation loop brings its loaders."""
        calibrator = self.calibrator
        if self.separate and calibrator.source is None:
            named = isinstance(self.choice, str)
            calibrator.source = (
                sources.named_source(self.trainer, self.model, self.choice) if named else Source(self.choice)
            )
        elif running or calibrator.source is None:
            found = running or sources.requested_sources(self.trainer, self.model, "val")
            if (self.choice or 0) >= len(found):
                raise ValueError(
                    f"`calibration_loader={self.choice}` is not among the {len(found)} validation loaders, which "
                    "count from 0."
                )
            if len(found) > 1 and self.choice is None and not self._several:
                self._warn(
                    "Of several validation loaders, the first calibrates. Choose with `calibration_loader=index`."
                )
            calibrator.source, self._several = found[self.choice or 0], len(found) > 1
        return calibrator.source

    def _needs_own_pass(self, source: Source) -> bool:
        separate = self.separate and source is self.calibrator.source
        return separate or (sources.rounds_batches(self.trainer) and source.repeatable)

    def _fingerprint(self, wanted: Mapping[str, Tensor]) -> int:
        return collectives.from_rank_zero(self.trainer, weights.fingerprint(wanted))

    def _warn(self, message: str | None) -> None:
        if message is not None and self.trainer.is_global_zero:
            warn(message)
