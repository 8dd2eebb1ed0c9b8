"""From queries to intervals and quantiles.

The ranks give a range of standardised errors. A query's `Spans` are the increasing map from those errors to targets, so
its interval, which is the image of that range, holds the target exactly when the target's error is in the range.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.conformal.calibration import Calibration, Group
from ccle_torch.conformal.errors import Errors, Limits, Question
from ccle_torch.conformal.projections import Projection, combined_mask, projected
from ccle_torch.conformal.queries import Queries, asked_outputs
from ccle_torch.conformal.ranks import Ranks
from ccle_torch.models.spans import Spans
from ccle_torch.rows import inputs
from ccle_torch.rows.frames import ColumnNames
from ccle_torch.rows.rows import Rows
from ccle_torch.sets.batch import named
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.rounding import round_down, round_up


class Spanned(NamedTuple):
    """The maps from standardised errors to targets for some queries.

    Args:
        center: Every row's, (m, j), where j counts the outputs or their combinations.
        spans: Those of each group's members.
        rounding: For the same rows, more than rounding can move an end by.
        is_known: False for outputs that calibration never observed, and combinations of them, (1, j); None if all were.
    """

    center: Tensor
    spans: list[Spans]
    rounding: list[Tensor]
    is_known: Tensor | None


def intervals(
    calibration: Calibration, rows: Rows, alpha: float, question: Question, growth: Tensor | None = None
) -> Intervals:
    """The queries' intervals, widened about their middle by `growth`, (m, l or 1), if that is given."""
    return several(calibration, rows, alpha, [question], growth)[0]


def several(
    calibration: Calibration, rows: Rows, alpha: float, questions: list[Question], growth: Tensor | None = None
) -> list[Intervals]:
    """`intervals` for questions about the same outputs or combinations, with the model evaluated only once."""
    questions = [posed(calibration, question, masked=rows.mask is not None) for question in questions]
    for question in questions:
        _refuse_share_of_part(calibration, question, rows)
    center, bounds = _bounds(calibration, rows, [(question, alpha) for question in questions], growth)

    prediction, mask, names = rows.as_given(), asked_outputs(calibration, rows), rows.names
    if questions[0].projection is not None:
        matrix = questions[0].projection.to(rows.prediction.device)
        prediction = (rows.prediction.double() @ matrix.T).to(prediction.dtype).to(prediction.device)
        mask = None if mask is None else combined_mask(mask, matrix)
        names = ColumnNames()  # combinations do not have the outputs' names
    if mask is not None:
        mask = mask.reshape(prediction.shape)

    found = []
    for question, (lower, upper) in zip(questions, bounds, strict=True):
        inside = center.clamp(lower, upper)  # a mean lies outside its quantiles only if errors are extremely skewed
        lower, upper, inside = (flat.reshape(prediction.shape).to(prediction.device) for flat in (lower, upper, inside))
        sets = Intervals(
            lower, upper, inside, prediction, mask=mask, simultaneous=question.simultaneous, side=question.side
        )
        found.append(named(sets, names, rows.index))
    return found


def quantiles(calibration: Calibration, rows: Rows, levels: list[float]) -> Tensor:
    """Each quantile is the one-sided bound on its nearer tail. Those are ranks of the same errors, and cannot cross."""
    asked = [(posed(calibration, question, masked=True), alpha) for question, alpha in map(tail_of, levels)]
    _, ends = _bounds(calibration, rows, asked)
    mask, found = asked_outputs(calibration, rows), []
    for (question, _), (lower, upper) in zip(asked, ends, strict=True):
        if question.side == "upper":
            found.append(upper if mask is None else upper.where(mask, math.inf))
        else:
            found.append(lower if mask is None else lower.where(mask, -math.inf))
    return torch.stack(found, -1).reshape(len(rows), *rows.shape, len(levels)).to(rows.original.device)


def tail_of(level: float) -> tuple[Question, float]:
    """The one-sided question, and its alpha, whose bound is this quantile."""
    if level < 0.5:
        return Question(simultaneous=False, side="lower"), level
    alpha = round(1 - level, 15)  # 1 - 0.9 is a little less than 0.1
    return Question(simultaneous=False, side="upper"), alpha if alpha > 0 else 1 - level


def posed(calibration: Calibration, question: Question, *, masked: bool) -> Question:
    """The question as it is put to the ranks, for queries with or without a mask, if the head can answer it."""
    _refuse_if_not_stored(calibration.groups[0], question)
    if masked or calibration.observed is None or question.simultaneous is False:
        return question
    # These queries ask for everything at once, so they are like the complete rows alone.
    if question.projection is None:
        return replace(question, complete=calibration.observed.ever)
    ever = combined_mask(calibration.observed.shares.cpu()[None] > 0, question.projection)
    return replace(question, complete=int(ever.sum()))


def source_of(group: Group, question: Question) -> Ranks | Errors:
    """What answers a question: ranks that are kept ready, or else the stored errors."""
    if question.is_band:
        band = group.thresholds(masked=question.complete is None).band
        assert band is not None
        return band
    if group.each is not None:
        return group.each
    assert group.errors is not None
    if question.projection is not None:
        return projected(group.errors, question.projection).errors
    return group.errors


