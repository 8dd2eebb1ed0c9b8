"""The nonlinear part of the centre: kernel and tree models, stacked on the linear fit by their held-out errors.

Some models correct the residual. Others predict the target afresh from the features, which still works when the
network has memorised the tuning rows and left no residual to learn from.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from scipy.optimize import nnls
from torch import Tensor

from ccle_torch.tuning.encoding import encode, fit_encoder, in_chunks
from ccle_torch.tuning.kernels import fit_kernel, predict_kernel
from ccle_torch.tuning.regression import LinearFit
from ccle_torch.tuning.sample import Sample, typical_size
from ccle_torch.tuning.sizes import log_size, robust_distances, student_weights
from ccle_torch.tuning.trees import fit_trees, predict_trees

EXPERTS = 3
_FOLDS = 5


@dataclass(frozen=True)
class Centre:
    """A shift of the prediction.

    Args:
        model: What `predict_centre` takes; it answers in the residuals' own units.
        errors: What is left of each of the sample's residuals, by models that did not see the row, (n, l).
        names: The nonlinear models used.
    """

    model: dict[str, Any]
    errors: Tensor
    names: list[str]


@dataclass(frozen=True)
class _Expert:
    """A model, and the change (n, l) that it proposes to the linear fit, out of sample."""

    kind: str
    afresh: bool
    model: dict[str, Tensor]
    change: Tensor


def predict_centre(model: dict[str, Any], inputs: Tensor) -> Tensor:
    """The shift (m, l) for standardised inputs (m, k + l)."""

    def add_experts(rows: Tensor) -> Tensor:
        coordinates = encode(model["encoder"], rows)
        parts = [predict_kernel(kernel, coordinates) for kernel in model["kernels"]]
        parts += [predict_trees(trees, coordinates) for trees in model["trees"]]
        return sum(parts[1:], parts[0])

    shift = inputs @ model["slope"] + model["intercept"]
    return shift + in_chunks(add_experts, inputs) if "encoder" in model else shift


def linear_centre(sample: Sample, fit: LinearFit) -> Centre:
    """The linear fit alone."""
    unfitted = slice(fit.first_row)
    errors = sample.residual[unfitted] - sample.inputs[unfitted] @ fit.slope - fit.intercept
    return Centre(_linear_model(sample, fit.slope, fit.intercept), torch.cat([errors, fit.errors]), [])


def _linear_model(sample: Sample, slope: Tensor, intercept: Tensor) -> dict[str, Any]:
    return {"slope": slope * sample.unit, "intercept": sample.offset + intercept * sample.unit}


def fit_centre(
    sample: Sample, fit: LinearFit, alpha: float, generator: torch.Generator, advance: Callable[[], object]
) -> Centre:
    """The stacked centre, or the linear one unless the judges' errors are smaller. Calls `advance` per expert."""
    linear = linear_centre(sample, fit)
    encoder, from_features = fit_encoder(sample.inputs, linear.errors, generator)
    outputs = sample.residual.shape[1]
    # The prediction about its mean and in the residuals' unit, as a linear map of the inputs.
    to_prediction = torch.zeros_like(fit.slope)
    to_prediction[-outputs:] = torch.diag(sample.spread[-outputs:] / sample.unit)
    target = sample.residual + sample.inputs @ to_prediction
    first_row = sample.first_judge if fit.first_row or sample.understates(linear.errors) else 0
    coordinates = encode(encoder, sample.inputs)
    experts = _fit_experts(
        sample, coordinates, from_features, target, linear.errors, first_row, alpha, generator, advance
    )
    if not experts:
        return linear

    judged = slice(sample.first_judge, None)
    changes = torch.stack([expert.change for expert in experts], -1)
    weights, judged_errors = _stack(changes[judged], linear.errors[judged])
    sizes = [
        log_size(errors - errors.mean(0), alpha, thorough=True) for errors in (judged_errors, linear.errors[judged])
    ]
    if sizes[0] > sizes[1] - 1 / sample.judges:
        return linear
    model: dict[str, Any] = {"encoder": encoder, "kernels": [], "trees": []}
    names, replaced = [], torch.zeros_like(fit.intercept)
    for expert, weight in zip(experts, weights.T, strict=True):
        if weight.any():
            values = "coefficients" if expert.kind == "kernels" else "leaves"
            model[expert.kind].append({**expert.model, values: expert.model[values] * weight * sample.unit})
            names.append(f"{expert.kind} on the {'target' if expert.afresh else 'residual'}")
            replaced += weight * expert.afresh
    if not names:
        return linear
    model |= _linear_model(
        sample, fit.slope * (1 - replaced) - to_prediction * replaced, fit.intercept * (1 - replaced)
    )
    return Centre(model, linear.errors - (changes * weights).sum(-1), names)


def _fit_experts(
    sample: Sample,
    coordinates: Tensor,
    from_features: int,
    target: Tensor,
    errors: Tensor,
    first_row: int,
    alpha: float,
    generator: torch.Generator,
    advance: Callable[[], object],
) -> list[_Expert]:
    """Kernels on the target and on the errors from `first_row` on, and trees on whichever is more promising."""
    judged = slice(sample.first_judge, None)

    def fit_expert(kind: str, afresh: bool, effort: float = 1.0) -> _Expert | None:
        start, used = (0, from_features) if afresh else (first_row, coordinates.shape[1])
        values = (target if afresh else errors)[start:]
        if not used:
            return None
        if kind == "trees":
            fitted = fit_trees(coordinates[start:, :used], values, generator)
        else:
            weights = student_weights(robust_distances(errors[start:])[0])
            if afresh and first_row:
                weights = torch.ones_like(weights)
            fitted = fit_kernel(coordinates[start:], used, values, weights, effort, generator)
        if fitted is None:
            return None
        model, held_out = fitted
        if start:
            predict = predict_trees if kind == "trees" else predict_kernel
            held_out = torch.cat([in_chunks(lambda rows: predict(model, rows), coordinates[:start]), held_out])
        return _Expert(kind, afresh, model, held_out - (target - errors) if afresh else held_out)

    rival = fit_expert("kernels", afresh=True)
    advance()
    close = rival is not None and bool(
        log_size((errors - rival.change)[judged], alpha) < log_size(errors[judged], alpha) + 0.25
    )
    corrector = fit_expert("kernels", afresh=False, effort=0.25 if close else 1.0)
    advance()
    trees = fit_expert("trees", afresh=close)
    advance()
    return [expert for expert in (rival, corrector, trees) if expert is not None]


def _stack(changes: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """Weights (l, e) for the experts' changes (m, l, e), and the cross-validated errors that they leave."""
    left = errors
    for _ in range(2):
        importance = student_weights(robust_distances(left - left.mean(0))[0]).sqrt()[:, None] / typical_size(left)
        design, values = (changes - changes.mean(0)) * importance[..., None], (errors - errors.mean(0)) * importance
        weights = _nonnegative_weights(design, values)
        left = errors - (changes * weights).sum(-1)
    fold = torch.arange(len(errors)) % _FOLDS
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

    common = solve(grams.sum(0), moments.sum(0), torch.zeros_like(moments[0]), 10.0)
    return torch.stack([solve(gram, moment, common, 40.0) for gram, moment in zip(grams, moments, strict=True)])
