"""The way in to tuning: from rows that will not be ranked to a `Tuning`. No global generator is used."""

from __future__ import annotations

import torch

from ccle_torch.conformal.options import Options
from ccle_torch.fit import structured, table
from ccle_torch.fit.base import isolated
from ccle_torch.fit.gathering import ScaleOf
from ccle_torch.models.structured.tuning import StructuredTuning
from ccle_torch.models.table.tuning import TableTuning
from ccle_torch.models.tuning import Tuning
from ccle_torch.rows.rows import Rows


@isolated()
def fit_tuning(
    rows: Rows,
    holdout: Rows | None,
    scale_of: ScaleOf,
    options: Options,
    *,
    is_wide: bool,
    ranked_rows: int | None = None,
) -> Tuning:
    """Learn the shift and the scale that make the sets smallest on held-out rows.

    Args:
        rows: At least four, in their own order. The network may have been fitted on them.
        holdout: Rows that it was not fitted on; None cross-validates on `rows`. A label in both is one cluster.
        scale_of: Gives the network's own scale, in units of which residuals are learned.
        options: The head's.
        is_wide: Whether the outputs are too many to be treated as a table.
        ranked_rows: How many rows of a group are left to calibrate, if that is known.
    """
    parts = [rows, holdout] if holdout else [rows]
    if is_wide:
        return structured.fit(parts, scale_of, options)
    return table.fit(parts, scale_of, options, ranked_rows)


@isolated()
def refit_tuning(tuning: Tuning, rows: Rows, scale_of: ScaleOf, options: Options, ranked_rows: int) -> Tuning:
    """Check a tuning from other rows for drift, and correct it, on calibration rows that will not be ranked."""
    tuning = tuning.to(torch.device("cpu"))
    if isinstance(tuning, StructuredTuning):
        return structured.refit(tuning, rows, scale_of, options)
    assert isinstance(tuning, TableTuning)
    return table.refit(tuning, rows, scale_of, options, ranked_rows)
