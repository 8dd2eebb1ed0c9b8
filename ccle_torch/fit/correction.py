"""Fitting a group's correction."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ccle_torch.conformal.options import Options
from ccle_torch.fit.adjustment import FitRows, fit_adjustment
from ccle_torch.fit.ends import fit_ends, interval_scores
from ccle_torch.models.correction import MOST_SKEW, Correction, Ends
from ccle_torch.models.model import Model
from ccle_torch.models.pooling import Pooling
from ccle_torch.rows import folds
from ccle_torch.rows.rows import Rows
from ccle_torch.storage.parts import compact

_FIELD_ELEMENTS, _FIELD_ROWS = 2**21, 64  # the skew of a field is mostly shared, so a few of its rows show it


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
    alpha = options.alpha
    if not adjusts and rows.mask is None:
        most = max(_FIELD_ELEMENTS // rows.prediction.shape[1], _FIELD_ROWS)
        rows = rows.take(folds.sample(len(rows), most, options.seed))
    sample, skew = _sample(model, rows, ordered)
    adjustment, errors, is_corrected = None, sample.errors, True
    if adjusts:
        adjustment, left = fit_adjustment(sample, alpha, one_scale=bool(model.tuning), with_root=with_root)
        is_corrected = skew is None or _helps(left, sample, skew, alpha)
        errors = (left if is_corrected else errors) / adjustment.spread
    if skew is not None:  # the ends add to the network's own skew
        errors = errors / (1 + errors.sign() * skew.clamp(-MOST_SKEW, MOST_SKEW))
    ends = fit_ends(sample._replace(errors=errors), alpha)
    if not is_corrected:
        ends = replace(ends or Ends(0 * errors[:1], 0 * errors[:1]), is_corrected=False)
    correction = compact(Correction(adjustment, ends))
    if rows.mask is None:
        return correction
    distances = [correction.distance(model.baseline(rows.take(chunk))) for chunk in model.layout.chunks(len(rows))]
    return replace(correction, pooling=Pooling.fit(torch.cat(distances), rows.mask.sum(1).double()))


def _sample(model: Model, rows: Rows, ordered: bool) -> tuple[FitRows, Tensor | None]:
    """The rows' errors behind the baseline, and any skew that the network gives them."""
    assert rows.target is not None
    blocks, skews = [], []
    for chunk in model.layout.chunks(len(rows)):
        baseline = model.baseline(rows.take(chunk))
        error = rows.target[chunk] - baseline.anchor
        blocks.append((baseline.features, error if baseline.widths is None else error / baseline.widths))
        skews += [] if baseline.skew is None else [baseline.skew]
    features, errors = (torch.cat(column) for column in zip(*blocks, strict=True))
    errors = errors if rows.mask is None else errors.masked_fill_(~rows.mask, 0.0)
    clusters = None if rows.clusters is None else rows.clusters.codes
    return FitRows(features, errors, rows.mask, clusters, ordered), torch.cat(skews) if skews else None


def _helps(left: Tensor, sample: FitRows, skew: Tensor, alpha: float) -> bool:
    """Whether intervals with the network's skew score better on the errors that are `left` than on the sample's.

    Least squares moves a centre towards the longer tail, for which that skew has already made room.
    """
    if len(left) < 2:
        return True
    after, before = (interval_scores(e, sample.mask, torch.ones_like(e), skew, alpha) for e in (left, sample.errors))
    return bool(((before - after) / before.mean(0).clamp_min(1e-300)).mean() > 0)
