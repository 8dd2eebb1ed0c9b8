"""A check on calibration rows: what tuning learned may no longer hold, as when a series' level has drifted."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ccle_torch.conformal.options import Options
from ccle_torch.fit.estimates import independent_units
from ccle_torch.fit.gathering import ScaleOf, cluster_numbers, gather, observed
from ccle_torch.fit.table.assembly import as_ball
from ccle_torch.fit.table.fitting import fit
from ccle_torch.fit.table.sizes import log_radius, student_weights
from ccle_torch.models.table.tuning import TableTuning
from ccle_torch.rows.rows import Rows
from ccle_torch.sets.scales import LowRankScale, Scale

_LEAST_ALPHA = 0.1  # a few dozen rows say nothing of a higher quantile
_STANDARD_ERRORS = 2.5  # by which a change must win, so that a sound tuning is seldom touched
_MOVING_COST = 0.8  # over the root of the rows: a centre moved on so few rows must gain more than their noise


class _Remedy(NamedTuple):
    """What could replace the tuning.

    Args:
        note: What was done, for the report.
        distances: The squared size, relative to the present scale, at which its sets would reach each row, (m,).
        cost: The log size that it must gain to make up for having been fitted on these rows.
    """

    tuning: TableTuning
    note: str
    distances: Tensor
    cost: float


def refit(tuning: TableTuning, rows: Rows, scale_of: ScaleOf, options: Options, ranked_rows: int) -> TableTuning:
    """Keep `tuning`, unless the ball, or a moved centre with or without the learned shift, is clearly smaller here."""
    if tuning.centre is None:  # the ball, chosen on fewer rows than these
        return fit([rows], scale_of, replace(options, adaptive=False), ranked_rows)
    rows, residual = gather([rows], scale_of)
    mask = observed(rows)
    local = tuning.transform(rows.features.double(), rows.prediction.double())
    assert local.shift is not None
    root = tuning.root(local)
    if rows.mask is not None:
        root = LowRankScale(root.deviations())
    noise = 1 / math.sqrt(independent_units(len(rows), cluster_numbers(rows)))

    mean_scale = (root.log_det() / residual.shape[1]).exp().mean()
    ball = as_ball(tuning, residual, mask, options.alpha)
    remedies = [_Remedy(ball, "ball", (residual / mean_scale).square().sum(1), 0.0)]
    for trust in (1.0, 0.0):  # the level has moved and the rest holds, or nothing does
        mean, errors = _recentred((residual - trust * local.shift) * mask, mask, root)
        moved = replace(tuning, trust=trust, correction=mean, mixture=tuning.mixture if trust else None)
        note = f"recentred, with {trust:g} of the learned shift"
        remedies.append(_Remedy(moved, note, _distances(errors, root), _MOVING_COST * noise))

    alpha = max(options.alpha, _LEAST_ALPHA)
    best = min(remedies, key=lambda remedy: log_radius(remedy.distances, alpha).item() + remedy.cost)
    before, after = _distances((residual - local.shift) * mask, root), best.distances
    gain = log_radius(before, alpha) - log_radius(after, alpha)
    # Rows far inside both sets do not bear on the comparison; the outer half's scatter stands for all of it.
    differences = (before.clamp_min(before.median()) / after.clamp_min(after.median())).log().nan_to_num(0, 0, 0)
    if not gain > max(_STANDARD_ERRORS * differences.std().item() * noise, best.cost):
        return tuning

    # The sizes that the tuning rows promised no longer hold.
    report = {name: value for name, value in best.tuning.report.items() if "_vs_" not in name}
    report["refitted"] = best.note
    if best.tuning.mixture is None:
        report["components"] = 1
    return replace(best.tuning, report=report, spare_rows=None)


def _recentred(errors: Tensor, mask: Tensor, root: Scale) -> tuple[Tensor, Tensor]:
    """Find a robust mean (l,) of errors (m, l), and each row's error about the mean of the others."""
    median = errors.masked_fill(~mask, math.nan).nanmedian(0).values.nan_to_num()
    precision = (root.deviations().amin(0) / root.deviations()).square()
    weights = student_weights(_distances((errors - median) * mask, root))[:, None] * mask * precision
    shares = weights / weights.sum(0).clamp_min(1e-300)
    mean = (shares * errors).sum(0)
    return mean, (errors - mean) * mask / (1 - shares).clamp_min(1e-6)


def _distances(errors: Tensor, root: Scale) -> Tensor:
    return root.solve(errors).square().sum(1)
