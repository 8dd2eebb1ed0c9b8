"""The head that goes into each checkpoint of a run, and into its best and last files once training has ended."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any, Protocol

from ccle_torch.integration import emergencies
from ccle_torch.integration.checkpoints import replacing
from ccle_torch.integration.checkpoints.reading import local_path, main_file
from ccle_torch.integration.checks.setup import checkpoint_callbacks
from ccle_torch.integration.distributed import collectives, shards
from ccle_torch.integration.distributed.meeting import Meetings
from ccle_torch.integration.model import borrowing
from ccle_torch.integration.model.attached_head import Attachment
from ccle_torch.integration.model.attachment import CHECKPOINT_KEY, attachment_of, own_load_hook, present_attachment
from ccle_torch.integration.model.saved_state import SavedState
from ccle_torch.rows.warn import warn

# How many heads of the last validations are kept, for a library that holds its best weights in memory.
_RECENT_HEADS = 64
_RECENT_BYTES = 32 << 20


class Replayer(Protocol):
    def can_replay(self) -> bool:
        """Whether heads are made at this stage of the run. All ranks agree."""

    def replay_for(self, wanted: Mapping[str, Any]) -> Attachment | None:
        """Calibrate for these weights, with every rank; None, after a warning, if that fails."""


class Saves:
    """What one run has saved. Every rank creates it at the same point, and says whether it will `amend`."""

    def __init__(self, trainer: Any, model: Any, replayer: Replayer, amends: bool) -> None:
        self._trainer = trainer
        self._model = model
        self._replayer = replayer
        self._amends = amends
        self._meetings = Meetings(trainer)
        self._renamed: Mapping[str, str] = {}  # as in `SavedState`, from the latest save
        self._written: set[tuple[int, int]] = set()  # the step and the signature of each checkpoint
        self._inherited: dict[str, bool] = {}  # as from `_best_and_last_files`, when the fit began
        self._replayed: Attachment | None = None  # the latest, since several files often hold the same weights
        self._recent = deque[Attachment]()
        self._best: dict[str, Attachment | None] = {}  # by each ModelCheckpoint's best path and score
        self._added: list[Attachment] = []  # those that `amend` put into files

    def note_inherited_files(self) -> None:
        """Before a fit that may resume another, whose best and last paths its ModelCheckpoints then already hold."""
        self._inherited = self._best_and_last_files()

    def note_validated(self, attachment: Attachment) -> None:
        if self._recent.maxlen is None:  # a run's heads are all of about one size
            size = sum(tensor.nbytes for tensor in attachment.stored()["head"].values())
            self._recent = deque(maxlen=min(_RECENT_HEADS, _RECENT_BYTES // size))
        self._recent.append(attachment)

    def forget_replay(self) -> None:
        self._replayed = None

    def best_heads(self) -> dict[int | None, Attachment]:
        """Give the heads in each ModelCheckpoint's best file, and those that were added to files, by fingerprint."""
        return {head.fingerprint: head for head in (*self._best.values(), *self._added) if head is not None}

    def alternatives(self, final: Attachment) -> dict[int, Attachment]:
        """Give the heads of the weights that a library or the user may load back after the fit, by fingerprint."""
        heads = [*self._recent, *self.best_heads().values(), final]
        return {head.fingerprint: head for head in heads if head.fingerprint is not None}

    def head_with_all_ranks(self, wanted: Mapping[str, Any]) -> Attachment | None:
        """The head of these weights, where every rank is known to call."""
        attachment = self._known_head(wanted)
        if collectives.from_rank_zero(self._trainer, attachment is None) and self._replayer.can_replay():
            return self._replay(wanted)
        return attachment

    def head_for(self, saved: SavedState) -> Attachment | None:
        """The head for a checkpoint that is being saved. If there is none, rank zero may raise an error on why."""
        attachment = None
        try:
            attachment = self._head_while_saving(saved)
        except Exception:
            if self._trainer.is_global_zero:
                raise
        finally:
            # A ModelCheckpoint updates its best path and score just before it saves there, so a new pair is this file.
            pairs = [f"{own.best_model_path} {_score(own)}" for own in checkpoint_callbacks(self._trainer)]
            self._best = {pair: self._best.get(pair, attachment) for pair in pairs}
        return attachment

    def amend(self) -> None:
        """Give each ModelCheckpoint's best and last file the head of its own weights. Every rank calls it."""
        for path in collectives.on_rank_zero(self._trainer, self._best_and_last_files):
            try:
                with collectives.together(self._trainer):
                    self._amend(path)
            except Exception as error:
                if self._trainer.is_global_zero:
                    outcome = "" if replacing.DAMAGED in str(error) else ", which is left as it was"
                    warn(f"The final head was not added to {path!r}{outcome}. {error}")

    def _head_while_saving(self, saved: SavedState) -> Attachment | None:
        """This rank may be the only one that saves, so it makes no collective call until it has met the others."""
        trainer, model = self._trainer, self._model
        stopping = emergencies.is_under_way(trainer)
        sharded = shards.is_sharded(model)
        if sharded and not self._meetings.all_attend(not stopping, all_will_come=True):
            raise ValueError("The run is being stopped, and this save does not wait for the other ranks.")

        willing = False
        try:
            with collectives.together(trainer) if sharded else nullcontext():
                saved.hold_still(trainer)
                saved = saved.shared_out(model) if sharded else saved
                self._renamed = saved.renamed
                if self._amends:
                    self._written.add((trainer.global_step, saved.signature()))
                wanted = saved.as_weights_of(model)
                attachment = self._known_head(wanted)
            # Only rank zero knows whether it needs the others: their buffers may differ from its own.
            willing = not stopping and (attachment is None or not trainer.is_global_zero)
        finally:  # after an error too, the others must be told
            can_replay = self._replayer.can_replay()
            all_are_here = can_replay and self._meetings.all_attend(willing, all_will_come=sharded)

        if all_are_here:
            return self._replay(wanted)
        if attachment is None and can_replay:
            reason = "this save must not wait" if stopping else "not every rank is here"
            raise ValueError(f"Its weights were never validated, and {reason} to calibrate them.")
        stale = attachment_of(model)
        if attachment is None and stale is not None and stale.head.is_calibrated:
            raise ValueError("The model's head is stale, and this run cannot renew it. Call `trainer.validate`.")
        return attachment

    def _known_head(self, wanted: Mapping[str, Any]) -> Attachment | None:
        # Each is tried, since on a sharded model that takes every rank, and their answers may differ.
        heads = (present_attachment(self._model), self._replayed)
        fitting = [head for head in heads if head is not None and head.belongs_to(wanted, self._model)]
        return fitting[0] if fitting else None

    def _replay(self, wanted: Mapping[str, Any]) -> Attachment | None:
        self._replayed = self._replayer.replay_for(wanted)
        return self._replayed

    def _best_and_last_files(self) -> dict[str, bool]:
        """Their paths, with a link taken for its target, and whether each lies in its ModelCheckpoint's folder."""
        files = {}
        for callback in checkpoint_callbacks(self._trainer):
            for path in map(str, filter(None, (callback.best_model_path, callback.last_model_path))):
                target = str(local_path(path)) if Path(path).is_symlink() else path
                files[target] = Path(path).is_relative_to(str(callback.dirpath))
        return files

    def _amend(self, path: str) -> None:
        trainer, model, hook = self._trainer, self._model, own_load_hook(self._model)
        checkpoint = self._read(path, whole=hook is not None)
        with ExitStack() as stack:
            if hook is not None:  # it may restore more than the `state_dict`, or undo what the save hook did
                stack.enter_context(borrowing.preserved(model))
                with collectives.together(trainer):
                    hook(checkpoint)
            wanted = SavedState(checkpoint.pop("state_dict"), self._renamed, is_shared_out=True).as_weights_of(model)
            attachment = self.head_with_all_ranks(wanted)
        del checkpoint, wanted
        if attachment is not None:
            self._added.append(attachment)
            if trainer.is_global_zero:  # the file is read again, since the hook may have changed what was read
                plugin = replacing.plugin_for(trainer, path)
                contents = replacing.read(path, plugin) | {CHECKPOINT_KEY: attachment.stored()}
                replacing.replace(main_file(path), contents, plugin)

    def _read(self, path: str, whole: bool) -> dict[str, Any]:
        """Give every rank one of this run's checkpoints, or just its weights. Each gets its own shards of those."""
        trainer, model = self._trainer, self._model
        checkpoint = replacing.read(path, replacing.plugin_for(trainer, path)) if trainer.is_global_zero else {}
        saved = SavedState(checkpoint.pop("state_dict", {}), self._renamed)
        if collectives.from_rank_zero(trainer, main_file(path) != path):
            from ccle_torch.integration.checkpoints import folders

            entries = folders.read_weights(path, weights_only=False, like=saved.counterparts(model))
            saved = SavedState(entries, self._renamed)
        saved = saved.shared_out(model)

        if trainer.is_global_zero and not self._is_ours(path, checkpoint, saved):
            raise ValueError("Another run wrote it, or it does not hold the weights that this one saved.")
        if shards.is_sharded(model):  # no rank has room for the whole of these
            checkpoint.pop("optimizer_states", None)
        return collectives.from_rank_zero(trainer, checkpoint if whole else {}) | {"state_dict": saved.entries}

    def _is_ours(self, path: str, checkpoint: Mapping[str, Any], saved: SavedState) -> bool:
        """Whether this run wrote a file, or resumes the run that did, and which was stopped before its final head."""
        was_written = (checkpoint.get("global_step"), saved.signature()) in self._written
        if path not in self._inherited:
            return was_written
        if not self._inherited[path]:  # a run that resumes into a new folder inherits the old one's best path
            return False
        if was_written or CHECKPOINT_KEY not in checkpoint:
            return True
        its_head = Attachment.from_stored(checkpoint[CHECKPOINT_KEY], {}).head
        return its_head.tuning_report is None and self._model.prediction_ellipsoid.tuning_report is not None


def _score(callback: Any) -> float | None:
    """As a number, which prints alike on any device."""
    return None if callback.best_model_score is None else float(callback.best_model_score)
