"""Fitting in with how darts saves its models and reloads their best weights, for which it has no hooks."""

from __future__ import annotations

import inspect
import traceback
from types import FrameType
from typing import Any

from ccle_torch.integration.model.attachment import attach_if_it_belongs, attachment_of

_MODULE = "darts.models.forecasting.torch_forecasting_model"


def is_saving() -> bool:
    """Whether darts is pickling a model's options. Its `load` refuses a file that names a class of ours."""
    return _frame("save") is not None


def follow_best_model(model: Any) -> None:
    """With `load_best=True`, darts is about to build a new module from the best checkpoint. Give that one its head."""
    frame = _frame("_train")
    attachment = attachment_of(model)
    if frame is None or attachment is None or frame.f_locals.get("ckpt_callback") is None:
        return
    wrapper = frame.f_locals["self"]

    def load_once(*arguments: Any, **options: Any) -> Any:
        del wrapper._load_from_checkpoint
        best = wrapper._load_from_checkpoint(*arguments, **options)
        for alternative in attachment.alternatives.values():
            if attach_if_it_belongs(best, alternative.copy_with(attachment.reader.functions())):
                break
        return best

    wrapper._load_from_checkpoint = load_once


def _frame(function: str) -> FrameType | None:
    """The innermost call of this function of darts' that is under way, if there is one."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") == _MODULE and frame.f_code.co_name == function:
            return frame
    return None
