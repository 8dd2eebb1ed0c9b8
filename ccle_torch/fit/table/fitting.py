"""Every choice among candidates for a table, in the order in which it is made.

1. A linear centre with one shape.
2. For an adaptive head, a learned centre, and then a local scale, each only if it gives smaller sets.
3. The ball around the prediction, unless the winner so far is clearly smaller.
4. A mixture, if its unions are smaller still.

Each is made on the judging rows, whose errors come from models that saw neither them nor their cluster. Margins are
in log size.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ccle_torch.conformal.options import Options
from ccle_torch.fit.base import progress
from ccle_torch.fit.estimates import mean_and_noise, shrunk_mean
from ccle_torch.fit.gathering import ScaleOf
from ccle_torch.fit.table.assembly import Candidate, as_ball, assemble
from ccle_torch.fit.table.linear import LinearFit, fit_linear
from ccle_torch.fit.table.missing import completed
from ccle_torch.fit.table.mixture import fit_mixture
from ccle_torch.fit.table.scale import fit_scale
from ccle_torch.fit.table.shapes import Shape, fit_shape
from ccle_torch.fit.table.sizes import expected_radius, log_radius, log_size, robust_distances, student_weights
from ccle_torch.fit.table.stack import EXPERTS, FittedStack, fit_stack, linear_stack
from ccle_torch.fit.table.table import Table, gather_table, inverse_or_zero
from ccle_torch.fit.table.view import fit_view
from ccle_torch.models.table.inputs import Standardiser
from ccle_torch.models.table.tuning import TableTuning
from ccle_torch.models.tuning import Report
from ccle_torch.rows.rows import Rows

_LEAST_HOLDOUT_ROWS = 8  # fewer cannot tell a bias from noise
_LEAST_ADAPTIVE_ROWS, _LEAST_ADAPTIVE_CLUSTERS = 20, 8  # five and two for each member of an ensemble to stop by
_ROWS_A_COMPONENT = 10  # for each output and one more; with fewer, a component's shape is noise
_HEAVY_TAIL = 2.0  # mean squared distance over its upper decile; about 0.4 for Gaussian errors
_STRONG_BIAS = 0.3  # a linear fit that gains this much is extrapolated
_STRONG_CLUSTERED_BIAS = 1.0  # more, as a new cluster often lies wholly outside the range of a few others
_FAR = 1000.0  # times the range of inputs seen: as good as unbounded, yet nothing overflows
_BALL_MARGIN = 0.22  # over the root of the expected misses: the standard error of a comparison with the ball
_USUAL_ALPHA = 0.1  # beyond which more misses make that comparison no surer
_UNION_GAIN = 0.008  # about what a mixture's looser evenness gains on errors of one mode
_SCALE_CHOICES = 3  # margins by which a local scale's size is too low, as the same rows stop it and choose it
_DRIFT_ROWS = 64  # calibration rows, enough to notice that errors have grown by a fifth
_RETUNING_ROWS = 500  # calibration rows, enough to tune afresh
_ROWS_A_PARAMETER = 20  # with this many, estimating a linear tuning costs about 2.5% in size
_OUTGROWING = 4  # with fewer, calibration takes over once it has this many times as many for each of its own


def fit(parts: list[Rows], scale_of: ScaleOf, options: Options, ranked_rows: int | None) -> TableTuning:
    """Tune on rows and perhaps a holdout, the `parts`. The other arguments are those of `fit_tuning`."""
    table = gather_table(parts, scale_of, options)
    linear = fit_linear(table)
    chosen = plain = _with_one_shape(table, linear_stack(table, linear))

    adapts = options.adaptive and _can_adapt(table)
    with progress(EXPERTS + 2, adapts and options.progress) as advance:
        if adapts:
            shared = _with_learned_centre(table, linear, advance) or plain
            local = _with_local_scale(table, linear, shared.centre)
            advance()
            learned = local if local.loss(table.alpha) < shared.loss(table.alpha) - table.margin else shared
            chosen = min(plain, learned, key=lambda candidate: candidate.loss(table.alpha))

        tuning = assemble(table, chosen, _standardiser(table, linear), options.ridge)
        tuning = replace(tuning, report=_describe(table, linear, plain, chosen, options.ridge))
        tuning, size = _or_ball(table, chosen, tuning, ranked_rows or table.judging_rows)
        if adapts:
            tuning = _with_mixture(table, local, tuning, size, options.components)
    if tuning.report["mode"] == "adaptive" or tuning.has_components:
        return tuning
    return replace(tuning, outgrown_at=_outgrown_at(table, linear))


def _is_memorised(table: Table) -> bool:
    """Whether the rows cannot reveal a bias: the network reproduces them, and next to no others were given."""
    if table.first_judge:
        return table.judging_rows < _LEAST_HOLDOUT_ROWS
    return bool(table.residual.abs().max() < 1e-3)


def _can_adapt(table: Table) -> bool:
    enough = table.judging_rows >= _LEAST_ADAPTIVE_ROWS and table.judging_units >= _LEAST_ADAPTIVE_CLUSTERS
    return enough and not _is_memorised(table)


def _has_heavy_tails(errors: Tensor, alpha: float) -> bool:
    distances, _ = robust_distances(errors - errors.median(0).values)
    return bool(distances.mean() > _HEAVY_TAIL * distances.quantile(max(1 - alpha, 0.9)) > 0)


def _with_one_shape(table: Table, centre: FittedStack) -> Candidate:
    """Move the centre to the middle of the judging rows' errors, and fit one shape around it."""
    errors = centre.errors[table.judging]
    if table.clusters is not None:
        # The mean of a few clusters' levels is mostly noise, so the residual's mean is shrunk towards 0.
        residual = table.residual[table.judging] + table.offset / table.unit
        mask, clusters = table.mask[table.judging], table.clusters[table.judging]
        offset = errors.mean(0) + shrunk_mean(residual, mask, clusters) - mean_and_noise(residual, mask, clusters)[0]
    elif _has_heavy_tails(errors, table.alpha):
        distances, _ = robust_distances(errors - errors.median(0).values)
        offset = (student_weights(distances)[:, None] * errors).mean(0)
    else:
        offset = errors.mean(0)
    stack = replace(centre.stack, intercept=centre.stack.intercept + offset * table.unit)
    z = errors - offset
    return Candidate(FittedStack(stack, centre.errors - offset, centre.names), z, fit_shape(table, z), z.new_zeros(1))


