"""From what was chosen, free of units, to the tuning that is stored."""

from __future__ import annotations

from dataclasses import replace

import torch
from scipy.special import chdtri
from torch import Tensor

from ccle_torch.sets.scales import scaled
from ccle_torch.tuning.base import Report, Settings
from ccle_torch.tuning.choices import Choice
from ccle_torch.tuning.missing import completed
from ccle_torch.tuning.projection import Projection
from ccle_torch.tuning.sample import Sample, Standardiser
from ccle_torch.tuning.sizes import log_radius, rank_weights
from ccle_torch.tuning.table import TableTuning

_MEASURED_ROWS = 2000  # on which the local scale's floor and the widths are measured
_WIDTH_POWER = 0.8  # widths that vary less than the scale are narrower on average, and cover noisy rows 3 points less
_WIDTH_ROWS = 30  # with this many judges, an output's own quantile counts as much as the shape's deviation


def assemble(
    sample: Sample,
    choice: Choice,
    standardiser: Standardiser,
    features: Projection | None,
    settings: Settings,
    report: Report,
) -> TableTuning:
    """The chosen parts, with the ridge, the shape and the widths in the residuals' own units."""
    unit, l, z = sample.unit, len(sample.unit), choice.z[-_MEASURED_ROWS:]
    kept = 0 if features is None else features.matrix.shape[1]
    tuning = TableTuning(standardiser, unit.diag(), {**report, "features_kept": kept}, features=features)
    if choice.scale or choice.centre.names or choice.centre.stack.slope.any() or not choice.stepped:
        tuning = replace(tuning, centre=choice.centre.stack)
    # No axis may be thinner than the rounding of its own centre.
    floor, z_unit, local = sample.resolution, unit, tuning.at(sample.inputs[:0])
    if choice.scale:
        tuning = replace(tuning, view=choice.view, scale=choice.scale.model)
        local, z_unit = tuning.at(sample.inputs[-len(z) :]), torch.ones_like(unit)
        assert local.scale is not None
        floor = local.scale.solve(floor.expand_as(z)).abs().amax(0)

    # As a covariance: the sets' boundary is where a Gaussian's would be.
    variance = (2 * log_radius(choice.distances, settings.alpha)).exp() / float(chdtri(l, settings.alpha))
    root = choice.root * variance.sqrt()
    root = _floored(root, floor / z_unit) * z_unit[:, None]
    tuning = replace(tuning, shape_root=root)
    deviations, power = tuning.root(local).deviations(), unit.new_tensor(_WIDTH_POWER)
    usual = (deviations.log().mean(0) * (1 - power)).exp()
    gains = _width_gains(scaled(local.scale, z * z_unit) / (usual * deviations**power), settings.alpha)
    tuning = (
        replace(tuning, width_gains=gains * usual, width_power=power)
        if choice.scale
        else replace(tuning, width_gains=gains)
    )
    if not choice.stepped:
        return tuning

    if not isinstance(settings.ridge, str):
        block = settings.ridge * torch.eye(l, dtype=unit.dtype)
    elif sample.is_blind and not sample.first_judge:
        # Residuals that are all zero give no scale; the targets' own is the only one there is.
        block = (1e-4 * sample.target_spread * unit).square().diag()
        tuning = replace(tuning, shape_root=(sample.target_spread * unit).diag(), width_gains=None)
    else:
        block = choice.ridge.strength * choice.ridge.shape * z_unit * z_unit[:, None]
    # The features' projection is scaled to make their ridge the identity.
    return replace(tuning, penalty=torch.block_diag(torch.eye(kept, dtype=unit.dtype), block + floor.square().diag()))


def fit_ball(
    sample: Sample, tuning: TableTuning, alpha: float, generator: torch.Generator
) -> tuple[TableTuning, Tensor]:
    """The ball in place of `tuning`, and the judges' squared distances in it, on the scale of `Choice.scores`."""
    judged = slice(sample.first_judge, None)
    residual = completed(sample.residual, sample.mask, generator)[judged] * sample.unit + sample.offset
    mask = torch.ones_like(residual, dtype=torch.bool) if sample.mask is None else sample.mask[judged]
    return as_ball(tuning, residual * mask, mask, alpha), (residual / sample.unit.log().mean().exp()).square().sum(1)


def as_ball(tuning: TableTuning, residual: Tensor, mask: Tensor, alpha: float) -> TableTuning:
    """The tuning whose sets are the ball's, given residuals (m, l) that are 0 where not observed.

    Its intervals still follow each output's own size.
    """
    l = residual.shape[1]
    peak = residual.abs().max() if residual.any() else 1.0
    deviation = peak * log_radius((residual / peak).square().sum(1), alpha).exp() / float(chdtri(l, alpha)) ** 0.5
    sizes = ((residual / peak).square().sum(0) / mask.sum(0).clamp_min(1)).sqrt()
    typical = sizes[sizes > 0].log().mean().exp() if sizes.any() else 1.0
    share = mask.sum(0).to(sizes.dtype) / (mask.sum(0) + _WIDTH_ROWS)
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


def _width_gains(errors: Tensor, alpha: float) -> Tensor:
    """Each output's quantile of |errors| (m, l) over the outputs' typical one, shrunk towards 1 when rows are few."""
    count = len(errors)
    quantiles = rank_weights(count, alpha) @ errors.abs().sort(0).values
    logs = torch.where(quantiles > 1e-3 * quantiles.max(), quantiles, quantiles.max() + 1e-300).log()
    return ((logs - logs.mean()) * count / (count + _WIDTH_ROWS)).exp()
