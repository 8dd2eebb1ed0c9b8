"""Every choice among candidates for a table, in the order in which it is made.

Each is made on the judges: rows whose errors come from models that did not see them. Margins are in log size.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from tqdm import tqdm

from ccle_torch.tuning.assembly import assemble, fit_ball
from ccle_torch.tuning.base import Examples, Report, Settings
from ccle_torch.tuning.centres.linear import LinearFit, fit_linear
from ccle_torch.tuning.centres.stack import CENTRES, FittedStack, fit_stack, linear_stack
from ccle_torch.tuning.choices import Choice
from ccle_torch.tuning.isolation import isolated
from ccle_torch.tuning.mixture import fit_mixture
from ccle_torch.tuning.projection import choose_features
from ccle_torch.tuning.sample import Sample, gather_sample
from ccle_torch.tuning.scales.base import LocalScale
from ccle_torch.tuning.scales.network import NetworkScale
from ccle_torch.tuning.shapes import fit_residual_ridge
from ccle_torch.tuning.sizes import expected_radius, flattery, log_radius, log_size, robust_distances, student_weights
from ccle_torch.tuning.table import TableTuning
from ccle_torch.tuning.view import fit_view

SCALES: list[type[LocalScale]] = [NetworkScale]

_LEAST_ADAPTIVE_JUDGES = 20  # five for each member of an ensemble to stop by
_ROWS_A_COMPONENT = 10  # for each output and one more; with fewer, a component's shape is noise
_FEATURE_GAIN, _GUESSED_FEATURE_GAIN = 0.002, 0.02  # to keep features when the calibration rows are known, or guessed
_STEP_GAIN = 0.02  # behind a local scale the step must win by this, as one unforeseen outlier in z can ruin its moments
_HEAVY_TAIL = 2.0  # mean squared distance over its upper decile; about 0.4 for Gaussian errors
_STRONG_BIAS = 0.3  # a linear fit that gains this much is extrapolated to
_FAR = 1000.0  # times the range of inputs seen; a weaker one is held constant beyond that range
_BALL_MARGIN = 0.22  # over the root of the judges that the sets miss: the standard error of a comparison with the ball
_USUAL_ALPHA = 0.1  # beyond which more misses make that comparison no surer
_UNION_GAIN = 0.008  # about what a mixture's looser evenness gains on errors of one mode
_SCALE_CHOICES = 3  # a local scale is stopped, tempered and chosen on the judges, and each flatters its size
_VETO_ROWS = 64  # calibration rows, enough to notice that errors have grown by a fifth
_AMPLE_ROWS = 500  # calibration rows, enough to tune afresh


@isolated()
def fit(examples: Examples, holdout: Examples | None, settings: Settings) -> TableTuning:
    """The map and the ridge that make the sets smallest on held-out rows. No global generator is used.

    Args:
        examples: At least four rows, which the network may have been fitted on.
        holdout: Rows that it was not fitted on; None cross-validates on `examples`.
        settings: The head's options.
    """
    alpha, generator = settings.alpha, torch.Generator().manual_seed(settings.seed)
    sample = gather_sample(examples, holdout, generator)
    rows = settings.calibration_rows or sample.likely_calibration_rows(alpha)
    free = settings.ridge == "auto" and not sample.is_blind  # to depart from the paper's step

    # A linear centre, and the features with which calibration can refine it.
    linear, linear_gain = fit_linear(sample, alpha, generator)
    choice = _with_one_shape(sample, linear_stack(sample, linear), alpha, rows, free)
    uncorrected = choice.log_size(alpha) + linear_gain
    features, feature_gain = None, 0.0
    if choice.stepped:
        least = _FEATURE_GAIN if settings.calibration_rows else _GUESSED_FEATURE_GAIN
        features, feature_gain = choose_features(
            sample, linear, alpha, settings.score, settings.ridge, choice.ridge.strength, rows, least, generator
        )

    adapts = settings.adaptive and sample.judges >= _LEAST_ADAPTIVE_JUDGES and not sample.is_blind
    with _progress(len(CENTRES) + len(SCALES) + (settings.components > 1), adapts and settings.progress) as advance:
        # A nonlinear centre, then a local scale, each only where the sets get smaller.
        if adapts:
            learned = _with_learned_centre(sample, linear, choice, alpha, rows, free, generator, advance)
            local = _with_local_scale(sample, linear, learned.centre, alpha, rows, free, generator, advance)
            if local.loss(alpha) < learned.loss(alpha) - flattery(sample.judges):
                learned = local
            if learned.loss(alpha) < choice.loss(alpha) - feature_gain:
                choice, features, feature_gain = learned, None, 0.0
        standardiser = sample.standardiser(_FAR if linear_gain > _STRONG_BIAS or sample.is_blind else 1.0)
        report = _describe(sample, linear, choice, settings, choice.log_size(alpha) - uncorrected)
        tuning = assemble(sample, choice, standardiser, features, settings, report)

        # The ball, unless all that is clearly better by a figure that sees the tail.
        ball, ball_scores = fit_ball(sample, tuning, alpha, generator)
        ball_size, size = expected_radius(ball_scores, alpha, rows), choice.size_with_tail(alpha, rows)
        allowance = _SCALE_CHOICES * flattery(sample.judges) * bool(choice.scale) - feature_gain
        size, rival = size * math.exp(allowance), choice.log_size(alpha) + allowance
        if ball_size > 0 and not sample.is_blind:
            tuning = replace(tuning, report={**tuning.report, "size_vs_ball": float(f"{size / ball_size:.3g}")})
        misses = sample.judges * min(max(alpha, 1 / sample.judges), _USUAL_ALPHA)
        if free and not size < ball_size * math.exp(-_BALL_MARGIN / math.sqrt(misses)):
            tuning = replace(ball, spare_rows=[sample.judges + 1, _AMPLE_ROWS])
            rival = log_radius(ball_scores, alpha).item()
        elif free and tuning.centre is not None and features is None:
            tuning = replace(tuning, spare_rows=[0, _VETO_ROWS])

        # Several components, if they beat whichever one ellipsoid that left.
        return _with_mixture(tuning, sample, local, settings.components, rival) if adapts else tuning


@contextmanager
def _progress(stages: int, shown: bool) -> Iterator[Callable[[], object]]:
    """A function to call at each stage. The bar is drawn only on a terminal, so that it floods no log."""
    if shown:
        with tqdm(total=stages, desc="Tuning the sets", leave=False, disable=None) as bar:
            yield bar.update
    else:
        yield lambda: None


def _with_one_shape(sample: Sample, centre: FittedStack, alpha: float, rows: int, free: bool) -> Choice:
    """The step behind this centre; or, if the tails are too heavy for its mean and covariance, a robust shape."""
    start = sample.first_judge if sample.understates(centre.errors) else 0
    ridge = fit_residual_ridge(centre.errors[start:], sample.judges, sample.target_spread, alpha, rows)
    errors = centre.errors[sample.first_judge :]
    distances = robust_distances(errors - errors.median(0).values)[0]
    heavy = free and bool(distances.mean() > _HEAVY_TAIL * distances.quantile(max(1 - alpha, 0.9)) > 0)
    centre = centre.moved((student_weights(distances)[:, None] * errors if heavy else errors).mean(0), sample.unit)
    z, root = centre.errors[sample.first_judge :], torch.linalg.cholesky(ridge.shape)
    return Choice(centre, z, z.new_zeros(1), ridge, root, stepped=not heavy)


def _with_learned_centre(
    sample: Sample,
    linear: LinearFit,
    otherwise: Choice,
    alpha: float,
    rows: int,
    free: bool,
    generator: torch.Generator,
    advance: Callable[[], object],
) -> Choice:
    """The stacked centre, if it leaves the judges smaller errors than the linear one."""
    centre = fit_stack(sample, linear, alpha, generator, advance)
    judged = [errors[sample.first_judge :] for errors in (centre.errors, linear.errors)]
    stacked, plain = (log_size(errors - errors.mean(0), alpha, thorough=True) for errors in judged)
    wins = centre.names and stacked < plain - flattery(sample.judges)
    return _with_one_shape(sample, centre, alpha, rows, free) if wins else otherwise


def _with_local_scale(
    sample: Sample,
    linear: LinearFit,
    centre: FittedStack,
    alpha: float,
    rows: int,
    free: bool,
    generator: torch.Generator,
    advance: Callable[[], object],
) -> Choice:
    """The best of `SCALES` on what the centre leaves, with or without the step."""
    # Errors that are far too small may still show where the noise is larger, or may mislead: try with and without.
    starts = [0, sample.first_judge] if linear.first_row or sample.understates(centre.errors) else [0]
    views, choices = [fit_view(sample, centre, start, alpha, generator) for start in starts], []
    for kind in SCALES:
        for view, scatter in views:
            if (scale := kind.fit(scatter)) is not None:
                ridge = fit_residual_ridge(scale.z, len(scale.z), torch.ones_like(sample.unit), alpha, rows)
                stepped = Choice(centre, scale.z, scale.log_scales, ridge, scale.root, True, view, scatter, scale)
                direct = replace(stepped, stepped=False)
                choices.append(direct if free and direct.loss(alpha) < stepped.loss(alpha) + _STEP_GAIN else stepped)
        advance()
    return min(choices, key=lambda choice: choice.loss(alpha))


def _with_mixture(tuning: TableTuning, sample: Sample, local: Choice, components: int, rival: float) -> TableTuning:
    """`tuning` with a mixture on the errors that `local` learned from, if its unions beat the log size `rival`."""
    assert local.scatter is not None
    count, l = local.scatter.errors.shape
    components = min(components, count // (_ROWS_A_COMPONENT * (l + 1)))
    if components < 2:
        return tuning
    mixture, size = fit_mixture(local.scatter, sample.recording_steps(), components)
    if not size < rival - _UNION_GAIN - components * flattery(sample.judges):
        return tuning
    centre = None if local.centre.stack is tuning.centre else local.centre.stack
    report = {**tuning.report, "components": components, "union_vs_ellipsoid": float(f"{math.exp(size - rival):.3g}")}
    spare = None if tuning.centre is None else tuning.spare_rows  # tuning afresh would lose the mixture
    return replace(tuning, mixture=mixture, mixture_centre=centre, view=local.view, report=report, spare_rows=spare)


def _describe(sample: Sample, linear: LinearFit, choice: Choice, settings: Settings, log_ratio: float) -> Report:
    ridge = float(f"{choice.ridge.strength:.3g}") if isinstance(settings.ridge, str) else float(settings.ridge)
    report: Report = {
        "mode": "adaptive" if choice.scale or choice.centre.names else "tuned",
        "tuning_rows": len(sample.residual),
        "judging_rows": sample.judges,
        "centre": ["linear"] * bool(len(linear.columns)) + choice.centre.names,
        "network_adapts": choice.scale.varies if choice.scale else [],
        "components": 1,
        "takes_step": choice.stepped,
        "fell_back_to_ball": False,
        "residual_ridge": ridge,
        "size_vs_uncorrected": float(f"{math.exp(log_ratio):.3g}"),
    }
    if len(linear.columns):
        report |= {"linear_columns": len(linear.columns), "linear_ridge": linear.ridge}
    return report
