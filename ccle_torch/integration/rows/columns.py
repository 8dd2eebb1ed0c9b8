"""Selecting, joining and padding rows held as the arguments of `PredictionEllipsoid.calibrate`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccle_torch.head import PredictionEllipsoid, calibration_of
from ccle_torch.integration.reading.masks import by_element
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
    """The least shapes that hold all of these. Outputs of several shapes take a mask, to tell them from padding."""
    found: Shapes = {}
    is_ragged = False
    for shapes in all_shapes:
        for name, shape in shapes.items():
            known = found.setdefault(name, shape)
            if len(known) != len(shape):
                raise ValueError(
                    f"`{name}` has rows of shape {known} in one batch and {shape} in another. Lengths may change "
                    "from batch to batch, but the number of axes may not."
                )
            found[name] = tuple(map(max, known, shape))
            is_ragged |= name == "prediction" and known != shape
    if is_ragged:
        found.setdefault("mask", found["prediction"])
    return found


def joined(blocks: list[Columns]) -> Columns:
    """All the blocks' rows, padded to one shape. The list is emptied, so that a column is freed once it is copied."""
    if len(blocks) == 1:
        return blocks.pop()
    all_shapes = [shapes_of(block) for block in blocks]
    if any(shapes != all_shapes[0] for shapes in all_shapes):
        whole = largest(all_shapes)
        for position, shapes in enumerate(all_shapes):
            missing = whole.keys() - shapes.keys() - {"mask"}
            if missing:
                raise ValueError(f"`{min(missing)}` is given for some batches and not for others.")
            blocks[position] = resized(blocks[position], whole.get("features"), whole["prediction"], "mask" in whole)
    columns = {}
    for name in list(blocks[0]):
        parts = [block.pop(name) for block in blocks]
        columns[name] = torch.cat(parts) if isinstance(parts[0], Tensor) else np.concatenate(parts)
    blocks.clear()
    return columns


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
    columns = dict(columns)
    features = columns.get("features")
    prediction = columns["prediction"]
    if features is not None and feature_shape is not None and features.ndim - 1 == len(feature_shape):
        columns["features"] = padded(features, feature_shape, 0)
    old = prediction.shape[1:]
    shape = tuple(output_shape)
    if len(old) != len(shape) or (old == shape and not masked):
        return columns

    if columns.get("mask") is None:
        columns["mask"] = torch.ones_like(prediction, dtype=torch.bool)
    for name, values in columns.items():
        if values is None:
            continue
        if name == "scale":
            columns[name] = padded(_by_output(name, values, prediction), shape, 1)
        elif name == "mask" or is_by_output(name):
            columns[name] = padded(_by_output(name, values, prediction), shape, 0)
        elif name == "covariance":  # an added output has a variance of one, and no covariance
            rows = len(prediction)
            l = math.prod(shape)
            covariance = padded(values.reshape(rows, *old, *old), (*shape, *shape), 0).reshape(rows, l, l)
            columns[name] = covariance + padded(covariance.new_zeros(1, *old), shape, 1).flatten().diag()
    return columns


def padded(values: Tensor, shape: Sequence[int], filling: int) -> Tensor:
    """Rows of this shape, filled up or cut at the end of each axis."""
    if values.shape[1:] == tuple(shape):
        return values
    shared = (slice(None), *map(slice, map(min, values.shape[1:], shape)))
    result = values.new_full((len(values), *shape), filling)
    result[shared] = values[shared]
    return result


def in_shapes_of(head: PredictionEllipsoid, columns: Columns, has_mask: bool = False) -> Columns:
    """The rows, padded or cut as a head's calibration rows were.

    Outputs change their shape only for a head that saw masks, or for labelled rows that come with a mask, `has_mask`.
    """
    calibration = calibration_of(head)
    layout = calibration.layout
    shape = columns["prediction"].shape[1:]
    if (calibration.observed is not None or has_mask) and not inputs.same_layout(shape, layout.shape):
        shape = layout.shape
    return resized(columns, layout.feature_shape if layout.width else None, shape)


def answerable(head: PredictionEllipsoid, columns: Columns) -> Columns:
    """Test rows in the head's shapes, less those with targets past its last output: cutting would flatter them."""
    fitted = in_shapes_of(head, columns, has_mask="mask" in columns)
    if fitted["target"].shape == columns["target"].shape:
        return fitted
    observed = columns["mask"].flatten(1).sum(1) if "mask" in columns else columns["target"][0].numel()
    whole = fitted["mask"].flatten(1).sum(1) == observed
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
        return by_element(values.flatten(), prediction.shape)
    return inputs.match_shape(name, values, prediction.shape).reshape(prediction.shape)
