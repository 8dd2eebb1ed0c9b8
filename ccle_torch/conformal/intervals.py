"""Queries to intervals and quantiles: a range of standardised errors, mapped back by each query's own spans."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccle_torch.conformal.calibration import Calibration, Group
from ccle_torch.conformal.errors import Question
from ccle_torch.conformal.thresholds import Ranks
from ccle_torch.pipeline.ends import Spans
from ccle_torch.pipeline.fixed_map import Basis
from ccle_torch.pipeline.projections import Projection, combined_mask, combined_spans, read_projection
from ccle_torch.rows import inputs
from ccle_torch.rows.rows import Rows
from ccle_torch.sets.batch import named
from ccle_torch.sets.intervals import Intervals, check_side, check_simultaneous
from ccle_torch.sets.rounding import round_down, round_up


def read_question(pipeline: Calibration, simultaneous: Any, side: Any, project: Any) -> Question:
    """The user's arguments, checked."""
    matrix = (
        None
        if project is None
        else read_projection(pipeline.fixed.names.weights("project", project), pipeline.fixed.shape)
    )
    return Question(check_simultaneous(simultaneous), check_side(side), matrix)


def read_levels(levels: Any) -> list[float]:
    try:  # by their decimal form, in which float32 levels are what was typed
        given = np.asarray(levels.numpy(force=True) if isinstance(levels, Tensor) else levels)
        found = [float(str(level)) for level in np.atleast_1d(given)]
    except (TypeError, ValueError):
        found = []
    if not found or not all(0 < level < 1 for level in found):
        raise ValueError(f"`levels` must be numbers strictly between 0 and 1, such as [0.1, 0.5, 0.9], got {levels!r}.")
    return found


def intervals(
    pipeline: Calibration, rows: Rows, alpha: float, question: Question, growth: Tensor | None = None
) -> Intervals:
    """The queries' intervals, widened about their middle by `growth`, (m, l or 1), if that is given."""
    question = posed(pipeline, question, masked=rows.mask is not None)
    _refuse_share_of_part(pipeline, question, rows)
    prediction, mask = rows.as_given(), pipeline.asked(rows.mask, rows.prediction)
    center, [(lower, upper)] = _bounds(pipeline, rows, [(question, alpha)], growth)
    if (matrix := question.projection) is not None:
        matrix = matrix.to(rows.prediction.device)
        prediction = (rows.prediction.double() @ matrix.T).to(prediction.dtype).to(prediction.device)
        mask = None if mask is None else combined_mask(mask, matrix)
    center = center.clamp(lower, upper)  # a mean lies outside its quantiles only if errors are extremely skewed
    lower, upper, center = (values.reshape(prediction.shape).to(prediction.device) for values in (lower, upper, center))
    mask = None if mask is None else mask.reshape(prediction.shape)
    found = Intervals(
        lower, upper, center, prediction, mask=mask, simultaneous=question.simultaneous, side=question.side
    )
    return found if matrix is not None else named(found, rows.names, rows.index)


def quantiles(pipeline: Calibration, rows: Rows, levels: list[float]) -> Tensor:
    """Each is the one-sided bound on the nearer tail. Those are ranks of the same errors, and so cannot cross."""
    asks = [(posed(pipeline, question, True), alpha) for question, alpha in map(tail_of, levels)]
    prediction, mask, found = rows.as_given(), pipeline.asked(rows.mask, rows.prediction), []
    for (question, _), (lower, upper) in zip(asks, _bounds(pipeline, rows, asks)[1], strict=True):
        bound, beyond = (upper, math.inf) if question.side == "upper" else (lower, -math.inf)
        found.append(bound if mask is None else bound.where(mask, beyond))
    return torch.stack(found, -1).reshape(*prediction.shape, len(levels)).to(prediction.device)


def tail_of(level: float) -> tuple[Question, float]:
    """The one-sided question, and its alpha, whose bound is this quantile."""
    if level < 0.5:
        return Question(False, "lower"), level
    return Question(False, "upper"), round(1 - level, 15) or 1 - level  # 1 - 0.9 is a little less than 0.1


