"""A check on calibration rows: what tuning learned may no longer hold, as when a series' level has drifted."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ccle_torch.fit.base import Examples, Settings, isolated
from ccle_torch.fit.estimates import independent_units
from ccle_torch.fit.table.assembly import as_ball
from ccle_torch.fit.table.fitting import fit
from ccle_torch.fit.table.sizes import log_radius, student_weights
from ccle_torch.fit.table.tuning import TableTuning
from ccle_torch.models.tuning import Tuning
from ccle_torch.sets.scales import LowRankScale, Scale

_SHIFT_FACTORS = (1.0, 0.0)  # the level has moved and the rest holds, or nothing does
_LEAST_ALPHA = 0.1  # a few dozen rows say nothing of a higher quantile
_STANDARD_ERRORS = 2.5  # by which a change must win, so that a sound tuning is seldom touched
_MOVING_COST = 0.8  # over the root of the rows: a centre moved on so few rows must gain more than their noise


@isolated()
def refit(tuning: Tuning, examples: Examples, settings: Settings) -> TableTuning:
    """`tuning`, unless the ball, or a moved centre with or without the learned shift, is clearly smaller here."""
    assert isinstance(tuning, TableTuning)
    if tuning.centre is None:  # the ball, chosen on fewer rows than these
        return fit(examples, None, replace(settings, adaptive=False))
    here, residual, alpha = tuning.to(torch.device("cpu")), examples.residual, max(settings.alpha, _LEAST_ALPHA)
    local = here.transform(examples.features.double(), examples.prediction.double())
    assert local.shift is not None
    mask = torch.ones_like(residual, dtype=torch.bool) if examples.mask is None else examples.mask
    root = here.root(local) if examples.mask is None else LowRankScale(here.root(local).deviations())
    mean_scale, noise = (
        (root.log_det() / residual.shape[1]).exp().mean(),
        1 / math.sqrt(independent_units(len(examples), examples.clusters)),
    )

    # Each option has the squared size, relative to the present scale, at which its sets would reach each row.
    ball = as_ball(here, residual, mask, settings.alpha)
    options = [(_noted(ball, "ball"), (residual / mean_scale).square().sum(1), 0.0)]
    for factor in _SHIFT_FACTORS:
        mean, errors = _recentred((residual - factor * local.shift) * mask, mask, root)
        moved = replace(here, trust=factor, correction=mean, mixture=here.mixture if factor else None)
        note = f"recentred, with {factor:g} of the learned shift"
        options.append((_noted(moved, note), _distances(errors, root), _MOVING_COST * noise))

    best, reach, cost = min(options, key=lambda option: log_radius(option[1], alpha).item() + option[2])
    kept = _distances((residual - local.shift) * mask, root)
    gain = log_radius(kept, alpha) - log_radius(reach, alpha)
    # Rows far inside both sets do not bear on the comparison; the outer half's scatter stands for all of it.
    differences = (kept.clamp_min(kept.median()) / reach.clamp_min(reach.median())).log().nan_to_num(0, 0, 0)
    return best if gain > max(_STANDARD_ERRORS * differences.std().item() * noise, cost) else tuning


def _recentred(errors: Tensor, mask: Tensor, root: Scale) -> tuple[Tensor, Tensor]:
    """A robust mean (l,) of errors (m, l), and each row's error about the mean of the others."""
    distances = _distances((errors - errors.masked_fill(~mask, math.nan).nanmedian(0).values.nan_to_num()) * mask, root)
    weights = student_weights(distances)[:, None] * mask * (root.deviations().amin(0) / root.deviations()).square()
    shares = weights / weights.sum(0).clamp_min(1e-300)
    mean = (shares * errors).sum(0)
    return mean, (errors - mean) * mask / (1 - shares).clamp_min(1e-6)


def _distances(errors: Tensor, root: Scale) -> Tensor:
    return root.solve(errors).square().sum(1)


def _noted(tuning: TableTuning, note: str) -> TableTuning:
    """With what was done in its report, and without the sizes that the tuning rows promised."""
    report = {name: value for name, value in tuning.report.items() if "_vs_" not in name}
    components = {} if tuning.mixture else {"components": 1}
    return replace(tuning, report={**report, **components, "refitted": note}, spare_rows=None)
