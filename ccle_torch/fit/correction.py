"""Fitting a group's correction: a linear centre, each output's spread, and then how both follow the input."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ccle_torch.conformal.options import Options
from ccle_torch.fit import estimates
from ccle_torch.fit.correlation import correlation_root
from ccle_torch.fit.folded import PENALTIES, Folds, Ridge
from ccle_torch.fit.gathering import cluster_numbers
from ccle_torch.fit.network_spread import fit_path_spread
from ccle_torch.fit.reach import explained_by_skew, fit_reach, range_of_widths
from ccle_torch.models.baseline import Baseline
from ccle_torch.models.correction import Adjustment, Correction
from ccle_torch.models.model import Model
from ccle_torch.models.pooling import Pooling
from ccle_torch.rows.folds import sample
from ccle_torch.rows.rows import Rows
from ccle_torch.storage.parts import compact

_MOST_ROWS = 2**14  # only large clusters or very wide features bring more
# What a tuning leaves to fit in a field is shared by its outputs, so a few of its rows show it.
_FIELD_ELEMENTS = 2**21
_FIELD_ROWS = 64
_LEAST_ROWS = 4  # fewer say nothing of an output's mean or spread
_ROUNDING = 1e-12  # an output that varies by less than this share of its mean is constant

_MOST_DIRECTIONS = 256  # wider features are reduced to their principal components
_PENALTIES = (*PENALTIES, 1e-4, 1e-6, 1e-9)  # a linear bias may be far larger than the noise
_MARGIN = 0.5  # of a feature's range: so far beyond it, the centre still follows its slope
_MOST_HARM = 0.05  # that a linear centre may do to the mean log size of the errors
_MOST_CHANGE = 2.0  # that counts in one error's log size, which has no bound near 0


def fit_correction(
    model: Model, rows: Rows, options: Options, *, ordered: bool, adjusts: bool, with_root: bool
) -> Correction:
    """A group's correction, from its fit rows, of which there may be none.

    Args:
        model: What all groups share.
        rows: The fit rows.
        options: The head's.
        ordered: Whether their clusters are consecutive blocks.
        adjusts: Whether the model leaves a centre and spreads to fit.
        with_root: Whether it leaves a covariance too.
    """
    most = _MOST_ROWS
    if not adjusts and rows.mask is None:
        most = min(most, max(_FIELD_ELEMENTS // rows.prediction.shape[1], _FIELD_ROWS))
    if len(rows) > most:
        rows = rows.take(sample(len(rows), most, options.seed, cluster_numbers(rows)))
    clusters = cluster_numbers(rows)
    baseline = _baseline(model, rows)
    assert rows.target is not None
    errors = rows.target - baseline.anchor
    errors = _observed(errors if baseline.widths is None else errors / baseline.widths, rows)

    def spread_of(values: Tensor) -> Tensor:
        return _spread(values, rows, options.alpha, is_on_one_scale=model.tuning is not None)

    adjustment = None
    if adjusts:
        explained = explained_by_skew(errors, baseline)
        adjustment, left = _linear_centre(baseline, errors - explained, ordered)
        errors = left + explained
        adjustment = replace(adjustment, spread=spread_of(errors))
        errors = errors / adjustment.spread

    reach = fit_reach(baseline, errors, options.seed, ordered=ordered, shifts=adjusts)
    if reach is not None and (reach.own_width is not None or reach.basis is not None):  # more than a skew was found
        reached = reach(baseline)
        errors = _observed(errors - reached.shift, rows)
        reach = replace(reach, width_range=range_of_widths(reached.factor))
        if adjusts:  # a tuning that is complete has already put the outputs on one scale, and from more rows
            reach = replace(reach, gain=spread_of(errors / reached.factor))

    if adjustment is not None and with_root:
        spread = spread_of(errors)
        root = correlation_root(errors / spread, rows.mask, clusters)
        adjustment = replace(adjustment, root=(adjustment.spread * spread)[:, None] * root)

    correction = compact(Correction(adjustment, reach=reach))
    if rows.samples is not None:
        correction = replace(correction, paths=fit_path_spread(rows, correction.spans(baseline)))
    if rows.mask is None:
        return correction
    distances = [correction.distance(model.baseline(rows.take(chunk))) for chunk in model.layout.chunks(len(rows))]
    return replace(correction, pooling=Pooling.fit(torch.cat(distances), rows.mask.sum(1).double()))


def _baseline(model: Model, rows: Rows) -> Baseline:
    """The baseline at all rows, less its roots. It is made a chunk at a time, as a tuning may need much memory."""
    chunks = model.layout.chunks(len(rows))
    parts = [model.baseline(rows.take(chunk))._replace(scale=None, root=None) for chunk in chunks]
    joined: dict[str, Any] = {}
    for name in ("anchor", "features", "widths", "skew"):
        values = [getattr(part, name) for part in parts]
        if values[0] is not None and len(values[0]) == len(parts[0].rows):  # otherwise all rows share it
            joined[name] = torch.cat(values)
    return parts[0]._replace(rows=rows, **joined)


def _linear_centre(baseline: Baseline, errors: Tensor, ordered: bool) -> tuple[Adjustment, Tensor]:
    """The errors' mean as a linear function of the features, and the held-out errors that it leaves."""
    rows, features = baseline.rows, baseline.features
    clusters, zeros = cluster_numbers(rows), errors.new_zeros(errors.shape[1])
    nothing = Adjustment(zeros[:0], zeros[None][:0], mean=zeros, spread=zeros + 1, root=None)
    if len(rows) < _LEAST_ROWS:
        return nothing, errors

    found, left = nothing, errors
    folds = Folds.of(errors, clusters, ordered=ordered) if features.shape[1] else None
    if folds is not None:
        low, high = features.amin(0), features.amax(0)
        feature_mean = features.mean(0).clamp(low, high)  # so that rounding cannot make a constant column vary
        slope, held_out = _slopes(features - feature_mean, errors, rows.mask, folds)
        if slope.any():
            feature_range = torch.stack([low - _MARGIN * (high - low), high + _MARGIN * (high - low)])
            found = replace(found, feature_mean=feature_mean, slope=slope, feature_range=feature_range)
            left = errors - held_out

    counts = _counts(rows)
    mean = torch.where(counts >= _LEAST_ROWS, estimates.shrunk_mean(left, rows.mask, clusters), 0.0)
    left = _observed(left - mean, rows)
    left = torch.where(left.square().sum(0) > counts * (_ROUNDING * mean).square(), left, 0.0)

    # Least squares serves the largest errors. After outliers, or at far higher levels, its noise swamps the others.
    harm = (left / errors).abs().log().clamp(-_MOST_CHANGE, _MOST_CHANGE).nanmean()
    if harm > _MOST_HARM:
        return nothing, errors
    return replace(found, mean=mean), left


