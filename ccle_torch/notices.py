"""Warnings for sets that are less useful than the user expects, or that answer another question."""

import math
import statistics
from collections.abc import Callable

import torch
from torch import Tensor

from ccle_torch.conformal.calibration import Calibration, Group
from ccle_torch.conformal.errors import Question
from ccle_torch.conformal.intervals import limits
from ccle_torch.conformal.options import Options
from ccle_torch.conformal.order import Finding
from ccle_torch.conformal.ranks import rows_needed
from ccle_torch.rows.rows import Rows
from ccle_torch.rows.warn import CoverageWarning, warn
from ccle_torch.sets.ellipsoids import Ellipsoids
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.unions import Unions

_FALSE_ALARMS = 1e-4  # the chance that masks drawn as the calibration rows' are taken for others
_COMPLETE_ROWS = (
    "No `mask` was given, which asks for all outputs, so these sets rest on {} calibration rows that observed them "
    "all. The guarantee needs new rows to be like those. With `mask`, all count."
)
_UNLIKE_MASKS = (
    "`mask` asks for other outputs than the calibration rows' masks did, and the guarantee needs the two to be drawn "
    "alike. Calibrate with masks like these, or use intervals with `simultaneous=False`."
)


def of_calibration(pipeline: Calibration, options: Options, rows: Rows) -> None:
    few_rows(pipeline, options.alpha)
    _uneven_weights(pipeline, options.alpha)
    _many_columns(pipeline, options.alpha, options.ridge, options.adaptive)
    assert rows.target is not None
    if not pipeline.groups[0].pooled.ball.values[0, -1:].any() and not rows.residual().any():
        warn(
            f"`prediction` equals `target` exactly in all {len(rows)} calibration rows, so the sets have no width. "
            "The prediction was probably made from the target, or written over it. Check how both are read.",
            CoverageWarning,
        )


def of_order(pipeline: Calibration, options: Options, finding: Finding | None) -> bool:
    """Warn of calibration rows whose order matters, and say whether there was anything to warn of."""
    if message := _order(pipeline, options, finding):
        warn(message, CoverageWarning)
    return message is not None


def _order(pipeline: Calibration, options: Options, finding: Finding | None) -> str | None:
    found = f"The calibration rows depend on their order: {finding}." if finding else "`ordered=True` was given."
    off = "If their order means nothing, as in a sorted table that was split at random, pass `ordered=False`."
    if pipeline.dependence is None and (finding or options.ordered is True):
        return (
            f"{found} `ridge={options.ridge}` asks for the paper's sets, which take rows for independent, so new "
            f"subjects or later times may be covered far less often than {1 - options.alpha:g}. "
            f'Use `ridge="auto"` to allow for that, or pass `clusters`. {off}'
        )
    if finding is None:
        return None
    widening = statistics.median(group.widening or 1.0 for group in pipeline.groups)
    cost = f"widened intervals by {widening - 1:.0%}" if math.isfinite(widening) else "left some sets unbounded"
    return (
        f"{found} So the correction was kept only as far as it carries over to held-out blocks of rows, and covering "
        f"those blocks {cost}. Coverage of new subjects or later times is approximate. Pass `clusters`, such as each "
        f"row's subject, to make it exact, or `ordered=True` to accept this. {off}"
    )


def of_alpha(alpha: float) -> None:
    if alpha > 1 / 2:
        warn(
            f"`alpha={alpha}` asks for sets that hold the truth only {1 - alpha:.0%} of the time: alpha is the chance "
            f"of a miss. For {alpha:.0%} coverage, pass `alpha={1 - alpha:.4g}`."
        )


def of_queries(
    pipeline: Calibration, alpha: float, queries: Rows, sets: Ellipsoids | Intervals | Unions | None = None
) -> None:
    boxes = isinstance(sets, Intervals)
    few_rows(pipeline, alpha, queries, boxes)
    _masks(pipeline, alpha, queries, whole_rows=not isinstance(sets, Intervals) or bool(sets.simultaneous))
    if sets is not None:
        _unbounded(pipeline, alpha, queries, _cause(pipeline, alpha, boxes), lambda: sets.is_unbounded)


def of_projections(pipeline: Calibration, alpha: float, queries: Rows, found: Intervals) -> None:
    few_rows(pipeline, alpha, queries, intervals=True)
    cause = _cause(pipeline, alpha, intervals=True)
    if pipeline.observed is not None and pipeline.weight_unit is None:
        cause = (
            f"too few calibration rows for alpha={alpha} observed all the outputs that `project` combines. Calibrate "
            "on rows that have them."
        )
    _unbounded(pipeline, alpha, queries, cause, lambda: found.is_unbounded)
    if pipeline.observed is None or not len(queries) or not found.simultaneous or found.center.shape[1] == 1:
        return
    if queries.mask is None:
        _once(pipeline, "complete", _COMPLETE_ROWS.format("those"), CoverageWarning)
    elif _are_unlike(pipeline, queries):
        _once(pipeline, "unlike", _UNLIKE_MASKS, CoverageWarning)


