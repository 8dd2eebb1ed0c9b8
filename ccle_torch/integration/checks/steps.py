"""Whether a step validates the predictor that is calibrated, told from one batch and whatever the weights.

Only clear evidence counts. Reshaping, masking, casting or splitting a batch leaves its values as they were, and so is
not mistaken for a change; nor is a figure for which both the prediction and the target are transformed.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ccle_torch.integration.checks.changes import was_edited
from ccle_torch.integration.checks.differences import Differences
from ccle_torch.integration.reading import structures
from ccle_torch.integration.rows.calls import Call
from ccle_torch.rows import inputs

_COMPARED_VALUES = 1024  # of a tensor: enough to tell whether most of it is found in another
_COMPARED_COLUMNS = 64  # of a row, likewise

_CONSEQUENCE = (
    "The sets are calibrated for `forward` on the batch as it comes, which is another predictor than the one that is "
    "validated, and they have no coverage guarantee if you prepare queries as the step does. Move that work into "
    "`forward`, or into a method that `forward=` names, or pass a `reader` that does what the step does."
)


def inputs_warning(batch: Any, steps: list[Call], own: list[Call]) -> str | None:
    """Warn if the reading hands a module one of the batch's tensors, and the step hands it something else."""
    for call in own:
        theirs = [step for step in steps if step.module is call.module]
        if _varies(call.output) and not all(was_edited(step.output, call.output) for step in theirs):
            continue
        given = [tensor for step in theirs for tensor in _numbers(step.arguments)]
        for tensor in _numbers(call.arguments):
            if _is_among(tensor, _numbers(batch)) and not _shares_rows(tensor, given):
                shapes = ", ".join(dict.fromkeys(str(tuple(tensor.shape)) for tensor in given))
                return (
                    f"`validation_step` does not give the model the batch's input of shape {tuple(tensor.shape)}, but "
                    f"other values, of shape {shapes}, as when it normalises them or cuts them into windows. "
                    f"{_CONSEQUENCE}"
                )
    return None


def outputs_warning(batch: Any, steps: list[Call], differences: Differences, columns: dict[str, Any]) -> str | None:
    """Warn if the step's errors are never the prediction less the target, and one of the two has been changed."""
    predictions = [columns["prediction"]]
    # What another layer makes of the prediction is a change to it.
    steps = [step for step in steps if not _is_among(predictions[0], _numbers(step.arguments))]
    outputs = [*predictions, *(tensor for step in steps for tensor in _numbers(step.output))]
    outputs += [tensor.mean(axis) for tensor in outputs if tensor.ndim > predictions[0].ndim for axis in (0, 1, -1)]
    target = columns["target"]
    paths = {path for path, tensor in structures.tensors(batch).items() if _is_among(target, _numbers(tensor))}
    changed = None
    for ours, theirs in differences.found:
        is_output = _is_among(ours.values, outputs)
        is_target = _is_among(theirs.values, [target])
        if is_output is not False and is_target is not False:
            return None
        if theirs.origins & paths and not ours.origins & paths:
            if is_target:
                changed = "changes the model's output before it compares it with the target"
            elif _is_among(ours.values, predictions) and ours.values.shape == theirs.values.shape:
                changed = "changes the target before it compares it with the model's output"
    if not differences.found:  # the step's errors are formed later, or out of sight
        for ours, theirs in differences.sums:
            if not theirs.origins & paths and ours.values.shape == target.shape and _is_among(ours.values, predictions):
                changed = "adds one of the batch's inputs to the model's output"
    if changed is None or not differences.is_whole:
        return None
    return f"`validation_step` {changed}, as when it adds a skip connection or normalises. {_CONSEQUENCE}"


def _numbers(structure: Any) -> list[Tensor]:
    return list(structures.dense_tensors(structure).values())


def _varies(structure: Any) -> bool:
    """A last layer that starts at zero gives the same output for any input."""
    return any(bool((tensor != tensor[:1]).any()) for tensor in _numbers(structure))


def _alike(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Give both on the CPU, rounded to the coarser one's precision."""
    floating = [tensor.dtype for tensor in (first, second) if tensor.is_floating_point()]
    dtype = min([*floating, torch.float32], key=lambda dtype: dtype.itemsize)
    return first.cpu().to(dtype).float(), second.cpu().to(dtype).float()


def _is_among(values: Tensor, others: Iterable[Tensor]) -> bool | None:
    """Say whether most of its distinct values are in one of the others; None if all are filling, as after a clamp."""
    flat = inputs.plain(values).flatten()
    flat = flat[flat.isfinite() & (flat != 0)]
    flat = flat[:: len(flat) // _COMPARED_VALUES + 1].cpu().unique()
    if len(flat) < min(2, values.numel()) or not len(flat):
        return None
    for other in others:
        wanted, held = _alike(flat, inputs.plain(other).flatten())
        wanted = wanted.sort().values
        places = torch.searchsorted(wanted, held.contiguous()).clamp_max_(len(wanted) - 1)
        if 2 * len(places[wanted[places] == held].unique()) >= len(wanted.unique()):
            return True
    return False


def _shares_rows(tensor: Tensor, given: list[Tensor]) -> bool:
    """Say whether the step's tensors hold all of its rows, or one of them holds nothing but its rows."""
    width = tensor[0].numel()
    missing = None
    for other in (other for other in given if other.numel() % width == 0):
        blocks = _alike(*(t.reshape(-1, width)[:, :: width // _COMPARED_COLUMNS + 1] for t in (tensor, other)))
        ours, theirs = ({row.tobytes() for row in block.nan_to_num().numpy()} for block in blocks)
        missing = (ours if missing is None else missing) - theirs
        if theirs <= ours or not missing:
            return True
    return False