def _with_learned_centre(table: Table, linear: LinearFit, advance: Callable[[], object]) -> Candidate | None:
    """Fit the stacked centre, and keep it if it leaves smaller errors than the linear one."""

    def size_of(errors: Tensor) -> Tensor:
        errors = errors[table.judging]
        return log_size(errors - errors.mean(0), table.alpha, thorough=True)

    centre = fit_stack(table, linear, advance)
    if centre.names and size_of(centre.errors) < size_of(linear.ridge.errors) - table.margin:
        return _with_one_shape(table, centre)
    return None


def _with_local_scale(table: Table, linear: LinearFit, centre: FittedStack) -> Candidate:
    """Learn a scale on what the centre leaves.

    Rows that the network has partly memorised may still show where the noise is larger, or may mislead. So where there
    is a sign of such rows, the scale is tried with and without them.
    """
    candidates = []
    for first_row in sorted({0, linear.first_row, table.first_honest_row(centre.errors)}):
        scatter = fit_view(table, centre, first_row)
        model, root, z, log_scales = fit_scale(table, scatter)
        candidates.append(Candidate(centre, z, Shape.measured(root, z), log_scales, scatter, model))
    return min(candidates, key=lambda candidate: candidate.loss(table.alpha))


def _standardiser(table: Table, linear: LinearFit) -> Standardiser:
    """Clip new inputs to the range seen, unless the linear bias is so strong that it should be followed beyond it."""
    strong = _STRONG_BIAS if table.clusters is None else _STRONG_CLUSTERED_BIAS
    reach = _FAR if linear.log_size < -strong else 1.0
    lower, upper = (table.mean + reach * table.spread * edge for edge in table.inputs.aminmax(dim=0))
    return Standardiser(lower, upper, table.mean, inverse_or_zero(table.spread))


