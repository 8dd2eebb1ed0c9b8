"""The order in which the parts of a structured tuning are learned, and from which rows.

1. Outputs that never vary are set apart.
2. Terms are added to the shift one at a time: linear ones, and for an adaptive head networks.
3. An adaptive head learns by how much each row's own inputs stretch its scale.
4. The scale and the widths that rows share are fitted to what is left.
"""

from __future__ import annotations

from dataclasses import replace

import torch

from ccle_torch.conformal.options import Options
from ccle_torch.fit.base import progress
from ccle_torch.fit.gathering import ScaleOf, cluster_numbers, gather, informative
from ccle_torch.fit.structured.centres import Centring
from ccle_torch.fit.structured.constants import find_constants
from ccle_torch.fit.structured.covariance import choose_scale
from ccle_torch.fit.structured.inputs import fit_inputs
from ccle_torch.fit.structured.layouts import WHOLE_ROW, shared_layouts
from ccle_torch.fit.structured.residuals import Residuals, evenly
from ccle_torch.fit.structured.stretches import fit_stretch
from ccle_torch.fit.structured.widths import fit_widths, flattening
from ccle_torch.models.structured.tuning import Stretch, StructuredTuning, Term, most_rows
from ccle_torch.models.tuning import Report
from ccle_torch.rows.rows import Rows

_LEAST_LINEAR_ROWS, _LEAST_LINEAR_CLUSTERS = 12, 4  # three and one for each fold
_NETWORK_FOLDS = 5  # networks are stopped and chosen on the last,
_LEAST_NETWORK_ROWS, _LEAST_NETWORK_CLUSTERS = 40, 8  # which needs eight rows and two clusters
# A network that reads the whole row has weights for each output, and so serves no more than these.
_MOST_ROW_NETWORK_OUTPUTS = 4096
# Where the network's held-out errors are this many times its training errors, the two are not pooled; at the second
# figure the training errors say nothing about new ones.
_OVERFITTED, _MEMORISED = 1.3, 3.0
_LEAST_HOLDOUT_ROWS = 12  # with fewer, chance alone gives the first figure


def fit(parts: list[Rows], scale_of: ScaleOf, options: Options) -> StructuredTuning:
    """Tune on rows and perhaps a holdout, the `parts`. The other arguments are those of `fit_tuning`."""
    ratio = _error_ratio(parts[0], parts[1], scale_of) if len(parts) > 1 else 1.0
    if ratio > _MEMORISED:
        return fit(parts[1:], scale_of, options)
    if ratio > _OVERFITTED:
        return refit(fit(parts[:1], scale_of, options), parts[1], scale_of, options)
    rows, left = _gather(parts, scale_of)
    constants = find_constants(left, rows.prediction, options.alpha)
    if constants is not None:
        left = left.without(constants.outputs)

    terms: list[Term] = []
    stretch = Stretch()
    if _can_centre(left):
        centring = Centring(rows, left, options)
        centring.add_linear()
        if options.adaptive and len(left) >= _LEAST_NETWORK_ROWS and left.units >= _LEAST_NETWORK_CLUSTERS:
            stretch = _adapt(centring, options)
        left, terms = centring.left, centring.terms

    factors = stretch(rows.features, rows.prediction)
    scale = choose_scale(replace(left, stretch=factors.inner), options)
    if factors.widths is not None:
        left = left.holding(left.values / factors.widths)
    widths = fit_widths(left, options.alpha)
    widths = widths * flattening(widths, scale.axes)
    return _finished(StructuredTuning(terms, scale, widths, stretch, constants, options.alpha, {"rows": len(rows)}))


def refit(tuning: StructuredTuning, rows: Rows, scale_of: ScaleOf, options: Options) -> StructuredTuning:
    """Check a tuning on other rows.

    Each term of the shift is kept as far as they support it, and any that they clearly call for is added. The scale is
    replaced if one from these rows alone gives smaller sets.
    """
    rows, left = _gather([rows], scale_of)
    if tuning.constants is not None:
        left = left.without(tuning.constants.outputs)
    if not _can_centre(left):
        return tuning
    centring = Centring(rows, left, options)
    centring.check(tuning.terms)
    centring.add_linear()
    left = replace(centring.left, stretch=tuning.stretch(rows.features, rows.prediction).inner)
    scale = choose_scale(left, options, rival=tuning.scale)
    return _finished(replace(tuning, terms=centring.terms, scale=scale))


