"""Warnings for sets that are less useful than the user expects, or that answer another question."""

import math

import torch
from torch import Tensor

from ccle_torch.conformal.ranks import rows_needed
from ccle_torch.data.rows import Rows
from ccle_torch.data.warn import warn
from ccle_torch.pipeline.calibrated import Pipeline
from ccle_torch.pipeline.options import Options
from ccle_torch.sets.ellipsoids import Ellipsoids
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.unions import Unions

_FALSE_ALARMS = 1e-4  # the chance that masks drawn as the calibration rows' are taken for others


def of_calibration(pipeline: Pipeline, options: Options) -> None:
    few_rows(pipeline, options.alpha)
    _uneven_weights(pipeline, options.alpha)
    _many_columns(pipeline, options.alpha, options.ridge, options.adaptive)


def of_queries(
    pipeline: Pipeline, alpha: float, queries: Rows, sets: Ellipsoids | Intervals | Unions | None = None
) -> None:
    boxes = isinstance(sets, Intervals)
    few_rows(pipeline, alpha, queries, boxes)
    _masks(pipeline, alpha, queries, whole_rows=not isinstance(sets, Intervals) or sets.simultaneous)
    if sets is not None and "unbounded" not in pipeline.said:
        _unbounded(pipeline, alpha, queries, sets)


def few_rows(pipeline: Pipeline, alpha: float, queries: Rows | None = None, intervals: bool = False) -> None:
    """Say where too few rows were ranked for sets to be bounded at this alpha."""
    needed = rows_needed(alpha)
    consequence = f"too few for alpha={alpha}, so sets are unbounded. Give at least {needed} rows, or a larger alpha."
    if intervals or not pipeline.calibrations:
        consequence = (
            f"too few for alpha={alpha}, so sets are unbounded: {needed} must be left to rank once some have fitted "
            "the centre and widths. Give more rows, calibrate at this alpha, or ask for a larger one."
        )
    ranked = [group.pooled.rows if intervals else group.rows for group in pipeline.groups]
    if pipeline.labels is None:
        if (n := ranked[0]) < needed:
            warn(f"{n} calibration rows are {consequence}")
        return
    counts = dict(zip(pipeline.labels, ranked, strict=True))
    asked = pipeline.labels if queries is None else queries.groups.labels if queries.groups else []
    if small := [label for label in asked if counts.get(label, 0) < needed]:
        named = [f"{label!r} ({f'{counts[label]} rows' if label in counts else 'unseen'})" for label in small[:5]]
        more = f" and {len(small) - 5} more" if len(small) > 5 else ""
        warn(f"In `groups`, the calibration rows of group {', '.join(named)}{more} are {consequence}")


def _uneven_weights(pipeline: Pipeline, alpha: float) -> None:
    needed = rows_needed(alpha)
    worth = [(g.effective_rows, g.rows) for g in pipeline.groups if g.effective_rows is not None and g.rows >= needed]
    if worth and (least := min(worth))[0] < needed * (1 - 1e-9):
        warn(
            f"`weights` are so uneven that {least[1]} ranked rows have an effective number of {least[0]:.1f}, too few "
            f"for alpha={alpha}, which needs {needed}. Many sets will be unbounded. Calibrate on more rows like the "
            "queries, or use a larger alpha."
        )


def _many_columns(pipeline: Pipeline, alpha: float, ridge: float | str, adaptive: bool) -> None:
    fixed, n = pipeline.fixed, max(group.rows for group in pipeline.groups)
    if fixed.tuning is not None or n < rows_needed(alpha):
        return
    k, l = fixed.width * fixed.use_features, math.prod(fixed.shape)
    if adaptive:
        warn(f"{n} rows are too few to share with `adaptive=True`, so sets have one shape. Call `tune` on other rows.")
    elif fixed.is_wide:
        warn(f"{n} rows are too few to learn how {l} outputs vary, so sets are balls. Call `tune` on other rows first.")
    elif not fixed.use_features and fixed.width >= n:
        warn(
            f"`features` is ignored: {n} rows are too few to choose among {fixed.width} columns. "
            "Call `tune` on other rows first, or give more rows."
        )
    elif pipeline.calibrations and ridge in ("auto", 0) and k + l >= n - 1:
        warn(
            f"{n} calibration rows cannot fit {k} features and {l} outputs without a ridge, so sets are unbounded or "
            f'degenerate. Use `ridge="auto"` with `tune` on other rows, a positive `ridge`, or over {k + l + 1} rows.'
        )