def _or_ball(table: Table, chosen: Candidate, tuning: TableTuning, ranked_rows: int) -> tuple[TableTuning, float]:
    """Take the ball unless `tuning` is clearly better, by a figure that sees the tail; give the winner's log size."""
    residual = completed(table.residual, table.mask, table.generator)[table.judging] * table.unit + table.offset
    ball_scores = (residual / table.unit.log().mean().exp()).square().sum(1)
    ball_size = expected_radius(ball_scores, table.alpha, ranked_rows)
    optimism = 0.0 if chosen.scale is None else _SCALE_CHOICES * table.margin
    size = expected_radius(chosen.shape.scores, table.alpha, ranked_rows) * chosen.mean_scale * math.exp(optimism)
    if ball_size > 0:
        tuning = replace(tuning, report={**tuning.report, "size_vs_ball": _rounded(size / ball_size)})

    if tuning.penalty is None:  # otherwise the user asked for the paper's step, which also follows any drift
        units = table.judging_units
        misses = max(min(table.alpha, _USUAL_ALPHA) * units, min(1, _USUAL_ALPHA * units))
        if not size < ball_size * math.exp(-_BALL_MARGIN / math.sqrt(misses)):
            mask = table.mask[table.judging]
            ball = as_ball(tuning, residual * mask, mask, table.alpha)
            # More rows than these may yet find something better.
            ball = replace(ball, spare_rows=[table.judging_rows + 1, _RETUNING_ROWS])
            return ball, log_radius(ball_scores, table.alpha).item()
        tuning = replace(tuning, spare_rows=[0, _DRIFT_ROWS])
    return tuning, chosen.log_size(table.alpha) + optimism


def _with_mixture(table: Table, local: Candidate, tuning: TableTuning, rival: float, most: int) -> TableTuning:
    """Add at `most` so many components on the errors of `local`, if their unions beat the log size `rival`."""
    centre, scatter = local.centre, local.scatter
    assert scatter is not None
    count, l = scatter.errors.shape
    components = min(most, count // (_ROWS_A_COMPONENT * (l + 1)))
    if components < 2:
        return tuning
    mixture, size = fit_mixture(table, scatter, components)
    if not size < rival - _UNION_GAIN - components * table.margin:
        return tuning
    return replace(
        tuning,
        mixture=mixture,
        mixture_centre=None if centre.stack is tuning.centre else centre.stack,
        view=scatter.view,
        report={**tuning.report, "components": components, "union_vs_ellipsoid": _rounded(math.exp(size - rival))},
        spare_rows=None if tuning.centre is None else tuning.spare_rows,  # tuning afresh would lose the mixture
    )


def _outgrown_at(table: Table, linear: LinearFit) -> int | None:
    """Count the calibration rows from which the paper's step would estimate a linear tuning better than these did.

    With n rows, p parameters for each output cost about p / 2n in log size. The step pays for every feature.
    """
    if _is_memorised(table):
        return 0
    if table.clusters is not None or _has_heavy_tails(linear.ridge.errors[table.judging], table.alpha):
        return None  # the step's mean and covariance would be misled
    l = len(table.unit)
    for_mean_and_shape = 1 + (l + 1) / 2
    rows = len(table.residual) - table.first_honest_row(table.residual)
    rows_a_parameter = rows / (linear.ridge.freedom + for_mean_and_shape)
    if rows_a_parameter >= _ROWS_A_PARAMETER:
        return None
    return math.ceil(_OUTGROWING * rows_a_parameter * (len(table.mean) - l + for_mean_and_shape))


def _describe(table: Table, linear: LinearFit, plain: Candidate, chosen: Candidate, ridge: float | str) -> Report:
    centre, adapted = chosen.centre.names, []
    if chosen.scale is not None:
        adapted = ["centre", "size"] if len(table.unit) == 1 else ["centre", "size", "shape"]
    log_ratio = linear.log_size + chosen.log_size(table.alpha) - plain.log_size(table.alpha)
    report: Report = {
        "mode": "adaptive" if centre or adapted else "tuned",
        "tuning_rows": len(table.residual),
        "judging_rows": table.judging_rows,
        "centre": centre,
        "network_adapts": adapted,
        "components": 1,
        "takes_step": ridge != "auto",
        "fell_back_to_ball": False,
        "residual_ridge": 0.0 if ridge == "auto" else float(ridge),
        "size_vs_uncorrected": _rounded(math.exp(log_ratio)),
        "features_kept": 0,  # for the step, which behind a tuning takes none
    }
    columns = int(linear.ridge.slope.any(1).sum())
    if columns:
        report |= {"centre": ["linear", *centre], "linear_columns": columns, "linear_ridge": linear.ridge.penalty}
    return report


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
