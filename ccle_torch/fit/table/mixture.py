"""Learning the components of a union of ellipsoids.

The networks start from one global mixture, so that a component means the same to every member and their outputs can
be averaged.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit.table.scale import MAX_TRIANGULAR, sheared
from ccle_torch.fit.table.sizes import log_radius, typical_size
from ccle_torch.fit.table.table import Table
from ccle_torch.fit.table.task import draw_seed
from ccle_torch.fit.table.view import Scatter
from ccle_torch.models.table.members import Members
from ccle_torch.models.table.mixture import Mixture, Outputs
from ccle_torch.models.tuning import Component
from ccle_torch.sets import volumes
from ccle_torch.sets.ellipsoids import from_parts
from ccle_torch.sets.unions import Unions
from ccle_torch.storage.parts import map_tensors

_START_ROWS, _START_STEPS = 4000, 10  # the global mixture is only a start: converged, its components would be nested
_START_RADIUS = 4  # typical sizes, to which errors are pulled in so that no component starts on an outlier
_START_RIDGE = 0.02  # of the typical variance, so that no component starts on a line of tied values
_FIRST_GAINS = ((0.0, 0.0), (1.0, 0.0), (1.0, 1.0))  # the modes may keep their place in error, residual or target
_FREEDOM = 10  # components are trained as Student-t laws, so that none is wasted on outliers that no set will hold
_GAIN_PACE, _SHIFT_PACE, _SHAPE_PACE = 0.2, 0.5, 0.4  # the weights and the common scale learn fastest
_LEAST_DEVIATION = 0.5  # recording steps; from this on a Gaussian gains under 2% of density by sitting on a level
_RECORDING = 1e7  # times the table's resolution, or a few float32 roundings: targets closer than this are one value
_OVERLAP_WORK = 4000  # rows times outputs squared, on which overlaps are sampled


class _Start(NamedTuple):
    """A global mixture of the errors once these `gains` have undone the pulls.

    Args:
        log_density: Its mean over the rows.
        log_weights: (K,).
        means: (K, l).
        roots: Cholesky factors, (K, l, l).
    """

    gains: tuple[float, float]
    log_density: float
    log_weights: Tensor
    means: Tensor
    roots: Tensor


def fit_mixture(table: Table, scatter: Scatter, count: int) -> tuple[Mixture, float]:
    """Learn `count` components, and measure the log mean size of their unions on held-out rows, free of units."""
    rows, l = scatter.errors.shape
    steps = recording_steps(table)
    size = typical_size(scatter.errors)
    unit = table.unit * size
    # Spread over their step, recorded values leave no level for a component to collapse on.
    spread = steps * (torch.rand(rows, l, generator=table.generator, dtype=steps.dtype) - 0.5)
    errors = (scatter.errors + spread) / size
    usual_shift = scatter.shift.mean(0)
    prediction = table.inputs[-rows:, -l:] * table.spread[-l:]
    pulls = torch.stack([scatter.shift - usual_shift, prediction], 1) / unit

    starts = [_start(errors, pulls, gains, count, table.generator) for gains in _FIRST_GAINS]
    start = max(starts, key=lambda each: each.log_density)
    network = _train(scatter, errors, pulls, start, table.generator)
    lower, upper = network.each(scatter.coordinates).flatten(0, 1).aminmax(dim=0)
    mixture = Mixture(
        network=network,
        lower=lower,
        upper=upper,
        log_weights=start.log_weights,
        means=start.means * unit,
        roots=unit[:, None] * start.roots,
        inverses=start.roots.inverse() / unit,
        usual_shift=usual_shift,
        least_deviation=_LEAST_DEVIATION * steps * table.unit if steps.any() else None,
        usual_level=errors.new_zeros(()),
    )

    judging = scatter.judging
    coordinates, shift = scatter.coordinates[judging], scatter.shift[judging]
    residual = shift + scatter.errors[judging] * table.unit
    held_out = scatter.held_out(network)
    mixture = replace(mixture, usual_level=mixture.modes(held_out, shift, prediction[judging])[1].mean())

    def log_size(outputs: Tensor) -> float:
        modes, _ = mixture.modes(outputs, shift, prediction[judging])
        return _log_mean_size(modes, residual, table.alpha) - table.unit.log().mean().item()

    # The average has seen these rows, so if it loses to members that have not, they number the modes differently.
    held_out_size = log_size(held_out)
    if log_size(network(coordinates)) > held_out_size:
        sizes = [log_size(outputs) for outputs in network.each(coordinates)]
        best = sizes.index(min(sizes))
        mixture = replace(mixture, network=map_tensors(network, lambda values: values[best, None].clone()))
    return mixture, held_out_size


def recording_steps(table: Table) -> Tensor:
    """Find the step in which each target is recorded, in the residuals' unit; 0 where values seldom repeat, (l,)."""
    steps = torch.zeros_like(table.unit)
    tolerances = _RECORDING * table.resolution / table.unit
    for output, values in enumerate(table.target.T):
        gaps = values[table.mask[:, output]].sort().values.diff()
        distinct = gaps[gaps > tolerances[output]]
        if 0 < len(distinct) < len(gaps) / 2:
            # Not the least gap, which one stray value would set, nor the median, which a sparse tail would.
            steps[output] = distinct.quantile(0.25)
    return steps


