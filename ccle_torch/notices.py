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
from ccle_torch.conformal.queries import Queries, group_positions
from ccle_torch.conformal.ranks import rows_needed
from ccle_torch.rows.rows import Rows
from ccle_torch.rows.warn import CoverageWarning, warn
from ccle_torch.sets.ellipsoids import Ellipsoids
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.unions import Unions

_FALSE_ALARMS = 1e-4  # the chance that masks drawn as the calibration rows' are taken for others
_NAMED_GROUPS = 5
_COMPLETE_ROWS = (
    "No `mask` was given, which asks for all outputs, so these sets rest on {} calibration rows that observed them "
    "all. The guarantee needs new rows to be like those. With `mask`, all count."
)
_UNLIKE_MASKS = (
    "`mask` asks for other outputs than the calibration rows' masks did, and the guarantee needs the two to be drawn "
    "alike. Calibrate with masks like these, or use intervals with `simultaneous=False`."
)


def of_alpha(alpha: float, calibration: Calibration | None = None) -> None:
    """Warn of an alpha that looks like a confidence level. With a calibration, that is done once for it."""
    if alpha <= 1 / 2:
        return
    message = (
        f"`alpha={alpha}` asks for sets that hold the truth only {1 - alpha:.0%} of the time: alpha is the chance "
        f"of a miss. For {alpha:.0%} coverage, pass `alpha={1 - alpha:.4g}`."
    )
    if calibration is None:
        warn(message)
    else:
        _once(calibration, "alpha", message)


def of_calibration(calibration: Calibration, options: Options, rows: Rows) -> None:
    """Warn of whatever makes a new calibration's sets poor."""
    few_rows(calibration, options.alpha)
    _uneven_weights(calibration, options.alpha)
    _many_columns(calibration, options)
    greatest_error = calibration.groups[0].pooled.ball.values[0, -1:]
    if not greatest_error.any() and not rows.residual().any():
        warn(
            f"`prediction` equals `target` exactly in all {len(rows)} calibration rows, so the sets have no width. "
            "The prediction was probably made from the target, or written over it. Check how both are read.",
            CoverageWarning,
        )


def of_order(calibration: Calibration, options: Options, finding: Finding | None) -> None:
    """Warn of calibration rows whose order matters."""
    found = f"The calibration rows depend on their order: {finding}." if finding else "`ordered=True` was given."
    off = "If their order means nothing, as in a sorted table that was split at random, pass `ordered=False`."
    if calibration.dependence is None and (finding is not None or options.ordered is True):
        warn(
            f"{found} `ridge={options.ridge}` asks for the paper's sets, which take rows for independent, so new "
            f"subjects or later times may be covered far less often than {1 - options.alpha:g}. "
            f'Use `ridge="auto"` to allow for that, or pass `clusters`. {off}',
            CoverageWarning,
        )
        return
    if finding is None:
        return
    widening = statistics.median(group.widening or 1.0 for group in calibration.groups)
    cost = f"widened intervals by {widening - 1:.0%}" if math.isfinite(widening) else "left some sets unbounded"
    warn(
        f"{found} So the correction was kept only as far as it carries over to held-out blocks of rows, and covering "
        f"those blocks {cost}. Coverage of new subjects or later times is approximate. Pass `clusters`, such as each "
        f"row's subject, to make it exact, or `ordered=True` to accept this. {off}",
        CoverageWarning,
    )


def of_queries(
    calibration: Calibration, alpha: float, queries: Rows, sets: Ellipsoids | Intervals | Unions | None = None
) -> None:
    """Warn of what is amiss with these queries, and with their `sets` if any were made."""
    if isinstance(sets, Intervals):
        of_intervals(calibration, alpha, queries, sets)
        return
    few_rows(calibration, alpha, queries)
    _masks_of_whole_rows(calibration, alpha, queries)
    if sets is not None:
        cause = _heavy_queries(calibration, alpha) or _far_features(calibration)
        _unbounded(calibration, alpha, queries, cause, lambda: sets.is_unbounded)


