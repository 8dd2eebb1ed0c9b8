"""Carrying the head from a spawned or forked rank back to the parent process.

Lightning runs no callback hook in the parent, and returns only some metrics, `trainer.state` and, after a fit, the
weights. So the worker puts a parcel in `trainer.state`, and unpickling it in the parent attaches the head. The parcel
holds a path, since the parent reads the pipe only after the workers exit and a larger message would block them.
"""

from __future__ import annotations

import inspect
import tempfile
import traceback
from pathlib import Path
from typing import Any

import torch

from ccle_torch.integration.model.attachment import (
    Attachment,
    attach,
    attach_if_it_belongs,
    attachment_of,
    callback_of,
    match_precision,
)
from ccle_torch.rows.warn import warn


class _Parcel:
    """Stands for a file with a head, which is attached to the model wherever this is unpickled."""

    def __init__(self, path: str) -> None:
        self.path = path

    def __deepcopy__(self, memo: dict[int, Any]) -> _Parcel:
        return self

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return _deliver, (self.path,)


def send_to_parent(trainer: Any, model: Any) -> None:
    """Leave the model's head for the parent process, if this is the first of the workers that it spawned."""
    attachment = attachment_of(model)
    spawned = hasattr(trainer.strategy.launcher, "_start_method")
    if spawned and trainer.local_rank == 0 and attachment is not None and attachment.head.is_calibrated:
        alternatives = {key: other.stored() for key, other in attachment.alternatives.items()}
        contents = {"stored": attachment.stored(), "alternatives": alternatives}
        with tempfile.NamedTemporaryFile(suffix=".ccle", delete=False) as file:
            torch.save(contents | {"weights_follow": trainer.state.fn == "fit"}, file)
        trainer.state.ccle_parcel = _Parcel(file.name)


def _deliver(path: str) -> None:
    try:
        contents = torch.load(path, weights_only=True)
        Path(path).unlink()
        _attach_in_parent(**contents)
    except Exception as error:  # raised from here, it would lose the trained weights
        warn(f"The head was not handed to the parent process. {error}")


def _attach_in_parent(stored: Any, alternatives: Any, weights_follow: bool) -> None:
    # The launcher that is unpickling has the Trainer as an argument; nothing else leads to the parent's model.
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()) if frame.f_code.co_name == "launch")
    trainer = next((frame.f_locals["trainer"] for frame in frames if frame.f_locals.get("trainer")), None)
    if trainer is None:
        raise ValueError("Use `load_calibrated` on a checkpoint.")
    model = trainer.lightning_module
    callback = callback_of(trainer)
    functions = callback.functions() if callback else {}
    attachment = Attachment.from_stored(stored, functions)
    attachment.alternatives = {key: Attachment.from_stored(other, functions) for key, other in alternatives.items()}
    if weights_follow:
        match_precision(model, attachment)
        attach(model, attachment)
    elif not attach_if_it_belongs(model, attachment):
        raise ValueError(
            "It belongs to weights that only the workers held, as with `ckpt_path`. Load those weights into the model "
            "first, then call `trainer.validate` without `ckpt_path`."
        )