def _slopes(centred: Tensor, errors: Tensor, mask: Tensor | None, folds: Folds) -> tuple[Tensor, Tensor]:
    """Each output's slope on centred features, (k, l), from the rows that observe it, and its held-out values."""
    gain = centred.square().mean(0).rsqrt().nan_to_num(posinf=0.0)
    columns, components = centred * gain, None
    if columns.shape[1] > _MOST_DIRECTIONS:
        components = estimates.Directions.of_rows(columns).vectors[:, -_MOST_DIRECTIONS:]
        columns = columns @ components

    # Outputs that are observed on the same rows share one regression.
    if mask is None:
        patterns, which = torch.ones_like(errors.T[:1], dtype=torch.bool), torch.zeros_like(errors[0])
    else:
        patterns, which = mask.T.unique(return_inverse=True, dim=0)
    slope, held_out = columns.new_zeros(columns.shape[1], errors.shape[1]), torch.zeros_like(errors)
    for number, observed in enumerate(patterns):
        if observed.sum() < 2 * _LEAST_ROWS:
            continue
        outputs, weights = which == number, folds.weights * observed
        targets = errors[:, outputs] - weights @ errors[:, outputs] / weights.sum()
        fit = Ridge(columns[None], folds, observed[None], _PENALTIES).fit(targets[None])
        if fit is not None:
            slope[:, outputs] = fit.slope[0]
            held_out[:, outputs] = fit.held_out[0] - fit.intercept[0]
    return gain[:, None] * (slope if components is None else components @ slope), held_out


def _spread(errors: Tensor, rows: Rows, alpha: float, *, is_on_one_scale: bool) -> Tensor:
    """Each output's root mean square, (l,). If they are meant to be equal, only differences beyond noise are kept."""
    counts = _counts(rows)
    spread = (errors.square().sum(0) / counts.clamp_min(1)).sqrt()
    known = (spread > 0) & (counts >= _LEAST_ROWS)
    if not known.any():
        return torch.ones_like(spread)
    if is_on_one_scale:
        spread = estimates.shrunk_spread(errors * known, rows.mask, cluster_numbers(rows))
    # An output that never varied may yet do so in a share alpha of rows, with chance about exp(-alpha n).
    unknown = spread[known].median() * (-alpha * counts).exp().clamp_min(1e-6)
    return torch.where(known, spread, unknown)


def _observed(values: Tensor, rows: Rows) -> Tensor:
    return values if rows.mask is None else values.masked_fill(~rows.mask, 0.0)


def _counts(rows: Rows) -> Tensor:
    """How many rows observe each output, (l,)."""
    if rows.mask is None:
        return rows.prediction.new_full(rows.prediction.shape[1:], len(rows), dtype=torch.float64)
    return rows.mask.sum(0).double()