def of_intervals(
    calibration: Calibration, alpha: float, queries: Rows, found: Intervals, *, projected: bool = False
) -> None:
    """As `of_queries`, for intervals of the outputs or of their combinations."""
    few_rows(calibration, alpha, queries, intervals=True)
    cause = _heavy_queries(calibration, alpha)
    if not projected and found.simultaneous:
        _masks_of_whole_rows(calibration, alpha, queries)
    elif not projected:
        _masks_of_each_output(calibration, alpha, queries)
    elif calibration.observed is not None:
        cause = cause or (
            f"too few calibration rows for alpha={alpha} observed all the outputs that `project` combines. Calibrate "
            "on rows that have them."
        )
        if found.simultaneous and found.center.shape[1] > 1:
            _masks_of_combinations(calibration, queries)
    _unbounded(calibration, alpha, queries, cause or _few_stored(calibration, alpha), lambda: found.is_unbounded)


def of_quantiles(calibration: Calibration, least_tail: float, queries: Rows, found: Tensor) -> None:
    """As `of_queries`, for quantiles of which the most extreme leaves this share beyond it."""

    def is_unbounded() -> Tensor:
        infinite = found.isinf().any(-1).reshape(queries.prediction.shape)
        return (infinite if queries.mask is None else infinite & queries.mask.to(found.device)).any(1)

    few_rows(calibration, least_tail, queries, intervals=True)
    _masks_of_each_output(calibration, least_tail, queries)
    cause = _heavy_queries(calibration, least_tail) or _few_stored(calibration, least_tail)
    _unbounded(calibration, least_tail, queries, cause, is_unbounded)


def few_rows(calibration: Calibration, alpha: float, queries: Rows | None = None, intervals: bool = False) -> None:
    """Say where too few rows, or clusters, were ranked for sets to be bounded at this alpha."""
    needed = rows_needed(alpha, calibration.delta)
    ranked = [group.pooled.rows if intervals else _ranked(calibration, group) for group in calibration.groups]
    unit = "cluster" if calibration.dependence == "clusters" else "row"
    if calibration.labels is None:
        if ranked[0] < needed:
            subject = f"1 calibration {unit} is" if ranked[0] == 1 else f"{ranked[0]} calibration {unit}s are"
            warn(f"{subject} {_too_few(calibration, alpha, unit, intervals)}")
        return

    counts = dict(zip(calibration.labels, ranked, strict=True))
    asked = calibration.labels if queries is None or queries.groups is None else queries.groups.labels
    small = [label for label in asked if counts.get(label, 0) < needed]
    if not small:
        return
    named = ", ".join(
        f"{label!r} ({counts[label]} {unit}s)" if label in counts else f"{label!r} (unseen)"
        for label in small[:_NAMED_GROUPS]
    )
    if len(small) > _NAMED_GROUPS:
        named += f" and {len(small) - _NAMED_GROUPS} more"
    message = f"In `groups`, the calibration rows of group {named} are {_too_few(calibration, alpha, unit, intervals)}"
    if len(small) > _NAMED_GROUPS or any(label not in counts for label in small):
        message += " If these labels name subjects, and new ones are to be covered, calibrate with them as `clusters`."
    warn(message)


def _too_few(calibration: Calibration, alpha: float, unit: str, intervals: bool) -> str:
    """The end of a sentence on too few rows or clusters, and the remedy."""
    needed = rows_needed(alpha, calibration.delta)
    level = f"alpha={alpha}" if calibration.delta is None else f"alpha={alpha} and delta={calibration.delta}"
    if calibration.steps and not intervals:
        return f"too few for {level}, so sets are unbounded. Give at least {needed} rows, or a larger alpha."
    text = (
        f"too few for {level}, so sets are unbounded: {needed} must be left to rank once some have fitted the "
        f"centre and widths. Give more {unit}s, calibrate at this alpha, or ask for a larger one."
    )
    if calibration.dependence == "order" and calibration.delta is not None:
        text += " Ordered rows count here only as the independent ones that they are worth."
    return text


def _ranked(calibration: Calibration, group: Group) -> int:
    """How many rows, or clusters, decide whether a group's ellipsoids are bounded."""
    return group.rows if calibration.dependence is None else group.pooled.rows


