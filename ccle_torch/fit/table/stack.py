"""The whole centre: nonlinear models, stacked on the linear fit by their held-out errors.

Some models correct the residual. Others predict the target afresh from the features, which still works when the
network has memorised the tuning rows and left no residual to learn from.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import torch
from scipy.optimize import nnls
from torch import Tensor

from ccle_torch.fit.estimates import cluster_weights, independent_units
from ccle_torch.fit.table.encoding import Encoder, fit_encoder, in_chunks
from ccle_torch.fit.table.kernel import Kernel
from ccle_torch.fit.table.linear import LinearFit
from ccle_torch.fit.table.missing import completed
from ccle_torch.fit.table.perceptron import Perceptron
from ccle_torch.fit.table.regression import Centre, Regression
from ccle_torch.fit.table.sample import Sample, typical_size
from ccle_torch.fit.table.sizes import log_size, robust_distances, student_weights
from ccle_torch.fit.table.trees import Boosting
from ccle_torch.rows import folds
from ccle_torch.storage.parts import Part

# Each model and what it learns. Once a model of the target has rivalled the prediction, "either" means the target
# and "promising" does too; until then "either" means the residual, and a "promising" model is left out.
CENTRES: list[tuple[type[Centre], Literal["target", "residual", "either", "promising"]]] = [
    (Kernel, "target"),
    (Kernel, "residual"),
    (Boosting, "either"),
    (Perceptron, "promising"),
]

_RIVALRY = 0.25  # a model of the target rivals the prediction if its log size is at most this much larger
_SIDE_EFFORT = 0.25  # for models of the residual once there is a rival, which leaves them little to find
_LEAST_ROWS = 12  # that observe an output, for any model of it: four for each fold of the trees
_FOLDS = 5  # for the weights, which are cheap to fit
_COMMON_PRIOR = 10.0  # in rows: shrinks the weights that outputs share towards 0,
_OWN_PRIOR = 40.0  # and each output's towards those


@dataclass(frozen=True, eq=False)
class Term(Part, stored_as="term"):
    """model(the first `width` coordinates) * weights, (l,). A model of one output has one weight that is not 0."""

    model: Centre
    width: int
    weights: Tensor

    def __call__(self, coordinates: Tensor) -> Tensor:
        return self.model(coordinates[:, : self.width]) * self.weights


@dataclass(frozen=True, eq=False)
class Stack(Part, stored_as="stack"):
    """mu = inputs @ slope + intercept + the terms at encoder(inputs), in the residuals' own units.

    Args:
        slope: (k + l, l).
        intercept: (l,).
    """

    slope: Tensor
    intercept: Tensor
    encoder: Encoder | None = None
    terms: list[Term] = field(default_factory=list)

    def __call__(self, inputs: Tensor) -> Tensor:
        """The shift (m, l) for standardised inputs (m, k + l)."""
        shift = inputs @ self.slope + self.intercept
        return shift if self.encoder is None else shift + in_chunks(self._add_terms, self.encoder(inputs))

    def _add_terms(self, coordinates: Tensor) -> Tensor:
        return sum((term(coordinates) for term in self.terms[1:]), self.terms[0](coordinates))


class FittedStack(NamedTuple):
    """A centre, what models that did not see each row leave of its residual (n, l), and its nonlinear models' names."""

    stack: Stack
    errors: Tensor
    names: list[str]

    def moved(self, offset: Tensor, unit: Tensor) -> FittedStack:
        """The centre that takes a further `offset` (l,) off the errors, which were divided by `unit`."""
        stack = replace(self.stack, intercept=self.stack.intercept + offset * unit)
        return FittedStack(stack, self.errors - offset, self.names)

    def held_out_shift(self, sample: Sample) -> Tensor:
        """The shift that left `errors`, in the residuals' own units, (n, l)."""
        shift = (sample.residual - self.errors) * sample.unit + sample.offset
        return shift if sample.mask is None else torch.where(sample.mask, shift, self.stack(sample.inputs))


class _Expert(NamedTuple):
    """A model of all outputs or one for each, and the change (n, l) that it proposes to the linear fit, held out."""

    terms: list[Term]
    change: Tensor
    afresh: bool


def linear_stack(sample: Sample, fit: LinearFit) -> FittedStack:
    """The linear fit alone."""
    return FittedStack(Stack(fit.slope * sample.unit, sample.offset + fit.intercept * sample.unit), fit.errors, [])


def fit_stack(sample: Sample, fit: LinearFit, advance: Callable[[], object]) -> FittedStack:
    """The linear fit and all of `CENTRES` that earn a weight. Calls `advance` for each."""
    encoder, from_features = fit_encoder(sample.inputs, fit.errors)
    experts = _fit_experts(sample, fit, encoder(sample.inputs), from_features, advance)
    if not experts:
        return linear_stack(sample, fit)
    changes, split = torch.stack([expert.change for expert in experts], -1), sample.fit_only
    weights, selection_errors = _weigh(changes[split:], fit.errors[split:], sample.clusters_of(sample.selection))
    terms, names, replaced = [], [], torch.zeros_like(fit.intercept)
    for expert, weight in zip(experts, weights.T, strict=True):
        weighted = [replace(term, weights=term.weights * weight * sample.unit) for term in expert.terms]
        if used := [term for term in weighted if term.weights.any()]:
            terms += used
            names.append(f"{used[0].model.stored_as} on the {'target' if expert.afresh else 'residual'}")
            replaced += expert.afresh * weight * sum(term.weights for term in expert.terms)
    if not terms:
        return linear_stack(sample, fit)
    slope = (fit.slope * (1 - replaced) - sample.to_prediction * replaced) * sample.unit
    intercept = sample.offset + fit.intercept * (1 - replaced) * sample.unit
    errors = torch.cat([fit.errors[:split] - (changes[:split] * weights).sum(-1), selection_errors])
    return FittedStack(Stack(slope, intercept, encoder, terms), completed(errors, sample.mask, sample.generator), names)


