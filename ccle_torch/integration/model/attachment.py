"""Giving a model `predict_sets`, and writing its head to checkpoints and back.

Everything lives in the instance's `__dict__`, outside the module tree, so that `state_dict`, casts, weight averaging
and DDP never see it. Methods are `functools.partial`s, which follow the model through `deepcopy` and pickle.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.data.inputs import Array, NotCalibratedError
from ccle_torch.data.warn import warn
from ccle_torch.head import PredictionEllipsoid
from ccle_torch.integration.batches.lookup import leaves
from ccle_torch.integration.batches.reader import Reader
from ccle_torch.integration.model import weights
from ccle_torch.sets.ellipsoids import Ellipsoids
from ccle_torch.storage import packing

CHECKPOINT_KEY = "ccle_torch"
_ATTRIBUTE = "_ccle_attachment"
_HOOKS = ("on_save_checkpoint", "on_load_checkpoint")


@dataclass
class Attachment:
    """A head, and what ties it to a model.

    Args:
        head: The head, not yet calibrated if `fingerprint` is None.
        reader: How to get the head's arguments from the model.
        fingerprint: That of the weights it was calibrated on.
        dtype: The precision of those weights.
    """

    head: PredictionEllipsoid
    reader: Reader
    fingerprint: int | None = None
    dtype: torch.dtype | None = None
    _verdict: tuple[list[Any], bool] | None = field(default=None, repr=False)

    def is_stale(self, model: nn.Module) -> bool:
        """Whether the model's weights are no longer those calibrated on. They are hashed only when they may differ."""
        signature = weights.signature(model)
        if self._verdict is None or self._verdict[0] != signature:
            self._verdict = signature, weights.fingerprint(weights.current_weights(model)) != self.fingerprint
        return self._verdict[1]

    def stored(self) -> dict[str, Any]:
        dtype = self.dtype and str(self.dtype).removeprefix("torch.")
        model = {"reader": self.reader.state(), "fingerprint": self.fingerprint, "dtype": dtype}
        return {"format_version": packing.FORMAT_VERSION, "head": self.head._packed(), "model": packing.pack(model)}

    @classmethod
    def from_stored(cls, stored: Any, functions: Mapping[str, Any]) -> Attachment:
        packing.check_version(stored)
        if not stored.get("head") or not stored.get("model"):
            raise packing.damaged("its `head` or `model` entry is missing")
        head, model = PredictionEllipsoid(), packing.unpack(stored["model"])
        head._restore(packing.unpack(stored["head"]))
        dtype = model["dtype"] and getattr(torch, model["dtype"])
        return cls(head, Reader.from_state(model["reader"], functions), model["fingerprint"], dtype)


def attachment_of(model: nn.Module) -> Attachment | None:
    return getattr(model, _ATTRIBUTE, None)


def attach(model: nn.Module, attachment: Attachment) -> None:
    members = vars(model)
    if _ATTRIBUTE not in members:
        for name in ("predict_sets", "prediction_ellipsoid"):
            if name in members or name in members.get("_modules", ()) or hasattr(type(model), name):
                raise ValueError(f"{type(model).__name__} already has `{name}`, which the callback adds. Rename it.")
        for name, hook in zip(_HOOKS, (_on_save, _on_load), strict=True):
            members[name] = partial(hook, model, members.get(name))
        members["predict_sets"] = partial(predict_sets, model)
    members.update({_ATTRIBUTE: attachment, "prediction_ellipsoid": attachment.head})


def detach(model: nn.Module) -> None:
    for name in (_ATTRIBUTE, "predict_sets", "prediction_ellipsoid", *_HOOKS):
        vars(model).pop(name, None)