def _unbounded(pipeline: Pipeline, alpha: float, queries: Rows, sets: Ellipsoids | Intervals | Unions) -> None:
    """Say once why some queries' sets are unbounded although their group has the rows. It may read from the device."""
    if queries.weights is not None:
        cause = (
            f"their own `weights` exceed a share alpha={alpha} of the calibration rows' total. Calibrate on more rows "
            "like these queries, or use a larger alpha."
        )
    elif not isinstance(sets, Intervals) and pipeline.calibrations and pipeline.fixed.tuning is None:
        cause = (
            "their features are far from the calibration rows', or those rows are few for so many columns. Call `tune` "
            "on other rows first (`tune=True` in the callback), which bounds the features, or pass fewer features or "
            "a positive `ridge`. `intervals` stay bounded."
        )
    else:
        return
    enough = [group.rows >= rows_needed(alpha) for group in pipeline.groups]
    positions, flags = pipeline.positions(queries), sets.is_unbounded
    if positions is not None:
        flags = flags & torch.tensor([*enough, False], device="cpu")[positions].to(flags.device)
    if any(enough) and (count := int(flags.sum())):
        _once(pipeline, "unbounded", f"{count} of {len(queries)} sets are unbounded: {cause}")


def _masks(pipeline: Pipeline, alpha: float, queries: Rows, whole_rows: bool) -> None:
    """Say when a query asks for more than partly observed calibration rows can support.

    Args:
        whole_rows: False for intervals that hold each output on its own, which no pattern of masks disturbs.
    """
    if (observed := pipeline.observed) is None or not len(queries):
        return
    needed, (m, l), mask = rows_needed(alpha), queries.prediction.shape, queries.mask
    if mask is None and observed.ever < l:
        text = f"{l - observed.ever} outputs were never observed in calibration, so they have no bounds."
        _once(pipeline, "unseen", f"{text} Pass `mask` to say which outputs you want.")
    if mask is None and whole_rows:
        complete = min(group.thresholds(queries).rows for group in pipeline.groups)
        if complete < needed:
            warn(
                f"No `mask` was given, which asks for all outputs, but only {complete} ranked calibration rows "
                f"observed them all: too few for alpha={alpha}, so sets are unbounded. Pass `mask` as in calibration, "
                "or use intervals with `simultaneous=False`."
            )
        elif any(group.thresholds(queries).rows < group.pooled.rows for group in pipeline.groups):
            text = (
                f"No `mask` was given, which asks for all outputs, so these sets rest on the {complete} calibration "
                "rows that observed them all. The guarantee needs new rows to be like those. With `mask`, all count."
            )
            _once(pipeline, "complete", text)
        return

    shares = torch.ones_like(observed.shares) * (observed.shares > 0) if mask is None else mask.sum(0) / m
    ranked = min(group.pooled.rows for group in pipeline.groups)
    rare = observed.shares == 0 if whole_rows else _rarely_ranked(pipeline, alpha)
    # Hoeffding's bound on the gap between two samples' shares, for every output at once.
    allowed = math.sqrt(math.log(2 * l / _FALSE_ALARMS) / 2 * (1 / m + 1 / observed.rows))
    unlike = (shares - observed.shares).abs().max() > allowed
    unlike = unlike if mask is None else unlike | (mask.sum(1).min() > observed.most)
    lacking, differ = torch.stack([(rare & (shares > 0)).sum(), unlike]).tolist()
    if lacking and ranked >= needed:
        warn(
            f"{lacking} of the outputs asked for were observed in too few calibration rows for alpha={alpha}, so their "
            "sets are unbounded. Leave them out of `mask`, or calibrate on rows that have them."
        )
    elif differ and whole_rows:
        text = (
            "`mask` asks for other outputs than the calibration rows' masks did, and the guarantee needs the two to be "
            "drawn alike. Calibrate with masks like these, or use intervals with `simultaneous=False`."
        )
        _once(pipeline, "unlike", text)


def _rarely_ranked(pipeline: Pipeline, alpha: float) -> Tensor:
    """The outputs whose own ranks are too few in some group that has the rows otherwise."""
    assert pipeline.observed is not None
    rare = pipeline.observed.shares == 0
    for group in pipeline.groups:
        if group.each is not None and group.pooled.rows >= rows_needed(alpha) and pipeline.weight_unit is None:
            rare = rare | group.each.threshold(alpha)[0].isinf()
    return rare


def _once(pipeline: Pipeline, subject: str, message: str) -> None:
    if subject not in pipeline.said:
        warn(message)
        pipeline.said.add(subject)