def limits(group: Group, question: Question, alpha: float, weights: Tensor | None) -> Limits:
    """The least and the greatest standardised error inside a group's intervals, for queries with these weights."""
    source = source_of(group, question)
    if isinstance(source, Errors):
        return source.limits(question, alpha, weights)
    reach = source.threshold(alpha, weights)
    return Limits(-reach, reach)


def projections_of(calibration: Calibration, matrix: Tensor | None) -> list[Projection] | None:
    """Each group's way to the combinations with these weights, if there are any."""
    if matrix is None:
        return None
    return [projected(group.errors, matrix).projection for group in calibration.groups if group.errors is not None]


def span(
    calibration: Calibration, queries: Queries, projections: list[Projection] | None, dtype: torch.dtype
) -> Spanned:
    """The queries' spans, for the outputs or for their combinations. `dtype` is that of the results."""
    model = calibration.model
    baseline = model.baseline(queries.rows)
    spans, rounding = [], []
    for members in queries.members:
        own_baseline = members.baseline_of(baseline)
        own = model.corrections[members.group].spans(own_baseline)
        if projections is None:
            spans.append(own)
            rounding.append(own.rounding())
        else:
            spans.append(projections[members.group].spans(own, own_baseline.rows))
            rounding.append(projections[members.group].rounding(own, dtype))

    anchor = baseline.anchor
    is_known = None if calibration.observed is None else calibration.observed.shares[None] > 0
    if projections is not None:
        matrix = projections[0].matrix
        anchor = anchor @ matrix.T
        is_known = None if is_known is None else combined_mask(is_known, matrix)
    return Spanned(queries.gathered([own.center for own in spans], anchor), spans, rounding, is_known)


def ends(queries: Queries, spanned: Spanned, found: list[Limits]) -> tuple[Tensor, Tensor]:
    """The lower and the upper ends, (m, j), given each group's limits. Nothing bounds an unseen group or output."""
    lowers, uppers = [], []
    for spans, rounding, (low, high) in zip(spanned.spans, spanned.rounding, found, strict=True):
        lowers.append(spans.at(low) - rounding)
        uppers.append(spans.at(high) + rounding)
    lower = queries.gathered(lowers, queries.filled(-math.inf)[:, None].expand_as(spanned.center))
    upper = queries.gathered(uppers, queries.filled(math.inf)[:, None].expand_as(spanned.center))
    if spanned.is_known is None:
        return lower, upper
    return torch.where(spanned.is_known, lower, -math.inf), torch.where(spanned.is_known, upper, math.inf)


def _bounds(
    calibration: Calibration, rows: Rows, asked: list[tuple[Question, float]], growth: Tensor | None = None
) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
    """The centres, and both ends for each question and its alpha, flat and rounded outwards to the results' dtype."""
    matrix, dtype = asked[0][0].projection, inputs.result_dtype(rows.original)
    projections = projections_of(calibration, matrix)
    center = rows.prediction.new_empty(
        len(rows), rows.prediction.shape[1] if matrix is None else len(matrix), dtype=dtype
    )
    bounds = [(torch.empty_like(center), torch.empty_like(center)) for _ in asked]
    for chunk in calibration.layout.chunks(len(rows)):
        queries = Queries.of(calibration, rows.take(chunk))
        spanned = span(calibration, queries, projections, dtype)
        center[chunk] = spanned.center
        for (question, alpha), (lower, upper) in zip(asked, bounds, strict=True):
            found = []
            for members in queries.members:
                own = limits(calibration.groups[members.group], question, alpha, queries.weights_of(members))
                found.append(own if growth is None else own.grown(members.rows_of(growth[chunk])))
            low, high = ends(queries, spanned, found)
            lower[chunk] = round_down(low, dtype)
            upper[chunk] = round_up(high, dtype)
    return center, bounds


def _refuse_if_not_stored(group: Group, question: Question) -> None:
    if group.errors is not None:
        return
    if group.each is None:
        version, lacking = 1, "intervals"
    elif question.side != "both" or question.is_share or question.projection is not None:
        version, lacking = 2, "sides, shares, projections or quantiles"
    else:
        return
    raise ValueError(
        f"This head was stored in format {version}, which holds no ranks for {lacking}. Calibrate again to get "
        "them: call `calibrate`, or run `trainer.validate` with `CCLECallback`. Its other sets still work."
    )


def _refuse_share_of_part(calibration: Calibration, question: Question, rows: Rows) -> None:
    """A share of all outputs may be held while every one that a mask picks out is missed."""
    if not question.is_share or rows.mask is None or calibration.observed is not None:
        return
    if (rows.mask.any(1) & ~rows.mask.all(1)).any():
        raise ValueError(
            f"`simultaneous={question.simultaneous}` promises a share of the outputs that `mask` asks for, but the "
            "calibration rows had no such masks. Calibrate with masks like these, or leave `mask` out."
        )