def _uneven_weights(calibration: Calibration, alpha: float) -> None:
    if calibration.weight_unit is None:
        return
    needed = rows_needed(alpha)
    usable = [group for group in calibration.groups if group.effective_rows and group.pooled.rows >= needed]
    worth, rows = min(((group.effective_rows or 0.0, group.rows) for group in usable), default=(needed, 0))
    if worth < needed * (1 - 1e-9):
        warn(
            f"`weights` are so uneven that {rows} ranked rows have an effective number of {worth:.1f}, too few "
            f"for alpha={alpha}, which needs {needed}. Many sets will be unbounded. Calibrate on more rows like the "
            "queries, or use a larger alpha."
        )


def _many_columns(calibration: Calibration, options: Options) -> None:
    """Say what an untuned head had too few rows to learn, unless it has too few for any set."""
    model, layout = calibration.model, calibration.layout
    most_ranked = max(_ranked(calibration, group) for group in calibration.groups)
    if model.tuning is not None or most_ranked < rows_needed(options.alpha):
        return
    n, l = max(group.rows for group in calibration.groups), layout.outputs
    k = layout.width if model.use_features else 0
    if options.adaptive:
        few = f"{n} rows are" if calibration.dependence is None else "These dependent rows are worth"
        warn(f"{few} too few to share with `adaptive=True`, so sets have one shape. Call `tune` on other rows.")
    elif model.lacks_structure:
        warn(f"{n} rows are too few to learn how {l} outputs vary, so sets are balls. Call `tune` on other rows first.")
    elif not model.use_features and layout.width >= n:
        warn(
            f"`features` is ignored: {n} rows are too few to choose among {layout.width} columns. "
            "Call `tune` on other rows first, or give more rows."
        )
    elif calibration.steps and options.ridge in ("auto", 0) and k + l >= n - 1:
        warn(
            f"{n} calibration rows cannot fit {k} features and {l} outputs without a ridge, so sets are unbounded or "
            f'degenerate. Use `ridge="auto"` with `tune` on other rows, a positive `ridge`, or over {k + l + 1} rows.'
        )


# What could make a query's set unbounded although its group has the rows. Each gives None if it could not.


def _heavy_queries(calibration: Calibration, alpha: float) -> str | None:
    if calibration.weight_unit is None:
        return None
    return (
        f"their own `weights` exceed a share alpha={alpha} of the calibration rows' total. Calibrate on more rows "
        "like these queries, or use a larger alpha."
    )


def _far_features(calibration: Calibration) -> str | None:
    if not calibration.steps or calibration.model.tuning is not None:
        return None
    return (
        "their features are far from the calibration rows', or those rows are few for so many columns. Call `tune` "
        "on other rows first (`tune=True` in the callback), which bounds the features, or pass fewer features or "
        "a positive `ridge`. `intervals` stay bounded."
    )


def _few_stored(calibration: Calibration, alpha: float) -> str | None:
    needed = rows_needed(alpha, calibration.delta)
    for group in calibration.groups:
        if group.errors is not None and group.errors.count < needed <= group.pooled.rows:
            return (
                f"to stay small, the head stores the errors of too few rows for alpha={alpha}. Calibrate at this "
                "alpha. Two-sided intervals for all outputs at once rank more rows."
            )
    return None


def _unbounded(
    calibration: Calibration, alpha: float, queries: Rows, cause: str | None, is_unbounded: Callable[[], Tensor]
) -> None:
    """Give the cause once, if some sets are unbounded. Finding that out waits for the device, and so is put off."""
    if cause is None or "unbounded" in calibration.said:
        return
    needed = rows_needed(alpha, calibration.delta)
    has_rows = [_ranked(calibration, group) >= needed for group in calibration.groups]
    if not any(has_rows):
        return
    unbounded, positions = is_unbounded(), group_positions(calibration, queries)
    if positions is not None:  # small and unseen groups have a warning of their own
        unbounded = unbounded & torch.tensor([*has_rows, False], device="cpu")[positions].to(unbounded.device)
    count = int(unbounded.sum())
    if count:
        _once(calibration, "unbounded", f"{count} of {len(queries)} sets are unbounded: {cause}")


# When a query asks for more than partly observed calibration rows can support.


