"""Fitting a structured scale to centred rows."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from ccle_torch.fit.base import Settings
from ccle_torch.fit.structured.correlations import fit_axis
from ccle_torch.fit.structured.factors import MOST_EIGENVALUES, fit_factor
from ccle_torch.fit.structured.sample import Sample
from ccle_torch.fit.structured.selection import best, log_size
from ccle_torch.fit.structured.variances import fit_variances
from ccle_torch.sets.axes import Axis, AxisRoot
from ccle_torch.sets.structured import StructuredScale

# Longer axes are cut into blocks, which keeps the work linear in the number of outputs.
_LONGEST_FIBRE = 256
# An axis is fitted on about this many fibres, past which its covariance is known well enough.
_MOST_FIBRES = 16384
_LEAST_ROWS = 8  # two for each fold
# To bound the time, structures are compared on so many numbers, and on every fold only if there are few.
_COMPARED_NUMBERS, _FEW_NUMBERS, _LEAST_COMPARED_ROWS = 2**20, 2**16, 32
# A scale from other rows is kept unless another's sets are smaller by this much: it had more rows.
_KEEPING_MARGIN = 0.01


class Structure(NamedTuple):
    """A candidate: which parts a scale has, and what it leans on.

    Args:
        axes: Whether each axis has a covariance.
        own: Whether outputs are first divided by their own deviations, not by a product over the axes.
        factor: Whether to look for directions that vary together beyond that.
        prior: A scale from other rows, with the same axes, which each estimate may be blended with.
        sweeps: How often the axes, and the weights of the rows, are estimated in turn.
    """

    axes: bool
    own: bool
    factor: bool = True
    prior: StructuredScale | None = None
    sweeps: int = 2


# A quick scale, behind which other things are learned.
PILOT = Structure(axes=True, own=False, factor=False, sweeps=1)


def choose_scale(sample: Sample, settings: Settings, prior: StructuredScale | None) -> StructuredScale:
    """The scale whose sets are smallest on held-out rows, fitted on all the rows; or `prior` if that is no worse."""
    few = sample.thinned(_COMPARED_NUMBERS, _LEAST_COMPARED_ROWS)
    if len(sample) < _LEAST_ROWS or few.units < 2:
        return prior or fit_scale(sample, Structure(axes=False, own=False, factor=False), settings)
    candidates = [Structure(axes=True, own=False), Structure(axes=False, own=True)]
    if len(_axes_of(sample.shape)) > 1:
        candidates.append(Structure(axes=True, own=True))
    if prior is not None:
        candidates.insert(0, Structure(axes=bool(prior.axes), own=True, prior=prior))
    parts = few.folds()[0 if prior is not None and few.values.numel() <= _FEW_NUMBERS else -1 :]

    def loss(structure: Structure) -> float:
        others = (torch.cat([torch.arange(part.start), torch.arange(part.stop, len(few))]) for part in parts)
        scales = [fit_scale(few.take(rows), structure._replace(sweeps=1), settings) for rows in others]
        return log_size(list(zip(scales, map(few.take, parts), strict=True)), settings.alpha)

    losses = [loss(structure) for structure in candidates]
    if prior is not None:
        kept = log_size([(prior, few.take(part)) for part in parts], settings.alpha)
        if not best([kept, *losses], _KEEPING_MARGIN):
            return prior
    return fit_scale(sample, candidates[best(losses)], settings)


def fit_scale(sample: Sample, structure: Structure, settings: Settings) -> StructuredScale:
    """A shared scale under which the rows, allowing for their known factors, have about unit variance."""
    alpha, prior, generator = settings.alpha, structure.prior, torch.Generator().manual_seed(settings.seed)
    if sample.outer is not None:
        sample = sample.holding(sample.values / sample.outer)
    spread = sample.spreads()
    tempering = sample.holding(sample.values / torch.where(spread > 0, spread, 1.0)).tempering()

    axes, ones = _axes_of(sample.shape) if structure.axes else [], torch.ones_like(spread)[None]
    roots: dict[int, AxisRoot] = {}
    for _ in range(structure.sweeps):
        rows = sample.holding(sample.values * tempering)
        known = None if prior is None else prior.outer[0].square()
        outer = fit_variances(rows, alpha, own=structure.own, has_units=True, prior=known).sqrt()[None]
        rows.values.div_(outer)
        for position, axis in enumerate(axes):
            others = StructuredScale(ones, ones, [root for other, root in roots.items() if other != position])
            white = rows.thinned(_MOST_FIBRES * axis.block, _LEAST_ROWS).whitened(others)
            roots[position] = fit_axis(white, axis, generator, prior.axes[position] if prior else None)
        scale = StructuredScale(outer, ones, [roots[position] for position in range(len(axes))])
        rows = sample.whitened(scale)
        if sample.inner is not None:
            rows.values.div_(sample.inner)
        tempering = rows.tempering()

    rows.values.mul_(tempering)
    if axes:
        known = None if prior is None else prior.inner[0].square()
        scale = replace(scale, inner=fit_variances(rows, alpha, own=True, has_units=False, prior=known).sqrt()[None])
        rows.values.div_(scale.inner)
    seen = sample.output_counts()[None] > 0
    scale = scale if seen.all() else replace(scale, coupled=seen)
    return _with_factor(scale, rows, alpha, prior) if structure.factor else scale


def _with_factor(scale: StructuredScale, rows: Sample, alpha: float, prior: StructuredScale | None) -> StructuredScale:
    """`scale` with the directions along which its innovations, `rows`, vary together."""
    if rows.values.shape[1] > MOST_EIGENVALUES:
        rows = rows.thinned(0, MOST_EIGENVALUES)
    known = None
    if prior is not None and prior.factor is not None:
        excess = prior.factor[0].T * (2 + prior.factor.square().sum(1).T).sqrt()
        known = scale.innovations(prior.colour(excess)) * (rows.output_counts() > 0) * len(rows) ** 0.5
    if (factor := fit_factor(rows, known)) is None:
        return scale
    # What the strong directions leave is each output's own noise, which is what the diagonal should measure.
    strong = factor[:, :, : len(rows) // _LEAST_ROWS]
    strong = strong[:, :, strong[0].square().sum(0) > 1]
    if strong.shape[2]:
        ones = torch.ones_like(scale.outer)
        left = rows.whitened(StructuredScale(ones, ones, [], strong))
        own = fit_variances(left, alpha, own=True, has_units=False).sqrt()[None]
        factor = fit_factor(rows.holding(rows.values / own), None if known is None else known / own)
        scale = scale.stretched(None, own)
    return replace(scale, factor=factor)


def _axes_of(shape: tuple[int, ...]) -> list[Axis]:
    return [
        Axis(length, math.prod(shape[position + 1 :]), math.ceil(length / math.ceil(length / _LONGEST_FIBRE)))
        for position, length in enumerate(shape)
        if length > 1
    ]
