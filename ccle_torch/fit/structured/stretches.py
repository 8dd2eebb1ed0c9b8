"""Factors by which each row's scale and interval widths vary from output to output with the local inputs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit.base import Examples, Settings
from ccle_torch.fit.structured import network
from ccle_torch.fit.structured.covariance import PILOT, fit_scale
from ccle_torch.fit.structured.inputs import Inputs
from ccle_torch.fit.structured.regression import Regression, draw_sites
from ccle_torch.fit.structured.sample import Sample
from ccle_torch.fit.structured.selection import best, log_size, log_width
from ccle_torch.fit.structured.widths import fit_widths
from ccle_torch.storage.parts import Part

_POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)  # the size is flat near its least, so quarters are fine enough
_LEAST_GAIN = 0.005  # in log size, to be worth a network at every query


class Factors(NamedTuple):
    """What multiplies the outer and inner diagonals and the widths, each (m, l); None for ones."""

    outer: Tensor | None
    inner: Tensor | None
    widths: Tensor | None


@dataclass(frozen=True, eq=False)
class Stretch(Part, stored_as="stretch"):
    """Networks for the log deviations of the residuals and of their innovations, and the powers that temper them.

    The size of a set is least at powers below 1, as it pays to cover the easy rows more often than the hard ones.
    `outer_power` is 0 except in heads stored in format 2.
    """

    of_residuals: Regression | None = None
    of_innovations: Regression | None = None
    outer_power: float = 0.0
    inner_power: float = 0.0
    width_power: float = 0.0

    def __call__(self, features: Tensor, prediction: Tensor) -> Factors:
        residuals, innovations = self.logs(features, prediction)
        pairs = (residuals, self.outer_power), (innovations, self.inner_power), (residuals, self.width_power)
        return Factors(*(_raised(logs, power) for logs, power in pairs))

    def logs(self, features: Tensor, prediction: Tensor) -> list[Tensor | None]:
        """The log deviations of the residuals and of the innovations, where they are used."""
        used = (self.of_residuals, self.outer_power or self.width_power), (self.of_innovations, self.inner_power)
        return [network.bounded(net(features, prediction)) if net and power else None for net, power in used]


def fit_stretch(rows: Examples, left: Sample, choices: list[Inputs], first_held: int, settings: Settings) -> Stretch:
    """The stretch that does best on the rows from `first_held` on, which also stop its networks."""
    alpha, fitted, held = settings.alpha, slice(first_held), slice(first_held, None)

    def learn(target: Sample) -> tuple[Regression, Tensor]:
        target.values.div_(target.row_lengths().square().mean().sqrt().clamp_min(torch.finfo().tiny))
        sites = ((inputs, draw_sites(inputs, rows, target, network.MOST_SITES, settings.seed)) for inputs in choices)
        nets = [network.fit_network(*pair, first_held, network.stretch_loss, settings.seed) for pair in sites]
        net = nets[best([-progress for _, progress in nets])][0]
        return net, network.bounded(net(rows.features[held], rows.prediction[held]))

    widths = fit_widths(left.take(fitted), alpha)
    of_residuals, logs = learn(left.holding(left.values / widths))
    losses = [log_width(left.take(held), widths, (power * logs).exp(), alpha) for power in _POWERS]
    width_power = _POWERS[best(losses, _LEAST_GAIN)]

    pilot = fit_scale(left.take(fitted), PILOT, settings)
    of_innovations, logs = learn(left.whitened(pilot))
    losses = [log_size([(pilot, replace(left.take(held), inner=_raised(logs, power)))], alpha) for power in _POWERS]
    inner_power = _POWERS[best(losses, _LEAST_GAIN)]
    networks = of_residuals if width_power else None, of_innovations if inner_power else None
    return Stretch(*networks, inner_power=inner_power, width_power=width_power)


def _raised(logs: Tensor | None, power: float) -> Tensor | None:
    return (power * logs).exp() if logs is not None and power else None
