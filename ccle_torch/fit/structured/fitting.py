"""The order in which the parts of a structured tuning are learned, and from which rows."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ccle_torch.fit.base import Examples, Settings, isolated, progress
from ccle_torch.fit.structured import budget
from ccle_torch.fit.structured.centres import Centring, Term
from ccle_torch.fit.structured.constants import find_constants
from ccle_torch.fit.structured.covariance import choose_scale
from ccle_torch.fit.structured.inputs import Inputs, fit_inputs
from ccle_torch.fit.structured.layouts import WHOLE_ROW, shared_layouts
from ccle_torch.fit.structured.sample import Sample
from ccle_torch.fit.structured.stretches import Factors, Stretch, fit_stretch
from ccle_torch.fit.structured.tuning import StructuredTuning
from ccle_torch.fit.structured.widths import fit_widths, flattening
from ccle_torch.models.tuning import Report, Tuning
from ccle_torch.sets.structured import StructuredScale

_LEAST_LINEAR_ROWS, _LEAST_LINEAR_CLUSTERS = 12, 4  # three and one for each fold
_NETWORK_FOLDS = 5  # networks are stopped and chosen on the last,
_LEAST_NETWORK_ROWS, _LEAST_NETWORK_CLUSTERS = 40, 8  # which needs eight rows and two clusters
# A network that reads the whole row has weights for each output, and so serves no more than these.
_MOST_ROW_NETWORK_OUTPUTS = 4096
# Where the network's held-out errors are this many times its training errors, the two are not pooled; at the second
# figure the training errors say nothing about new ones.
_OVERFITTED, _MEMORISED = 1.3, 3.0
_LEAST_HOLDOUT_ROWS = 12  # with fewer, chance alone gives the first figure


@isolated()
def fit(examples: Examples, holdout: Examples | None, settings: Settings) -> Tuning:
    """Learn a shift, a scale and interval widths for many outputs.

    Args:
        examples: Rows in their original order, of which the network may have been trained on all.
        holdout: Rows that it was not trained on.
        settings: The head's options.
    """
    if holdout is None or not len(holdout):
        return _learn(budget.gathered([examples]), settings)
    ratio = _error_ratio(examples, holdout) if len(holdout) >= _LEAST_HOLDOUT_ROWS else 1.0
    if ratio > _MEMORISED:
        return _learn(budget.gathered([holdout]), settings)
    if ratio > _OVERFITTED:
        return refit(_learn(budget.gathered([examples]), settings), holdout, settings)
    return _learn(budget.gathered([examples, holdout]), settings)


@isolated()
def refit(tuning: Tuning, examples: Examples, settings: Settings) -> Tuning:
    """A structured tuning, checked and corrected on calibration rows that will not be ranked."""
    assert isinstance(tuning, StructuredTuning)
    return _learn(budget.gathered([examples]), settings, tuning.to(torch.device("cpu")))


def _error_ratio(examples: Examples, holdout: Examples) -> float:
    """The median over outputs of the root mean square of the held-out residuals over that of the training ones."""
    train, held = map(budget.sample_of, (examples, holdout))
    seen = (train.output_counts() > 0) & (held.output_counts() > 0)
    return float((held.spreads() / train.spreads())[seen].nanmedian().nan_to_num(1.0))


def _learn(rows: Examples, settings: Settings, prior: StructuredTuning | None = None) -> StructuredTuning:
    """The tuning for these rows. With a `prior`, its terms are weighed again and no network is trained."""
    left, terms, stretch = budget.sample_of(rows), list[Term](), Stretch()
    if constants := find_constants(left, rows.prediction, settings.alpha, prior.constants if prior else None):
        left = constants.hidden(left)
    if len(rows) >= _LEAST_LINEAR_ROWS and left.units >= _LEAST_LINEAR_CLUSTERS and left.values.any():
        left, terms, stretch = _centred(Centring(rows, left, settings), prior)
    elif prior is not None and constants is None:
        return prior
    scale, widths = _spreads(left, stretch(rows.features, rows.prediction), settings, prior)
    if constants is not None:
        scale, widths = constants.placed_in(scale), torch.where(constants.outputs, constants.deviation, widths)
    report: Report = {
        "rows": len(rows) + (int(prior.report["rows"]) if prior else 0),  # type: ignore[arg-type]
        "centre": [str(term) for term in terms],
        "covariance": "by axis" if scale.axes else "diagonal",
        "rank": 0 if scale.factor is None else scale.factor.shape[2],
        "local_scale": bool(stretch.outer_power or stretch.inner_power),
        "local_widths": bool(stretch.width_power),
        "constant_outputs": 0 if constants is None else int(constants.outputs.sum()),
    }
    return StructuredTuning(terms, scale, widths, stretch, constants, settings.alpha, report)


def _centred(centring: Centring, prior: StructuredTuning | None) -> tuple[Sample, list[Term], Stretch]:
    """What the shift leaves of the residuals, its terms, and the stretch around it."""
    centring.check(prior.terms if prior else [])
    centring.add_linear()
    rows, left, settings, stretch = centring.rows, centring.left, centring.settings, Stretch()
    if prior is not None:
        stretch = prior.stretch
    elif settings.adaptive and len(rows) >= _LEAST_NETWORK_ROWS and left.units >= _LEAST_NETWORK_CLUSTERS:
        stretch = _adapt(centring, settings)
    return centring.left, centring.terms, stretch


def _spreads(
    left: Sample, factors: Factors, settings: Settings, prior: StructuredTuning | None
) -> tuple[StructuredScale, Tensor]:
    """The scale and the interval widths that rows share, allowing for each row's own factors."""
    stretched = replace(left, outer=factors.outer, inner=factors.inner)
    scale = choose_scale(stretched, settings, prior.scale if prior else None)
    steady = left if factors.widths is None else left.holding(left.values / factors.widths)
    widths = fit_widths(steady, settings.alpha, prior.shared_widths if prior else None)
    return scale, widths * flattening(widths, scale.axes)


def _adapt(centring: Centring, settings: Settings) -> Stretch:
    """Add networks to the shift, and learn the stretch around it."""
    rows = centring.rows
    layouts = shared_layouts(rows.shape, rows.feature_shape)
    layouts += [WHOLE_ROW] if rows.prediction.shape[1] <= _MOST_ROW_NETWORK_OUTPUTS else []
    found = (fit_inputs(rows, layout, settings.seed) for layout in layouts)
    choices: list[Inputs] = [replace(inputs, context=True) for inputs in found if inputs.readers]
    if not choices:
        return Stretch()
    first_held = centring.left.folds(_NETWORK_FOLDS)[-1].start
    with progress(len(choices) + 1, settings.progress) as advance:
        for inputs in choices:
            centring.add_network(inputs, first_held)
            advance()
        return fit_stretch(rows, centring.left, choices, first_held, settings)
