"""A veto for calibration rows: what tuning learned may no longer hold, as when a series' level has drifted."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ccle_torch.sets.scales import LowRankScale, Scale
from ccle_torch.tuning.assembly import as_ball
from ccle_torch.tuning.base import Examples, Settings
from ccle_torch.tuning.fitting import fit, isolated
from ccle_torch.tuning.sizes import log_radius, student_weights
from ccle_torch.tuning.table import TableTuning

_TRUSTS = (1.0, 0.5, 0.0)
_STANDARD_ERRORS = 2.5  # by which a change must win, so that a sound tuning is seldom touched


def refit(tuning: TableTuning, examples: Examples, settings: Settings) -> TableTuning:
    """`tuning`, unless moving its centre, trusting its shift less, or the ball gives clearly smaller sets here."""
    if tuning.centre is None:  # the ball, chosen on fewer rows than these
        return fit(examples, None, replace(settings, adaptive=False))
    with isolated():
        here = tuning.to(torch.device("cpu"))
        local = here.transform(examples.features.double(), examples.prediction.double())
        residual, count = examples.residual, len(examples)
        mask = torch.ones_like(residual, dtype=torch.bool) if examples.mask is None else examples.mask
        shift = torch.zeros_like(residual) if local.shift is None else local.shift
        root = here.root(local) if examples.mask is None else LowRankScale(here.root(local).deviations())
        kept, options = _reach((residual - shift) * mask, root), []
        for trust in _TRUSTS:
            errors = (residual - trust * shift) * mask
            weights = student_weights(_reach(errors - errors.median(0).values * mask, root))[:, None] * mask
            weights = weights / root.deviations().square()
            shares = weights / weights.sum(0).clamp_min(1e-300)
            mean = (shares * errors).sum(0)
            moved = replace(
                here,
                trust=trust * here.trust,
                correction=mean if here.correction is None else mean + trust * here.correction,
                mixture=here.mixture if trust == 1 else None,
                report={**here.report, "refitted": f"recentred, with {trust:g} of the learned shift"},
            )
            options.append((moved, _reach((errors - mean) * mask / (1 - shares).clamp_min(1e-6), root)))
        ball = as_ball(here, residual, mask, settings.alpha)
        options.append((replace(ball, report={**ball.report, "refitted": "ball"}), residual.square().sum(1)))

        best, reach = min(options, key=lambda option: log_radius(option[1], settings.alpha).item())
        gain = log_radius(kept, settings.alpha) - log_radius(reach, settings.alpha)
        # Only a row's distance relative to the boundary matters, so those far inside are not told apart.
        differences = 0.5 * (kept.clamp_min(kept.median()) / reach.clamp_min(reach.median())).log()
        error = differences.nan_to_num(0, 0, 0).std() * 2 / math.sqrt(count)
        return best if gain > _STANDARD_ERRORS * error else tuning


def _reach(errors: Tensor, root: Scale) -> Tensor:
    """The squared mean size, over the unit ball's, at which the sets would reach each of the errors (m, l)."""
    return root.solve(errors).square().sum(1) * (root.log_det() / errors.shape[1]).exp().mean().square()
