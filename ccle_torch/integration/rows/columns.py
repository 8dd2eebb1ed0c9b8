"""Selecting, joining and padding rows held as the arguments of `PredictionEllipsoid.calibrate`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccle_torch.head import PredictionEllipsoid, calibration_of
from ccle_torch.integration.reading.reading import Columns, is_by_output
from ccle_torch.rows import inputs
from ccle_torch.rows.warn import warn

Shapes = dict[str, tuple[int, ...]]  # of one row, for each column


def take(columns: Columns, rows: Tensor | np.ndarray) -> Columns:
    rows = torch.as_tensor(rows)
    return {name: values[rows if isinstance(values, Tensor) else rows.numpy()] for name, values in columns.items()}


def shapes_of(columns: Columns) -> Shapes:
    return {name: tuple(values.shape[1:]) for name, values in columns.items() if hasattr(values, "shape")}


def largest(all_shapes: Iterable[Shapes]) -> Shapes:
    """The least shapes that hold all of these."""
    found: Shapes = {}
    for shapes in all_shapes:
        for name, shape in shapes.items():
            known = found.setdefault(name, shape)
            if len(known) != len(shape):
                raise ValueError(
                    f"`{name}` has rows of shape {known} in one batch and {shape} in another. Lengths may change "
                    "from batch to batch, but the number of axes may not."
                )
            found[name] = tuple(map(max, known, shape))
    return found


def joined(blocks: list[Columns], places: Sequence[Tensor] | None = None) -> Columns:
    """All the blocks' rows, padded to one shape. The list is emptied, so that each block is freed once it is copied.

    Args:
        blocks: At least one.
        places: Where each block's rows go; by default one block follows another.
    """
    if len(blocks) == 1 and places is None:
        return blocks.pop()
    all_shapes = [shapes_of(block) for block in blocks]
    if any(shapes != all_shapes[0] for shapes in all_shapes):
        whole = largest(all_shapes)
        masked = "mask" in whole or any(shapes["prediction"] != whole["prediction"] for shapes in all_shapes)
        for position, shapes in enumerate(all_shapes):
            if missing := whole.keys() - shapes.keys() - {"mask"}:
                raise ValueError(f"`{min(missing)}` is given for some batches and not for others.")
            blocks[position] = resized(blocks[position], whole.get("features"), whole["prediction"], masked)
    columns = {name: _concatenated([block.pop(name) for block in blocks], places) for name in list(blocks[0])}
    blocks.clear()
    return columns


def _concatenated(parts: list[Any], places: Sequence[Tensor] | None) -> Any:
    if not isinstance(parts[0], Tensor):
        whole = np.concatenate(parts)
        return whole if places is None else whole[torch.cat(list(places)).argsort().numpy()]
    if places is None:
        return torch.cat(parts)
    dtype = torch.cat([part[:0] for part in parts]).dtype
    result = torch.empty(sum(map(len, parts)), *parts[0].shape[1:], dtype=dtype, device=parts[0].device)
    for rows in reversed(places):
        result.index_copy_(0, rows, parts.pop().to(dtype))
    return result


def resized(
    columns: Columns, feature_shape: Sequence[int] | None, output_shape: Sequence[int], masked: bool = False
) -> Columns:
    """The rows, padded or cut at the end of each axis to these shapes, with `mask` false on padded outputs.

    A column with another number of axes is left alone, for the head to accept or refuse.

    Args:
        columns: With or without a target.
        feature_shape: That of one row of features; None leaves them alone.
        output_shape: That of one prediction.
        masked: Whether to give a `mask` even if no output is padded.
    """
    columns, prediction, shape = dict(columns), columns["prediction"], tuple(output_shape)
    features, old = columns.get("features"), prediction.shape[1:]
    if features is not None and feature_shape is not None and features.ndim - 1 == len(feature_shape):
        columns["features"] = _padded(features, feature_shape, 0)
    if len(old) != len(shape) or (old == shape and not masked):
        return columns
    given = columns.get("mask")
    mask = torch.ones_like(prediction, dtype=torch.bool) if given is None else _by_output("mask", given, prediction)
    columns["mask"] = _padded(mask, shape, False)
    for name, values in columns.items():
        if values is not None and (name == "scale" or is_by_output(name)):
            columns[name] = _padded(_by_output(name, values, prediction), shape, int(name == "scale"))
    if columns.get("covariance") is not None and old != shape:
        rows, l = len(prediction), math.prod(shape)
        covariance = _padded(columns["covariance"].reshape(rows, *old, *old), shape * 2, 0).reshape(rows, l, l)
        added = _padded(covariance.new_zeros(1, *old), shape, 1).flatten()
        columns["covariance"] = covariance + added.diag()
    return columns


def answerable(head: PredictionEllipsoid, columns: Columns) -> Columns:
    """Test rows in the head's shapes, less those with targets past its last output: cutting would flatter them."""
    pipeline, shape = calibration_of(head), columns["prediction"].shape[1:]
    if (pipeline.observed is not None or "mask" in columns) and not inputs.same_layout(shape, pipeline.fixed.shape):
        shape = pipeline.fixed.shape
    fitted = resized(columns, pipeline.fixed.feature_shape if pipeline.fixed.width else None, shape)
    if fitted["target"].shape == columns["target"].shape:
        return fitted
    kept = fitted["mask"].flatten(1).sum(1)
    whole = kept == (columns["mask"].flatten(1).sum(1) if "mask" in columns else columns["target"][0].numel())
    if whole.all():
        return fitted
    message = (
        f"{int((~whole).sum())} of {len(whole)} test rows are longer than any calibration row, of shape "
        f"{tuple(fitted['target'].shape[1:])}, so they have no sets"
    )
    if not whole.any():
        raise ValueError(f"{message}. Calibrate on rows as long as these.")
    warn(f"{message} and are left out of the figures. Calibrate on rows as long as these.")
    return take(fitted, whole)


def _by_output(name: str, values: Any, prediction: Tensor) -> Tensor:
    """Values shaped as the prediction, from those or from one for each row."""
    values = inputs.as_tensor(name, values).to(prediction.device)
    if values.numel() == len(values) == len(prediction):
        return values.reshape(-1, *[1] * (prediction.ndim - 1)).expand_as(prediction)
    return inputs.match_shape(name, values, prediction.shape).reshape(prediction.shape)


def _padded(values: Tensor, shape: Sequence[int], filling: int) -> Tensor:
    if values.shape[1:] == tuple(shape):
        return values
    shared = (slice(None), *(slice(min(pair)) for pair in zip(values.shape[1:], shape, strict=True)))
    result = values.new_full((len(values), *shape), filling)
    result[shared] = values[shared]
    return result