def of_quantiles(pipeline: Calibration, least_tail: float, queries: Rows, found: Tensor) -> None:
    def flags() -> Tensor:
        infinite, asked = found.isinf().any(-1).reshape(queries.prediction.shape), queries.mask
        return (infinite if asked is None else infinite & asked.to(found.device)).any(1)

    few_rows(pipeline, least_tail, queries, intervals=True)
    _masks(pipeline, least_tail, queries, whole_rows=False)
    _unbounded(pipeline, least_tail, queries, _cause(pipeline, least_tail, intervals=True), flags)


def few_rows(pipeline: Calibration, alpha: float, queries: Rows | None = None, intervals: bool = False) -> None:
    """Say where too few rows, or clusters, were ranked for sets to be bounded at this alpha."""
    needed, by_step = rows_needed(alpha, pipeline.delta), bool(pipeline.steps) and not intervals
    ranked = [group.rows if by_step else _ranked(pipeline, group, intervals) for group in pipeline.groups]
    unit = "clusters" if pipeline.dependence == "clusters" else "rows"
    level = f"alpha={alpha}" + (f" and delta={pipeline.delta}" if pipeline.delta else "")
    consequence = f"too few for {level}, so sets are unbounded. Give at least {needed} rows, or a larger alpha."
    if not by_step:
        consequence = (
            f"too few for {level}, so sets are unbounded: {needed} must be left to rank once some have fitted the "
            f"centre and widths. Give more {unit}, calibrate at this alpha, or ask for a larger one."
        )
    if pipeline.dependence == "order" and pipeline.delta:
        consequence += " Ordered rows count here only as the independent ones that they are worth."
    if pipeline.labels is None:
        if (n := ranked[0]) < needed:
            warn(f"{n} calibration {unit[:-1] + ' is' if n == 1 else unit + ' are'} {consequence}")
        return
    counts = dict(zip(pipeline.labels, ranked, strict=True))
    asked = pipeline.labels if queries is None else queries.groups.labels if queries.groups else []
    if small := [label for label in asked if counts.get(label, 0) < needed]:
        named = [f"{label!r} ({f'{counts[label]} {unit}' if label in counts else 'unseen'})" for label in small[:5]]
        more = f" and {len(small) - 5} more" if len(small) > 5 else ""
        subjects = " If these labels name subjects, and new ones are to be covered, calibrate with them as `clusters`."
        subjects *= len(small) > 5 or not all(label in counts for label in small)
        warn(f"In `groups`, the calibration rows of group {', '.join(named)}{more} are {consequence}{subjects}")


def _ranked(pipeline: Calibration, group: Group, intervals: bool) -> int:
    return group.pooled.rows if intervals or pipeline.dependence else group.rows


def _uneven_weights(pipeline: Calibration, alpha: float) -> None:
    needed = rows_needed(alpha)
    worth = [(g.effective_rows, g.rows) for g in pipeline.groups if g.effective_rows and g.pooled.rows >= needed]
    if pipeline.weight_unit is not None and worth and (least := min(worth))[0] < needed * (1 - 1e-9):
        warn(
            f"`weights` are so uneven that {least[1]} ranked rows have an effective number of {least[0]:.1f}, too few "
            f"for alpha={alpha}, which needs {needed}. Many sets will be unbounded. Calibrate on more rows like the "
            "queries, or use a larger alpha."
        )


def _many_columns(pipeline: Calibration, alpha: float, ridge: float | str, adaptive: bool) -> None:
    fixed, n = pipeline.fixed, max(group.rows for group in pipeline.groups)
    if fixed.tuning is not None or max(_ranked(pipeline, g, False) for g in pipeline.groups) < rows_needed(alpha):
        return
    k, l = fixed.width * fixed.use_features, math.prod(fixed.shape)
    if adaptive:
        few = f"{n} rows are" if pipeline.dependence is None else "These dependent rows are worth"
        warn(f"{few} too few to share with `adaptive=True`, so sets have one shape. Call `tune` on other rows.")
    elif fixed.is_wide:
        warn(f"{n} rows are too few to learn how {l} outputs vary, so sets are balls. Call `tune` on other rows first.")
    elif not fixed.use_features and fixed.width >= n:
        warn(
            f"`features` is ignored: {n} rows are too few to choose among {fixed.width} columns. "
            "Call `tune` on other rows first, or give more rows."
        )
    elif pipeline.steps and ridge in ("auto", 0) and k + l >= n - 1:
        warn(
            f"{n} calibration rows cannot fit {k} features and {l} outputs without a ridge, so sets are unbounded or "
            f'degenerate. Use `ridge="auto"` with `tune` on other rows, a positive `ridge`, or over {k + l + 1} rows.'
        )