def posed(pipeline: Calibration, question: Question, masked: bool) -> Question:
    """The question for queries with or without a mask, if the head can answer it."""
    first = pipeline.groups[0]
    is_two_sided = question.side == "both" and isinstance(question.simultaneous, bool) and question.projection is None
    if first.errors is None and (first.each is None or not is_two_sided):
        version, lacking = (1, "intervals") if first.each is None else (2, "sides, shares, projections or quantiles")
        raise ValueError(
            f"This head was stored in format {version}, which holds no ranks for {lacking}. Calibrate again to get "
            "them: call `calibrate`, or run `trainer.validate` with `CCLECallback`. Its other sets still work."
        )
    if masked or pipeline.observed is None or question.simultaneous is False:
        return question
    if question.projection is None:
        return replace(question, complete=pipeline.observed.ever)
    ever = combined_mask(pipeline.observed.shares.cpu()[None] > 0, question.projection)
    return replace(question, complete=int(ever.sum()))


def limits(group: Group, question: Question, alpha: float, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """The least and the greatest standardised error inside a group's intervals, each (m or 1, outputs or 1)."""
    if question.projection is not None:
        assert group.errors is not None
        return Projection.of(group.errors, question.projection).errors.limits(question, alpha, weights)
    if (ranks := kept_ranks(group, question)) is None:
        assert group.errors is not None
        return group.errors.limits(question, alpha, weights)
    reach = ranks.threshold(alpha, weights)
    return -reach, reach


def kept_ranks(group: Group, question: Question) -> Ranks | None:
    """The ranks that answer the question, where a head keeps those: for the band, and in format 2 for each output."""
    if question.is_band:
        return (group.complete if question.complete and group.complete else group.pooled).band
    return group.each


def _bounds(
    pipeline: Calibration, rows: Rows, asks: list[tuple[Question, float]], growth: Tensor | None = None
) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
    """The centres, and both ends for each question and its alpha, flat and in the results' precision."""
    matrix, weights, dtype = asks[0][0].projection, pipeline.weights(rows), inputs.result_dtype(rows.original)
    shape = len(rows), rows.prediction.shape[1] if matrix is None else len(matrix)
    center = rows.prediction.new_empty(shape, dtype=dtype)
    ends = [(torch.full_like(center, -math.inf), torch.full_like(center, math.inf)) for _ in asks]
    positions = pipeline.positions(rows)
    for chunk, mapped in pipeline.fixed.chunks(rows):
        basis = mapped.basis()
        if positions is not None:  # the rows of unseen groups keep this centre, and no bounds
            center[chunk] = basis.anchor if matrix is None else basis.anchor @ matrix.to(basis.anchor.device).T
        for group, members in pipeline.by_group(positions, chunk):
            spans, rounding = _spans(group, basis.take(members), matrix, dtype)
            center[chunk][members] = spans.center.to(dtype)
            for (question, alpha), (lower, upper) in zip(asks, ends, strict=True):
                low, high = limits(group, question, alpha, None if weights is None else weights[chunk][members])
                if growth is not None:
                    extra = ((growth[chunk][members] - 1) * (high - low) / 2).nan_to_num(0.0, 0.0, 0.0)
                    low, high = low - extra, high + extra
                lower[chunk][members] = round_down(spans.at(low) - rounding, dtype)
                upper[chunk][members] = round_up(spans.at(high) + rounding, dtype)
    if pipeline.observed is not None:
        ever = pipeline.observed.shares[None] > 0
        ever = ever if matrix is None else combined_mask(ever, matrix.to(ever.device))
        ends = [(lower.where(ever, -math.inf), upper.where(ever, math.inf)) for lower, upper in ends]
    return center, ends


def _spans(group: Group, basis: Basis, matrix: Tensor | None, dtype: torch.dtype) -> tuple[Spans, Tensor]:
    """The spans of a group's rows, for the outputs or their combinations, and the allowance for rounding."""
    spans = group.correction.spans(basis)
    if matrix is None:
        return spans, spans.rounding()
    assert group.errors is not None
    projection = Projection.of(group.errors, matrix)
    rounding = torch.finfo(dtype).eps * spans.center.detach().abs() @ projection.matrix.abs().T  # of the user's own sum
    return combined_spans(spans, projection.matrix, projection.unit), rounding


def _refuse_share_of_part(pipeline: Calibration, question: Question, rows: Rows) -> None:
    if isinstance(question.simultaneous, bool) or rows.mask is None or pipeline.observed is not None:
        return
    if (rows.mask.any(1) & ~rows.mask.all(1)).any():
        raise ValueError(
            f"`simultaneous={question.simultaneous}` promises a share of the outputs that `mask` asks for, but the "
            "calibration rows had no such masks. Calibrate with masks like these, or leave `mask` out."
        )
