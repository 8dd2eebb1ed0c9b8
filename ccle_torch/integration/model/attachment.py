"""Giving a model its head, the methods that predict with it, and the hooks that take it to checkpoints and back.

Everything lives in the instance's `__dict__`, outside the module tree, so that `state_dict`, casts, weight averaging
and DDP never see it. Methods are `functools.partial`s, which follow the model through `deepcopy` and pickle.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.distributed import lockstep, shards
from ccle_torch.integration.model import fingerprints, identity, predictions
from ccle_torch.integration.model.attached_head import Attachment
from ccle_torch.integration.model.borrowing import LOCK, Placement
from ccle_torch.integration.model.saved_state import SavedState
from ccle_torch.integration.reading import structures
from ccle_torch.integration.reading.queries import Question
from ccle_torch.rows import reads
from ccle_torch.rows.inputs import Array, NotCalibratedError
from ccle_torch.rows.warn import CoverageWarning, warn
from ccle_torch.sets.ellipsoids import Ellipsoids
from ccle_torch.sets.intervals import Intervals, Side
from ccle_torch.sets.unions import Unions

CHECKPOINT_KEY = "ccle_torch"
_ATTRIBUTE = "_ccle_attachment"
_HOOKS = ("on_save_checkpoint", "on_load_checkpoint")


def attachment_of(model: nn.Module) -> Attachment | None:
    return getattr(model, _ATTRIBUTE, None)


def attach(model: nn.Module, attachment: Attachment) -> None:
    members = vars(model)

    def has_own(name: str) -> bool:
        return name in members or name in members.get("_modules", ()) or hasattr(type(model), name)

    with LOCK:
        if _ATTRIBUTE not in members:
            taken = [name for name in ("predict_sets", "prediction_ellipsoid") if has_own(name)]
            if taken:
                raise ValueError(
                    f"{type(model).__name__} already has `{taken[0]}`, which the callback adds. Rename it."
                )
            for name, hook in zip(_HOOKS, (_on_save, _on_load), strict=True):
                members[name] = partial(hook, model, members.get(name))
        for method in _METHODS:
            name = method.__name__
            delegated = method is not predict_sets and "_modules" in members and hasattr(model, name)
            if not has_own(name) and not delegated:
                members[name] = partial(method, model)
        members.update({_ATTRIBUTE: attachment, "prediction_ellipsoid": attachment.head})
        if attachment.alternatives and _after_loading not in model._load_state_dict_post_hooks.values():
            model.register_load_state_dict_post_hook(_after_loading)


def detach(model: nn.Module) -> None:
    members = vars(model)
    ours = [name for name, member in members.items() if isinstance(member, partial) and member.func in _METHODS]
    for name in (_ATTRIBUTE, "prediction_ellipsoid", *ours, *_HOOKS):
        members.pop(name, None)
    for key in [key for key, hook in model._load_state_dict_post_hooks.items() if hook is _after_loading]:
        del model._load_state_dict_post_hooks[key]


def attach_if_it_belongs(model: nn.Module, attachment: Attachment) -> bool:
    """Attach a head if it is that of the model's weights. Where it was made in half precision, cast them to that."""
    state = fingerprints.current_weights(model)
    if not attachment.belongs_to(state, model):
        if attachment.dtype is None or attachment.dtype.itemsize >= 4:
            return False
        floating = [name for name, value in state.items() if isinstance(value, Tensor) and value.is_floating_point()]
        if not attachment.belongs_to(state | {name: state[name].to(attachment.dtype) for name in floating}):
            return False
        match_precision(model, attachment)
    attach(model, attachment)
    return True


def match_precision(model: nn.Module, attachment: Attachment) -> bool:
    """Cast the model to the precision that it was calibrated at, and say whether that changed it."""
    differs = attachment.dtype is not None and Placement.of(model).dtype != attachment.dtype
    if differs:
        model.to(attachment.dtype)
    return differs


def present_attachment(model: nn.Module) -> Attachment | None:
    """Return the model's attachment, exchanged for an alternative if the model now holds that one's weights."""
    attachment = attachment_of(model)
    return None if attachment is None else _exchanged(model, attachment)


def _exchanged(model: nn.Module, attachment: Attachment) -> Attachment:
    if attachment.weights is None or not attachment.alternatives:
        return attachment
    shards.release(model)
    present = identity.of(fingerprints.current_weights(model), attachment.weights, model)
    other = attachment.alternatives.get(present.checksum)
    if other is None or attachment.weights.describes(present):
        return attachment
    exchanged = other.copy_with(attachment.reader.functions())
    exchanged.alternatives = attachment.alternatives
    attach(model, exchanged)
    return exchanged


def _after_loading(model: nn.Module, _: Any) -> None:
    present_attachment(model)


