"""What the callback does over one of a Trainer's runs: when to collect, calibrate, replay and measure."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any

from ccle_torch.data.warn import warn
from ccle_torch.integration import checks, reporting
from ccle_torch.integration.calibrator import Calibrator
from ccle_torch.integration.checkpoints import darts
from ccle_torch.integration.checkpoints.saves import Saves
from ccle_torch.integration.distribution import collectives
from ccle_torch.integration.loaders import sources
from ccle_torch.integration.loaders.choice import ChosenLoader
from ccle_torch.integration.loaders.collection import Collector
from ccle_torch.integration.loaders.loop import LoopRows, needs_own_pass
from ccle_torch.integration.loaders.sources import Source
from ccle_torch.integration.loaders.trial import Trial
from ccle_torch.integration.losses import RecentLosses
from ccle_torch.integration.model import fingerprints, overrides, weights
from ccle_torch.integration.model.attachment import Attachment, attach, calibrated_attachment
from ccle_torch.metrics.evaluation import Evaluation

Outcome = tuple[Attachment, Evaluation | None]


class Phase(Enum):
    """Where a run stands. A fit passes through the first three; the others last for their run."""

    BEFORE_TRAINING = auto()  # nothing is spent yet, so options that do not fit the data raise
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
    """

    loader: Any
    tunes: bool
    each_validation: bool
    sets_alpha: bool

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
        inherited = calibrator.source if self.phase is Phase.APPLYING else None
        self.loader = ChosenLoader(trainer, model, plan.loader, inherited)
        self.saves = Saves(trainer, model, self, plan.amends)
        self.evaluations: dict[int, Evaluation] = {}  # the latest, by loader
        self.losses = RecentLosses()
        self._every_rank_loops = not checks.may_skip_ranks(trainer, model)
        self._trial = Trial(trainer, model, calibrator)
        self._on_trial: Source | None = None  # the running loop's loader, if the trial takes its batches
        self._loop_rows: LoopRows | None = None
        self._validated: Attachment | None = None  # the head whose figures were logged last
        self._settings: list[str] = []  # the model's, at that time

    @contextmanager
    def sparing_the_fit(self) -> Iterator[None]:
        """Once training has begun, no failure of ours may end it."""
        try:
            yield
        except Exception as error:
            if self.phase not in (Phase.TRAINING, Phase.AFTER_TRAINING):
                raise
            self._warn(f"CCLECallback failed at step {self.trainer.global_step}. The run goes on. {error}")

    def start_fit(self) -> None:
        self.calibrator.reader.check_names(self.model)
        if not self.loader.is_separate and not sources.has_validation_data(self.trainer):
            raise ValueError(
                "CCLECallback has no rows to calibrate on. Pass validation data to `trainer.fit`, with "
                "`limit_val_batches` above 0, or give the callback a `calibration_loader`."
            )
        self.saves.note_inherited_files()

    def start_training(self) -> None:
        """Refuse options that do not fit the data before any training is spent, and warn of what voids coverage."""
        source = self._source()
        if self.phase is Phase.BEFORE_TRAINING and (source.indexed or self.loader.is_separate):
            self._warn(*self._trial.read(source))
        self.phase, self.calibrator.training = Phase.TRAINING, sources.training_source(self.trainer)
        index = None if self.loader.is_separate else source.index
        self._warn(checks.selection_warning(self.trainer, index, self.loader.is_one_of_several))
        if not self._trial.picks_rows:
            self._warn(checks.overlap_warning(self.calibrator.training, source))

    def end_epoch(self) -> None:
        """Keep up with reloaded loaders, which can no longer be asked for this epoch's rows once the fit has ended."""
        self.calibrator.training = sources.training_source(self.trainer)
        self._source()

    def start_validation(self) -> None:
        self._loop_rows = self._on_trial = None
        source = self.calibrator.source = self.loader.source_in_validation(self.phase is Phase.TRAINING)
        apart = self.loader.is_separate or needs_own_pass(self.trainer, self.model, source)
        if apart and not source.repeatable and self.phase is not Phase.TRAINING:
            raise ValueError(
                "A step that takes `dataloader_iter`, or a CombinedLoader that mixes loaders, hides its batches from "
                "the callback, and this iterator cannot be read again. Use a DataLoader, or pass `calibration_loader`."
            )
        if self.phase is Phase.VALIDATING and apart and source.indexed:
            self._warn(*self._trial.read(source))
        elif not apart and (self.phase is Phase.VALIDATING or not source.indexed):
            self._on_trial = source
        if self._calibrates_in_loop() and not (apart and self.trainer.sanity_checking):
            collectors = [self.calibrator.collector(source)]
            self._loop_rows = LoopRows(self.trainer, self.model, collectors, self.loader.is_separate)

    def begin_batch(self, batch: Any, index: int) -> None:
        if self._loop_rows is not None:
            self._loop_rows.begin_batch(batch, index)
        if self._on_trial is not None and self._on_trial.index == index:
            self._trial.watch(batch)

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
            raise error  # otherwise the ranks raise together, when the loop ends

    def end_validation(self) -> None:
        rows, self._loop_rows = self._loop_rows, None
        if self._on_trial is not None:
            with self.sparing_the_fit():
                self._warn(*self._trial.review_watched(self._on_trial))
        if self.trainer.sanity_checking or not self._calibrates_in_loop():
            return

        def from_rows(trainer: Any, model: Any, **options: bool) -> Outcome:
            if rows is None:
                raise ValueError("The validation loader could not be read.")
            rows.read_the_rest()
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
            finally:
                self.model.to(device)
        if self._validated is not None:
            self._validated.alternatives = self.saves.alternatives(self._validated)
            attach(self.model, self._validated)
            darts.follow_best_model(self.model)
        self.calibrator.review_rows(self.losses.typical(self.trainer))

    def end_validate(self) -> None:
        """The loop may have skipped a rank, or its own steps may have changed the model, as observers do."""
        if not self._every_rank_loops or (self._validated is not None and not self._is_validated()):
            self._calibrate_by_replay()

    def start_predict(self) -> None:
        self._apply_query_options()

    def start_test(self) -> None:
        if self._every_rank_loops:
            self._loop_rows = LoopRows(self.trainer, self.model, self._testers(sources.running_sources(self.trainer)))

    def end_test_loop(self) -> None:
        rows, self._loop_rows = self._loop_rows, None
        if rows is not None:
            rows.read_the_rest()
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

    def _calibrates_in_loop(self) -> bool:
        return self._every_rank_loops and (self.plan.each_validation or self.phase is Phase.VALIDATING)

    def _is_validated(self) -> bool:
        """Whether the model is as it was when the last head was made. Settings count if rows can be read again."""

        def holds() -> bool:
            if self._validated is None or not self._validated.belongs_to(weights.current_weights(self.model)):
                return False
            indexed = self.calibrator.source is not None and self.calibrator.source.indexed
            return not indexed or self._settings == fingerprints.settings(self.model)

        return collectives.on_rank_zero(self.trainer, holds)

    def _apply_query_options(self) -> None:
        self._warn(overrides.apply_options(self.model, self.calibrator.options, self.plan.sets_alpha))

    def _testers(self, found: list[Source]) -> list[Collector]:
        """Collectors for the head of the weights under test, which a checkpoint may just have replaced."""
        attachment = self.saves.head_with_all_ranks(weights.current_weights(self.model))
        if attachment is not None:
            attach(self.model, attachment)
        self._apply_query_options()
        reader = calibrated_attachment(self.model).reader.reading_batches_as(self.calibrator.reader)
        return [self.calibrator.collector(source, reader) for source in found]

    def _measure(self, collectors: list[Collector], in_loop: bool) -> None:
        for collector in collectors:
            index, head = collector.source.index, self.model.prediction_ellipsoid
            try:
                self.evaluations[index] = self.calibrator.measure(self.trainer, head, collector.shard())
            except ValueError as error:
                if not collector.source.mixed:
                    raise
                raise ValueError(f"Test loader {index} of the CombinedLoader was read on its own. {error}") from error
            reporting.log_figures(self.trainer, self.model, "test", self.evaluations[index], in_loop, index)

    def _calibrate_by_replay(self) -> None:
        self._calibrate(partial(self._from_replay, wanted=weights.current_weights(self.model)), in_loop=False)

    def _from_replay(self, trainer: Any, model: Any, wanted: Mapping[str, Any], **options: bool) -> Outcome:
        self._source()
        with weights.swapped(model, wanted):
            attachment, evaluation = self.calibrator.from_replay(trainer, model, wanted, **options)
            own = collectives.on_rank_zero(trainer, lambda: weights.fingerprint(weights.current_weights(model)))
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
            self._warn(
                f"Calibration failed at step {self.trainer.global_step}, so these weights have no head and their "
                f"checkpoints will hold none. The run goes on. {error}"
            )
            return None

    def _source(self) -> Source:
        self.calibrator.source = self.loader.source(training=self.phase is Phase.TRAINING)
        return self.calibrator.source

    def _warn(self, *messages: str | None) -> None:
        for message in filter(None, messages if self.trainer.is_global_zero else ()):
            warn(message)
