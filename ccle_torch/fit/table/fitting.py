"""Every choice among candidates for a table, in the order in which it is made.

Each is made on the selection rows, whose errors come from models that saw neither them nor their cluster. Margins are
in log size.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from ccle_torch.fit.base import Examples, Settings, isolated, progress
from ccle_torch.fit.estimates import mean_and_noise, shrunk_mean
from ccle_torch.fit.table.assembly import Candidate, assemble, fit_ball
from ccle_torch.fit.table.linear import LinearFit, fit_linear
from ccle_torch.fit.table.mixture import fit_mixture
from ccle_torch.fit.table.projection import choose_features
from ccle_torch.fit.table.sample import Sample, gather_sample
from ccle_torch.fit.table.scale import NetworkScale
from ccle_torch.fit.table.shapes import Shape, fit_shape
from ccle_torch.fit.table.sizes import expected_radius, log_radius, log_size, robust_distances, student_weights
from ccle_torch.fit.table.stack import CENTRES, FittedStack, fit_stack, linear_stack
from ccle_torch.fit.table.tuning import TableTuning
from ccle_torch.fit.table.view import fit_view
from ccle_torch.models.tuning import Report

_LEAST_ADAPTIVE_ROWS, LEAST_ADAPTIVE_CLUSTERS = 20, 8  # five and two for each member of an ensemble to stop by
_ROWS_A_COMPONENT = 10  # for each output and one more; with fewer, a component's shape is noise
_HEAVY_TAIL = 2.0  # mean squared distance over its upper decile; about 0.4 for Gaussian errors
_STRONG_BIAS = 0.3  # a linear fit that gains this much is extrapolated
_STRONG_CLUSTERED_BIAS = 1.0  # more, as a new cluster often lies wholly outside the range of a few others
_FAR = 1000.0  # times the range of inputs seen: as good as unbounded, yet nothing overflows
_BALL_MARGIN = 0.22  # over the root of the expected misses: the standard error of a comparison with the ball
_USUAL_ALPHA = 0.1  # beyond which more misses make that comparison no surer
_UNION_GAIN = 0.008  # about what a mixture's looser evenness gains on errors of one mode
_SCALE_CHOICES = 3  # a local scale is stopped, tempered and chosen on the same rows, and each biases its size
_RECHECK_ROWS = 64  # calibration rows, enough to notice that errors have grown by a fifth
_RETUNING_ROWS = 500  # calibration rows, enough to tune afresh


@isolated()
def fit(examples: Examples, holdout: Examples | None, settings: Settings) -> TableTuning:
    """The map and the ridge that make the sets smallest on held-out rows. No global generator is used.

    Args:
        examples: At least four rows, which the network may have been fitted on.
        holdout: Rows that it was not fitted on; None cross-validates on `examples`. Clusters that have the same number
            in both are one cluster.
        settings: The head's options.
    """
    sample = gather_sample(examples, holdout, settings)
    linear, linear_gain = fit_linear(sample)
    chosen = plain = _with_features(sample, linear, _with_one_shape(sample, linear_stack(sample, linear)))

    adapts, local = _adapts(sample), None
    with progress(len(CENTRES) + 1 + (settings.components > 1), adapts and settings.progress) as advance:
        if adapts:
            learned = _with_learned_centre(sample, linear, advance) or plain
            local = _with_local_scale(sample, linear, learned.centre)
            advance()
            learned = local if _is_worth_scaling(sample, local, learned) else learned
            chosen = min(plain, learned, key=lambda candidate: candidate.loss)
        standardiser = sample.standardiser(_reach(sample, linear_gain))
        report = _describe(sample, linear, chosen, chosen.log_size - plain.log_size - linear_gain)
        tuning, size = _or_ball(sample, chosen, assemble(sample, chosen, standardiser, report))
        return tuning if local is None else _with_mixture(sample, local, tuning, size)


def _adapts(sample: Sample) -> bool:
    enough = sample.selection_rows >= _LEAST_ADAPTIVE_ROWS and sample.selection_units >= LEAST_ADAPTIVE_CLUSTERS
    return sample.settings.adaptive and enough and not sample.is_memorised


def _reach(sample: Sample, linear_gain: float) -> float:
    """How many times the range of the inputs seen the map extends to. Beyond that it is held constant."""
    least = _STRONG_BIAS if sample.clusters is None else _STRONG_CLUSTERED_BIAS
    return _FAR if linear_gain > least or sample.is_memorised else 1.0


def _with_one_shape(sample: Sample, centre: FittedStack) -> Candidate:
    """The paper's step behind this centre, unless clusters or heavy tails would mislead its mean and covariance."""
    errors, for_step = centre.errors[sample.selection], not sample.may_skip_step
    distances = robust_distances(errors - errors.median(0).values)[0]
    if sample.may_skip_step and sample.clusters is not None:
        # The mean of a few clusters' levels is mostly noise.
        residual = sample.residual[sample.selection] + sample.offset / sample.unit
        mask = None if sample.mask is None else sample.mask[sample.selection]
        clusters = sample.clusters_of(sample.selection)
        offset = errors.mean(0) + shrunk_mean(residual, mask, clusters) - mean_and_noise(residual, mask, clusters)[0]
    elif sample.may_skip_step and distances.mean() > _HEAVY_TAIL * distances.quantile(max(1 - sample.alpha, 0.9)) > 0:
        offset = (student_weights(distances)[:, None] * errors).mean(0)
    else:
        offset, for_step = errors.mean(0), True
    centre = centre.moved(offset, sample.unit)
    z = centre.errors[sample.selection]
    return Candidate(centre, z, fit_shape(sample, z, for_step=for_step))


