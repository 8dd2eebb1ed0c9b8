"""The head that goes into each checkpoint of a run, and into its best and last files once training has ended."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from ccle_torch.integration import emergencies
from ccle_torch.integration.checkpoints import rewriting
from ccle_torch.integration.checkpoints.reading import main_file
from ccle_torch.integration.checks import setup as checks
from ccle_torch.integration.distributed import collectives, shards
from ccle_torch.integration.distributed.meeting import Meetings
from ccle_torch.integration.model import fingerprints, weights
from ccle_torch.integration.model.attached_head import Attachment
from ccle_torch.integration.model.attachment import (
    CHECKPOINT_KEY,
    own_load_hook,
    present_attachment,
)
from ccle_torch.integration.model.saved_state import SavedState
from ccle_torch.rows.warn import warn

# How many heads of the last validations are kept, for a library that holds its best weights in memory.
_RECENT_HEADS, _RECENT_BYTES = 64, 32 << 20


class Replayer(Protocol):
    def can_replay(self) -> bool:
        """Whether heads are made at this stage of the run. All ranks agree."""

    def replay_for(self, wanted: Mapping[str, Any]) -> Attachment | None:
        """Calibrate for these weights, with every rank; None, after a warning, if that fails."""


class Saves:
    """What one run has saved. Every rank creates it at the same point, and says whether it will `amend`."""

    def __init__(self, trainer: Any, model: Any, replayer: Replayer, amends: bool) -> None:
        self._trainer, self._model, self._replayer, self._amends = trainer, model, replayer, amends
        self._meetings = Meetings(trainer)
        self._replayed: Attachment | None = None  # several files often hold the same weights
        self._renamed: Mapping[str, str] = {}
        self._written: set[tuple[int, int]] = set()  # the step and the fingerprint of each checkpoint
        self._inherited: dict[str, Any] = {}  # files of the run that this one resumes, and their stamps
        self._best: dict[int, tuple[tuple[str, str], Attachment | None]] = {}  # by the id of their ModelCheckpoint
        self._recent: deque[Attachment] | None = None

    def note_inherited_files(self) -> None:
        for callback in checks.checkpoint_callbacks(self._trainer):
            paths = (callback.best_model_path, callback.last_model_path, *callback.best_k_models)
            self._inherited |= {rewriting.target_of(str(path)): _stamp(str(path)) for path in paths if path}
            self._best[id(callback)] = _best_of(callback), None

    def note_validated(self, attachment: Attachment) -> None:
        if self._recent is None:  # a run's heads are all of about one size
            size = sum(tensor.nbytes for tensor in attachment.stored()["head"].values())
            self._recent = deque(maxlen=min(_RECENT_HEADS, _RECENT_BYTES // size))
        self._recent.append(attachment)

    def forget_replay(self) -> None:
        self._replayed = None

    def alternatives(self, final: Attachment) -> dict[int, Attachment]:
        """The heads of the weights that a library or the user may load back after the fit."""
        heads = [*(self._recent or ()), *(attachment for _, attachment in self._best.values()), final]
        return {head.fingerprint: head for head in heads if head is not None and head.fingerprint is not None}

    def head_for(self, saved: SavedState) -> Attachment | None:
        """The head for a checkpoint that is being saved. This rank may be the only one that saves."""
        trainer, attachment, wanted, problem = self._trainer, None, None, None
        stopping, sharded = emergencies.is_under_way(trainer), shards.is_sharded(self._model)
        if sharded and not self._meetings.all_attend(not stopping, all_will_come=True):
            self._note_best(None)
            if trainer.is_global_zero:
                raise ValueError("The run is being stopped, and this save does not wait for the other ranks.")
            return None
        try:
            saved = saved.in_own_shards(self._model)
            self._renamed = saved.renamed
            if self._amends and (trainer.is_global_zero or sharded):
                self._written.add((trainer.global_step, fingerprints.fingerprint(saved.entries)))
            wanted = saved.as_weights_of(self._model)
            attachment = self._known_head(wanted)
        except Exception as error:  # the other ranks must still be told
            problem = error
        needed = attachment is None and problem is None
        if self._replayer.can_replay():
            # Only rank zero knows whether it needs the others: their buffers may differ from its own.
            willing = problem is None and not stopping and (needed or not trainer.is_global_zero)
            if self._meetings.all_attend(willing, all_will_come=sharded):
                assert wanted is not None
                attachment = self._replayed = self._replayer.replay_for(wanted)
            elif needed:
                reason = "this save must not wait" if stopping else "not every rank is here"
                problem = ValueError(f"Its weights were never validated, and {reason} to calibrate them.")
        elif needed and (stale := present_attachment(self._model)) and stale.head.is_calibrated:
            problem = ValueError("The model's head is stale, and this run cannot renew it. Call `trainer.validate`.")
        self._note_best(attachment)
        if problem is not None and trainer.is_global_zero:
            raise problem
        return attachment

    def head_with_all_ranks(self, wanted: Mapping[str, Any]) -> Attachment | None:
        """The head of these weights, where every rank is known to call."""
        attachment = self._known_head(wanted)
        if collectives.from_rank_zero(self._trainer, attachment is None) and self._replayer.can_replay():
            attachment = self._replayed = self._replayer.replay_for(wanted)
        return attachment

    def amend(self) -> None:
        """Give each ModelCheckpoint's best and last file the head of its own weights. Every rank calls it."""
        trainer, callbacks = self._trainer, checks.checkpoint_callbacks(self._trainer)
        paths = [str(path) for c in callbacks for path in (c.best_model_path, c.last_model_path) if path]
        for path in collectives.from_rank_zero(trainer, list(dict.fromkeys(map(rewriting.target_of, paths)))):
            try:
                self._amend(path)
            except Exception as error:
                if trainer.is_global_zero:
                    warn(f"The final head was not added to {path!r}, which is left as it was. {error}")
        trainer.strategy.barrier()

    def _amend(self, path: str) -> None:
        attachment = self._head_of_file(path)
        if attachment is not None and self._trainer.is_global_zero:
            for key, (best, _) in self._best.items():
                if rewriting.target_of(best[0]) == path:
                    self._best[key] = best, attachment
            rewriting.add(self._trainer, path, {CHECKPOINT_KEY: attachment.stored()})

    def _head_of_file(self, path: str) -> Attachment | None:
        model, hook = self._model, own_load_hook(self._model)
        checkpoint = self._read_sharded(path) if shards.is_sharded(model) else self._read(path, whole=hook is not None)
        with ExitStack() as stack:
            if hook is not None:  # it may restore more than the `state_dict`, or undo what the save hook did
                stack.enter_context(weights.preserved(model))
                collectives.on_every_rank(self._trainer, lambda: hook(checkpoint))
            wanted = SavedState(checkpoint.pop("state_dict"), self._renamed).as_weights_of(model)
            # The weights go into the model here where that spares a copy of them.
            if shards.is_sharded(model):
                stack.enter_context(shards.swapped(model, wanted))
                wanted = fingerprints.current_weights(model)
            elif hook is not None:
                weights.load(model, wanted)
                wanted = fingerprints.current_weights(model)
            return self.head_with_all_ranks(wanted)

    def _read(self, path: str, whole: bool) -> dict[str, Any]:
        """On every rank, a checkpoint of this run's, or just its weights."""

        def read() -> dict[str, Any]:
            checkpoint = self._opened(path)
            self._check_written(checkpoint)
            return checkpoint if whole else {"state_dict": checkpoint["state_dict"]}

        return collectives.on_rank_zero(self._trainer, read)

    def _read_sharded(self, path: str) -> dict[str, Any]:
        """The same with each rank's own shards of the weights, and without the optimisers' states."""
        from ccle_torch.integration.checkpoints import folders  # slow to import, and absent from some builds of torch

        trainer, entries = self._trainer, dict[str, Any]()

        def read_the_rest() -> tuple[dict[str, Any], bool]:
            checkpoint = self._opened(path)
            checkpoint.pop("optimizer_states", None)
            entries.update(checkpoint.pop("state_dict", {}))
            return checkpoint, main_file(path) != path

        checkpoint, is_folder = collectives.on_rank_zero(trainer, read_the_rest)
        saved = SavedState(entries, self._renamed)
        if is_folder:
            read = partial(folders.read_weights, path, weights_only=False, like=saved.counterparts(self._model))
            collectives.on_every_rank(trainer, lambda: entries.update(read()))
        checkpoint["state_dict"] = saved.in_own_shards(self._model).entries
        self._check_written(checkpoint)
        return checkpoint

    def _opened(self, path: str) -> dict[str, Any]:
        if path in self._inherited and self._inherited[path] == _stamp(path):
            raise ValueError("Another run wrote it.")
        return rewriting.read(self._trainer, path)

    def _check_written(self, checkpoint: Mapping[str, Any]) -> None:
        if (checkpoint.get("global_step"), fingerprints.fingerprint(checkpoint["state_dict"])) not in self._written:
            raise ValueError("It does not hold what this run saved.")

    def _known_head(self, wanted: Mapping[str, Any]) -> Attachment | None:
        heads = (present_attachment(self._model), self._replayed)
        # Each is tried, since on a sharded model that takes every rank, and their answers may differ.
        fitting = [head for head in heads if head is not None and head.belongs_to(wanted)]
        return fitting[0] if fitting else None

    def _note_best(self, attachment: Attachment | None) -> None:
        """A ModelCheckpoint updates its best path, and its score, just before it saves there."""
        for callback in checks.checkpoint_callbacks(self._trainer):
            if id(callback) in self._best and _best_of(callback) != self._best[id(callback)][0]:
                self._best[id(callback)] = _best_of(callback), attachment


def _best_of(callback: Any) -> tuple[str, str]:
    score = callback.best_model_score
    return str(callback.best_model_path), repr(None if score is None else float(score))  # as text, NaN equals itself


def _stamp(path: str) -> tuple[int, int] | None:
    """What changes when a local file is written again."""
    if "://" in path or not Path(path).exists():
        return None
    status = Path(main_file(path)).stat()
    return status.st_mtime_ns, status.st_ino
