"""Factors by which each row's scale and interval widths vary from output to output with the local inputs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.sets.structured import StructuredScale
from ccle_torch.storage.parts import Part
from ccle_torch.tuning.base import Examples, Settings
from ccle_torch.tuning.structured import network
from ccle_torch.tuning.structured.covariance import PILOT, fit_scale
from ccle_torch.tuning.structured.inputs import Inputs
from ccle_torch.tuning.structured.regression import Regression, draw_sites
from ccle_torch.tuning.structured.sample import Sample
from ccle_torch.tuning.structured.selection import best, log_size, log_width
from ccle_torch.tuning.structured.widths import fit_widths

_POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)  # the size is flat near its least, so quarters are fine enough
# Each of these needs the scale to be fitted again.
_OUTER_POWERS = (0.0, 0.5, 1.0)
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

    def on(self, rows: Examples, sample: Sample) -> Sample:
        """`sample` with the factors of its rows."""
        factors = self(rows.features, rows.prediction)
        return replace(sample, outer=factors.outer, inner=factors.inner)


def fit_stretch(rows: Examples, left: Sample, choices: list[Inputs], first_held: int, settings: Settings) -> Stretch:
    """The stretch that does best on the rows from `first_held` on, which also stop its networks."""
    alpha, fitted, held = settings.alpha, slice(first_held), slice(first_held, None)

    def learn(target: Sample, among: list[Inputs]) -> tuple[Regression, Tensor]:
        target.values.div_(target.row_lengths().square().mean().sqrt().clamp_min(torch.finfo().tiny))
        sites = ((inputs, draw_sites(inputs, rows, target, network.MOST_SITES, settings.seed)) for inputs in among)
        nets = [network.fit_network(*pair, first_held, network.stretch_loss, settings.seed) for pair in sites]
        net = nets[best([-progress for _, progress in nets])][0]
        return net, network.bounded(net(rows.features, rows.prediction))

    widths = fit_widths(left.take(fitted), alpha)
    of_residuals, logs = learn(left.holding(left.values / widths), choices)
    losses = [log_width(left.take(held), widths, (power * logs[held]).exp(), alpha) for power in _POWERS]
    stretch = Stretch(of_residuals, width_power=_POWERS[best(losses, _LEAST_GAIN)])

    samples = [replace(left, outer=_raised(logs, power)) for power in _OUTER_POWERS]
    pilots = [fit_scale(sample.take(fitted), PILOT, settings) for sample in samples]
    sizes = [log_size([(pilot, sample.take(held))], alpha) for pilot, sample in zip(pilots, samples, strict=True)]
    found, losses = [], []
    # What the outer factors explain, the inner ones alone may explain better, so both ways are tried.
    for position in sorted({0, best(sizes, _LEAST_GAIN)}):
        sample, pilot = samples[position], pilots[position]
        target = sample if sample.outer is None else sample.holding(sample.values / sample.outer)
        net, logs = learn(target.whitened(pilot), choices)
        choices = [net.inputs]
        for power in _POWERS:
            found.append(replace(stretch, of_innovations=net, outer_power=_OUTER_POWERS[position], inner_power=power))
            losses.append(log_size([(pilot, replace(sample, inner=_raised(logs, power)).take(held))], alpha))
    return _pruned(found[best(losses, _LEAST_GAIN)])


def checked(
    stretch: Stretch, rows: Examples, left: Sample, scale: StructuredScale, widths: Tensor, alpha: float
) -> Stretch:
    """`stretch` with its powers lowered as far as these other rows ask."""
    residuals, innovations = stretch.logs(rows.features, rows.prediction)
    shares = (1.0, 0.5, 0.0)
    tried = (
        replace(
            left,
            outer=_raised(residuals, share * stretch.outer_power),
            inner=_raised(innovations, share * stretch.inner_power),
        )
        for share in shares
    )
    share = shares[best([log_size([(scale, sample)], alpha) for sample in tried], _LEAST_GAIN)]
    stretch = replace(stretch, outer_power=share * stretch.outer_power, inner_power=share * stretch.inner_power)
    if residuals is not None:
        losses = [log_width(left, widths, (share * stretch.width_power * residuals).exp(), alpha) for share in shares]
        stretch = replace(stretch, width_power=shares[best(losses, _LEAST_GAIN)] * stretch.width_power)
    return _pruned(stretch)


def _raised(logs: Tensor | None, power: float) -> Tensor | None:
    return (power * logs).exp() if logs is not None and power else None


def _pruned(stretch: Stretch) -> Stretch:
    """Without the networks that no power uses."""
    of_residuals = stretch.of_residuals if stretch.outer_power or stretch.width_power else None
    return replace(
        stretch, of_residuals=of_residuals, of_innovations=stretch.of_innovations if stretch.inner_power else None
    )
