"""A candidate for a table's whole map, the figures by which it is compared, and the tuning that it becomes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from scipy.special import chdtri
from torch import Tensor

from ccle_torch.fit.table.shapes import Shape
from ccle_torch.fit.table.sizes import log_radius
from ccle_torch.fit.table.stack import FittedStack
from ccle_torch.fit.table.table import Table
from ccle_torch.fit.table.view import Scatter
from ccle_torch.models.table.inputs import Standardiser
from ccle_torch.models.table.scale import NetworkScale
from ccle_torch.models.table.tuning import TableTuning
from ccle_torch.models.tuning import Report

_MEASURED_ROWS = 2000  # on which the local scale's floor is measured
_WIDTH_UNITS = 30  # with this many rows or clusters, an output's own size counts as much as the ball's radius


@dataclass(frozen=True)
class Candidate:
    """A centre, perhaps a local scale, and the shape of the z that they leave. All is free of units.

    Args:
        z: The judging rows' errors behind the centre and the scale, (m, l).
        log_scales: Their log det(C) / l, (m,); or a single 0 without a scale.
        scatter: What the scale learned from.
    """

    centre: FittedStack
    z: Tensor
    shape: Shape
    log_scales: Tensor
    scatter: Scatter | None = None
    scale: NetworkScale | None = None

    @property
    def mean_scale(self) -> float:
        return self.log_scales.exp().mean().item()

    def log_size(self, alpha: float) -> float:
        """Estimate the logarithm of the sets' mean size."""
        return log_radius(self.shape.scores, alpha).item() + math.log(self.mean_scale)

    def loss(self, alpha: float) -> float:
        """Go halfway between that and their mean log size.

        One shape for all rows buys a small mean by missing the noisy rows, and the mean log size holds that against it.
        """
        return self.log_size(alpha) + (self.log_scales.mean().item() - math.log(self.mean_scale)) / 2


def assemble(table: Table, chosen: Candidate, standardiser: Standardiser, ridge: float | str) -> TableTuning:
    """Put the chosen parts together, in the residuals' own units. A numeric `ridge` makes the paper's step follow."""
    view = None if chosen.scatter is None else chosen.scatter.view
    tuning = TableTuning(standardiser, table.unit.diag(), {}, chosen.centre.stack, view, chosen.scale)
    inputs = table.inputs[table.judging][-_MEASURED_ROWS:]
    local = tuning.at(inputs)
    # No axis may be thinner than the rounding of its own centre.
    if local.scale is None:
        z_unit = table.unit
        floor = table.resolution
    else:
        z_unit = torch.ones_like(table.unit)
        floor = local.scale.solve(table.resolution.expand(len(inputs), -1)).abs().amax(0)

    root = chosen.shape.root
    root = root * _gaussian_deviation(torch.linalg.solve_triangular(root, chosen.z.T, upper=False).T, table.alpha)
    tuning = replace(tuning, shape_root=_floored(root, floor / z_unit) * z_unit[:, None])
    if isinstance(ridge, str):
        return tuning
    return replace(tuning, penalty=torch.diag(ridge + floor.square()))


def as_ball(tuning: TableTuning, residual: Tensor, mask: Tensor, alpha: float) -> TableTuning:
    """Make the tuning whose sets are balls around the prediction, given residuals (m, l), 0 where not observed.

    Its intervals still follow each output's own size.
    """
    peak = residual.abs().max() if residual.any() else 1.0
    root = peak * _gaussian_deviation(residual / peak, alpha) * torch.eye(residual.shape[1], dtype=residual.dtype)
    sizes = ((residual / peak).square().sum(0) / mask.sum(0).clamp_min(1)).sqrt()
    typical = sizes[sizes > 0].log().mean().exp() if sizes.any() else 1.0
    share = mask.sum(0).to(sizes.dtype) / (mask.sum(0) + _WIDTH_UNITS)
    report: Report = {
        "mode": "tuned",
        "tuning_rows": tuning.report["tuning_rows"],
        "judging_rows": tuning.report["judging_rows"],
        "centre": [],
        "network_adapts": [],
        "features_kept": 0,
        "components": 1,
        "size_vs_ball": 1.0,
        "fell_back_to_ball": True,
        "takes_step": False,
    }
    return TableTuning(
        tuning.standardiser, root, report, width_gains=torch.where(sizes > 0, sizes / typical, 1.0) ** share
    )


def _gaussian_deviation(white: Tensor, alpha: float) -> Tensor:
    """Find the deviation of the round Gaussian whose 1 - alpha set is as large as that of these errors, (m, l)."""
    return log_radius(white.square().sum(1), alpha).exp() / float(chdtri(white.shape[1], alpha)) ** 0.5


def _floored(root: Tensor, floor: Tensor) -> Tensor:
    """Factor root root' + diag(floor)^2 by QR, which does not square the condition number."""
    upper = torch.linalg.qr(torch.cat([root.T, floor.diag()]), mode="r").R
    return (upper * upper.diagonal().sign()[:, None]).T.contiguous()