def _fit_experts(
    sample: Sample,
    fit: LinearFit,
    coordinates: Tensor,
    from_features: int,
    advance: Callable[[], object],
) -> list[_Expert]:
    errors, selection, alpha = fit.errors, sample.selection, sample.alpha
    target = sample.residual + sample.inputs @ sample.to_prediction
    # Residuals that the network has partly memorised are neither learned from nor used to weigh rows.
    first_row = sample.fit_only if fit.first_row or sample.understates(errors) else 0
    weights = torch.ones_like(errors[:, 0])
    weights[first_row:] = student_weights(robust_distances(errors[first_row:])[0])
    even = torch.ones_like(weights) if sample.clusters is None else cluster_weights(sample.clusters)
    of_residual = Regression(coordinates, errors, weights * even, sample.clusters, 1.0, sample.generator)
    of_target = replace(of_residual, coordinates=coordinates[:, :from_features], values=target)
    of_target = replace(of_target, weights=even) if first_row else of_target
    observed = torch.ones_like(errors, dtype=torch.bool) if sample.mask is None else sample.mask
    experts, rivalled = [], False
    for kind, learns in CENTRES:
        advance()
        if learns == "promising" and not rivalled:
            continue
        afresh = learns == "target" or (learns != "residual" and rivalled)
        if afresh:
            task, usable = of_target, observed
        else:
            task = replace(of_residual, effort=_SIDE_EFFORT if rivalled else 1.0)
            usable = observed & (torch.arange(len(errors)) >= first_row)[:, None]
        terms, held_out = _fit_terms(kind, task, usable, kind.is_joint and sample.mask is None)
        if terms:
            modelled = observed * sum(term.weights for term in terms)
            change = (held_out - (target - errors) if afresh else held_out) * modelled
            experts.append(_Expert(terms, change, afresh))
            if afresh and log_size((errors - change)[selection], alpha) < log_size(errors[selection], alpha) + _RIVALRY:
                rivalled = True
    return experts


def _fit_terms(kind: type[Centre], task: Regression, usable: Tensor, jointly: bool) -> tuple[list[Term], Tensor]:
    """Models of the values that are `usable` (n, l), and predictions of all rows that did not see the row."""
    width, outputs = task.coordinates.shape[1], task.values.shape[1]
    groups = task.values.new_ones(1, outputs) if jointly else torch.eye(outputs, dtype=task.values.dtype)
    terms, held_out = [], torch.zeros_like(task.values)
    for group in groups:
        rows = usable[:, group > 0].all(1)
        clusters = None if task.clusters is None else task.clusters[rows]
        if not width or rows.sum() < _LEAST_ROWS or independent_units(_LEAST_ROWS, clusters) < _FOLDS:
            continue
        values, effort = task.values[rows][:, group > 0], task.effort / len(groups)
        own = Regression(task.coordinates[rows], values, task.weights[rows], clusters, effort, task.generator)
        if fitted := kind.fit(own):
            terms.append(Term(fitted[0], width, group))
            held_out[rows] += fitted[1] * group
            held_out[~rows] += in_chunks(terms[-1], task.coordinates[~rows])
    return terms, held_out


def _weigh(changes: Tensor, errors: Tensor, clusters: Tensor | None) -> tuple[Tensor, Tensor]:
    """Weights (l, e) for the experts' changes (m, l, e), and the cross-validated errors that they leave."""
    left = errors
    # Each cluster counts as one row against the priors.
    counted = 1.0 if clusters is None else clusters.bincount()[clusters, None].double().rsqrt()
    for _ in range(2):
        importance = student_weights(robust_distances(left - left.mean(0))[0]).sqrt()[:, None]
        importance = importance * counted / typical_size(left)
        design, values = (changes - changes.mean(0)) * importance[..., None], (errors - errors.mean(0)) * importance
        weights = _nonnegative_weights(design, values)
        left = errors - (changes * weights).sum(-1)
    fold = folds.fold_numbers(len(errors), _FOLDS, clusters)
    by_fold = torch.stack([_nonnegative_weights(design[fold != f], values[fold != f]) for f in range(_FOLDS)])
    return weights, errors - (changes * by_fold[fold]).sum(-1)


def _nonnegative_weights(design: Tensor, values: Tensor) -> Tensor:
    """Least-squares weights for each output, shrunk towards weights common to all outputs."""
    grams, moments = torch.einsum("mle,mlf->lef", design, design), torch.einsum("mle,ml->le", design, values)

    def solve(gram: Tensor, moment: Tensor, prior: Tensor, precision: float) -> Tensor:
        precision += 1e-10 * gram.trace().item()
        root = torch.linalg.cholesky(gram + precision * torch.eye(len(gram), dtype=gram.dtype))
        side = torch.linalg.solve_triangular(root, (moment + precision * prior)[:, None], upper=False)[:, 0]
        return torch.from_numpy(nnls(root.T.numpy(), side.numpy(), maxiter=100)[0])

    common = solve(grams.sum(0), moments.sum(0), torch.zeros_like(moments[0]), _COMMON_PRIOR)
    return torch.stack([solve(gram, moment, common, _OWN_PRIOR) for gram, moment in zip(grams, moments, strict=True)])
