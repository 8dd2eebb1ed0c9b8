"""Answering queries whose rows have another length than those that the head was calibrated on."""

from collections.abc import Callable
from typing import Any

from ccle_torch.head import PredictionEllipsoid, pipeline_of
from ccle_torch.integration.batches.reading import arguments
from ccle_torch.integration.loaders.columns import Columns, resized
from ccle_torch.sets.batch import cropped


def answer(ask: Callable[..., Any], head: PredictionEllipsoid, columns: Columns) -> Any:
    """`ask(**columns)`, where `ask` is one of the head's methods, with the rows padded as calibration's were.

    The sets have the query's own shape. Only a head that was calibrated with masks takes outputs of another length.
    """
    pipeline, own = pipeline_of(head), tuple(columns["prediction"].shape[1:])
    shape = tuple(pipeline.fixed.shape)
    if pipeline.observed is None or len(own) != len(shape):
        shape = own
    if any(size > longest for size, longest in zip(own, shape, strict=True)):
        raise ValueError(
            f"The outputs have shape {own}, beyond the {shape} that calibration saw, so nothing is known of their "
            "errors. Calibrate on rows at least as long, or shorten the query."
        )
    sets = ask(**arguments(resized(columns, pipeline.fixed.feature_shape if pipeline.fixed.width else None, shape)))
    return sets if own == shape else cropped(sets, own)