def calibrated_attachment(model: nn.Module, stale_is_error: bool = False) -> Attachment:
    """Return the model's attachment, ready to predict with, after a warning if it is stale."""
    with LOCK:
        attachment = _exchanged(model, _usable_attachment(model))
        if not attachment.is_stale(model):
            return attachment
    message = (
        "The model's weights or precision changed after calibration, so its head is stale and the sets have no "
        "coverage guarantee. Calibrate again with `trainer.validate` and `CCLECallback`."
    )
    if stale_is_error:
        raise ValueError(message)
    warn(message, CoverageWarning)
    return attachment


def _usable_attachment(model: nn.Module) -> Attachment:
    attachment = attachment_of(model)
    if attachment is None or not attachment.head.is_calibrated:
        raise NotCalibratedError(
            f"{type(model).__name__} is not calibrated. Run `trainer.fit` or `trainer.validate` with "
            "`CCLECallback` and validation data, or load it with `load_calibrated`."
        )
    if getattr(model, "prediction_ellipsoid", None) is not attachment.head:
        raise ValueError("`model.prediction_ellipsoid` was replaced. Call that head directly, or calibrate again.")
    return attachment


def answered(model: nn.Module, answer: Callable[[Attachment], Any]) -> Any:
    """Answer a query on one batch with the model's attachment, after a warning if that is stale.

    On an accelerator the weights are presumed unchanged, and the comparison comes back with the head's own first read.
    If it shows otherwise, the query is made again.
    """
    with LOCK:
        attachment = _usable_attachment(model)
        doubt = attachment.weights is None or identity.doubt(model, attachment.weights)
        if doubt is False:
            return answer(attachment)
        if isinstance(doubt, Tensor):
            with reads.riding(doubt) as has_changed:
                result = answer(attachment)
            if not has_changed:
                return result
        attachment = calibrated_attachment(model)
        with lockstep.in_step(model):
            return answer(attachment)


@torch.compiler.disable
def predict_sets(
    model: nn.Module,
    x: Any,
    alpha: float | None = None,
    groups: Array | None = None,
    *,
    mask: Array | None = None,
    weights: Array | None = None,
) -> Ellipsoids:
    """Run the model in evaluation mode and return its corrected predictions with their sets.

    Args:
        model: Bound on attaching.
        x: What the model's `forward` takes, or a data frame of those columns; with a `reader` or an adapter, a batch
            that need hold no target. Gradients flow back to it if it requires them. It may also be a `DataLoader` or
            an iterator of batches, whose targets are not used. Those go one at a time through the transfer hooks of
            the model and of the data module that it was fitted with, and the result is on the CPU.
        alpha: The miscoverage rate; by default the callback's.
        groups: Each row's group, if the callback was given `groups`. This and the next two are read from a loader's
            batches as they were in calibration.
        mask: True for the outputs that are asked for, by row or by element.
        weights: Each row's likelihood ratio, if the callback was given `weights`.

    Note: Frames, loaders and threads
        A frame's columns go by position, less those that `groups`, `clusters`, `mask` or `weights` name, or by name if
        calibration passed names to `forward`. A `reader` or an adapter gets the frame as it is. A list or a tuple is
        taken as the arguments of `forward`, so pass a list of batches as `iter(batches)`. Batches of several lengths
        are padded to the longest and masked. Inputs in float64 are cast down only if the model refuses them.

        Calls from several threads are safe in either mode, as they take turns. For a model that overrides `train()`,
        call `model.eval()` first, or each call copies the weights.
    """
    return _predict(model, x, Question("forward", {"alpha": alpha}), groups=groups, mask=mask, weights=weights)


@torch.compiler.disable
def predict_intervals(
    model: nn.Module,
    x: Any,
    alpha: float | None = None,
    simultaneous: bool | float = True,
    groups: Array | None = None,
    *,
    side: Side = "both",
    project: Array | None = None,
    mask: Array | None = None,
    weights: Array | None = None,
) -> Intervals:
    """As `predict_sets`, with a lower and an upper value for each output.

    If `inverse_transform` is increasing and acts on each value alone, as `exp` does, the intervals are made in the
    model's units and their ends are mapped back.

    Args:
        model: Bound on attaching.
        x: As in `predict_sets`, and so are `alpha`, `groups`, `mask` and `weights`.
        simultaneous: True to hold all of a row's outputs at once, False to hold each on its own, or the share of them
            to hold, such as 0.95.
        side: "both", or "lower" or "upper" for that bound alone. The other end is then infinite.
        project: Weights, (j, l) or (l,), for intervals of those j combinations of the l outputs in original units,
            such as their total.
    """
    question = Question("intervals", {"alpha": alpha, "simultaneous": simultaneous, "side": side, "project": project})
    return _predict(model, x, question, groups=groups, mask=mask, weights=weights)


