"""The linear part of the bias: robust ridge regression, chosen by leave-one-out set size."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.tuning.directions import principal_directions
from ccle_torch.tuning.missing import completed
from ccle_torch.tuning.sample import MAX_HOLDOUT_ROWS, Sample
from ccle_torch.tuning.sizes import flattery, log_size, robust_distances, student_weights

_RIDGES = (30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9)
_MAX_SCREENED = 24  # a bias in more columns than this is found as well by a ridge on all of them
_SCREENING_ROWS = 2000  # enough to show any column that explains a hundredth of the variance
_WORTH_REWEIGHTING = 0.05  # after a smaller gain in log size the errors, and so the rows' weights, have hardly changed


@dataclass(frozen=True)
class LinearFit:
    """A ridge regression of the sample's residuals on its inputs.

    Args:
        slope: Coefficients, (k + l, l).
        intercept: The constant term, (l,).
        errors: The errors of all the sample's rows, by leaving each out where it was fitted, (n, l).
        first_row: The first row of the sample that was fitted.
        columns: The input columns used; empty when no linear bias was found.
        ridge: The penalty, relative to a column's variance.
        uncertainty: The variance that estimating the slope adds to a new error, relative to the noise.
        log_size: The judges' log size, up to a constant.
    """

    slope: Tensor
    intercept: Tensor
    errors: Tensor
    first_row: int
    columns: Tensor
    ridge: float
    uncertainty: float
    log_size: float


def fit_linear(sample: Sample, alpha: float, generator: torch.Generator) -> tuple[LinearFit, float]:
    """The best of the ridge fits and a constant, and the log size that it gains over the constant.

    The candidates differ in their ridge, in their columns (all, or a screened few) and in their rows (all, or the
    holdout alone, since a network's residuals on its own training rows can hide its bias).
    """
    if sample.mask is not None:
        return _fit_each_output(sample, alpha, generator)
    constant = _fit_constant(sample, alpha)
    varying = sample.gain.nonzero()[:, 0]
    if sample.judges < 4 or not len(varying):
        return constant, 0.0
    best = constant
    for first_row in sorted({0, sample.first_judge}):
        inputs, residual = sample.inputs[first_row:], sample.residual[first_row:]
        fit, errors = None, residual - residual.mean(0)
        for _ in range(2):
            weights = student_weights(robust_distances(errors)[0])
            screened = _screen(inputs, residual, weights)
            choices = [varying, screened] if 0 < len(screened) < len(varying) else [varying]
            fits = [_fit_ridge(sample, first_row, columns, weights, alpha, generator) for columns in choices]
            fit = min(fits if fit is None else [fit, *fits], key=lambda candidate: candidate.log_size)
            errors = fit.errors[first_row:]
            if fit.log_size > constant.log_size - _WORTH_REWEIGHTING:
                break
        if fit is not None and fit.log_size < best.log_size - flattery(sample.judges):
            best = fit
    return best, constant.log_size - best.log_size


def _fit_each_output(sample: Sample, alpha: float, generator: torch.Generator) -> tuple[LinearFit, float]:
    """One fit for each output, on the rows that observe it."""
    assert sample.mask is not None
    outputs = len(sample.unit)
    slope, intercept = sample.inputs.new_zeros(sample.inputs.shape[1], outputs), torch.zeros_like(sample.unit)
    errors, gain, ridge, first_row = sample.residual.clone(), 0.0, math.inf, 0
    for output in range(outputs):
        if (part := sample.observing(output)).judges:
            fit, own_gain = fit_linear(part, alpha, generator)
            slope[:, output], intercept[output] = fit.slope[:, 0], fit.intercept[0]
            errors[sample.mask[:, output], output] = fit.errors[:, 0]
            gain, ridge = gain + own_gain / outputs, min(ridge, fit.ridge)
            first_row = sample.first_judge if fit.first_row else first_row
    errors, columns = completed(errors, sample.mask, generator), slope.any(1).nonzero()[:, 0]
    return LinearFit(slope, intercept, errors, first_row, columns, ridge, 0.0, -gain), gain


def _judged(sample: Sample) -> slice:
    """The rows on which the many ridges are compared: the judges, or enough of them."""
    return slice(-min(sample.judges, MAX_HOLDOUT_ROWS, 200 + 100_000 // sample.residual.shape[1]), None)


def _fit_constant(sample: Sample, alpha: float) -> LinearFit:
    inputs, judges = sample.inputs.shape[1], sample.judges
    intercept = sample.residual[sample.first_judge :].mean(0)
    errors = (sample.residual - intercept) * (judges / max(judges - 1, 1))
    size = log_size(errors[_judged(sample)], alpha).item()
    slope = errors.new_zeros(inputs, errors.shape[1])
    return LinearFit(slope, intercept, errors, 0, torch.arange(0), math.inf, 0.0, size)


def _fit_ridge(
    sample: Sample, first_row: int, columns: Tensor, weights: Tensor, alpha: float, generator: torch.Generator
) -> LinearFit:
    """The best ridge for these rows and columns; one decomposition gives every ridge's leave-one-out errors."""
    inputs, residual = sample.inputs[first_row:, columns], sample.residual[first_row:]
    share = weights / weights.sum()
    input_mean, residual_mean = share @ inputs, share @ residual
    inputs, residual = inputs - input_mean, residual - residual_mean
    variances, directions = principal_directions(inputs * share.sqrt()[:, None], generator)
    scores = inputs @ directions
    moments = scores.T @ (share[:, None] * residual)

    def leave_one_out(ridge: float, rows: slice) -> tuple[Tensor, Tensor]:
        inverse = 1 / (variances + ridge)
        slack = (1 - share[rows] * (1 + scores[rows].square() @ inverse)).clamp_min(1e-12)
        return (residual[rows] - scores[rows] @ (inverse[:, None] * moments)) / slack[:, None], slack

    # With as many directions as rows, a vanishing ridge leaves errors of 0 / 0.
    ridges = [ridge for ridge in _RIDGES if ridge >= 1e-3 or len(variances) < len(inputs) - 2]
    path = torch.stack([leave_one_out(ridge, _judged(sample))[0] for ridge in ridges])
    sizes = log_size(path - path.mean(1, keepdim=True), alpha)
    # Among sizes equal to rounding take the first, so that a change of units cannot change the choice.
    choice = int((sizes <= sizes.min() + 1e-6).nonzero()[0])
    ridge = ridges[choice]
    errors, slack = leave_one_out(ridge, slice(None))
    coefficients = directions @ (moments / (variances + ridge)[:, None])
    slope = inputs.new_zeros(sample.inputs.shape[1], residual.shape[1]).index_copy(0, columns, coefficients)
    intercept = residual_mean - input_mean @ coefficients
    errors = torch.cat([sample.residual[:first_row] - sample.inputs[:first_row] @ slope - intercept, errors])
    uncertainty = (1 / slack.mean() - 1).item()
    return LinearFit(slope, intercept, errors, first_row, columns, ridge, uncertainty, round(sizes[choice].item(), 6))


def _screen(inputs: Tensor, residual: Tensor, weights: Tensor) -> Tensor:
    """Columns taken one by one while the best explains more of some output than the best of as many noise columns."""
    inputs, residual, weights = (block[-_SCREENING_ROWS:] for block in (inputs, residual, weights))
    share = weights / weights.sum()
    inputs, residual = ((block - share @ block) * share.sqrt()[:, None] for block in (inputs, residual))
    count, outputs = residual.shape
    threshold = math.log(4 * inputs.shape[1] * outputs)
    cross, input_left, residual_left = inputs.T @ residual, inputs.square().sum(0), residual.square().sum(0)
    basis = inputs.new_zeros(count, 0)
    chosen: list[int] = []
    for step in range(min(_MAX_SCREENED, count // 3)):
        explained = (cross.square() / (input_left[:, None] + 1e-9) / (residual_left + 1e-12)).amax(1)
        column = int((explained >= explained.max() - 1e-9).nonzero()[0])
        # A noise column's squared correlation exceeds c with probability below (1 - c)^(dof / 2).
        if explained[column] <= -math.expm1(-2 * threshold / (count - step - 2)):
            break
        chosen.append(column)
        direction = inputs[:, column] - basis @ (basis.T @ inputs[:, column])
        direction = direction / direction.norm()
        basis = torch.cat([basis, direction[:, None]], 1)
        on_inputs, on_residual = direction @ inputs, direction @ residual
        cross = cross - on_inputs[:, None] * on_residual
        input_left = (input_left - on_inputs.square()).clamp_min(0)
        residual_left = (residual_left - on_residual.square()).clamp_min(0)
    return torch.tensor(sorted(chosen), dtype=torch.long)
