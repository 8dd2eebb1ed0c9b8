"""Loading a model together with its head."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar, cast

import torch
from torch import Tensor, nn

from ccle_torch.head import PredictionEllipsoid
from ccle_torch.integration.checkpoints.heads import attachment_in
from ccle_torch.integration.checkpoints.reading import check_path, main_file, read_checkpoint, read_tensors
from ccle_torch.integration.model.attachment import Attachment, attach, match_precision
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.sets.ellipsoids import Ellipsoids
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.unions import Unions

Model = TypeVar("Model", bound=nn.Module)


def load_calibrated(model_class: type[Model], path: str | PathLike[str], **kwargs: Any) -> Model:
    """Restore a model, at the precision it was calibrated at, with its head and `predict_sets`.

    The model's own save and load hooks still run, and without its head a checkpoint does not need this package. A
    checkpoint has no head if its weights were never validated and the calibration loader cannot be read again, or if a
    save hook changes both the keys and the values of its `state_dict`.

    Args:
        model_class: The LightningModule's class.
        path: A full or weights-only checkpoint, written with `CCLECallback`. It is read with `weights_only=True`
            unless that is passed as False, or the class has a `load_from_checkpoint` of its own, which then decides.
            The folder that a sharded run writes is put together in this process, by way of a temporary file. To keep
            a model sharded, load it with a Trainer's `ckpt_path`, or use `attach_head`.
        **kwargs: Any callback option that was a function, under its name; the rest go to `load_from_checkpoint`.
    """
    if not isinstance(model_class, type) or not hasattr(model_class, "load_from_checkpoint"):
        raise ValueError(f"`model_class` must be a subclass of LightningModule, got {model_class!r:.60}.")
    path = check_path(path, "a checkpoint that was saved")
    owner = next(base for base in model_class.__mro__ if "load_from_checkpoint" in vars(base))
    safely = kwargs.get("weights_only") is not False
    checkpoint = read_checkpoint(path, safely) if owner.__name__ == "LightningModule" else read_tensors(path)
    attachment = attachment_in(checkpoint, path, kwargs, f"load_calibrated({model_class.__name__}, path, {{}})")
    functions = attachment.reader.state()["functions"]
    options = {name: value for name, value in kwargs.items() if name not in functions}

    if main_file(path) == path:
        model = _load(model_class, path, options)
    else:  # `load_from_checkpoint` takes no folder
        from ccle_torch.integration.checkpoints import folders

        checkpoint["state_dict"] = folders.read_weights(path, weights_only=safely)
        with tempfile.TemporaryDirectory() as temporary:
            whole = f"{temporary}/whole.ckpt"
            torch.save(read_checkpoint(path, safely) | {"state_dict": checkpoint["state_dict"]}, whole)
            model = _load(model_class, whole, options)
    if match_precision(model, attachment):
        _undo_rounding(model, checkpoint.get("state_dict", {}))
    attach(model, attachment)
    return cast(Model, model)


def _load(model_class: Any, path: str, options: dict[str, Any]) -> nn.Module:
    try:
        return model_class.load_from_checkpoint(path, **options)
    except TypeError as error:
        if "weights_only" not in options or "weights_only" not in str(error):
            raise
    del options["weights_only"]  # this loader sets it itself, or has none
    return model_class.load_from_checkpoint(path, **options)


def _undo_rounding(model: nn.Module, saved: dict[str, Any]) -> None:
    """Loading into single precision rounded the weights. Those that the loader changed in other ways stay."""
    for name, live in model.state_dict().items():
        value = saved.get(name)
        if isinstance(value, Tensor) and isinstance(live, Tensor) and value.dtype == live.dtype:
            value = value.to(live.device)
            if value.is_floating_point() and not value.is_sparse and value.float().equal(live.float()):
                live.copy_(value)


class CCLEMixin:
    """Add to a LightningModule's bases to make plain `load_from_checkpoint` bring the head and `predict_sets`."""

    if TYPE_CHECKING:
        prediction_ellipsoid: PredictionEllipsoid
        predict_sets: Callable[..., Ellipsoids]
        predict_intervals: Callable[..., Intervals]
        predict_quantiles: Callable[..., Tensor]
        predict_union: Callable[..., Unions]

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # Unlike `__init__`, this runs in any order of bases and stays out of `save_hyperparameters`.
        model = super().__new__(cls)
        attach(cast(nn.Module, model), Attachment(PredictionEllipsoid(), Reader()))
        return model
