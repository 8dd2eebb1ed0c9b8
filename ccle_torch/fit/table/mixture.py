"""A mixture whose weights, centres and shapes vary by row: the components of a union of ellipsoids.

The networks start from one global mixture, so that a component means the same to every member and their outputs can
be averaged. A member returns a common log scale and, for each component, a logit, two gains, l shifts, l log scales
and, for few outputs, terms of correlation. The gains undo the centre's shift and the prediction, which follow the mean
of the modes and may be a poor guide to any one.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit.table.frames import MAX_TRIANGULAR, sheared, strictly_lower, unsheared
from ccle_torch.fit.table.members import Members, train_members
from ccle_torch.fit.table.sample import typical_size
from ccle_torch.fit.table.scale import LOG_SCALE_LIMIT, TERM_LIMIT
from ccle_torch.fit.table.sizes import log_radius
from ccle_torch.fit.table.view import Scatter
from ccle_torch.models.tuning import Component
from ccle_torch.sets import volumes
from ccle_torch.sets.ellipsoids import from_parts
from ccle_torch.sets.scales import TriangularScale, exportable_cholesky
from ccle_torch.sets.unions import Unions
from ccle_torch.storage.parts import Part

_START_ROWS, _START_STEPS = 4000, 10  # the global mixture is only a start: converged, its components would be nested
_START_RADIUS = 4  # typical sizes, to which errors are pulled in so that no component starts on an outlier
_START_RIDGE = 0.02  # of the typical variance, so that no component starts on a line of tied values
_FIRST_GAINS = ((0.0, 0.0), (1.0, 0.0), (1.0, 1.0))  # the modes may keep their place in error, residual or target
_FREEDOM = 10  # components are trained as Student-t laws, so that none is wasted on outliers that no set will hold
_GAIN_PACE, _SHIFT_PACE, _SHAPE_PACE = 0.2, 0.5, 0.4  # the weights and the common scale learn fastest
_LEAST_DEVIATION = 0.5  # recording steps; from this on a Gaussian gains under 2% of density by sitting on a level
_THRIFT = 1.2  # squared radius given up by a row whose set is e or more times the usual size
_OVERLAP_WORK = 4000  # rows times outputs squared, on which overlaps are sampled


class _Outputs(NamedTuple):
    """The networks' outputs, each (..., K, *)."""

    common: Tensor
    logits: Tensor
    gains: Tensor
    shift: Tensor
    log_scales: Tensor
    terms: Tensor


class _Start(NamedTuple):
    """A global mixture: its mean log density, log weights (K,), means (K, l) and Cholesky factors (K, l, l)."""

    log_density: float
    log_weights: Tensor
    means: Tensor
    roots: Tensor


