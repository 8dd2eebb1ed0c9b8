"""The whole centre: nonlinear models, stacked on the linear fit by their held-out errors.

Some models correct the residual. Others predict the target afresh from the features, which still works when the
network has memorised the tuning rows and left no residual to learn from.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from scipy.optimize import nnls
from torch import Tensor

from ccle_torch.fit.estimates import cluster_weights, independent_units
from ccle_torch.fit.table.encoding import fit_encoder
from ccle_torch.fit.table.kernel import fit_kernel
from ccle_torch.fit.table.linear import LinearFit
from ccle_torch.fit.table.missing import completed
from ccle_torch.fit.table.perceptron import fit_perceptron
from ccle_torch.fit.table.sizes import log_size, robust_distances, student_weights, typical_size
from ccle_torch.fit.table.table import Table
from ccle_torch.fit.table.task import Learner, Task
from ccle_torch.fit.table.trees import fit_boosting
from ccle_torch.models.table.centres import Stack, Term
from ccle_torch.models.table.inputs import in_chunks
from ccle_torch.rows import folds

EXPERTS = 4  # at most are tried, each a stage of the progress bar
_RIVALRY = 0.25  # a model of the target rivals the prediction if its log size is at most this much larger
_SIDE_EFFORT = 0.25  # for a model of the residual once there is such a rival, which leaves it little to find
_LEAST_ROWS = 12  # that observe an output, for any model of it: four for each fold of the trees
_FOLDS = 5  # for the weights, which are cheap to fit
_COMMON_PRIOR = 10.0  # in rows: shrinks the weights that outputs share towards 0,
_OWN_PRIOR = 40.0  # and each output's towards those


class FittedStack(NamedTuple):
    """A centre, what models that did not see each row leave of its residual (n, l), and its nonlinear models' names."""

    stack: Stack
    errors: Tensor
    names: list[str]


class _Expert(NamedTuple):
    """One learner's model of all outputs, or its models of each.

    Args:
        terms: The models; none if it found nothing.
        change: What they propose to add to the linear fit, at rows that they did not see, (n, l).
        learns: "target" or "residual".
    """

    terms: list[Term]
    change: Tensor
    learns: str


def linear_stack(table: Table, linear: LinearFit) -> FittedStack:
    """Make the centre that is the linear fit alone."""
    fit = linear.ridge
    return FittedStack(Stack(fit.slope * table.unit, table.offset + fit.intercept * table.unit), fit.errors, [])


def fit_stack(table: Table, linear: LinearFit, advance: Callable[[], object]) -> FittedStack:
    """Add to the linear fit every expert that earns a weight. `advance` is called once for each expert."""
    fit = linear.ridge
    encoder, from_features = fit_encoder(table.inputs, fit.errors)
    experts = _fit_experts(table, linear, encoder(table.inputs), from_features, advance)
    if not experts:
        return linear_stack(table, linear)
    changes = torch.stack([expert.change for expert in experts], -1)
    judging = table.judging
    weights, judging_errors = _weigh(changes[judging], fit.errors[judging], table.clusters_of(judging))
    errors = fit.errors - (changes * weights).sum(-1)
    errors[judging] = judging_errors

    terms, names = [], []
    replaced = torch.zeros_like(fit.intercept)  # each output's share of the corrected prediction that experts replace
    for expert, weight in zip(experts, weights.T, strict=True):
        used = [term for term in expert.terms if (term.weights * weight).any()]
        terms += [replace(term, weights=term.weights * weight * table.unit) for term in used]
        if used:
            names.append(f"{used[0].model.stored_as} on the {expert.learns}")
        if expert.learns == "target":
            replaced += weight * sum(term.weights for term in used)
    if not terms:
        return linear_stack(table, linear)
    slope = (fit.slope * (1 - replaced) - table.to_prediction * replaced) * table.unit
    intercept = table.offset + fit.intercept * (1 - replaced) * table.unit
    return FittedStack(Stack(slope, intercept, encoder, terms), completed(errors, table.mask, table.generator), names)


