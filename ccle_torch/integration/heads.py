"""From the rows that the callback collected to a tuned or calibrated head, in one process."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ccle_torch.data import hashes
from ccle_torch.data.rows import Groups, Rows
from ccle_torch.data.warn import warn
from ccle_torch.head import PredictionEllipsoid, calibrate_on, options_of, trust_tuning
from ccle_torch.integration.distribution import merging
from ccle_torch.integration.loaders.columns import Columns, resized, shapes_of, take
from ccle_torch.metrics.evaluation import Evaluation, check_columns, cross_evaluate
from ccle_torch.pipeline import choosing

UNUSABLE = "Training rows cannot be used for tuning, so half of the calibration rows are: {}"


@dataclass(frozen=True)
class Tuned:
    """A tuned head, and what it was tuned on.

    Args:
        head: Tuned, not calibrated.
        spent: Which of the calibration loader's rows tuning used.
        targets: Hashes of that loader's targets in order; `spent` means nothing if they come in another.
        fingerprint: That of the weights at the time.
    """

    head: PredictionEllipsoid
    spent: Tensor
    targets: Tensor
    fingerprint: int | None


def tuned(
    options: dict[str, Any], columns: Columns, training: Columns, fingerprint: int | None, may_overlap: bool
) -> Tuned | None:
    """Tune on training rows with a third of the calibration loader's as holdout, or else on half of those."""
    head, rows, shapes = PredictionEllipsoid(**options), None, shapes_of(columns)
    check_columns(head, columns)  # bad calibration rows fail here, not in tuning
    if training:
        try:
            training = resized(training, shapes.get("features"), shapes["prediction"])
            if may_overlap:
                training = _without(training, columns)
                if not len(training["target"]):
                    raise ValueError("the mask picks the calibration rows out of training batches too.")
            check_columns(head, training)
            rows = training
        except Exception as error:
            warn(UNUSABLE.format(error))
    groups, parts = Groups.read(columns["groups"]) if "groups" in columns else None, 3 if rows else 2
    spent = choosing.spare_rows(options_of(head), len(columns["target"]), groups, lambda count: count // parts)
    held = take(columns, spent) if spent.any() else None
    rows, held = (rows, held) if rows else (held, None)
    try:
        if rows is None:
            raise ValueError("There are no training rows, and no calibration rows to spare.")
        head.tune(**_for_tuning(rows), holdout=held and _for_tuning(held))
    except Exception as error:
        warn(f"Tuning failed, so the sets are valid but untuned: {error}")
        return None
    if spent.any():
        trust_tuning(head)
    return Tuned(head, spent, merging.target_hashes(columns), fingerprint)


def calibrated(
    options: dict[str, Any], columns: Columns, tuning: Tuned | None, measure: bool
) -> tuple[PredictionEllipsoid, Evaluation | None]:
    """A head for these rows, behind `tuning` if there is one, and if asked its cross-fitted figures."""
    head = PredictionEllipsoid(**{**options, "adaptive": False, "components": 1})
    if tuning is not None:
        head, columns = copy.deepcopy(tuning.head), take(columns, ~tuning.spent)
    calibrate_on(head, rows := check_columns(head, columns))
    return head, _cross_evaluated(head, rows) if measure else None


def _cross_evaluated(head: PredictionEllipsoid, rows: Rows) -> Evaluation | None:
    try:
        return cross_evaluate(head, rows)
    except Exception as error:
        warn(f"The validation figures could not be computed; the head is not affected. {type(error).__name__}: {error}")
        return None


def _without(training: Columns, calibration: Columns) -> Columns:
    """The training rows that are not calibration rows, as they may be where one batch holds both."""
    own, others = (merging.row_hashes(columns) for columns in (training, calibration))
    return take(training, ~torch.isin(own, others)) if hashes.repeats_rows(hashes.sketch(others), own) else training


def _for_tuning(columns: Columns) -> dict[str, Any]:
    return {"features": None, **{name: values for name, values in columns.items() if name not in ("groups", "weights")}}
