"""Carrying the head from a spawned or forked rank back to the parent process.

Lightning runs no callback hook in the parent, and returns only the weights, some metrics and `trainer.state`. So the
worker puts a parcel in `trainer.state`, and unpickling it in the parent attaches the head. The parcel holds a path,
since the parent reads the pipe only after the workers exit and a larger message would block them.
"""

from __future__ import annotations

import inspect
import tempfile
import traceback
from pathlib import Path
from typing import Any

import torch

from ccle_torch.data.warn import warn
from ccle_torch.integration.model.attachment import Attachment, attach, attachment_of, callback_of, match_precision


class _Parcel:
    def __init__(self, path: str) -> None:
        self.path = path

    def __deepcopy__(self, memo: dict[int, Any]) -> _Parcel:
        return self

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return _deliver, (self.path,)


def send_to_parent(trainer: Any, model: Any) -> None:
    attachment, spawned = attachment_of(model), hasattr(trainer.strategy.launcher, "_start_method")
    if spawned and trainer.local_rank == 0 and attachment is not None and attachment.head.is_calibrated:
        with tempfile.NamedTemporaryFile(suffix=".ccle", delete=False) as file:
            torch.save(attachment.stored(), file)
        trainer.state.ccle_parcel = _Parcel(file.name)


def _deliver(path: str) -> None:
    stored = torch.load(path, weights_only=True)
    Path(path).unlink()
    # The launcher that is unpickling has the Trainer as an argument; nothing else leads to the parent's model.
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code.co_name == "launch" and (trainer := frame.f_locals.get("trainer")) is not None:
            model = trainer.lightning_module
            callback = callback_of(trainer)
            attachment = Attachment.from_stored(stored, callback._reader.functions() if callback else {})
            match_precision(model, attachment)
            attach(model, attachment)
            return
    warn("The head could not be handed to the parent process. Use `load_calibrated` on a checkpoint.")