def _fit_experts(
    table: Table, linear: LinearFit, coordinates: Tensor, from_features: int, advance: Callable[[], object]
) -> list[_Expert]:
    """Try a kernel of each kind. The other learners take the target only if its kernel rivals the prediction."""
    errors, target = linear.ridge.errors, table.target
    # Residuals that the network has partly memorised are neither learned from nor used to weigh rows.
    first_row = max(linear.first_row, table.first_honest_row(errors))
    even = torch.ones_like(errors[:, 0]) if table.clusters is None else cluster_weights(table.clusters)
    robust = even.clone()
    robust[first_row:] *= student_weights(robust_distances(errors[first_row:])[0])

    def of_target(learner: Learner) -> _Expert:
        advance()
        task = Task(
            coordinates[:, :from_features], target, even if first_row else robust, table.clusters, table.generator
        )
        terms, held_out = _fit_terms(learner, task, table.mask, 0)
        modelled = table.mask * sum(term.weights for term in terms)
        return _Expert(terms, (held_out - (target - errors)) * modelled, "target")

    def of_residual(learner: Learner, effort: float = 1.0) -> _Expert:
        advance()
        task = Task(coordinates, errors, robust, table.clusters, table.generator, effort)
        terms, held_out = _fit_terms(learner, task, table.mask, first_row)
        return _Expert(terms, held_out * table.mask, "residual")

    first = of_target(fit_kernel)
    size = log_size((errors - first.change)[table.judging], table.alpha)
    if first.terms and size < log_size(errors[table.judging], table.alpha) + _RIVALRY:
        experts = [first, of_residual(fit_kernel, _SIDE_EFFORT), of_target(fit_boosting), of_target(fit_perceptron)]
    else:
        experts = [first, of_residual(fit_kernel), of_residual(fit_boosting)]
    return [expert for expert in experts if expert.terms]


def _fit_terms(learner: Learner, task: Task, mask: Tensor, first_row: int) -> tuple[list[Term], Tensor]:
    """Learn the observed values from `first_row` on, and predict all rows by models that did not see them.

    One model serves all outputs, unless the learner takes only one or the outputs are observed in different rows.
    """
    width, l = task.coordinates.shape[1], task.values.shape[1]
    is_joint = learner is not fit_boosting and mask.all()
    output_sets = task.values.new_ones(1, l) if is_joint else torch.eye(l, dtype=task.values.dtype)
    terms = []
    held_out = torch.zeros_like(task.values)
    for outputs in output_sets:
        rows = mask[:, outputs > 0].all(1)
        rows[:first_row] = False
        clusters = None if task.clusters is None else task.clusters[rows]
        count = int(rows.sum())
        if not width or count < _LEAST_ROWS or independent_units(count, clusters) < _FOLDS:
            continue
        values = task.values[rows][:, outputs > 0]
        effort = task.effort / len(output_sets)
        own = Task(task.coordinates[rows], values, task.weights[rows], clusters, task.generator, effort)
        fitted = learner(own)
        if fitted:
            model, predictions = fitted
            terms.append(Term(model, width, outputs))
            held_out[rows] += predictions * outputs
            held_out[~rows] += in_chunks(terms[-1], task.coordinates[~rows])
    return terms, held_out


def _weigh(changes: Tensor, errors: Tensor, clusters: Tensor | None) -> tuple[Tensor, Tensor]:
    """Find weights (l, e) for the experts' changes (m, l, e), and the cross-validated errors that they leave."""
    # Each cluster counts as one row against the priors.
    counted = 1.0 if clusters is None else clusters.bincount()[clusters, None].double().rsqrt()
    # Outliers are weighted down by their errors: first those of the linear fit, and then those of the stack.
    left = errors
    for _ in range(2):
        importance = student_weights(robust_distances(left - left.mean(0))[0]).sqrt()[:, None]
        importance = importance * counted / typical_size(left)
        design = (changes - changes.mean(0)) * importance[..., None]
        values = (errors - errors.mean(0)) * importance
        weights = _nonnegative_weights(design, values)
        left = errors - (changes * weights).sum(-1)
    fold = folds.fold_numbers(len(errors), _FOLDS, clusters)
    by_fold = torch.stack([_nonnegative_weights(design[fold != f], values[fold != f]) for f in range(_FOLDS)])
    return weights, errors - (changes * by_fold[fold]).sum(-1)


def _nonnegative_weights(design: Tensor, values: Tensor) -> Tensor:
    """Find least-squares weights for each output, shrunk towards weights common to all outputs."""
    grams = torch.einsum("mle,mlf->lef", design, design)
    moments = torch.einsum("mle,ml->le", design, values)

    def solve(gram: Tensor, moment: Tensor, prior: Tensor, precision: float) -> Tensor:
        precision += 1e-10 * gram.trace().item()
        root = torch.linalg.cholesky(gram + precision * torch.eye(len(gram), dtype=gram.dtype))
        side = torch.linalg.solve_triangular(root, (moment + precision * prior)[:, None], upper=False)[:, 0]
        return torch.from_numpy(nnls(root.T.numpy(), side.numpy(), maxiter=100)[0])

    common = solve(grams.sum(0), moments.sum(0), torch.zeros_like(moments[0]), _COMMON_PRIOR)
    return torch.stack([solve(gram, moment, common, _OWN_PRIOR) for gram, moment in zip(grams, moments, strict=True)])
