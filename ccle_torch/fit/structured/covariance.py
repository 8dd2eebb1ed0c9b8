"""Fitting a structured scale to centred rows."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from ccle_torch.conformal.options import Options
from ccle_torch.fit.structured.correlations import fit_axis
from ccle_torch.fit.structured.factors import fit_factor
from ccle_torch.fit.structured.residuals import Residuals
from ccle_torch.fit.structured.selection import best, log_size
from ccle_torch.fit.structured.variances import fit_variances
from ccle_torch.sets.axes import Axis, AxisRoot
from ccle_torch.sets.structured import StructuredScale

_LONGEST_FIBRE = 256  # longer axes are cut into blocks, which keeps the work linear in the number of outputs
_MOST_FIBRES = 16384  # an axis is fitted on about this many, past which its covariance is known well enough
_LEAST_ROWS = 8  # two for each fold
_COMPARED_NUMBERS, _LEAST_COMPARED_ROWS = 2**20, 32  # on which structures are compared, which bounds the time
_MOST_EIGENVALUES = 512  # directions come from an eigenproblem of the fewer of the rows and the outputs


class Structure(NamedTuple):
    """Which parts a scale has.

    Args:
        axes: Whether each axis has a covariance.
        own: Whether outputs are first divided by their own deviations, not by a product over the axes.
        factor: Whether to look for directions that vary together beyond that.
        sweeps: How often the axes, and the weights of the rows, are estimated in turn.
    """

    axes: bool
    own: bool
    factor: bool = True
    sweeps: int = 2


PILOT = Structure(axes=True, own=False, factor=False, sweeps=1)  # a quick scale, behind which other things are learned


def choose_scale(sample: Residuals, options: Options, rival: StructuredScale | None = None) -> StructuredScale:
    """Fit on all the rows the structure whose sets are smallest on a held-out fold, unless a `rival` is as good."""
    few = sample.thinned(_COMPARED_NUMBERS, _LEAST_COMPARED_ROWS)
    if len(sample) < _LEAST_ROWS or few.units < 2:
        return rival or fit_scale(sample, Structure(axes=False, own=False, factor=False), options)
    candidates = [Structure(axes=True, own=False), Structure(axes=False, own=True)]
    if len(_axes_of(sample.shape)) > 1:
        candidates.append(Structure(axes=True, own=True))
    held = few.folds()[-1]
    losses = []
    for structure in candidates:
        scale = fit_scale(few.take(slice(held.start)), structure._replace(sweeps=1), options)
        losses.append(log_size(few.take(held), scale, options.alpha))
    if rival is not None and log_size(few.take(held), rival, options.alpha) <= min(losses):
        return rival
    return fit_scale(sample, candidates[best(losses)], options)


def fit_scale(sample: Residuals, structure: Structure, options: Options) -> StructuredScale:
    """Fit a shared scale under which the rows, allowing for their known stretch, have about unit variance."""
    generator = torch.Generator().manual_seed(options.seed)
    spread = sample.spreads()
    tempering = sample.holding(sample.values / torch.where(spread > 0, spread, 1.0)).tempering()
    ones = torch.ones_like(spread)[None]
    axes = _axes_of(sample.shape) if structure.axes else []
    roots: dict[int, AxisRoot] = {}
    for _ in range(structure.sweeps):
        rows = sample.holding(sample.values * tempering)
        outer = fit_variances(rows, options.alpha, own=structure.own, has_units=True).sqrt()[None]
        rows.values.div_(outer)
        for position, axis in enumerate(axes):
            others = StructuredScale(ones, ones, [root for other, root in roots.items() if other != position])
            white = rows.thinned(_MOST_FIBRES * axis.block, _LEAST_ROWS).whitened(others)
            roots[position] = fit_axis(white, axis, generator)
        scale = StructuredScale(outer, ones, list(roots.values()))
        rows = sample.whitened(scale)
        if sample.stretch is not None:
            rows.values.div_(sample.stretch)
        tempering = rows.tempering()

    rows.values.mul_(tempering)
    if axes:
        scale = replace(scale, inner=fit_variances(rows, options.alpha, own=True, has_units=False).sqrt()[None])
        rows.values.div_(scale.inner)
    seen = sample.output_counts()[None] > 0
    if not seen.all():
        scale = replace(scale, coupled=seen)
    return _with_factor(scale, rows, options.alpha) if structure.factor else scale


def _with_factor(scale: StructuredScale, rows: Residuals, alpha: float) -> StructuredScale:
    """Add to `scale` the directions along which its innovations, `rows`, vary together."""
    if rows.values.shape[1] > _MOST_EIGENVALUES:
        rows = rows.thinned(0, _MOST_EIGENVALUES)
    factor = fit_factor(rows)
    if factor is None:
        return scale
    # What the strong directions leave is each output's own noise, which is what the diagonal should measure.
    strong = factor[:, :, : len(rows) // _LEAST_ROWS]
    strong = strong[:, :, strong[0].square().sum(0) > 1]
    if strong.shape[2]:
        ones = torch.ones_like(scale.outer)
        left = rows.whitened(StructuredScale(ones, ones, [], strong))
        own = fit_variances(left, alpha, own=True, has_units=False).sqrt()[None]
        factor = fit_factor(rows.holding(rows.values / own))
        scale = scale.stretched(None, own)
    return replace(scale, factor=factor)


def _axes_of(shape: tuple[int, ...]) -> list[Axis]:
    axes = []
    for position, length in enumerate(shape):
        if length > 1:
            blocks = math.ceil(length / _LONGEST_FIBRE)
            axes.append(Axis(length, math.prod(shape[position + 1 :]), math.ceil(length / blocks)))
    return axes
