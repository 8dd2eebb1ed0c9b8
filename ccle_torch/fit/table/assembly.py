"""A candidate for a table's whole map, the figures by which it is compared, and the tuning that it becomes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from scipy.special import chdtri
from torch import Tensor

from ccle_torch.fit.estimates import log_quantile
from ccle_torch.fit.table.missing import completed
from ccle_torch.fit.table.projection import Projection
from ccle_torch.fit.table.sample import Sample, Standardiser
from ccle_torch.fit.table.scale import FittedScale
from ccle_torch.fit.table.shapes import Shape
from ccle_torch.fit.table.sizes import expected_radius, log_radius
from ccle_torch.fit.table.stack import FittedStack
from ccle_torch.fit.table.tuning import TableTuning
from ccle_torch.fit.table.view import Scatter, View
from ccle_torch.models.tuning import Report
from ccle_torch.sets.scales import scaled

_MEASURED_ROWS = 2000  # on which the local scale's floor and the widths are measured
_WIDTH_UNITS = 30  # with this many rows or clusters, an output's own quantile counts as much as the shape's deviation


@dataclass(frozen=True)
class Candidate:
    """A centre, perhaps a local scale, and how the z that they leave becomes a set. All is free of units.

    Args:
        z: The selection rows' errors behind the centre and the scale, (m, l).
        shape: That of z.
        scatter: What the scale learned from, through `view`.
        features: For the step.
        feature_gain: The log size that calibration is expected to gain with them.
    """

    centre: FittedStack
    z: Tensor
    shape: Shape
    view: View | None = None
    scatter: Scatter | None = None
    scale: FittedScale | None = None
    features: Projection | None = None
    feature_gain: float = 0.0

    @property
    def log_scales(self) -> Tensor:
        """The selection rows' log det(C) / l, (m,) or (1,)."""
        return self.z.new_zeros(1) if self.scale is None else self.scale.log_scales

    @property
    def log_size(self) -> float:
        """The logarithm of their mean size."""
        return self.shape.log_radius + self.log_scales.exp().mean().log().item()

    @property
    def loss(self) -> float:
        """Halfway between that and their mean log size, less what the features will gain.

        One shape for all rows buys a small mean by missing the noisy rows, and the mean log size holds that against it.
        """
        return (self.log_size + self.shape.log_radius + self.log_scales.mean().item()) / 2 - self.feature_gain

    def size_with_tail(self, alpha: float, calibration_rows: int) -> float:
        """The mean size to expect after calibrating on so many rows."""
        return expected_radius(self.shape.scores, alpha, calibration_rows) * self.log_scales.exp().mean().item()


def assemble(sample: Sample, chosen: Candidate, standardiser: Standardiser, report: Report) -> TableTuning:
    """The chosen parts, with the ridge, the shape and the widths in the residuals' own units."""
    unit, l, z = sample.unit, len(sample.unit), chosen.z[-_MEASURED_ROWS:]
    tuning = TableTuning(standardiser, unit.diag(), report, features=chosen.features, centre=chosen.centre.stack)
    # No axis may be thinner than the rounding of its own centre.
    floor, z_unit, local = sample.resolution, unit, tuning.at(sample.inputs[:0])
    if chosen.scale:
        tuning = replace(tuning, view=chosen.view, scale=chosen.scale.model)
        local, z_unit = tuning.at(sample.inputs[-len(z) :]), torch.ones_like(unit)
        assert local.scale is not None
        floor = local.scale.solve(floor.expand_as(z)).abs().amax(0)

    # As a covariance: the sets' boundary is where a Gaussian's would be.
    root = chosen.shape.root
    distances = torch.linalg.solve_triangular(root, chosen.z.T, upper=False).square().sum(0)
    deviation = log_radius(distances, sample.alpha).exp() / float(chdtri(l, sample.alpha)) ** 0.5
    tuning = replace(tuning, shape_root=_floored(root * deviation, floor / z_unit) * z_unit[:, None])

    errors = scaled(local.scale, z * z_unit) / tuning.widths(local)
    tuning = replace(tuning, width_gains=_width_gains(errors, sample))
    if chosen.shape.strength is None:
        return tuning

    if not isinstance(sample.settings.ridge, str):
        block = sample.settings.ridge * torch.eye(l, dtype=unit.dtype)
    elif sample.is_memorised and not sample.fit_only:
        # Residuals that are all zero give no scale; the targets' own is the only one there is.
        block = (1e-4 * sample.target_spread * unit).square().diag()
        tuning = replace(tuning, shape_root=(sample.target_spread * unit).diag(), width_gains=None)
    else:
        block = chosen.shape.strength * root @ root.T * z_unit * z_unit[:, None]
    # The features' projection is scaled to make their ridge the identity.
    identity = torch.eye(local.features.shape[1], dtype=unit.dtype)
    return replace(tuning, penalty=torch.block_diag(identity, (block + block.T) / 2 + floor.square().diag()))


def fit_ball(sample: Sample, tuning: TableTuning) -> tuple[TableTuning, Tensor]:
    """The ball in place of `tuning`, and the selection rows' squared distances in it, as `Shape.scores` has them."""
    residual = completed(sample.residual, sample.mask, sample.generator)[sample.selection] * sample.unit + sample.offset
    mask = torch.ones_like(residual, dtype=torch.bool) if sample.mask is None else sample.mask[sample.selection]
    scores = (residual / sample.unit.log().mean().exp()).square().sum(1)
    return as_ball(tuning, residual * mask, mask, sample.alpha), scores


def as_ball(tuning: TableTuning, residual: Tensor, mask: Tensor, alpha: float) -> TableTuning:
    """The tuning whose sets are the ball's, given residuals (m, l) that are 0 where not observed.

    Its intervals still follow each output's own size.
    """
    l = residual.shape[1]
    peak = residual.abs().max() if residual.any() else 1.0
    deviation = peak * log_radius((residual / peak).square().sum(1), alpha).exp() / float(chdtri(l, alpha)) ** 0.5
    sizes = ((residual / peak).square().sum(0) / mask.sum(0).clamp_min(1)).sqrt()
    typical = sizes[sizes > 0].log().mean().exp() if sizes.any() else 1.0
    share = mask.sum(0).to(sizes.dtype) / (mask.sum(0) + _WIDTH_UNITS)
    undone: Report = {"mode": "tuned", "centre": [], "network_adapts": [], "features_kept": 0, "components": 1}
    report = {name: tuning.report[name] for name in ("tuning_rows", "judging_rows")} | undone
    return TableTuning(
        tuning.standardiser,
        deviation * torch.eye(l, dtype=residual.dtype),
        {**report, "size_vs_ball": 1.0, "fell_back_to_ball": True, "takes_step": False},
        width_gains=torch.where(sizes > 0, sizes / typical, 1.0) ** share,
    )


def _floored(root: Tensor, floor: Tensor) -> Tensor:
    """The Cholesky factor of root root' + diag(floor)^2, by QR, which does not square the condition number."""
    upper = torch.linalg.qr(torch.cat([root.T, floor.diag()]), mode="r").R
    return (upper * upper.diagonal().sign()[:, None]).T.contiguous()


def _width_gains(errors: Tensor, sample: Sample) -> Tensor:
    """Each output's quantile of |errors| (m, l) over the outputs' typical one, shrunk towards 1 when rows are few."""
    logs, units = log_quantile(errors.abs().T, sample.alpha), min(len(errors), sample.selection_units)
    logs = torch.where(logs > logs.max() - math.log(1000), logs, logs.max())  # such an output only looks constant
    return ((logs - logs.mean()) * units / (units + _WIDTH_UNITS)).exp()
