"""From the rows that the callback collected to a tuned or calibrated head, in one process."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ccle_torch.conformal.split import Split
from ccle_torch.head import PredictionEllipsoid, calibrate_on, head_with, mark_checked, split_before_tuning
from ccle_torch.integration.distributed import merging
from ccle_torch.integration.reading.reading import arguments
from ccle_torch.integration.rows.columns import Columns, resized, shapes_of, take
from ccle_torch.metrics.evaluation import Evaluation, check_columns, cross_evaluate
from ccle_torch.rows import hashes
from ccle_torch.rows.rows import Rows
from ccle_torch.rows.warn import CoverageWarning, warn

_HOLDOUT_SHARE, _TUNING_SHARE = 1 / 3, 1 / 2  # of the calibration rows: beside training rows, or in their place
UNUSABLE = "Training rows cannot be used for tuning, so half of the calibration rows are: {}"


@dataclass(frozen=True)
class Tuned:
    """A tuned head, and what it was tuned on.

    Args:
        head: Tuned, not calibrated.
        finite: Which of the calibration loader's rows were not dropped for NaN or inf.
        roles: Those of these rows, some of which tuning used.
        targets: Hashes of that loader's targets in order; `roles` mean nothing if they come in another.
        fingerprint: That of the weights at the time.
    """

    head: PredictionEllipsoid
    finite: Tensor
    roles: Split
    targets: Tensor
    fingerprint: int | None


def tuned(
    options: dict[str, Any], columns: Columns, training: Columns, fingerprint: int | None, may_overlap: bool
) -> Tuned | None:
    """A head tuned on training rows and on part of the calibration loader's; None, after a warning, if that fails."""
    head, usable, shapes = head_with(options), None, shapes_of(columns)
    rows = check_columns(head, arguments(columns))  # bad calibration rows fail here, not in tuning
    if training:
        with _unless_it_fails(UNUSABLE):
            training = resized(training, shapes.get("features"), shapes["prediction"])
            if may_overlap:
                training = _without(training, columns)
                if not len(training["target"]):
                    raise ValueError("the mask picks the calibration rows out of training batches too.")
            check_columns(head, arguments(training))
            usable = _for_tuning(training)
    with _unless_it_fails("Tuning failed, so the sets are valid but untuned: {}"):
        roles = split_before_tuning(head, rows, _HOLDOUT_SHARE if usable else _TUNING_SHARE)
        if not usable and not roles.tuning.any():
            raise ValueError("There are no training rows, and no calibration rows can be set aside.")
        finite = _finite(columns, rows)
        held = _for_tuning(take(columns, finite.nonzero()[roles.tuning, 0])) if roles.tuning.any() else {}
        if held and roles.clusters is not None:
            held.setdefault("clusters", roles.clusters[roles.tuning])
        head.tune(**(usable or held), holdout=held if usable and held else None)
        if held:
            mark_checked(head)
        return Tuned(head, finite, roles, merging.target_hashes(columns), fingerprint)
    return None


def calibrated(
    options: dict[str, Any],
    columns: Columns,
    tuning: Tuned | None,
    measure: bool,
    *,
    said: set[str] | None = None,
    back: Callable[[Tensor], Tensor] | None = None,
) -> tuple[PredictionEllipsoid, Evaluation | None]:
    """A head for these rows, behind `tuning` if there is one, and if asked its figures on held-out rows.

    `said` is as in `calibrate_on`, and `back` as in `evaluate`.
    """
    head = copy.deepcopy(tuning.head) if tuning else head_with({**options, "adaptive": False, "components": 1})
    roles = None
    if tuning is not None:  # only ordered rows need to know where the tuning rows lay
        roles, kept = None if tuning.roles.place is None else tuning.roles, tuning.finite.nonzero()[:, 0]
        columns = take(columns, kept if roles else kept[~tuning.roles.tuning])
    rows = check_columns(head, arguments(columns))
    roles = roles and roles.take(_finite(columns, rows))  # other weights may give NaN in other rows
    calibration = calibrate_on(head, rows, roles, said)
    with _unless_it_fails("The validation figures could not be computed; the head is not affected. {}"):
        return head, cross_evaluate(head, rows, calibration, back) if measure else None
    return head, None


@contextmanager
def _unless_it_fails(message: str) -> Iterator[None]:
    try:
        yield
    except CoverageWarning:
        raise
    except Exception as error:
        warn(message.format(error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"))


def _finite(columns: Columns, checked: Rows) -> Tensor:
    """Which rows of the columns are among the `checked` ones, to which roles refer."""
    count = len(columns["target"])
    found = Rows.read(**arguments(columns)).nonfinite() if len(checked) < count else None
    return torch.ones(count, dtype=torch.bool, device="cpu") if found is None else ~found[0].cpu()


def _for_tuning(columns: Columns) -> dict[str, Any]:
    return {name: values for name, values in arguments(columns).items() if name not in ("groups", "weights")}


def _without(training: Columns, calibration: Columns) -> Columns:
    """The training rows that are not calibration rows, as they may be where one batch holds both."""
    own, others = (merging.row_hashes(columns) for columns in (training, calibration))
    return take(training, ~torch.isin(own, others)) if hashes.repeats_rows(hashes.sketch(others), own) else training
