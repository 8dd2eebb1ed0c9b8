"""Fitting a structured scale to centred rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccle_torch.sets.axes import Axis, AxisRoot
from ccle_torch.sets.structured import StructuredScale
from ccle_torch.storage.parts import Part
from ccle_torch.tuning.base import Settings
from ccle_torch.tuning.structured.correlations import fit_axis
from ccle_torch.tuning.structured.factors import MOST_EIGENVALUES, fit_factor
from ccle_torch.tuning.structured.sample import Sample, folds, thinned
from ccle_torch.tuning.structured.variances import CONSTANT_SHARE, fit_variances

# Longer axes are cut into blocks, which keeps the work linear in the number of outputs.
_LONGEST_FIBRE = 256
# An axis is fitted on about this many fibres, past which its covariance is known well enough.
_MOST_FIBRES = 16384
_SWEEPS = 2


@dataclass(frozen=True)
class Structure(Part, stored_as="structure"):
    """Which parts a scale has.

    Args:
        axes: Whether each axis has a covariance.
        own: Whether outputs are first divided by their own deviations, not by a product over the axes.
        factor: Whether to look for directions that vary together beyond that.
    """

    axes: bool
    own: bool
    factor: bool

    def __str__(self) -> str:
        return ("covariance by axis" if self.axes else "diagonal") + (" plus low rank" if self.factor else "")


def fit_scale(
    sample: Sample, structure: Structure, settings: Settings, prior: StructuredScale | None = None
) -> StructuredScale:
    """A scale under which the rows have about unit variance, leaning on a `prior` of the same structure if that helps."""
    alpha, generator = settings.alpha, torch.Generator().manual_seed(settings.seed)
    constant, unseen = _constant_outputs(sample, alpha), sample.output_counts() == 0
    coupled = ~(constant | unseen)[None] if (constant | unseen).any() else None
    if coupled is not None:
        sample = replace(sample, mask=coupled if sample.mask is None else sample.mask & coupled)
    spread = torch.linalg.vector_norm(sample.values, dim=0) / sample.output_counts().clamp_min(1).sqrt()
    typical = float(spread[spread > 0].median()) if spread.any() else 1.0
    tempering = sample.holding(sample.values / torch.where(spread > 0, spread, 1.0)).tempering()

    axes = _axes_of(sample.shape) if structure.axes else []
    roots: dict[int, AxisRoot] = {}
    for _ in range(_SWEEPS):
        rows = sample.holding(sample.values * tempering)
        known = None if prior is None else prior.outer[0].square()
        outer = fit_variances(rows, alpha, own=structure.own, has_units=True, prior=known).sqrt()[None]
        rows.values.div_(outer)
        for position, axis in enumerate(axes):
            few = rows.take(thinned(len(rows), max(8, _MOST_FIBRES * axis.block // outer.shape[1])))
            others = [root for other, root in roots.items() if other != position]
            white = _whitened(few, StructuredScale(torch.ones_like(outer), torch.ones_like(outer), others))
            roots[position] = fit_axis(white, axis, generator, prior and prior.axes[position])
        scale = StructuredScale(outer, torch.ones_like(outer), list(roots.values()))
        rows = _whitened(sample, scale)
        tempering = rows.tempering()

    rows.values.mul_(tempering)
    if axes:
        known = None if prior is None else prior.inner[0].square()
        scale = replace(scale, inner=fit_variances(rows, alpha, own=True, has_units=False, prior=known).sqrt()[None])
        rows.values.div_(scale.inner)
    if structure.factor:
        scale = _with_factor(replace(scale, coupled=coupled), rows, alpha, prior)
    if coupled is None:
        return scale
    outer = torch.where(coupled, scale.outer, torch.where(unseen, typical, typical * CONSTANT_SHARE**0.5).double())
    return replace(scale, outer=outer, inner=torch.where(coupled, scale.inner, 1.0), coupled=coupled)


def _with_factor(scale: StructuredScale, rows: Sample, alpha: float, prior: StructuredScale | None) -> StructuredScale:
    """`scale` with the directions along which its innovations, `rows`, vary together."""
    if rows.values.shape[1] > MOST_EIGENVALUES:
        rows = rows.take(thinned(len(rows), MOST_EIGENVALUES))
    known = None
    if prior is not None and prior.factor is not None:
        known = scale.innovations(prior.colour(prior.factor[0].T * (2 + prior.factor.square().sum(1).T).sqrt()))
        known = known * len(rows) ** 0.5
    if (factor := fit_factor(rows, known)) is None:
        return scale
    # What the strong directions leave is each output's own noise, which is what the diagonal should measure.
    strong = factor[0, :, : len(rows) // 8]
    strong = strong[:, strong.square().sum(0) > 1]
    if strong.shape[1]:
        left = _whitened(rows, StructuredScale(torch.ones_like(scale.outer), torch.ones_like(scale.outer), [], strong[None]))
        own = fit_variances(left, alpha, own=True, has_units=False).sqrt()[None]
        factor = fit_factor(rows.holding(rows.values / own), None if known is None else known / own)
        scale = replace(scale, inner=scale.inner * own)
    return replace(scale, factor=factor)


def _whitened(sample: Sample, scale: StructuredScale) -> Sample:
    return sample.holding(replace(scale, coupled=sample.mask).solve(sample.values))


def _axes_of(shape: tuple[int, ...]) -> list[Axis]:
    return [
        Axis(length, math.prod(shape[position + 1 :]), math.ceil(length / math.ceil(length / _LONGEST_FIBRE)))
        for position, length in enumerate(shape)
        if length > 1
    ]


def _constant_outputs(sample: Sample, alpha: float) -> Tensor:
    """The outputs that are always 0, (l,); none if they may only be rarely otherwise, as sparse counts are."""
    moves = [sample.values[part] != 0 for part in folds(len(sample))]
    folds_moved = torch.stack([moved.any(0) for moved in moves]).sum(0)
    # A row that moves an output which the other folds held constant would have been missed.
    missed = torch.cat([moved[:, folds_moved == 1].any(1) for moved in moves])
    return (folds_moved == 0) & (missed.double().mean() <= alpha / 4)