def _masks_of_whole_rows(calibration: Calibration, alpha: float, queries: Rows) -> None:
    observed = calibration.observed
    if observed is None or not len(queries):
        return
    if queries.mask is not None:
        never_observed = ((observed.shares == 0) & queries.mask.any(0)).sum()
        lacking, unlike = torch.stack([never_observed, _are_unlike(calibration, queries)]).tolist()  # in one read
        if not _said_lacking(calibration, alpha, lacking) and unlike:
            _once(calibration, "unlike", _UNLIKE_MASKS, CoverageWarning)
        return

    _never_observed(calibration)
    complete = [group.thresholds(masked=False).rows for group in calibration.groups]
    if min(complete) < rows_needed(alpha, calibration.delta):
        warn(
            f"No `mask` was given, which asks for all outputs, but only {min(complete)} ranked calibration rows "
            f"observed them all: too few for alpha={alpha}, so sets are unbounded. Pass `mask` as in calibration, "
            "or use intervals with `simultaneous=False`."
        )
    elif sum(complete) < sum(group.pooled.rows for group in calibration.groups):
        _once(calibration, "complete", _COMPLETE_ROWS.format(f"the {min(complete)}"), CoverageWarning)


def _masks_of_each_output(calibration: Calibration, alpha: float, queries: Rows) -> None:
    """An output's own interval holds under any pattern of masks, so it can only lack rows."""
    observed = calibration.observed
    if observed is None or not len(queries):
        return
    if queries.mask is None:
        _never_observed(calibration)
    rare = observed.shares == 0
    for group in calibration.groups:
        if group.pooled.rows >= rows_needed(alpha, calibration.delta) and calibration.weight_unit is None:
            rare = rare | limits(group, Question(simultaneous=False), alpha, None).high[0].isinf()
    asked = observed.shares > 0 if queries.mask is None else queries.mask.any(0)
    _said_lacking(calibration, alpha, int((rare & asked).sum()))


def _masks_of_combinations(calibration: Calibration, queries: Rows) -> None:
    if not len(queries):
        return
    if queries.mask is None:
        _once(calibration, "complete", _COMPLETE_ROWS.format("those"), CoverageWarning)
    elif _are_unlike(calibration, queries):
        _once(calibration, "unlike", _UNLIKE_MASKS, CoverageWarning)


def _never_observed(calibration: Calibration) -> None:
    assert calibration.observed is not None
    count = calibration.layout.outputs - calibration.observed.ever
    if count:
        message = f"{count} outputs were never observed in calibration, so they have no bounds."
        _once(calibration, "unseen", f"{message} Pass `mask` to say which outputs you want.")


def _said_lacking(calibration: Calibration, alpha: float, outputs: int) -> bool:
    """Warn that so many outputs lack rows, unless whole groups do, and say whether it warned."""
    if not outputs or min(group.pooled.rows for group in calibration.groups) < rows_needed(alpha, calibration.delta):
        return False
    warn(
        f"{outputs} of the outputs asked for were observed in too few calibration rows for alpha={alpha}, so their "
        "sets are unbounded. Leave them out of `mask`, or calibrate on rows that have them."
    )
    return True


def _are_unlike(calibration: Calibration, queries: Rows) -> Tensor:
    """Whether the queries' masks were clearly not drawn as the calibration rows' were."""
    observed, mask = calibration.observed, queries.mask
    assert observed is not None
    assert mask is not None
    # Hoeffding's bound on the gap between two samples' shares, for every output at once.
    allowed = math.sqrt(math.log(2 * mask.shape[1] / _FALSE_ALARMS) / 2 * (1 / len(mask) + 1 / observed.rows))
    unlike = ((mask.sum(0) / len(mask) - observed.shares).abs().max() > allowed) | (mask.sum(1).min() > observed.most)
    if calibration.labels is None:
        return unlike
    for members in Queries.of(calibration, queries).members:  # other groups alone may have observed an output
        errors = calibration.groups[members.group].errors
        if errors is not None and errors.mask is not None:
            unlike = unlike | (members.rows_of(mask) & ~errors.mask.any(0) & (observed.shares > 0)).any()
    return unlike


def _once(calibration: Calibration, subject: str, message: str, category: type[UserWarning] = UserWarning) -> None:
    if subject not in calibration.said:
        warn(message, category)
        calibration.said.add(subject)