def _cause(pipeline: Calibration, alpha: float, intervals: bool) -> str | None:
    """What could make a query's set unbounded although its group has the rows; None if nothing could."""
    if pipeline.weight_unit is not None:
        return (
            f"their own `weights` exceed a share alpha={alpha} of the calibration rows' total. Calibrate on more rows "
            "like these queries, or use a larger alpha."
        )
    if intervals:
        needed, stored = rows_needed(alpha, pipeline.delta), [g for g in pipeline.groups if g.errors is not None]
        if any(group.errors and group.errors.count < needed <= group.pooled.rows for group in stored):
            return (
                f"to stay small, the head stores the errors of too few rows for alpha={alpha}. Calibrate at this "
                "alpha. Two-sided intervals for all outputs at once rank more rows."
            )
    elif pipeline.steps and pipeline.fixed.tuning is None:
        return (
            "their features are far from the calibration rows', or those rows are few for so many columns. Call `tune` "
            "on other rows first (`tune=True` in the callback), which bounds the features, or pass fewer features or "
            "a positive `ridge`. `intervals` stay bounded."
        )
    return None


def _unbounded(
    pipeline: Calibration, alpha: float, queries: Rows, cause: str | None, flags: Callable[[], Tensor]
) -> None:
    """Give the cause once, if the `flags` show such sets. Those are read from the device, and so only if need be."""
    if cause is None or "unbounded" in pipeline.said:
        return
    enough = [_ranked(pipeline, group, False) >= rows_needed(alpha, pipeline.delta) for group in pipeline.groups]
    positions, unbounded = pipeline.positions(queries), flags()
    if positions is not None:
        unbounded = unbounded & torch.tensor([*enough, False], device="cpu")[positions].to(unbounded.device)
    if any(enough) and (count := int(unbounded.sum())):
        _once(pipeline, "unbounded", f"{count} of {len(queries)} sets are unbounded: {cause}")


def _masks(pipeline: Calibration, alpha: float, queries: Rows, whole_rows: bool) -> None:
    """Say when a query asks for more than partly observed calibration rows can support.

    Args:
        whole_rows: False for intervals that hold each output on its own, which no pattern of masks disturbs.
    """
    if (observed := pipeline.observed) is None or not len(queries):
        return
    needed, l, mask = rows_needed(alpha, pipeline.delta), queries.prediction.shape[1], queries.mask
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
            _once(pipeline, "complete", _COMPLETE_ROWS.format(f"the {complete}"), CoverageWarning)
        return

    asked = observed.shares > 0 if mask is None else mask.any(0)
    rare = observed.shares == 0 if whole_rows else _rarely_ranked(pipeline, alpha)
    unlike = _are_unlike(pipeline, queries) if whole_rows else rare.new_zeros(())
    lacking, differ = torch.stack([(rare & asked).sum(), unlike]).tolist()
    if lacking and min(group.pooled.rows for group in pipeline.groups) >= needed:
        warn(
            f"{lacking} of the outputs asked for were observed in too few calibration rows for alpha={alpha}, so their "
            "sets are unbounded. Leave them out of `mask`, or calibrate on rows that have them."
        )
    elif differ:
        _once(pipeline, "unlike", _UNLIKE_MASKS, CoverageWarning)


def _are_unlike(pipeline: Calibration, queries: Rows) -> Tensor:
    """Whether the queries' masks were clearly not drawn as the calibration rows' were."""
    observed, mask = pipeline.observed, queries.mask
    assert observed is not None
    assert mask is not None
    # Hoeffding's bound on the gap between two samples' shares, for every output at once.
    allowed = math.sqrt(math.log(2 * mask.shape[1] / _FALSE_ALARMS) / 2 * (1 / len(mask) + 1 / observed.rows))
    unlike = ((mask.sum(0) / len(mask) - observed.shares).abs().max() > allowed) | (mask.sum(1).min() > observed.most)
    for group, members in pipeline.by_group(pipeline.positions(queries)) if pipeline.labels else ():
        if group.errors is not None and group.errors.mask is not None:  # other groups alone may have observed an output
            unlike = unlike | (mask[members] & ~group.errors.mask.any(0) & (observed.shares > 0)).any()
    return unlike


def _rarely_ranked(pipeline: Calibration, alpha: float) -> Tensor:
    """The outputs whose own ranks are too few in some group that has the rows otherwise."""
    assert pipeline.observed is not None
    rare = pipeline.observed.shares == 0
    for group in pipeline.groups:
        if group.pooled.rows >= rows_needed(alpha, pipeline.delta) and pipeline.weight_unit is None:
            rare = rare | limits(group, Question(simultaneous=False), alpha, None)[1][0].isinf()
    return rare


def _once(pipeline: Calibration, subject: str, message: str, category: type[UserWarning] = UserWarning) -> None:
    if subject not in pipeline.said:
        warn(message, category)
        pipeline.said.add(subject)
