"""What the callback does over one of a Trainer's runs. `Run`'s methods come in the order in which a fit calls them.

1. Before training, the preflight looks at the set-up, at the sanity check's first step and at the first batches. A
   mistake raises an error now, when it costs nothing.
2. Each validation loop collects rows, which calibrate a head for the weights of that moment. From here on no failure
   of ours may end the run.
3. A checkpoint gets that head, or for other weights one from a replay of the calibration rows.
4. When training ends, the final weights get a head unless they have one, and that head's warnings are given.

`validate` is the second and fourth of these, with errors raised. `test` and `predict` only use a head.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any
from weakref import WeakKeyDictionary

from ccle_torch.integration import emergencies, reporting
from ccle_torch.integration.calibrate import Calibrator, Outcome
from ccle_torch.integration.checkpoints import darts
from ccle_torch.integration.checkpoints.saves import Saves
from ccle_torch.integration.checks import loaders, setup
from ccle_torch.integration.checks.edits import EditWatch
from ccle_torch.integration.checks.preflight import Preflight
from ccle_torch.integration.checks.units import RecentLosses
from ccle_torch.integration.distributed import collectives, lockstep, shards, spawn
from ccle_torch.integration.messages import Messages
from ccle_torch.integration.model import identity, overrides
from ccle_torch.integration.model.attachment import Attachment, attach, calibrated_attachment
from ccle_torch.integration.model.fingerprints import current_weights
from ccle_torch.integration.rows import sources
from ccle_torch.integration.rows.choice import ChosenLoader
from ccle_torch.integration.rows.collection import Collector
from ccle_torch.integration.rows.loop import Loop, is_shown, needs_replay
from ccle_torch.integration.rows.sources import Source
from ccle_torch.metrics.evaluation import Evaluation
from ccle_torch.rows.warn import CoverageWarning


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
        logs_pictures: `log_pictures`.
    """

    loader: Any
    tunes: bool
    each_validation: bool
    sets_alpha: bool
    returns_sets: bool
    logs_pictures: bool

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
        self.trainer = trainer
        self.model = model
        self.calibrator = calibrator
        self.plan = plan
        self.phase = {"fit": Phase.BEFORE_TRAINING, "validate": Phase.VALIDATING}.get(trainer.state.fn, Phase.APPLYING)
        inherited = calibrator.source if self.phase is Phase.APPLYING else None
        if inherited is None:
            calibrator.start(trainer)
        self.loader = ChosenLoader(trainer, model, plan.loader, inherited)
        self.saves = Saves(trainer, model, self, plan.amends)
        self.messages = Messages(trainer)
        self.losses = RecentLosses()
        self._preflight = Preflight(trainer, model)
        self._every_rank_loops = not setup.may_skip_ranks(trainer, model)
        self._loop: Loop | None = None  # the one that is running
        self._collectors: list[Collector] = []  # those of its rows that are wanted
        self._kept: Outcome | None = None  # the last calibration that gave the model its head
        self._settings: list[str] = []  # the model's, at that time
        self._evaluations: dict[int, Evaluation] = {}  # the latest, by loader
        self._tested: Attachment | None = None
        self._inspected_loader: Any = None
        self._has_validated = False  # in a loop that is no sanity check
        self._warnings = WeakKeyDictionary[Attachment, list[UserWarning]]()  # of each head, until it is known to stay
        self._predicting = ExitStack()

    # Before training

    def start_fit(self) -> None:
        self.calibrator.reader.check_names(self.model)
        if not self.loader.is_separate and not sources.has_validation_data(self.trainer):
            raise ValueError(
                "CCLECallback has no rows to calibrate on. Pass validation data to `trainer.fit`, with "
                "`limit_val_batches` above 0, or give the callback a `calibration_loader`."
            )
        self.saves.note_inherited_files()

    def start_training(self) -> None:
        """Refuse options that do not fit the data, and warn of what voids coverage."""
        with self._protecting_the_fit():
            source = self._source()
            if self._reads_ahead(source):
                self.messages.say(self._preflight.read_ahead(self.calibrator.previewer(source)))
            self.calibrator.training = sources.training_source(self.trainer)
            index = None if source.separate else source.index
            self.messages.say_of_coverage(setup.selection_warning(self.trainer, index, self.loader.is_one_of_several))
            if not self._preflight.picks_rows:
                self.messages.say_of_coverage(setup.overlap_warning(self.calibrator.training, source))
            self._check_limit(source)
        self.phase = Phase.TRAINING

    # Each validation, and the sanity check

    def start_validation(self) -> None:
        self._loop = None
        self._collectors = []
        with self._protecting_the_fit(self._every_rank_loops):
            with self._together(self._every_rank_loops):  # a rank that started its loop alone would wait for the others
                collectors = self._validators()
            self._collectors = collectors
            self._start_loop()

    def begin_batch(self, batch: Any, index: int) -> None:
        if self._loop is not None:
            self._loop.begin_batch(batch, index)

    def end_batch(self) -> None:
        if self._loop is None:
            return
        self._loop.end_batch()
        if self.phase is not Phase.TRAINING and not collectives.is_distributed(self.trainer):
            self._raise_any_error()  # ranks raise together, when the loop ends

    def end_validation(self) -> None:
        with self._protecting_the_fit(self._every_rank_loops):
            self._end_loop()
        if self.trainer.sanity_checking:  # a step may behave otherwise from now on, so the next loop decides anew
            self.calibrator.findings.listened = None
        else:
            self._has_validated = True
        if self._calibrates_in_loop():
            with self._protecting_the_fit():
                # Without a collector the loader could not be found, and that has been said.
                outcome = self._attempt(self._from_loop) if self._collectors else None
                self._keep(outcome, in_loop=True)

    def end_epoch(self) -> None:
        """Keep up with reloaded loaders, which can no longer be asked for this epoch's rows once the fit has ended."""
        with self._protecting_the_fit():
            self.calibrator.training = sources.training_source(self.trainer)
            self._source()

    # Each checkpoint. `Saves` calls these when it has no head for the weights that are being saved.

    def can_replay(self) -> bool:
        if self.phase in (Phase.BEFORE_TRAINING, Phase.TRAINING):  # the Tuner saves at step 0
            return self.plan.each_validation and self.trainer.global_step > 0
        return self.loader.is_known

    def replay_for(self, wanted: Mapping[str, Any]) -> Attachment | None:
        outcome = self._attempt(lambda: self._from_replay(wanted, measure=False), is_optional=True)
        if outcome is not None and self.phase is Phase.APPLYING:  # this head is about to be used
            self.messages.say(outcome.warnings)
        return outcome.attachment if outcome else None

    # The end of a run

    def end_fit(self) -> None:
        """Calibrate the final weights, unless the last validation already did."""
        self.phase = Phase.AFTER_TRAINING
        self.saves.forget_replay()
        with self._protecting_the_fit():
            if self.plan.amends or not self._is_up_to_date():
                self._calibrate_final_weights()
            if self._kept is not None:
                attachment = self._kept.attachment
                attachment.alternatives = self.saves.alternatives(attachment)
                attach(self.model, attachment)
                darts.follow_best_model(self.model)
                self._say_of(self._kept)
            self._say_of_saved_heads()

    def tear_down(self, stage: str) -> None:
        with self._protecting_the_fit():
            # A loop may have skipped a rank, or its own steps may have changed the model, as observers do.
            if stage == "validate" and (not self._every_rank_loops or (self._kept and not self._is_up_to_date())):
                self._calibrate_final_weights()
            if stage == "test":
                self._report_test()
            if self.plan.logs_pictures and 0 in self._evaluations:
                reporting.log_pictures(self.trainer, "test" if stage == "test" else "val", self._evaluations[0])
        if stage in ("fit", "validate"):
            with self._protecting_the_fit():
                spawn.send_to_parent(self.trainer, self.model)
            identity.forget(self.model)
        self.messages.raise_postponed()

    def abandon(self) -> None:
        """Let go of the model after an exception, and wait for nothing."""
        if self._loop is not None:
            self._loop.close()
        self._predicting.__exit__(KeyboardInterrupt, None, None)
        with suppress(UserWarning):  # made an error, it would hide the one that ends the run
            if self._kept is not None:  # the model keeps this head, and so may the last checkpoint
                self.messages.say(self._kept.warnings)
            self._say_of_saved_heads()

    # Tests and predictions

    def start_test(self) -> None:
        if self._every_rank_loops:
            self._collectors = self._testers(sources.running_sources(self.trainer))
            self._start_loop()

    def end_test(self) -> None:
        if self._loop is not None:
            with self._protecting_the_fit():
                self._end_loop()
            self._measure(self._collectors, in_loop=True)

    def start_predict(self) -> None:
        self._apply_query_options()
        if self.plan.returns_sets and shards.is_sharded(self.model):  # ranks get unequal numbers of batches
            calibrated_attachment(self.model)
            self._predicting.enter_context(lockstep.in_step(self.model))

    def end_predict(self) -> None:
        self._predicting.close()

    def _apply_query_options(self) -> None:
        message = overrides.apply_options(self.model, self.calibrator.options, self.plan.sets_alpha)
        if message is not None:
            self.messages.say([UserWarning(message)])

    def _testers(self, found: list[Source]) -> list[Collector]:
        """Make collectors for the head of the weights under test, which a checkpoint may just have replaced."""
        attachment = self.saves.head_with_all_ranks(current_weights(self.model))
        if attachment is not None:
            attach(self.model, attachment)
        self._apply_query_options()
        self._tested = calibrated_attachment(self.model)
        return [self.calibrator.tester(source, self._tested.reader) for source in found]

    def _measure(self, collectors: list[Collector], in_loop: bool) -> None:
        assert self._tested is not None
        for collector in collectors:
            index = collector.source.index
            try:
                evaluation = self.calibrator.measure(self.trainer, self.model, self._tested, collector.shard())
            except ValueError as error:
                if not collector.source.mixed:
                    raise
                raise ValueError(f"Test loader {index} of the CombinedLoader was read on its own. {error}") from error
            self._evaluations[index] = evaluation
            reporting.log_figures(self.trainer, self.model, "test", evaluation, in_loop, index)

    def _report_test(self) -> None:
        if not self._every_rank_loops:
            found = self._testers(sources.requested_sources(self.trainer, self.model, "test"))
            self._measure([collector.replay(self.trainer, self.model) for collector in found], in_loop=False)
        reporting.report_test(self.trainer, self.model.prediction_ellipsoid, self._evaluations)

    # Rows

    def _source(self) -> Source:
        self.calibrator.source = self.loader.source(training=self.phase is Phase.TRAINING)
        return self.calibrator.source

    def _reads_ahead(self, source: Source) -> bool:
        """Say whether the preflight will read these batches itself, which must use nothing up that the fit needs."""
        return self.phase is Phase.BEFORE_TRAINING and (source.indexed or source.separate)

    def _calibrates_in_loop(self) -> bool:
        wanted = self.plan.each_validation or self.phase is Phase.VALIDATING
        return wanted and self._every_rank_loops and not self.trainer.sanity_checking

    def _validators(self) -> list[Collector]:
        """Decide which of a validation loop's rows are wanted: all, a few for the preflight, or none."""
        source = self.calibrator.source = self.loader.source_in_validation(self.phase is Phase.TRAINING)
        shown = is_shown(self.trainer, self.model, source)
        if self.phase is Phase.VALIDATING:
            self._check_limit(source)
        if not (source.repeatable or shown or self.phase is Phase.TRAINING):
            raise ValueError(
                "A step that takes `dataloader_iter`, a CombinedLoader that mixes loaders, or a sharded model needs a "
                "second pass, and this iterator cannot be read again. Use a DataLoader, or pass `calibration_loader`."
            )
        if self._calibrates_in_loop():
            collector = self.calibrator.collector(source)
        elif shown and not self._has_validated:
            collector = self.calibrator.previewer(source)
        else:
            return []
        if self._preflight.is_due and not self._reads_ahead(source):
            collector.first = []
        return [collector]

    def _start_loop(self) -> None:
        trainer, model = self.trainer, self.model
        replayed = []
        if not trainer.sanity_checking:
            replayed = [own for own in self._collectors if needs_replay(trainer, model, own)]
        followed = [own for own in self._collectors if own not in replayed]
        edits = None
        if not trainer.testing:
            source = sources.running_sources(trainer)[0] if self.loader.is_separate else self._source()
            edits = EditWatch(trainer.strategy, source.index, self.calibrator.findings)
            if not followed and not self._has_validated and is_shown(trainer, model, source):
                # The preflight must see a step all the same, and its effect, though on rows that are not wanted.
                followed = [self.calibrator.previewer(replace(source, batches=min(source.batches, 3)))]
        self._loop = Loop(trainer, model, followed, replayed, edits)

    def _end_loop(self) -> None:
        loop = self._loop
        self._loop = None
        if loop is None:
            return
        loop.finish()
        self.messages.say_of_coverage(self.calibrator.findings.departure)
        for collector in self._collectors:
            self.messages.say(self._preflight.of_first_batches(collector))
        if self.phase is Phase.BEFORE_TRAINING:
            self._raise_any_error()

    def _raise_any_error(self) -> None:
        for collector in self._collectors:
            if collector.error is not None:
                self.messages.say_of_coverage(self.calibrator.findings.departure)  # which may be the cause
                raise collector.error

    # Heads

    def _from_loop(self) -> Outcome:
        emergencies.check(self.trainer)
        return self.calibrator.from_loop(self.trainer, self.model, self._collectors.pop(), self._tunes())

    def _from_replay(self, wanted: Mapping[str, Any], measure: bool) -> Outcome:
        self._source()
        return self.calibrator.from_replay(self.trainer, self.model, wanted, self._tunes(), measure)

    def _tunes(self) -> bool:
        return self.plan.tunes and self.phase not in (Phase.BEFORE_TRAINING, Phase.TRAINING)

    def _attempt(self, calibrate: Callable[[], Outcome], is_optional: bool = False) -> Outcome | None:
        """Calibrate. A failure must not cost the user a training run or a checkpoint, so only `validate` raises it."""
        try:
            with collectives.together(self.trainer):
                outcome = calibrate()
                self._check_rows()
                # Doubts on coverage come and go with the weights, so they wait for the head that is kept.
                self.messages.say(warning for warning in outcome.warnings if not isinstance(warning, CoverageWarning))
                if self.phase is Phase.VALIDATING:
                    self._say_of(outcome)
        except Exception as error:
            if self.phase is Phase.VALIDATING and not is_optional:
                raise
            self.messages.survive(
                error, "Calibration", ", so while this lasts new weights get no head and checkpoints hold none"
            )
            return None
        self.messages.note_success()
        self._warnings[outcome.attachment] = outcome.warnings
        return outcome

    def _keep(self, outcome: Outcome | None, in_loop: bool) -> None:
        """Log a calibration's figures, and give the model its head."""
        evaluation = outcome.evaluation if outcome else None
        self._evaluations = {0: evaluation} if evaluation else {}
        if in_loop or evaluation:
            reporting.log_figures(self.trainer, self.model, "val", evaluation, in_loop)
        if outcome is not None:
            attach(self.model, outcome.attachment)
            self._kept = outcome
            self._settings = identity.settings(self.model)
            if self.phase is Phase.TRAINING:
                self.saves.note_validated(outcome.attachment)

    def _is_up_to_date(self) -> bool:
        """Say whether the model is as it was when it got its head. Settings count if rows can be read again."""
        if self._kept is None:
            return False
        shards.release(self.model)
        same = self._kept.attachment.belongs_to(current_weights(self.model), self.model)
        if self._source().indexed:
            same = same and self._settings == identity.settings(self.model)
        return bool(collectives.from_rank_zero(self.trainer, same))

    def _calibrate_final_weights(self) -> None:
        device = self.model.device
        self.model.to(self.trainer.strategy.root_device)  # the Trainer has moved it to the CPU
        try:
            wanted = current_weights(self.model)
            self._keep(self._attempt(lambda: self._from_replay(wanted, measure=True)), in_loop=False)
            if self.phase is Phase.AFTER_TRAINING and self.plan.amends:
                self.saves.amend()
        finally:
            self.model.to(device)

    # Messages

    @contextmanager
    def _protecting_the_fit(self, every_rank_is_here: bool = True) -> Iterator[None]:
        """Make an error on any rank that of all. Once training has begun, it becomes a warning."""
        try:
            with self._together(every_rank_is_here):
                yield
        except Exception as error:
            if self.phase not in (Phase.TRAINING, Phase.AFTER_TRAINING):
                raise
            self.messages.survive(error, "CCLECallback")

    def _together(self, every_rank_is_here: bool) -> AbstractContextManager[None]:
        return collectives.together(self.trainer) if every_rank_is_here else nullcontext()

    def _check_limit(self, source: Source) -> None:
        if not self.trainer.fast_dev_run and self.calibrator.options["ordered"] is not False:
            self.messages.say_of_coverage(loaders.limit_warning(source.loader, source.batches))

    def _check_rows(self) -> None:
        """Warn if the rows that have just calibrated are no fair draw, or not those that the loop would have given."""
        source = self._source()
        if source.loader is not self._inspected_loader:  # every rank looks, in case the sampler talks to the others
            self._inspected_loader = source.loader
            self.messages.say_of_coverage(loaders.sampler_warning(source.loader, source.batches))
        self.messages.say_of_coverage(setup.replay_warning(self.calibrator.findings))

    def _say_of(self, outcome: Outcome) -> None:
        """Give the warnings of a head that the user will predict with."""
        self.messages.say(
            [*outcome.warnings, *self._preflight.of_final_rows(outcome.rows, self.losses.typical(self.trainer))]
        )

    def _say_of_saved_heads(self) -> None:
        """Give the warnings of the best checkpoints' heads, which the user may load in place of the model's own."""
        for attachment in self.saves.best_heads().values():
            self.messages.say(self._warnings.get(attachment, ()), preface="Of the head in the best checkpoint: ")
