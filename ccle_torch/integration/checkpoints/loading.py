"""Loading a model together with its head."""

from __future__ import annotations

from collections.abc import Callable
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar, cast

import fsspec
import torch
from torch import nn

from ccle_torch.head import PredictionEllipsoid
from ccle_torch.integration.batches.reader import BATCH_OPTIONS, Reader
from ccle_torch.integration.model.attachment import CHECKPOINT_KEY, Attachment, attach, match_precision
from ccle_torch.sets.ellipsoids import Ellipsoids

Model = TypeVar("Model", bound=nn.Module)


def load_calibrated(model_class: type[Model], path: str | PathLike[str], **kwargs: Any) -> Model:
    """Restore a model, at the precision it was calibrated at, with its head and `predict_sets`.

    Args:
        model_class: The LightningModule's class.
        path: A full or weights-only checkpoint, written with `CCLECallback`. It is read with `weights_only=True`
            unless that is passed as False.
        **kwargs: Any callback option that was a function, under its name; the rest go to `load_from_checkpoint`.
    """
    if not isinstance(model_class, type) or not hasattr(model_class, "load_from_checkpoint"):
        raise ValueError(f"`model_class` must be a subclass of LightningModule, got {model_class!r:.60}.")
    if not isinstance(path, str | PathLike) or not str(path):
        raise ValueError(f"`path` must name a checkpoint file, got {path!r:.60}. Check that one was saved.")
    checkpoint = read_checkpoint(path, weights_only=kwargs.get("weights_only") is not False)
    if CHECKPOINT_KEY not in checkpoint:
        raise ValueError(
            f"The checkpoint {str(path)!r} holds no calibrated head: it was written without `CCLECallback`, or when "
            "calibration was not possible. Use `load_from_checkpoint`, then `trainer.validate` with the callback."
        )
    attachment = Attachment.from_stored(checkpoint[CHECKPOINT_KEY], kwargs)
    functions = attachment.reader.state()["functions"]
    if missing := [name for name in functions if name not in kwargs and name not in BATCH_OPTIONS]:
        raise ValueError(
            f"The callback was given functions, which a checkpoint cannot hold. Pass them again: "
            f"`load_calibrated({model_class.__name__}, path, {', '.join(f'{name}=...' for name in missing)})`."
        )
    others = {name: value for name, value in kwargs.items() if name not in functions}
    model = cast(Any, model_class).load_from_checkpoint(path, **others)
    if match_precision(model, attachment):
        model.load_state_dict(checkpoint["state_dict"], strict=False)  # the first load rounded them
    attach(model, attachment)
    return cast(Model, model)


def read_checkpoint(path: str | PathLike[str], weights_only: bool) -> dict[str, Any]:
    with fsspec.open(str(path), "rb") as file:
        return torch.load(file, map_location="cpu", weights_only=weights_only)


class CCLEMixin:
    """Add to a LightningModule's bases to make plain `load_from_checkpoint` bring the head and `predict_sets`."""

    if TYPE_CHECKING:
        prediction_ellipsoid: PredictionEllipsoid
        predict_sets: Callable[..., Ellipsoids]

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # Unlike `__init__`, this runs in any order of bases and stays out of `save_hyperparameters`.
        model = super().__new__(cls)
        attach(cast(nn.Module, model), Attachment(PredictionEllipsoid(), Reader()))
        return model