@dataclass(frozen=True, eq=False)
class Mixture(Part, stored_as="mixture"):
    """In component j, error = exp(common) (means_j + roots_j (shift + D (I + N)^-1 z)) - gains . pulls.

    The pulls are the centre's shift mu and the prediction, each about its mean.

    Args:
        network: The ensemble, whose outputs are kept between `lower` and `upper`, (o,).
        log_weights: Of the global mixture, (K,).
        means: (K, l).
        roots: (K, l, l), as are their `inverses`.
        usual_shift: The mean of the centre's shift mu, (l,).
        least_deviation: For each output given the others, (l,); None if no target is recorded in steps.
        usual_level: The mean over rows of the components' weighted offsets, ().
    """

    network: Members
    lower: Tensor
    upper: Tensor
    log_weights: Tensor
    means: Tensor
    roots: Tensor
    inverses: Tensor
    usual_shift: Tensor
    least_deviation: Tensor | None
    usual_level: Tensor

    def __call__(self, coordinates: Tensor, shift: Tensor, prediction: Tensor) -> list[Component]:
        """The components at coordinates (m, d), given mu and the prediction about its mean, each (m, l)."""
        return self.modes(self.network(coordinates), shift, prediction)[0]

    def modes(self, outputs: Tensor, shift: Tensor, prediction: Tensor) -> tuple[list[Component], Tensor]:
        """The components for the networks' outputs (m, o), and their weighted offset before it was removed, (m,)."""
        count, l = self.means.shape
        out, centres, roots = _split(outputs.clamp(self.lower, self.upper), count, l), [], []
        for j in range(count):
            inner = self.means[j] + out.shift[:, j] @ self.roots[j].T
            undone = out.gains[:, j, :1] * (shift - self.usual_shift) + out.gains[:, j, 1:] * prediction
            centres.append(shift + out.common[:, 0].exp() * inner - undone)
            roots.append(self._root(j, (out.common[:, 0] + out.log_scales[:, j]).exp(), out.terms[:, j]))
        logits = out.logits[..., 0] + self.log_weights
        offsets = 2 * (torch.stack([root.log_det() for root in roots], 1) - logits.log_softmax(1))
        # Removing each row's own level covers all rows about alike, where one density level would miss the noisy ones.
        level = (logits.softmax(1) * offsets).sum(1)
        offsets = offsets - (level - _THRIFT * ((level - self.usual_level) / (2 * l)).clamp(-1, 1))[:, None]
        return [Component(centres[j], roots[j], offsets[:, j]) for j in range(count)], level

    def _root(self, j: int, scales: Tensor, terms: Tensor) -> TriangularScale:
        root = unsheared(self.roots[j] * scales[:, None, :], terms)
        if self.least_deviation is None:
            return TriangularScale(root)
        inverse = self.inverses[j] / scales[:, :, None]
        if terms.shape[1]:
            inverse = inverse + strictly_lower(terms, scales.shape[1]) @ inverse
        # Adding to an output's variance adds as much to its variance given the others.
        lacking = (self.least_deviation.square() - 1 / inverse.square().sum(1)).relu()
        identity = torch.eye(scales.shape[1], dtype=scales.dtype, device=scales.device)
        return TriangularScale(exportable_cholesky(root @ root.mT + identity * lacking[:, None]))


def fit_mixture(task: Scatter, steps: Tensor, count: int) -> tuple[Mixture, float]:
    """A mixture of `count` components, and the log mean size of its unions on held-out rows, as `log_radius` counts it.

    Args:
        task: The errors.
        steps: In which the targets are recorded, in the errors' unit, (l,).
        count: The number of components.
    """
    selection, size = slice(-task.rows.selection_rows, None), typical_size(task.errors)
    # Spread over their step, recorded values leave no level for a component to collapse on.
    spread = steps * (torch.rand(task.errors.shape, generator=task.generator, dtype=steps.dtype) - 0.5)
    errors, unit, usual_shift = (task.errors + spread) / size, task.unit * size, task.shift.mean(0)
    pulls = torch.stack([task.shift - usual_shift, task.prediction], 1) / unit
    starts = {gains: _start(errors + errors.new_tensor(gains) @ pulls, count, task.generator) for gains in _FIRST_GAINS}
    first_gains = max(starts, key=lambda gains: starts[gains].log_density)
    _, log_weights, means, roots = starts[first_gains]
    network = _train(task, errors, pulls, starts[first_gains], first_gains)

    lower, upper = network.each(task.rows.coordinates).flatten(0, 1).aminmax(dim=0)
    least = _LEAST_DEVIATION * steps * task.unit if steps.any() else None
    in_units = (means * unit, unit[:, None] * roots, roots.inverse() / unit)
    mixture = Mixture(network, lower, upper, log_weights, *in_units, usual_shift, least, errors.new_zeros(()))
    coordinates, shift, prediction = task.rows.coordinates[selection], task.shift[selection], task.prediction[selection]
    held_out, residual = network.held_out(task.rows), shift + task.errors[selection] * task.unit
    mixture = replace(mixture, usual_level=mixture.modes(held_out, shift, prediction)[1].mean())

    def log_size(outputs: Tensor) -> float:
        modes = mixture.modes(outputs, shift, prediction)[0]
        return _log_mean_size(modes, residual, task.alpha) - task.unit.log().mean().item()

    # The average has seen these rows, so if it loses to members that have not, they number the modes differently.
    size_held_out = log_size(held_out)
    if log_size(network(coordinates)) > size_held_out:
        sizes = [log_size(outputs) for outputs in network.each(coordinates)]
        return replace(mixture, network=network.only(sizes.index(min(sizes)))), size_held_out
    return mixture, size_held_out


