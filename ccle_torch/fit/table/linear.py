"""The linear part of the bias: robust ridge regression, chosen by held-out set size."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.fit.estimates import fit_ridge
from ccle_torch.fit.table.missing import completed
from ccle_torch.fit.table.sample import MAX_HOLDOUT_ROWS, Sample
from ccle_torch.fit.table.sizes import log_size, robust_distances, student_weights

_LEAST_SELECTION_ROWS = 4  # fewer cannot choose a penalty
_COMPARED_ERRORS = 100_000  # on which the many penalties are compared, which bounds the time
_MAX_SCREENED = 24  # a bias in more columns than this is found as well by a ridge on all of them
_SCREENING_ROWS = 2000  # enough to show any column that explains a hundredth of the variance
_WORTH_REWEIGHTING = 0.05  # after a smaller gain in log size the errors, and so the rows' weights, have hardly changed


@dataclass(frozen=True)
class LinearFit:
    """A ridge regression of the sample's residuals on its inputs.

    Args:
        slope: Coefficients, (k + l, l).
        intercept: The constant term, (l,).
        errors: The errors of all the sample's rows, held out where they were fitted, (n, l).
        first_row: The first row of the sample that was fitted.
        ridge: The penalty, relative to a column's variance.
        uncertainty: The variance that estimating the slope adds to a new error, relative to the noise.
        log_size: The selection rows' log size, up to a constant.
    """

    slope: Tensor
    intercept: Tensor
    errors: Tensor
    first_row: int
    ridge: float
    uncertainty: float
    log_size: float

    @property
    def columns(self) -> Tensor:
        """The input columns used; empty when no linear bias was found."""
        return self.slope.any(1).nonzero()[:, 0]


def fit_linear(sample: Sample) -> tuple[LinearFit, float]:
    """The best of the ridge fits and a constant, and the log size that it gains over the constant.

    The candidates differ in their penalty, in their columns (all, or a screened few) and in their rows (all, or the
    holdout alone, since a network's residuals on its own training rows can hide its bias).
    """
    if sample.mask is not None:
        return _fit_each_output(sample)
    best = constant = _fit_columns(sample, sample.fit_only, torch.arange(0), None)
    if sample.selection_rows >= _LEAST_SELECTION_ROWS and sample.gain.any():
        for first_row in _first_rows(sample):
            fit = _fit_robustly(sample, first_row, constant.log_size)
            if len(fit.columns) and fit.log_size < best.log_size - sample.margin:
                best = fit
    return best, constant.log_size - best.log_size


def _first_rows(sample: Sample) -> list[int]:
    return sorted({0, sample.fit_only})


def _fit_robustly(sample: Sample, first_row: int, size_of_constant: float) -> LinearFit:
    """The best fit to the rows from `first_row` on, which are weighted down where their errors are large."""
    fit = _fit_weighted(sample, first_row, sample.residual[first_row:] - sample.residual[first_row:].mean(0))
    if fit.log_size > size_of_constant - _WORTH_REWEIGHTING:
        return fit
    # Those weights took a strong bias for outliers, which flattens its slope.
    return min(fit, _fit_weighted(sample, first_row, fit.errors[first_row:]), key=lambda each: each.log_size)


def _fit_weighted(sample: Sample, first_row: int, errors: Tensor) -> LinearFit:
    weights, choices = student_weights(robust_distances(errors)[0]), [sample.gain.nonzero()[:, 0]]
    if sample.clusters is None:  # screening sees every row, so it would pick the columns that tell clusters apart
        screened = _screen(sample.inputs[first_row:], sample.residual[first_row:], weights)
        choices += [screened] if 0 < len(screened) < len(choices[0]) else []
    return min((_fit_columns(sample, first_row, columns, weights) for columns in choices), key=lambda fit: fit.log_size)


def _fit_each_output(sample: Sample) -> tuple[LinearFit, float]:
    """One fit for each output, on the rows that observe it."""
    assert sample.mask is not None
    outputs = len(sample.unit)
    slope, intercept = sample.inputs.new_zeros(sample.inputs.shape[1], outputs), torch.zeros_like(sample.unit)
    errors, gain, ridge, first_row = sample.residual.clone(), 0.0, math.inf, 0
    for output in range(outputs):
        if (part := sample.observing(output)).selection_rows:
            fit, own_gain = fit_linear(part)
            slope[:, output], intercept[output] = fit.slope[:, 0], fit.intercept[0]
            errors[sample.mask[:, output], output] = fit.errors[:, 0]
            gain, ridge = gain + own_gain / outputs, min(ridge, fit.ridge)
            first_row = sample.fit_only if fit.first_row else first_row
    errors = completed(errors, sample.mask, sample.generator)
    return LinearFit(slope, intercept, errors, first_row, ridge, 0.0, -gain), gain


def _fit_columns(sample: Sample, first_row: int, columns: Tensor, weights: Tensor | None) -> LinearFit:
    rows, outputs = slice(first_row, None), sample.residual.shape[1]
    compared = slice(-min(sample.selection_rows, MAX_HOLDOUT_ROWS, 200 + _COMPARED_ERRORS // outputs), None)

    def loss(errors: Tensor) -> Tensor:
        return log_size(errors[..., compared, :] - errors[..., compared, :].mean(-2, keepdim=True), sample.alpha)

    inputs, residual = sample.inputs[rows, columns], sample.residual[rows]
    fit = fit_ridge(inputs, residual, clusters=sample.clusters_of(rows), weights=weights, loss=loss, standardise=False)
    slope = inputs.new_zeros(sample.inputs.shape[1], outputs).index_copy(0, columns, fit.slope)
    errors = torch.cat([sample.residual[:first_row] - sample.inputs[:first_row] @ slope - fit.intercept, fit.errors])
    if not slope.any():
        return LinearFit(slope, fit.intercept, errors, 0, math.inf, 0.0, round(loss(errors).item(), 6))
    uncertainty = (1 + fit.freedom) / max(len(inputs) - 1 - fit.freedom, 1e-12)
    return LinearFit(slope, fit.intercept, errors, first_row, fit.penalty, uncertainty, round(loss(errors).item(), 6))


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
