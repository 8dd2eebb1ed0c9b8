"""The linear part of the bias: robust ridge regression, chosen by held-out set size."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit.table.missing import completed
from ccle_torch.fit.table.ridge import RidgeFit, fit_ridge
from ccle_torch.fit.table.sizes import log_size, robust_distances, student_weights
from ccle_torch.fit.table.table import MAX_JUDGING_ROWS, Table

_LEAST_JUDGING_ROWS = 4  # fewer cannot choose a penalty
_COMPARED_ERRORS = 100_000  # on which the many penalties are compared, which bounds the time
_MAX_SCREENED = 24  # a bias in more columns than this is found as well by a ridge on all of them
_SCREENING_ROWS = 2000  # enough to show any column that explains a hundredth of the variance
_WORTH_REWEIGHTING = 0.05  # after a smaller gain in log size the errors, and so the rows' weights, have hardly changed


class LinearFit(NamedTuple):
    """A regression of the table's residuals on its inputs.

    Args:
        ridge: Its slope is (k + l, l), and its errors are those of all the table's rows, held out where fitted.
        first_row: The first row of the table that was fitted.
        log_size: The judging rows' log size, up to a constant.
    """

    ridge: RidgeFit
    first_row: int
    log_size: float


def fit_linear(table: Table) -> LinearFit:
    """Find the best of some ridge fits and a constant. Its `log_size` is counted from the constant's.

    The candidates differ in their penalty, in their columns (all, or a screened few) and in their rows (all, or the
    holdout alone, since a network's residuals on its own training rows can hide its bias).
    """
    if not table.mask.all():
        return _fit_each_output(table)
    best = constant = _fit_columns(table, table.first_judge, torch.arange(0), table.unit.new_ones(table.judging_rows))
    if table.judging_rows >= _LEAST_JUDGING_ROWS and table.spread.any():
        for first_row in sorted({0, table.first_judge}):
            residual = table.residual[first_row:]
            fit = _fit_robustly(table, first_row, residual - residual.mean(0))
            if fit.log_size < constant.log_size - _WORTH_REWEIGHTING:
                # Those weights took a strong bias for outliers, which flattens its slope.
                again = _fit_robustly(table, first_row, fit.ridge.errors[first_row:])
                fit = again if again.log_size < fit.log_size else fit
            if fit.ridge.freedom and fit.log_size < best.log_size - table.margin:
                best = fit
    return best._replace(log_size=best.log_size - constant.log_size)


def _fit_robustly(table: Table, first_row: int, errors: Tensor) -> LinearFit:
    """Fit the rows from `first_row` on, which are weighted down where their `errors` are large."""
    weights = student_weights(robust_distances(errors)[0])
    varying = table.spread.nonzero()[:, 0]
    fits = [_fit_columns(table, first_row, varying, weights)]
    if table.clusters is None:  # screening sees every row, so it would pick the columns that tell clusters apart
        screened = _screen(table.inputs[first_row:], table.residual[first_row:], weights)
        if 0 < len(screened) < len(varying):
            fits.append(_fit_columns(table, first_row, screened, weights))
    return min(fits, key=lambda fit: fit.log_size)


def _fit_each_output(table: Table) -> LinearFit:
    """Make one fit for each output, on the rows that observe it."""
    l = len(table.unit)
    slope = table.inputs.new_zeros(table.inputs.shape[1], l)
    intercept = torch.zeros_like(table.unit)
    errors = table.residual.clone()
    fits = []
    for output, rows in enumerate(table.mask.T):
        if not rows[table.judging].any():
            continue
        own = replace(
            table,
            inputs=table.inputs[rows],
            residual=table.residual[rows, output, None],
            mask=table.mask[rows, output, None],
            clusters=table.clusters_of(rows),
            first_judge=int(rows[: table.first_judge].sum()),
        )
        fit = fit_linear(own)
        slope[:, output] = fit.ridge.slope[:, 0]
        intercept[output] = fit.ridge.intercept[0]
        errors[rows, output] = fit.ridge.errors[:, 0]
        fits.append(fit)
    penalty = min((fit.ridge.penalty for fit in fits), default=math.inf)
    freedom = sum(fit.ridge.freedom for fit in fits) / l
    ridge = RidgeFit(slope, intercept, completed(errors, table.mask, table.generator), penalty, freedom)
    first_row = table.first_judge if any(fit.first_row for fit in fits) else 0
    return LinearFit(ridge, first_row, sum(fit.log_size for fit in fits) / l)


def _fit_columns(table: Table, first_row: int, columns: Tensor, weights: Tensor) -> LinearFit:
    """Fit some columns on the rows from `first_row` on, with the penalty that gives the judging rows the least size."""
    rows = slice(first_row, None)
    l = table.residual.shape[1]
    compared = min(table.judging_rows, MAX_JUDGING_ROWS, 200 + _COMPARED_ERRORS // l)

    def loss(errors: Tensor) -> Tensor:
        errors = errors[..., -compared:, :]
        return log_size(errors - errors.mean(-2, keepdim=True), table.alpha)

    inputs, residual = table.inputs[rows, columns], table.residual[rows]
    fit = fit_ridge(inputs, residual, weights, table.clusters_of(rows), loss)
    slope = inputs.new_zeros(table.inputs.shape[1], l).index_copy(0, columns, fit.slope)
    earlier_errors = table.residual[:first_row] - table.inputs[:first_row] @ slope - fit.intercept
    fit = fit._replace(slope=slope, errors=torch.cat([earlier_errors, fit.errors]))
    # The size is rounded so that a change of units cannot decide between equal fits.
    return LinearFit(fit, first_row if fit.freedom else 0, round(loss(fit.errors).item(), 6))


def _screen(inputs: Tensor, residual: Tensor, weights: Tensor) -> Tensor:
    """Take columns one by one while the best explains more of some output than the best of as many noise columns."""
    inputs, residual, weights = (block[-_SCREENING_ROWS:] for block in (inputs, residual, weights))
    share = weights / weights.sum()
    inputs, residual = ((block - share @ block) * share.sqrt()[:, None] for block in (inputs, residual))
    count, outputs = residual.shape
    threshold = math.log(4 * inputs.shape[1] * outputs)
    chosen: list[int] = []
    for step in range(min(_MAX_SCREENED, count // 3)):
        lengths = torch.linalg.vector_norm(inputs, dim=0)
        correlations = (
            (inputs.T @ residual).square() / (lengths[:, None] ** 2 + 1e-9) / (residual.square().sum(0) + 1e-12)
        )
        explained = correlations.amax(1)
        column = int((explained >= explained.max() - 1e-9).nonzero()[0])
        # A noise column's squared correlation exceeds c with probability below (1 - c)^(dof / 2).
        if explained[column] <= -math.expm1(-2 * threshold / (count - step - 2)):
            break
        chosen.append(column)
        # The next column is judged on what this one leaves of the others and of the residual.
        direction = inputs[:, column] / lengths[column]
        for block in (inputs, residual):
            block.addr_(direction, direction @ block, alpha=-1)
    return torch.tensor(sorted(chosen), dtype=torch.long)