def _train(task: Scatter, errors: Tensor, pulls: Tensor, start: _Start, first_gains: tuple[float, float]) -> Members:
    """By likelihood, on errors (n, l) and on what the gains multiply, (n, 2, l), both in the start's unit."""
    count, l = start.means.shape
    terms = l * (l - 1) // 2 if l <= MAX_TRIANGULAR else 0
    gain_paces = (_GAIN_PACE / pulls.square().mean((0, 2)).sqrt().clamp_min(1)).tolist()
    pace = errors.new_tensor([1.0] + [1.0, *gain_paces, *[_SHIFT_PACE] * l, *[_SHAPE_PACE] * (l + terms)] * count)
    first = errors.new_tensor([0.0] + [0.0, *first_gains, *[0.0] * (2 * l + terms)] * count)
    log_dets, whiteners = start.roots.logdet().float(), start.roots.inverse().float()
    errors, pulls, prior, means = errors.float(), pulls.float(), start.log_weights.float(), start.means.float()

    def loss(outputs: Tensor, rows: Tensor) -> Tensor:
        out = _split(outputs + first.float(), count, l)
        undone = errors[rows, None] + out.gains[..., :1] * pulls[rows, :1] + out.gains[..., 1:] * pulls[rows, 1:]
        divided = torch.einsum("...kj,kij->...ki", undone * (-out.common).exp() - means, whiteners)
        z = sheared((divided - out.shift) * (-out.log_scales).exp(), out.terms)
        log_density = -(_FREEDOM + l) / 2 * (z.square().sum(-1) / _FREEDOM).log1p()
        log_density = log_density - (out.log_scales + out.common).sum(-1) - log_dets
        return -((out.logits[..., 0] + prior).log_softmax(-1) + log_density).logsumexp(-1) / l

    return train_members(task.rows, pace, loss, task.generator).then(torch.clone, first)


def _split(outputs: Tensor, count: int, l: int) -> _Outputs:
    own = outputs[..., 1:].unflatten(-1, (count, (outputs.shape[-1] - 1) // count))
    return _Outputs(
        common=outputs[..., :1, None].clamp(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT),
        logits=own[..., :1],
        gains=own[..., 1:3],
        shift=own[..., 3 : 3 + l],
        log_scales=own[..., 3 + l : 3 + 2 * l].clamp(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT),
        terms=own[..., 3 + 2 * l :].clamp(-TERM_LIMIT, TERM_LIMIT),
    )


def _start(errors: Tensor, count: int, generator: torch.Generator) -> _Start:
    """A few steps of EM from k-means."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture
    from threadpoolctl import threadpool_limits

    errors = errors[-_START_ROWS:]
    errors = errors * (_START_RADIUS / (errors / typical_size(errors)).square().mean(1, keepdim=True).sqrt()).clamp_max(
        1
    )
    seed = int(torch.randint(2**31, (), generator=generator))
    with warnings.catch_warnings(), threadpool_limits(torch.get_num_threads()):
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = GaussianMixture(count, max_iter=_START_STEPS, reg_covar=_START_RIDGE, random_state=seed)
        model.fit(errors.numpy())
    weights, means, covariances = map(torch.tensor, (model.weights_, model.means_, model.covariances_))
    return _Start(model.lower_bound_, weights.log(), means, torch.linalg.cholesky(covariances))


def _log_mean_size(components: list[Component], residual: Tensor, alpha: float) -> float:
    """Of the unions that hold 1 - alpha of the residuals (m, l), less that of the unit ball."""
    l = residual.shape[1]
    scores = torch.stack([root.solve(residual - shift).square().sum(1) + offset for shift, root, offset in components])
    least = torch.stack([mode.offset for mode in components]).amin(0).mean()
    level = least + (2 * log_radius((scores.amin(0) - least).relu(), alpha)).exp()
    parts = [from_parts(shift, root, level - offset, residual) for shift, root, offset in components]
    apart = (torch.stack([part.log_volume() for part in parts]).logsumexp(0) / l).exp()
    sampled = slice(max(_OVERLAP_WORK // l**2, 16))
    overlap = Unions(parts)[sampled].size().sum() / apart[sampled].sum()
    return (apart.mean() * overlap).log().item() - float(volumes.log_unit_ball(l)) / l if overlap > 0 else math.inf