def _start(errors: Tensor, pulls: Tensor, gains: tuple[float, float], count: int, generator: torch.Generator) -> _Start:
    """Take a few steps of EM from k-means."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture
    from threadpoolctl import threadpool_limits

    errors = (errors + errors.new_tensor(gains) @ pulls)[-_START_ROWS:]
    lengths = (errors / typical_size(errors)).square().mean(1, keepdim=True).sqrt()
    errors = errors * (_START_RADIUS / lengths).clamp_max(1)
    model = GaussianMixture(count, max_iter=_START_STEPS, reg_covar=_START_RIDGE, random_state=draw_seed(generator))
    with warnings.catch_warnings(), threadpool_limits(torch.get_num_threads()):
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(errors.numpy())
    weights, means, covariances = map(torch.tensor, (model.weights_, model.means_, model.covariances_))
    return _Start(gains, model.lower_bound_, weights.log(), means, torch.linalg.cholesky(covariances))


def _train(scatter: Scatter, errors: Tensor, pulls: Tensor, start: _Start, generator: torch.Generator) -> Members:
    """Train by likelihood, on errors (n, l) and on what the gains multiply, (n, 2, l), both in the start's unit."""
    count, l = start.means.shape
    terms = l * (l - 1) // 2 if l <= MAX_TRIANGULAR else 0
    # The outputs are in the order that `Outputs.split` reads.
    gain_paces = (_GAIN_PACE / pulls.square().mean((0, 2)).sqrt().clamp_min(1)).tolist()
    own_paces = [1.0, *gain_paces] + [_SHIFT_PACE] * l + [_SHAPE_PACE] * (l + terms)
    own_first = [0.0, *start.gains] + [0.0] * (2 * l + terms)
    pace = errors.new_tensor([1.0] + own_paces * count)
    first = errors.new_tensor([0.0] + own_first * count)
    log_dets, whiteners = start.roots.logdet().float(), start.roots.inverse().float()
    errors, pulls, log_weights, means = (values.float() for values in (errors, pulls, start.log_weights, start.means))

    def loss(outputs: Tensor, rows: Tensor) -> Tensor:
        out = Outputs.split(outputs + first.float(), count, l)
        undone = errors[rows, None] + out.gains[..., :1] * pulls[rows, :1] + out.gains[..., 1:] * pulls[rows, 1:]
        divided = torch.einsum("...kj,kij->...ki", undone * (-out.common).exp() - means, whiteners)
        z = sheared((divided - out.shift) * (-out.log_scales).exp(), out.terms)
        log_density = -(_FREEDOM + l) / 2 * (z.square().sum(-1) / _FREEDOM).log1p()
        log_density = log_density - (out.log_scales + out.common).sum(-1) - log_dets
        return -((out.logits[..., 0] + log_weights).log_softmax(-1) + log_density).logsumexp(-1) / l

    return scatter.train(pace, loss, generator).then(torch.clone, first)


def _log_mean_size(components: list[Component], residual: Tensor, alpha: float) -> float:
    """Measure the unions that hold 1 - alpha of the residuals (m, l), against the unit ball."""
    l = residual.shape[1]
    scores = torch.stack([root.solve(residual - shift).square().sum(1) + offset for shift, root, offset in components])
    least = torch.stack([mode.offset for mode in components]).amin(0).mean()
    level = least + (2 * log_radius((scores.amin(0) - least).relu(), alpha)).exp()
    parts = [from_parts(shift, root, level - offset, residual) for shift, root, offset in components]
    size_if_apart = (torch.stack([part.log_volume() for part in parts]).logsumexp(0) / l).exp()
    sampled = slice(max(_OVERLAP_WORK // l**2, 16))
    overlap = Unions(parts)[sampled].size().sum() / size_if_apart[sampled].sum()
    if not overlap > 0:
        return math.inf
    return (size_if_apart.mean() * overlap).log().item() - float(volumes.log_unit_ball(l)) / l