@torch.compiler.disable
def predict_sets(model: nn.Module, x: Any, alpha: float | None = None, groups: Array | None = None) -> Ellipsoids:
    """Run the model in evaluation mode and return its corrected predictions with their sets.

    Args:
        model: Bound on attaching.
        x: What the model's `forward` takes. Gradients flow back to it if it requires them.
        alpha: The miscoverage rate; by default the callback's.
        groups: Each row's group, if the callback was given `groups`.
    """
    attachment = calibrated_attachment(model)
    wanted = torch.is_grad_enabled() and any(isinstance(leaf, Tensor) and leaf.requires_grad for leaf in leaves(x))
    with torch.set_grad_enabled(wanted):
        return attachment.head(**attachment.reader.run(model, x), alpha=alpha, groups=groups)


def calibrated_attachment(model: nn.Module) -> Attachment:
    """The model's attachment, ready to predict with, after a warning if it is stale."""
    attachment = attachment_of(model)
    if attachment is None or not attachment.head.is_calibrated:
        raise NotCalibratedError(
            f"{type(model).__name__} is not calibrated. Run `trainer.fit` or `trainer.validate` with `CCLECallback` "
            "and validation data, or load it with `load_calibrated`."
        )
    if getattr(model, "prediction_ellipsoid", None) is not attachment.head:
        raise ValueError("`model.prediction_ellipsoid` was replaced. Call that head directly, or calibrate again.")
    if attachment.is_stale(model):
        warn(
            "The model's weights or precision changed after calibration, so its head is stale and the sets have no "
            "coverage guarantee. Calibrate again with `trainer.validate` and `CCLECallback`."
        )
    return attachment


def matching_attachment(model: nn.Module, wanted: Mapping[str, Tensor]) -> Attachment | None:
    """The model's attachment if it belongs to these weights."""
    attachment = attachment_of(model)
    if attachment is None or attachment.fingerprint is None:
        return None
    if attachment.fingerprint != weights.fingerprint(wanted):
        warn("The head is stale, so this checkpoint holds none. Add `CCLECallback` to the Trainer to renew it.")
        return None
    return attachment


def _call_own_hook(model: nn.Module, name: str, earlier: Any, checkpoint: dict[str, Any]) -> None:
    (earlier or partial(getattr(type(model), name), model))(checkpoint)


def callback_of(trainer: Any) -> Any:
    """The Trainer's CCLECallback, if there is a Trainer and it has one."""
    callbacks = getattr(trainer, "callbacks", ())
    return next((callback for callback in callbacks if hasattr(callback, "_attachment_to_save")), None)


def _on_save(model: Any, earlier: Any, checkpoint: dict[str, Any]) -> None:
    """Store the head of the weights in this checkpoint, which may be an average that the model does not hold.

    This is the module's hook, not the callback's, because only it runs for weights-only checkpoints.
    """
    _call_own_hook(model, "on_save_checkpoint", earlier, checkpoint)
    saved, callback = weights.current_weights(model, checkpoint.get("state_dict")), callback_of(model._trainer)
    attachment = matching_attachment(model, saved) if callback is None else callback._attachment_to_save(model, saved)
    if attachment is not None and attachment.head.is_calibrated:
        checkpoint[CHECKPOINT_KEY] = attachment.stored()


def _on_load(model: Any, earlier: Any, checkpoint: dict[str, Any]) -> None:
    _call_own_hook(model, "on_load_checkpoint", earlier, checkpoint)
    if CHECKPOINT_KEY not in checkpoint:
        return
    current, callback = attachment_of(model), callback_of(model._trainer)
    functions = (current.reader.functions() if current else {}) | (callback._reader.functions() if callback else {})
    try:
        attachment = Attachment.from_stored(checkpoint[CHECKPOINT_KEY], functions)
    except ValueError as error:
        if callback is None or model._trainer.state.fn not in ("fit", "validate"):
            raise
        warn(f"{error} This run goes on and calibrates a new one.")
        return
    if model._trainer is None:  # under a Trainer, its `precision` decides
        match_precision(model, attachment)
    attach(model, attachment)


def match_precision(model: nn.Module, attachment: Attachment) -> bool:
    """Cast the model to the precision that it was calibrated at, and say whether that changed it."""
    differs = attachment.dtype is not None and weights.Placement.of(model).dtype != attachment.dtype
    if differs:
        model.to(attachment.dtype)
    return differs