def _with_features(sample: Sample, linear: LinearFit, plain: Candidate) -> Candidate:
    """With the features by which the step can refine the linear centre, if they are worth their leverage."""
    if plain.shape.strength is None or sample.clusters is not None:
        return plain
    features, gain = choose_features(sample, linear, plain.shape.strength)
    return replace(plain, features=features, feature_gain=gain)


def _with_learned_centre(sample: Sample, linear: LinearFit, advance: Callable[[], object]) -> Candidate | None:
    """The stacked centre, if it leaves smaller errors than the linear one."""
    centre = fit_stack(sample, linear, advance)
    selected = [errors[sample.selection] for errors in (centre.errors, linear.errors)]
    stacked, plain = (log_size(errors - errors.mean(0), sample.alpha, thorough=True) for errors in selected)
    return _with_one_shape(sample, centre) if centre.names and stacked < plain - sample.margin else None


def _with_local_scale(sample: Sample, linear: LinearFit, centre: FittedStack) -> Candidate:
    """A local scale on what the centre leaves."""
    # Errors that are far too small may still show where the noise is larger, or may mislead: try with and without.
    starts = [0, sample.fit_only] if linear.first_row or sample.understates(centre.errors) else [0]
    return min((_local_scale_from(sample, centre, start) for start in starts), key=lambda candidate: candidate.loss)


def _local_scale_from(sample: Sample, centre: FittedStack, start: int) -> Candidate:
    """One learned on the rows from `start` on. The step is then needless, unless the user chose a ridge for it."""
    view, scatter = fit_view(sample, centre, start)
    scale = NetworkScale.fit(scatter)
    if sample.may_skip_step:
        return Candidate(centre, scale.z, Shape.given(scale.root, scale.z, sample.alpha), view, scatter, scale)
    return Candidate(centre, scale.z, fit_shape(sample, scale.z, for_step=True), view, scatter, scale)


def _is_worth_scaling(sample: Sample, local: Candidate, shared: Candidate) -> bool:
    """Whether a local scale beats one shape behind the same centre, leaving aside what features would gain."""
    return local.loss < shared.loss + shared.feature_gain - sample.margin


def _or_ball(sample: Sample, chosen: Candidate, tuning: TableTuning) -> tuple[TableTuning, float]:
    """The ball, unless `tuning` is clearly better by a figure that sees the tail; and the log size of the winner."""
    alpha, rows, units = sample.alpha, sample.calibration_rows, sample.selection_units
    ball, ball_scores = fit_ball(sample, tuning)
    allowance = _SCALE_CHOICES * sample.margin * bool(chosen.scale) - chosen.feature_gain
    size, ball_size = (
        chosen.size_with_tail(alpha, rows) * math.exp(allowance),
        expected_radius(ball_scores, alpha, rows),
    )
    if ball_size > 0 and not sample.is_memorised:
        tuning = replace(tuning, report={**tuning.report, "size_vs_ball": _rounded(size / ball_size)})
    if sample.may_skip_step:
        misses = max(min(alpha, _USUAL_ALPHA) * units, min(1, _USUAL_ALPHA * units))
        if not size < ball_size * math.exp(-_BALL_MARGIN / math.sqrt(misses)):
            retuning = [sample.selection_rows + 1, _RETUNING_ROWS]
            return replace(ball, spare_rows=retuning), log_radius(ball_scores, alpha).item()
        if chosen.features is None and (chosen.shape.strength is None or tuning.report["centre"] or chosen.scale):
            tuning = replace(tuning, spare_rows=[0, _RECHECK_ROWS])
    return tuning, chosen.log_size + allowance


def _with_mixture(sample: Sample, local: Candidate, tuning: TableTuning, rival: float) -> TableTuning:
    """`tuning` with a mixture on the errors that `local` learned from, if its unions beat the log size `rival`."""
    assert local.scatter is not None
    count, l = local.scatter.errors.shape
    components = min(sample.settings.components, count // (_ROWS_A_COMPONENT * (l + 1)))
    if components < 2:
        return tuning
    mixture, size = fit_mixture(local.scatter, sample.recording_steps(), components)
    if not size < rival - _UNION_GAIN - components * sample.margin:
        return tuning
    centre = None if local.centre.stack is tuning.centre else local.centre.stack
    report = {**tuning.report, "components": components, "union_vs_ellipsoid": _rounded(math.exp(size - rival))}
    recheck = None if tuning.centre is None else tuning.spare_rows  # tuning afresh would lose the mixture
    return replace(tuning, mixture=mixture, mixture_centre=centre, view=local.view, report=report, spare_rows=recheck)


def _describe(sample: Sample, linear: LinearFit, chosen: Candidate, log_ratio: float) -> Report:
    ridge = sample.settings.ridge
    report: Report = {
        "mode": "adaptive" if chosen.scale or chosen.centre.names else "tuned",
        "tuning_rows": len(sample.residual),
        "judging_rows": sample.selection_rows,
        "centre": ["linear"] * bool(len(linear.columns)) + chosen.centre.names,
        "network_adapts": ["centre", "size", "shape"][: 2 + (len(sample.unit) > 1)] if chosen.scale else [],
        "components": 1,
        "takes_step": chosen.shape.strength is not None,
        "fell_back_to_ball": False,
        "residual_ridge": _rounded(chosen.shape.strength or 0.0) if isinstance(ridge, str) else float(ridge),
        "size_vs_uncorrected": _rounded(math.exp(log_ratio)),
        "features_kept": 0 if chosen.features is None else chosen.features.matrix.shape[1],
    }
    if len(linear.columns):
        report |= {"linear_columns": len(linear.columns), "linear_ridge": linear.ridge}
    return report


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
