"""A head in a file of its own, for models that another loader builds."""

from __future__ import annotations

import copy
import pickle
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any, TypeVar

from torch import nn

from ccle_torch.integration.checkpoints import replacing
from ccle_torch.integration.checkpoints.reading import check_path, read_tensors
from ccle_torch.integration.distributed import shards
from ccle_torch.integration.model.attachment import (
    CHECKPOINT_KEY,
    Attachment,
    attach_if_it_belongs,
    attachment_of,
    calibrated_attachment,
)
from ccle_torch.integration.reading.reader import BATCH_OPTIONS

Model = TypeVar("Model", bound=nn.Module)


def save_head(model: nn.Module, path: str | PathLike[str]) -> None:
    """Write a calibrated model's head, with a checksum of its weights, as a file that `weights_only=True` reads.

    Args:
        model: A model with `predict_sets`. A stale head is refused. If the model is sharded, one rank may call this
            alone, so its weights are not looked at now; `attach_head` still refuses any others than the head's.
        path: A local path or an fsspec URL. A file already there is replaced only once the new one reads back.
    """
    module = _module(model)
    path = check_path(path, "the file to write")
    attachment = attachment_of(module)
    if attachment is None or not (attachment.head.is_calibrated and shards.is_sharded(module)):
        attachment = calibrated_attachment(module, stale_is_error=True)
    replacing.replace(path, {CHECKPOINT_KEY: attachment.stored()})


def attach_head(model: Model, path: str | PathLike[str], **functions: Callable[..., Any]) -> Model:
    """Give a model a saved head and `predict_sets`, and return it. A model with other weights is refused, unchanged.

    Args:
        model: Holds the weights that the head was calibrated on. If that was in half precision, it is cast to it.
            It may be sharded in any way, whatever the head was made on; every rank then calls this.
        path: A file from `save_head`, or a checkpoint's file or folder written with `CCLECallback`. No code in it is
            run.
        **functions: Any callback option that was a function, under its name.
    """
    module = _module(model)
    path = check_path(path, "a file written by `save_head`")
    try:
        contents = read_tensors(path)
    except (pickle.UnpicklingError, RuntimeError, EOFError, AttributeError, ValueError) as error:
        raise ValueError(f"`path` {path!r} is damaged, or was not written by `save_head`: {error}") from error
    attachment = attachment_in(contents, path, functions, "attach_head(model, path, {})")
    unknown = functions.keys() - set(attachment.reader.state()["functions"])
    if unknown:
        raise ValueError(f"`{min(unknown)}` was not a function in the callback that made this head. Leave it out.")
    if not attach_if_it_belongs(module, attachment):
        raise ValueError(
            f"The head in {path!r} was calibrated on other weights than this {type(module).__name__} holds, or at "
            "another precision. Load those weights first, or calibrate these with `trainer.validate`."
        )
    return model


def attachment_in(contents: Any, path: str, functions: Mapping[str, Any], call: str) -> Attachment:
    """The attachment in a file's contents. `call` shows how to pass the functions that it lacks."""
    if not isinstance(contents, Mapping) or CHECKPOINT_KEY not in contents:
        raise ValueError(
            f"The file {path!r} holds no calibrated head: it was written without `CCLECallback`, or when calibration "
            "was not possible. Load the model as usual, then call `trainer.validate` with the callback."
        )
    # Its tensors may be mapped from the file, which someone may overwrite while the head is in use.
    attachment = Attachment.from_stored(copy.deepcopy(contents[CHECKPOINT_KEY]), functions)
    needed = attachment.reader.state()["functions"]
    missing = [name for name in needed if name not in functions and name not in BATCH_OPTIONS]
    if missing:
        raise ValueError(
            "The callback was given functions, which a file cannot hold. Pass them again: "
            f"`{call.format(', '.join(f'{name}=...' for name in missing))}`."
        )
    return attachment


def _module(model: Any) -> Any:
    if not isinstance(model, nn.Module):
        raise ValueError(
            f"`model` must be a torch module, got {type(model).__name__}. If a library wraps one, pass that, as in "
            "`model.model`."
        )
    return model._modules.get("_orig_mod", model)  # `torch.compile` wraps it