def _finished(tuning: StructuredTuning) -> StructuredTuning:
    """Give the constant outputs their own deviation, apart from the others, and report what was chosen."""
    scale, widths, constants = tuning.scale, tuning.shared_widths, tuning.constants
    if constants is not None:
        scale = scale.restricted(~constants.outputs)
        scale = replace(scale, outer=torch.where(constants.outputs, constants.deviation, scale.outer))
        widths = torch.where(constants.outputs, constants.deviation, widths)
    report: Report = {
        **tuning.report,
        "centre": [_describe(term) for term in tuning.terms],
        "covariance": "by axis" if scale.axes else "diagonal",
        "rank": 0 if scale.factor is None else scale.factor.shape[2],
        "local_scale": bool(tuning.stretch.inner_power),
        "local_widths": bool(tuning.stretch.width_power),
        "constant_outputs": 0 if constants is None else int(constants.outputs.sum()),
    }
    return replace(tuning, scale=scale, shared_widths=widths, report=report)


def _gather(parts: list[Rows], scale_of: ScaleOf) -> tuple[Rows, Residuals]:
    """Take evenly spaced rows within the budget, in order but for a cluster's rows standing together."""
    most = most_rows(max(parts[0].prediction.shape[1], parts[0].features.shape[1] // 4))
    positions = [informative(part) for part in parts]
    share = most / sum(map(len, positions))
    thinned = []
    for part, own in zip(parts, positions, strict=True):
        kept = own[evenly(len(own), max(1, int(share * len(own))))]
        thinned.append(part if len(kept) == len(part) else part.take(kept))
    rows, residual = gather(thinned, scale_of)
    clusters = cluster_numbers(rows)
    if clusters is not None and len(clusters.unique_consecutive()) > len(clusters.unique()):
        clusters, order = clusters.sort(stable=True)
        rows, residual = rows.take(order), residual[order]
    mask = rows.mask
    if mask is not None and (mask == mask[0]).all():
        mask = mask[:1]  # which is much cheaper to whiten under
    return rows, Residuals(residual, mask, rows.shape, clusters)


def _error_ratio(rows: Rows, holdout: Rows, scale_of: ScaleOf) -> float:
    """Say how many times larger the median output's errors are on the holdout than on rows that the network saw."""
    if len(holdout) < _LEAST_HOLDOUT_ROWS:
        return 1.0
    seen, unseen = (_gather([part], scale_of)[1] for part in (rows, holdout))
    in_both = (seen.output_counts() > 0) & (unseen.output_counts() > 0)
    return float((unseen.spreads() / seen.spreads())[in_both].nanmedian().nan_to_num(1.0))


def _can_centre(left: Residuals) -> bool:
    return len(left) >= _LEAST_LINEAR_ROWS and left.units >= _LEAST_LINEAR_CLUSTERS and bool(left.values.any())


def _adapt(centring: Centring, options: Options) -> Stretch:
    """Add networks to the shift, and learn the stretch around it."""
    rows = centring.rows
    layouts = shared_layouts(rows.shape, rows.feature_shape)
    if rows.prediction.shape[1] <= _MOST_ROW_NETWORK_OUTPUTS:
        layouts.append(WHOLE_ROW)
    found = [fit_inputs(rows, layout) for layout in layouts]
    choices = [replace(inputs, context=True) for inputs in found if inputs.readers]
    if not choices:
        return Stretch()
    first_held = centring.left.folds(_NETWORK_FOLDS)[-1].start
    with progress(len(choices) + 1, options.progress) as advance:
        for inputs in choices:
            centring.add_network(inputs, first_held)
            advance()
        return fit_stretch(rows, centring.left, choices, first_held, options)


def _describe(term: Term) -> str:
    inputs = term.regression.inputs
    if not inputs.readers:
        return "mean"
    return f"{'network' if term.regression.biases else 'linear'} by {inputs.layout.kind}"
