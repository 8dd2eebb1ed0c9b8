"""Queries to intervals: the centre, plus or minus a ranked multiple of each output's width."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ccle_torch.data import inputs
from ccle_torch.data.rows import Rows
from ccle_torch.pipeline import scores
from ccle_torch.pipeline.calibrated import Group, Pipeline
from ccle_torch.sets.batch import named
from ccle_torch.sets.intervals import Intervals, around


def check_available(pipeline: Pipeline) -> None:
    if pipeline.groups[0].each is None:
        raise ValueError(
            "This head was stored in format 1, which holds no ranks for intervals. Calibrate again to get them: call "
            "`calibrate`, or run `trainer.validate` with `CCLECallback`. Its ellipsoids still work."
        )


def multiples(group: Group, rows: Rows, alpha: float, simultaneous: bool, weights: Tensor | None) -> Tensor:
    """A group's half-widths in units of the fixed map's widths, (m or 1, l or 1)."""
    ranks = group.thresholds(rows).band if simultaneous else group.each
    assert ranks is not None
    level = ranks.threshold(alpha, weights)
    return level if group.adjustment is None else level * group.adjustment.spread


def intervals(
    pipeline: Pipeline, rows: Rows, alpha: float, simultaneous: bool, growth: Tensor | None = None
) -> Intervals:
    """The queries' intervals, with half-widths multiplied by `growth`, (m, l or 1), if it is given."""
    check_available(pipeline)
    positions, weights, prediction = pipeline.positions(rows), pipeline.weights(rows), rows.as_given()
    dtype = inputs.result_dtype(prediction)
    center, lower, upper = (rows.prediction.new_empty(rows.prediction.shape, dtype=dtype) for _ in range(3))
    unweighted: dict[Group, Tensor] = {}
    for chunk, mapped in pipeline.fixed.chunks(rows):
        widths, members = mapped.widths(), list(pipeline.by_group(positions, chunk))
        middle = scores.adjusted_center(members, mapped, widths)
        level = torch.full_like(middle, math.inf)
        for group, chosen in members:
            if weights is None and group not in unweighted:
                unweighted[group] = multiples(group, rows, alpha, simultaneous, None)
            own = None if weights is None else weights[chunk][chosen]
            level[chosen] = unweighted[group] if own is None else multiples(group, rows, alpha, simultaneous, own)
        if pipeline.observed is not None:
            level = level.masked_fill_(pipeline.observed.shares == 0, math.inf)
        level = level if growth is None else level * growth[chunk]
        # The inner `where` keeps NaN out of the gradients of unbounded intervals.
        reach = level if widths is None else level.where(level.isinf(), level.where(level.isfinite(), 0.0) * widths)
        center[chunk], (lower[chunk], upper[chunk]) = middle, around(middle, reach, dtype)
    lower, upper, center = (values.reshape(prediction.shape).to(prediction.device) for values in (lower, upper, center))
    mask = pipeline.asked(rows.mask, rows.prediction)
    mask = None if mask is None else mask.reshape(prediction.shape)
    return named(Intervals(lower, upper, center, prediction, mask=mask, simultaneous=simultaneous), rows.names)
