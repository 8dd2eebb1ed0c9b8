"""What the callback does over one of a Trainer's runs: when to collect, calibrate, replay and measure."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any

from ccle_torch.integration import emergencies, reporting
from ccle_torch.integration.calibrator import Calibrator
from ccle_torch.integration.checkpoints import darts
from ccle_torch.integration.checkpoints.saves import Saves
from ccle_torch.integration.checks import review
from ccle_torch.integration.checks import setup as checks
from ccle_torch.integration.checks.units import RecentLosses
from ccle_torch.integration.distributed import collectives, lockstep, shards
from ccle_torch.integration.model import fingerprints, overrides, staleness, weights
from ccle_torch.integration.model.attachment import Attachment, attach, attachment_of, calibrated_attachment
from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.rows import sources
from ccle_torch.integration.rows.choice import ChosenLoader
from ccle_torch.integration.rows.collection import Collector
from ccle_torch.integration.rows.loop import LoopRows, can_watch, needs_own_pass
from ccle_torch.integration.rows.sources import Source
from ccle_torch.integration.rows.trial import Trial
from ccle_torch.integration.steps.watch import Confirmed
from ccle_torch.metrics.evaluation import Evaluation
from ccle_torch.rows.warn import CoverageWarning, warn

Outcome = tuple[Attachment, Evaluation | None]


class Phase(Enum):
    """Where a run stands. A fit passes through the first three; the others last for their run."""

    BEFORE_TRAINING = auto()  # no step is trained yet, so options that do not fit the data raise
    TRAINING = auto()  # failures warn, and heads are not tuned
    AFTER_TRAINING = auto()  # failures warn, also in the saves that follow the fit
    VALIDATING = auto()  # failures raise
    APPLYING = auto()  # a test or a prediction: failures raise, and the calibration rows are an earlier run's


@dataclass(frozen=True)
class Plan:
    """The callback's options on which rows calibrate, when, and with what.

    Args:
        loader: `calibration_loader`.
        tunes: Whether heads made outside of training are tuned.
        each_validation: Whether heads are made during training, as opposed to only after it.
        sets_alpha: Whether `alpha` was given, and so overrides that of a head that the model already has.
        returns_sets: Whether `trainer.predict` returns sets or intervals.
    """

    loader: Any
    tunes: bool
    each_validation: bool
    sets_alpha: bool
    returns_sets: bool

    @property
    def amends(self) -> bool:
        """Whether the final head is made after training, and so has to be added to files that are already written."""
        return self.tunes or not self.each_validation


class Run:
    """One call of `fit`, `validate`, `test` or `predict`, and any saving that follows it.

    Args:
        trainer: The Trainer.
        model: Its module.
        calibrator: Makes the heads, and remembers the rows from one run to the next.
        plan: When to make them.
    """

    def __init__(self, trainer: Any, model: Any, calibrator: Calibrator, plan: Plan) -> None:
        self.trainer, self.model, self.calibrator, self.plan = trainer, model, calibrator, plan
        self.phase = {"fit": Phase.BEFORE_TRAINING, "validate": Phase.VALIDATING}.get(trainer.state.fn, Phase.APPLYING)
        if self.phase is Phase.BEFORE_TRAINING:
            calibrator.source = calibrator.training = calibrator.tuned = None
        if self.phase is not Phase.APPLYING or calibrator.source is None:
            calibrator.conditions = Conditions.of_trainer(trainer)
        calibrator.said = set()
        inherited = calibrator.source if self.phase is Phase.APPLYING else None
        self.loader = ChosenLoader(trainer, model, plan.loader, inherited)
        self.saves = Saves(trainer, model, self, plan.amends)
        self.evaluations: dict[int, Evaluation] = {}  # the latest, by loader
        self.losses = RecentLosses()
        self._every_rank_loops = not checks.may_skip_ranks(trainer, model)
        self._trial = Trial(trainer, model, calibrator)
        self._confirmed = Confirmed()
        self._postponed: CoverageWarning | None = None
        self._predicting = ExitStack()
        self._loop_rows: LoopRows | None = None
        self._validated: Attachment | None = None  # the head whose figures were logged last
        self._settings: list[str] = []  # the model's, at that time

    @contextmanager
    def protecting_the_fit(self) -> Iterator[None]:
        """Once training has begun, no failure of ours may end it, and a warning made an error waits for the save."""
        try:
            yield
        except Exception as error:
            if self.phase not in (Phase.TRAINING, Phase.AFTER_TRAINING):
                raise
            if isinstance(error, CoverageWarning):
                self._postponed = self._postponed or error
            else:
                self._warn(f"CCLECallback failed at step {self.trainer.global_step}. The run goes on. {error}")

    def raise_postponed(self) -> None:
        """Where any checkpoint that was due has been written."""
        error, self._postponed = self._postponed, None
        if error is not None:
            raise error

    def abandon(self) -> None:
        """After an exception: let go of the model, and wait for nothing."""
        if self._loop_rows is not None:
            self._loop_rows.close()
        self._predicting.__exit__(KeyboardInterrupt, None, None)

    def start_fit(self) -> None:
        self.calibrator.reader.check_names(self.model)
        if not self.loader.is_separate and not sources.has_validation_data(self.trainer):
            raise ValueError(
                "CCLECallback has no rows to calibrate on. Pass validation data to `trainer.fit`, with "
                "`limit_val_batches` above 0, or give the callback a `calibration_loader`."
            )
        self.saves.note_inherited_files()

    def start_training(self) -> None:
        """Refuse options that do not fit the data before training begins, and warn of what voids coverage."""
        source, found = self._source(), []
        if self.phase is Phase.BEFORE_TRAINING and (source.indexed or self.loader.is_separate):
            found = self._read_first_batches(source, together=True)
        self.calibrator.training = sources.training_source(self.trainer)
        index = None if self.loader.is_separate else source.index
        messages = [
            checks.selection_warning(self.trainer, index, self.loader.is_one_of_several),
            None if self._trial.picks_rows else checks.overlap_warning(self.calibrator.training, source),
            self.calibrator.limit_warning(self.trainer, source),
        ]
        self._give([*found, *map(CoverageWarning, filter(None, messages))])
        self.phase = Phase.TRAINING

    def end_epoch(self) -> None:
        """Keep up with reloaded loaders, which can no longer be asked for this epoch's rows once the fit has ended."""
        self.calibrator.training = sources.training_source(self.trainer)
        self._source()

    def start_validation(self) -> None:
        self._loop_rows = None
        source = self.calibrator.source = self.loader.source_in_validation(self.phase is Phase.TRAINING)
        collector = self.calibrator.collector(source)
        apart = self.loader.is_separate or needs_own_pass(self.trainer, self.model, source, collector.needs_order)
        if apart and not source.repeatable and self.phase is not Phase.TRAINING:
            raise ValueError(
                "A step that takes `dataloader_iter`, a CombinedLoader that mixes loaders, or a sharded model needs a "
                "second pass, and this iterator cannot be read again. Use a DataLoader, or pass `calibration_loader`."
            )
        if self.phase is Phase.VALIDATING:
            found = self._read_first_batches(source, self._every_rank_loops) if apart and source.indexed else []
            limited = self.calibrator.limit_warning(self.trainer, source)
            self._give([*found, CoverageWarning(limited)] if limited else found, together=self._every_rank_loops)
        collects = self._calibrates_in_loop() and not (apart and self.trainer.sanity_checking)
        collectors = [collector] if collects else []
        if not collects:
            collector.close()
        elif source.indexed:
            collector.confirmed = self._confirmed
        preview = None if self._trial.has_watched else self._start_trial(source, apart, collectors)
        self._loop_rows = LoopRows(self.trainer, self.model, collectors, self.loader.is_separate, preview)

    def begin_batch(self, batch: Any, index: int) -> None:
        if self._loop_rows is not None:
            self._loop_rows.begin_batch(batch, index)

    def end_batch(self, index: int) -> None:
        if self._loop_rows is None:
            return
        self._loop_rows.end_batch(index)
        error = self._loop_rows.error
        if error is None or self.phase is Phase.TRAINING:
            return
        if self.phase is Phase.BEFORE_TRAINING and isinstance(error, fingerprints.UnreadableStateError):
            return  # our shortcoming, not the user's mistake
        if self.phase is Phase.BEFORE_TRAINING or not collectives.is_distributed(self.trainer):
            self._give(self._trial.conclude(), together=False)  # what the step does otherwise may be the cause
            raise error  # otherwise the ranks raise together, when the loop ends

    def end_validation(self) -> None:
        rows, self._loop_rows = self._loop_rows, None
        with self.protecting_the_fit():
            if rows is not None:
                rows.finish()
        if not self._trial.has_watched:
            self._trial.has_watched = True
            with self.protecting_the_fit():
                self._give(self._trial.conclude(), together=self._every_rank_loops)
        if self.trainer.sanity_checking or not self._calibrates_in_loop():
            return

        def from_rows(trainer: Any, model: Any, **options: bool) -> Outcome:
            if rows is None:
                raise ValueError("The validation loader could not be read.")
            if not collectives.is_distributed(trainer):
                emergencies.check(trainer)
            if (
                self.phase is Phase.TRAINING
            ):  # these weights may be loaded back, and are then known by their fingerprint
                rows.collectors[0].note_renormalised(model)
            return self.calibrator.from_shard(trainer, model, rows.collectors[0].shard(), **options)

        self._calibrate(from_rows, in_loop=True)

    def end_fit(self) -> None:
        """Calibrate the final weights, unless the last validation already did."""
        self.phase, device = Phase.AFTER_TRAINING, self.model.device
        self.saves.forget_replay()
        if self.plan.amends or not self._is_validated():
            self.model.to(self.trainer.strategy.root_device)  # the Trainer has moved it to the CPU
            try:
                self._calibrate_by_replay()
                if self.plan.amends:
                    self.saves.amend()
                staleness.fingerprint_of(self.model)  # weights that were put back bear no sign of it
            finally:
                self.model.to(device)
        if self._validated is not None:
            self._validated.alternatives = self.saves.alternatives(self._validated)
            attach(self.model, self._validated)
            darts.follow_best_model(self.model)
        loss = self.losses.typical(self.trainer)
        collectives.on_rank_zero(self.trainer, lambda: self.calibrator.review_rows(loss))

    def end_validate(self) -> None:
        """The loop may have skipped a rank, or its own steps may have changed the model, as observers do."""
        if not self._every_rank_loops or (self._validated is not None and not self._is_validated()):
            self._calibrate_by_replay()

    def start_predict(self) -> None:
        self._apply_query_options()
        if self.plan.returns_sets and shards.is_sharded(self.model):  # ranks get unequal numbers of batches
            calibrated_attachment(self.model)
            self._predicting.enter_context(lockstep.in_step(self.model))

    def end_predict(self) -> None:
        self._predicting.close()

    def start_test(self) -> None:
        if self._every_rank_loops:
            self._loop_rows = LoopRows(self.trainer, self.model, self._testers(sources.running_sources(self.trainer)))

    def end_test_loop(self) -> None:
        rows, self._loop_rows = self._loop_rows, None
        if rows is not None:
            rows.finish()
            self._measure(rows.collectors, in_loop=True)

    def end_test(self) -> None:
        if not self._every_rank_loops:
            found = self._testers(sources.requested_sources(self.trainer, self.model, "test"))
            self._measure([collector.replay(self.trainer, self.model) for collector in found], in_loop=False)
        reporting.report_test(self.trainer, self.model.prediction_ellipsoid, self.evaluations)

    def can_replay(self) -> bool:
        if self.phase in (Phase.BEFORE_TRAINING, Phase.TRAINING):  # the Tuner saves at step 0
            return self.plan.each_validation and self.trainer.global_step > 0
        return self.loader.is_known

    def replay_for(self, wanted: Mapping[str, Any]) -> Attachment | None:
        outcome = self._attempt(partial(self._from_replay, wanted=wanted), measure=False)
        return outcome and outcome[0]

    def _read_first_batches(self, source: Source, together: bool) -> list[UserWarning]:
        """If every rank calls this `together`, a refusal on any is raised on all."""
        if not together:
            return self._trial.read(source)
        found: list[UserWarning] = []
        collectives.on_every_rank(self.trainer, lambda: found.extend(self._trial.read(source)))
        return found

    def _start_trial(self, source: Source, apart: bool, collectors: list[Collector]) -> Collector | None:
        """Have the run's first loop watched, and return a collector for that unless one of these does it."""
        reviews = not apart and (self.phase is Phase.VALIDATING or not source.indexed)
        if collectors and not apart:
            self._trial.watch(collectors[0], reviews)
            return None
        running = sources.running_sources(self.trainer)[0] if self.loader.is_separate else source
        if not can_watch(self.trainer, self.model, running):
            return None
        self._trial.watch(preview := self._trial.collector(running, review.BATCHES if reviews else 1), reviews)
        return preview

    def _calibrates_in_loop(self) -> bool:
        return self._every_rank_loops and (self.plan.each_validation or self.phase is Phase.VALIDATING)

    def _is_validated(self) -> bool:
        """Whether the model is as it was when the last head was made. Settings count if rows can be read again."""
        validated = self._validated
        present = validated and not validated.tables and staleness.fingerprint_of(self.model)

        def holds() -> bool:
            if validated is None:
                return False
            if validated.tables is not None:
                same = validated.tables.match(fingerprints.current_weights(self.model))
            else:
                same = present in (validated.fingerprint, validated.evaluated)
            indexed = self.calibrator.source is not None and self.calibrator.source.indexed
            return same and (not indexed or self._settings == fingerprints.settings(self.model))

        return collectives.on_rank_zero(self.trainer, holds)

    def _apply_query_options(self) -> None:
        self._warn(overrides.apply_options(self.model, self.calibrator.options, self.plan.sets_alpha))

    def _testers(self, found: list[Source]) -> list[Collector]:
        """Collectors for the head of the weights under test, which a checkpoint may just have replaced."""
        attachment = self.saves.head_with_all_ranks(fingerprints.current_weights(self.model))
        if attachment is not None:
            attach(self.model, attachment)
        self._apply_query_options()
        reader = calibrated_attachment(self.model).reader.reading_batches_as(self.calibrator.reader)
        return [self.calibrator.collector(source, reader) for source in found]

    def _measure(self, collectors: list[Collector], in_loop: bool) -> None:
        for collector in collectors:
            index, attachment = collector.source.index, attachment_of(self.model)
            assert attachment is not None
            try:
                self.evaluations[index] = self.calibrator.measure(
                    self.trainer, self.model, attachment, collector.shard()
                )
            except ValueError as error:
                if not collector.source.mixed:
                    raise
                raise ValueError(f"Test loader {index} of the CombinedLoader was read on its own. {error}") from error
            reporting.log_figures(self.trainer, self.model, "test", self.evaluations[index], in_loop, index)

    def _calibrate_by_replay(self) -> None:
        self._calibrate(partial(self._from_replay, wanted=fingerprints.current_weights(self.model)), in_loop=False)

    def _from_replay(self, trainer: Any, model: Any, wanted: Mapping[str, Any], **options: bool) -> Outcome:
        self._source()
        with weights.swapped(model, wanted):
            attachment, evaluation = self.calibrator.from_replay(trainer, model, wanted, **options)
            own = collectives.from_rank_zero(trainer, staleness.fingerprint_of(model))
        return replace(attachment, fingerprint=own, evaluated=attachment.fingerprint), evaluation

    def _calibrate(self, method: Callable[..., Outcome], in_loop: bool) -> None:
        outcome = self._attempt(method, measure=True, fatal=self.phase is Phase.VALIDATING)
        attachment, evaluation = outcome or (None, None)
        self.evaluations = {0: evaluation} if evaluation else {}
        if in_loop or evaluation:
            reporting.log_figures(self.trainer, self.model, "val", evaluation, in_loop)
        if attachment is not None:
            attach(self.model, attachment)
            self._validated, self._settings = attachment, fingerprints.settings(self.model)
            if self.phase is Phase.TRAINING:
                self.saves.note_validated(attachment)

    def _attempt(self, method: Callable[..., Outcome], measure: bool, fatal: bool = False) -> Outcome | None:
        """A failure must not cost the user a training run or a checkpoint."""
        tune = self.plan.tunes and self.phase not in (Phase.BEFORE_TRAINING, Phase.TRAINING)
        try:
            return method(self.trainer, self.model, tune=tune, measure=measure)
        except Exception as error:
            if fatal:
                raise
            if isinstance(error, CoverageWarning):
                self._postponed = self._postponed or error
            self._warn(
                f"Calibration failed at step {self.trainer.global_step}, so these weights have no head and their "
                f"checkpoints will hold none. The run goes on. {error}"
            )
            return None

    def _source(self) -> Source:
        self.calibrator.source = self.loader.source(training=self.phase is Phase.TRAINING)
        return self.calibrator.source

    def _warn(self, message: str | None) -> None:
        if message and self.trainer.is_global_zero:
            warn(message)

    def _give(self, found: list[UserWarning], together: bool = True) -> None:
        """Warn on rank zero. If every rank calls this `together`, a warning that is made an error stops them all."""

        def give() -> None:
            for warning in found if self.trainer.is_global_zero else []:
                warn(str(warning), type(warning))

        collectives.on_rank_zero(self.trainer, give) if together else give()