@torch.compiler.disable
def predict_quantiles(
    model: nn.Module,
    x: Any,
    levels: Array,
    groups: Array | None = None,
    *,
    mask: Array | None = None,
    weights: Array | None = None,
) -> Tensor:
    """Calibrated quantiles of each output, which never cross, shaped as the prediction with a last axis of levels.

    Args:
        model: Bound on attaching.
        x: As in `predict_sets`, and so are `groups`, `mask` and `weights`.
        levels: Each strictly between 0 and 1, such as `[0.1, 0.5, 0.9]`.
    """
    return _predict(model, x, Question("quantiles", {"levels": levels}), groups=groups, mask=mask, weights=weights)


@torch.compiler.disable
def predict_union(
    model: nn.Module,
    x: Any,
    alpha: float | None = None,
    groups: Array | None = None,
    *,
    mask: Array | None = None,
    weights: Array | None = None,
) -> Unions:
    """As `predict_sets`, with a union of up to `components` ellipsoids for each row."""
    return _predict(model, x, Question("union", {"alpha": alpha}), groups=groups, mask=mask, weights=weights)


def _predict(model: nn.Module, x: Any, question: Question, **by_row: Any) -> Any:
    given = {name: values for name, values in by_row.items() if values is not None}

    def answer(attachment: Attachment) -> Any:
        return predictions.of_input(question, attachment, model, x, given)

    if predictions.is_loader(x):
        with LOCK:
            return predictions.of_loader(question, calibrated_attachment(model), model, x, given)
    differentiable = any(tensor.requires_grad for tensor in structures.tensors(x).values())
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        return answered(model, answer)


_METHODS = (predict_sets, predict_intervals, predict_quantiles, predict_union)


def callback_of(trainer: Any) -> Any:
    """Find the Trainer's CCLECallback, if there is a Trainer and it has one."""
    callbacks = getattr(trainer, "callbacks", ())
    return next((callback for callback in callbacks if hasattr(callback, "run_of")), None)


def own_load_hook(model: nn.Module) -> Callable[[dict[str, Any]], None] | None:
    """Find the user's `on_load_checkpoint`, if there is one."""
    hook = vars(model).get("on_load_checkpoint")
    earlier = hook.args[1] if isinstance(hook, partial) and hook.func is _on_load else hook
    if earlier is not None:
        return earlier
    method = getattr(type(model), "on_load_checkpoint", None)
    if method is None or getattr(method, "__qualname__", "").startswith("CheckpointHooks."):
        return None
    return partial(method, model)


def _on_save(model: Any, earlier: Any, checkpoint: dict[str, Any]) -> None:
    """Store the head of the weights in this checkpoint, which may be an average that the model does not hold.

    This is the module's hook, not the callback's, because only it runs for weights-only checkpoints.
    """
    before = dict(checkpoint.get("state_dict") or {})
    if earlier is None:
        type(model).on_save_checkpoint(model, checkpoint)
    else:
        earlier(checkpoint)
    try:
        saved = SavedState.between(before, checkpoint.get("state_dict"))
        callback = callback_of(getattr(model, "_trainer", None))
        run = None if callback is None else callback.run_of(model)  # the parent of spawned processes has none
        attachment = run.saves.head_for(saved) if run else _attachment_if_fresh(model, saved)
        if attachment is not None and attachment.head.is_calibrated:
            checkpoint[CHECKPOINT_KEY] = attachment.stored()
    except Exception as error:
        warn(f"This checkpoint holds no head. {error}")


def _attachment_if_fresh(model: nn.Module, saved: SavedState) -> Attachment | None:
    attachment = present_attachment(model)
    if attachment is None or attachment.fingerprint is None:
        return None
    if not attachment.belongs_to(saved.as_weights_of(model), model):
        raise ValueError("The model's head is stale. Add `CCLECallback` to the Trainer to renew it.")
    return attachment


def _on_load(model: Any, earlier: Any, checkpoint: dict[str, Any]) -> None:
    if earlier is None:
        type(model).on_load_checkpoint(model, checkpoint)
    else:
        earlier(checkpoint)
    if CHECKPOINT_KEY not in checkpoint:
        return
    trainer = getattr(model, "_trainer", None)
    current = attachment_of(model)
    callback = callback_of(trainer)
    functions = (current.reader.functions() if current else {}) | (callback.functions() if callback else {})
    try:
        attachment = Attachment.from_stored(checkpoint[CHECKPOINT_KEY], functions)
    except Exception as error:
        if trainer is None or trainer.state.fn not in ("fit", "validate"):
            raise
        warn(f"{error} This run goes on {'and calibrates a new one' if callback else 'without it'}.")
        return
    if current is not None:
        attachment.datamodule = current.datamodule
    if trainer is None:  # under a Trainer, its `precision` decides
        match_precision(model, attachment)
    attach(model, attachment)
