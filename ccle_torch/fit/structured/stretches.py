"""Learning the factors by which each row's scale and interval widths vary with the inputs near each output."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ccle_torch.conformal.options import Options
from ccle_torch.fit.structured.covariance import PILOT, fit_scale
from ccle_torch.fit.structured.network import fit_network, stretch_loss
from ccle_torch.fit.structured.residuals import Residuals
from ccle_torch.fit.structured.selection import best, log_size, log_width
from ccle_torch.fit.structured.widths import fit_widths
from ccle_torch.models.structured.sites import Inputs, Regression
from ccle_torch.models.structured.tuning import Stretch, bounded
from ccle_torch.rows.rows import Rows

_POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)  # the size is flat near its least, so quarters are fine enough
_LEAST_GAIN = 0.005  # in log size, to be worth a network at every query


def fit_stretch(rows: Rows, left: Residuals, choices: list[Inputs], first_held: int, options: Options) -> Stretch:
    """Find the stretch that does best on the rows from `first_held` on, which also stop its networks."""
    fitted, held = left.take(slice(first_held)), left.take(slice(first_held, None))

    def learn(target: Residuals) -> tuple[Regression, list[Tensor]]:
        """Give the best network for the target's log deviation, and its factors at the held rows for each power."""
        target.values.div_(target.row_lengths().square().mean().sqrt().clamp_min(torch.finfo().tiny))
        networks = [fit_network(inputs, rows, target, first_held, stretch_loss, options.seed) for inputs in choices]
        regression = networks[best([-network.progress for network in networks])].regression
        logs = bounded(regression(rows.features[first_held:], rows.prediction[first_held:]))
        return regression, [(power * logs).exp() for power in _POWERS]

    widths = fit_widths(fitted, options.alpha)
    of_residuals, stretches = learn(left.holding(left.values / widths))
    width_power = _POWERS[best([log_width(held, widths, each, options.alpha) for each in stretches], _LEAST_GAIN)]

    pilot = fit_scale(fitted, PILOT, options)
    of_innovations, stretches = learn(left.whitened(pilot))
    losses = [log_size(replace(held, stretch=each), pilot, options.alpha) for each in stretches]
    inner_power = _POWERS[best(losses, _LEAST_GAIN)]
    return Stretch(
        of_residuals if width_power else None,
        of_innovations if inner_power else None,
        inner_power=inner_power,
        width_power=width_power,
    )
