"""The arguments of a head's methods, checked and turned into rows and questions."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ccle_torch.conformal.errors import Question
from ccle_torch.conformal.options import Options
from ccle_torch.fit import limits
from ccle_torch.rows import inputs
from ccle_torch.rows.frames import ColumnNames
from ccle_torch.rows.layout import RowLayout
from ccle_torch.rows.rows import SPREADS, Rows
from ccle_torch.rows.warn import CoverageWarning, warn
from ccle_torch.sets.intervals import check_side, check_simultaneous


def read_labelled(options: Options, columns: Mapping[str, Any], names: ColumnNames | None = None) -> Rows:
    """The arguments of `calibrate`, by name, as finite rows. Each has some output observed; a full mask is dropped."""
    inputs.required_target(columns.get("target"))
    rows = Rows.read(**{"features": None, **columns}, names=names)
    if rows.weights is not None and options.delta is not None:
        raise ValueError(
            f"`delta={options.delta}` cannot be kept with `weights`, since a query may weigh more than any calibration "
            "row. Use `delta=None`, for coverage on average over calibrations."
        )
    limits.check_size(rows.feature_shape, rows.shape, options.max_features, options.ridge)
    if not len(rows):
        raise ValueError(f"`prediction` has 0 rows. Pass at least {options.rows_needed} for alpha={options.alpha}.")
    if not rows.sound:
        rows = _finite(rows, options.drop_nonfinite)
        rows.refuse_bad_values()
    if rows.mask is not None:
        observes_some = rows.mask.any(1)
        if not observes_some.any():
            raise ValueError(f"`mask` is False throughout {len(rows)} rows. Pass True where the target is observed.")
        if not observes_some.all():
            rows = rows.take(observes_some)
    if rows.weights is not None and not rows.weights.any():
        raise ValueError(f"`weights` is 0 in all {len(rows)} rows. Pass likelihood ratios, of which some are positive.")
    if rows.mask is not None and rows.mask.all():
        return replace(rows, mask=None)
    return rows


def read_holdout(options: Options, holdout: Any, rows: Rows) -> Rows:
    """The `holdout` of `tune`, laid out as `rows` are."""
    names = ["features", "prediction", "target", *(name for name in SPREADS if getattr(rows, name) is not None)]
    if isinstance(holdout, tuple | list) and len(holdout) in (len(names), len(names) + 1):
        # One item too many is taken for a mask only where that is likely, as it may be a scale that `rows` lack.
        may_be_mask = rows.mask is not None or "bool" in str(getattr(holdout[-1], "dtype", ""))
        if len(holdout) == len(names) or may_be_mask:
            holdout = dict(zip([*names, "mask"], holdout, strict=False))
    if not isinstance(holdout, Mapping):
        came = f"{len(holdout)} items" if isinstance(holdout, tuple | list) else type(holdout).__name__
        raise ValueError(f"`holdout` must be a tuple ({', '.join(names)}), then any mask, or a dict; got {came}.")
    try:
        held = read_labelled(options, {name: holdout.get(name) for name in [*names, "mask", "clusters"]}, rows.names)
        RowLayout.of(rows).check(held, "asked to tune")
    except ValueError as error:
        raise ValueError(f"In `holdout`: {error}") from error
    return held


def read_question(layout: RowLayout, simultaneous: Any, side: Any, project: Any) -> Question:
    """What `intervals` is asked."""
    matrix = None
    if project is not None:
        matrix = _read_projection(layout.names.weights("project", project), layout.shape)
    return Question(check_simultaneous(simultaneous), check_side(side), matrix)


def read_levels(levels: Any) -> list[float]:
    """The `levels` of `quantiles`. They are read by their decimal form, in which float32 levels are what was typed."""
    try:
        given = np.asarray(levels.numpy(force=True) if isinstance(levels, Tensor) else levels)
        found = [float(str(level)) for level in np.atleast_1d(given)]
    except (TypeError, ValueError):
        found = []
    if not found or not all(0 < level < 1 for level in found):
        raise ValueError(f"`levels` must be numbers strictly between 0 and 1, such as [0.1, 0.5, 0.9], got {levels!r}.")
    return found


def _read_projection(values: Any, shape: list[int]) -> Tensor:
    """The `project` argument for rows of this shape, as float64 weights (j, l) on the CPU."""
    matrix, l = inputs.as_tensor("project", values).detach().cpu().double(), math.prod(shape)
    if list(matrix.shape) in ([l], shape):
        matrix = matrix[None]
    has_shape = list(matrix.shape[1:]) == [l] or inputs.same_layout(matrix.shape[1:], shape)
    if not len(matrix) or not has_shape:
        raise ValueError(
            f"`project` must hold a weight for each of the {l} outputs, with shape ({l},) for one combination or "
            f"(j, {l}) for j of them, got {tuple(matrix.shape)}. To pick outputs, pass rows of the identity matrix."
        )
    matrix = matrix.reshape(len(matrix), l)
    bad = ~(matrix.isfinite().all(1) & matrix.any(1))
    if bad.any():
        raise ValueError(
            f"`project` must hold finite weights that are not all 0, but its row {int(bad.nonzero()[0])} does not. "
            "Mend or drop that row."
        )
    return matrix


def _finite(rows: Rows, drop: bool) -> Rows:
    """The rows without NaN or inf, if those may be dropped."""
    found = rows.nonfinite()
    if found is None:
        return rows
    bad, description = found
    if drop and not bad.all():
        message = f"Dropped {int(bad.sum())} rows: {description}. The guarantee is for rows like the remaining ones."
        warn(message, CoverageWarning)
        return rows.take(~bad)
    remedy = (
        "Check the model and the data." if bad.all() else "Fix those rows, or drop them with `drop_nonfinite=True`."
    )
    if "`target`" in description:
        remedy += " If targets are missing, pass `mask`, True where they are observed."
    raise ValueError(f"{description}. {remedy}")
