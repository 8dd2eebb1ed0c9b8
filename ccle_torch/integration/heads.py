"""From the rows that the callback collected to a tuned or calibrated head, in one process.

An interval's ends can go through an `inverse_transform` that is increasing but not affine, as `exp` is, and an
ellipsoid cannot. So a head is made in original units, and under such a transform it carries a second one, made from
the same rows in the model's units, for intervals and quantiles. Each is valid alone.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.conformal.split import Split
from ccle_torch.head import (
    PredictionEllipsoid,
    calibrate_on,
    head_with,
    interval_head_of,
    mark_checked,
    set_interval_head,
    split_before_tuning,
)
from ccle_torch.integration.distributed import duplicates
from ccle_torch.integration.reading import transforms
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import Columns, arguments
from ccle_torch.integration.rows.columns import resized, shapes_of, take
from ccle_torch.metrics.evaluation import INTERVAL_KEYS, Evaluation, check_columns, cross_evaluate, evaluate
from ccle_torch.rows import hashes, inputs
from ccle_torch.rows.rows import Rows
from ccle_torch.rows.warn import CoverageWarning, held_warnings, warn

_CHECKED_TARGETS = 2**20  # about at most, which sort in a tenth of a second
_HOLDOUT_SHARE = 1 / 3  # of the calibration rows, which tuning gets beside the training rows
_TUNING_SHARE = 1 / 2  # or in their place
UNUSABLE = "Training rows cannot be used for tuning, so half of the calibration rows are: {}"


@dataclass(frozen=True)
class Tuned:
    """A tuned head, and what it was tuned on.

    Args:
        head: Tuned, not calibrated.
        finite: Which of the calibration loader's rows were not dropped for NaN or inf.
        split: That of these rows, some of which tuning used.
        in_model_units: The same for the second head, if there is one.
    """

    head: PredictionEllipsoid
    finite: Tensor
    split: Split
    in_model_units: Tuned | None = None


def tuned(reader: Reader, options: dict[str, Any], columns: Columns, training: Columns) -> Tuned | None:
    """Tune a head on training rows and on part of the calibration loader's; None, after a warning, if that fails."""
    may_overlap = reader.mask is not None or reader.reader is not None
    first = _tuned(options, columns, training, may_overlap)
    kept = _in_model_units(reader, columns)
    if first is None or kept is None:
        return first
    return replace(first, in_model_units=_tuned(options, kept, reader.in_model_units(training) or {}, may_overlap))


def calibrated(
    reader: Reader, model: nn.Module, options: dict[str, Any], columns: Columns, tuning: Tuned | None, measure: bool
) -> tuple[PredictionEllipsoid, Evaluation | None]:
    """Calibrate a head on these rows, behind `tuning` if there is one, and if asked measure it on held-out rows."""
    head, evaluation = _calibrated(options, columns, tuning, measure)
    kept = _in_model_units(reader, columns)
    if kept is None:
        return head, evaluation
    with held_warnings():  # the same rows have just given theirs
        second = tuning.in_model_units if tuning else None
        other, of_intervals = _calibrated(options, kept, second, measure, reader.mapping_back(model))
    set_interval_head(head, other)
    if evaluation is None or of_intervals is None:
        return head, None
    return head, _with_intervals(evaluation, of_intervals)


def evaluated(reader: Reader, model: nn.Module, head: PredictionEllipsoid, columns: Columns) -> Evaluation:
    """Measure a head on new rows, with the figures of the intervals that `predict_intervals` gives."""
    evaluation = evaluate(head, arguments(columns))
    other = interval_head_of(head)
    kept = reader.in_model_units(columns)
    if other is None or kept is None:
        return evaluation
    other.alpha = head.alpha  # a callback may have overridden it
    return _with_intervals(evaluation, evaluate(other, arguments(kept), reader.mapping_back(model)))


def _tuned(options: dict[str, Any], columns: Columns, training: Columns, may_overlap: bool) -> Tuned | None:
    head = head_with(options)
    rows = check_columns(head, arguments(columns))  # bad calibration rows fail here, not in tuning
    usable = {}
    if training:
        with unless_it_fails(UNUSABLE):
            shapes = shapes_of(columns)
            training = resized(training, shapes.get("features"), shapes["prediction"])
            if may_overlap:
                training = _without(training, columns)
            check_columns(head, arguments(training))
            usable = _for_tuning(training)
    with unless_it_fails("Tuning failed, so the sets are valid but untuned: {}"):
        split = split_before_tuning(head, rows, _HOLDOUT_SHARE if usable else _TUNING_SHARE)
        finite = _finite(columns, rows)
        if split.tuning.any():
            held = _for_tuning(take(columns, finite.nonzero()[split.tuning, 0]))
            if split.blocks is not None:
                held.setdefault("clusters", split.blocks[split.tuning])
            if usable:
                head.tune(**usable, holdout=held)
            else:
                head.tune(**held)
            mark_checked(head)
        elif usable:
            head.tune(**usable)
        else:
            raise ValueError("There are no training rows, and no calibration rows can be set aside.")
        return Tuned(head, finite, split)
    return None


def _calibrated(
    options: dict[str, Any],
    columns: Columns,
    tuning: Tuned | None,
    measure: bool,
    back: Callable[[Tensor], Tensor] | None = None,
) -> tuple[PredictionEllipsoid, Evaluation | None]:
    split = None
    if tuning is None:
        head = head_with(options | {"adaptive": False, "components": 1})
    else:
        head = copy.deepcopy(tuning.head)
        kept = tuning.finite.nonzero()[:, 0]
        if not tuning.split.is_ordered:
            kept = kept[~tuning.split.tuning]
        else:  # ordered rows need to know where the tuning rows lay
            split = tuning.split
        columns = take(columns, kept)
    rows = check_columns(head, arguments(columns))
    if split is not None:  # other weights may give NaN in other rows
        split = split.take(_finite(columns, rows))
    calibration = calibrate_on(head, rows, split)
    if measure:
        with unless_it_fails("The validation figures could not be computed; the head is not affected. {}"):
            return head, cross_evaluate(head, rows, calibration, back)
    return head, None


@contextmanager
def unless_it_fails(message: str) -> Iterator[None]:
    """Turn a failure of optional work into a warning, with the error in the place of the braces."""
    try:
        yield
    except CoverageWarning:
        raise
    except Exception as error:
        warn(message.format(error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"))


def _finite(columns: Columns, checked: Rows) -> Tensor:
    """Say which rows of the columns are among the `checked` ones, to which a split refers."""
    count = len(columns["target"])
    found = Rows.read(**arguments(columns)).nonfinite() if len(checked) < count else None
    return torch.ones(count, dtype=torch.bool, device="cpu") if found is None else ~found[0].cpu()


def _for_tuning(columns: Columns) -> dict[str, Any]:
    return {name: values for name, values in arguments(columns).items() if name not in ("groups", "weights")}


def _without(training: Columns, calibration: Columns) -> Columns:
    """Keep the training rows that are not calibration rows, as they may be where one batch holds both."""
    own, others = (duplicates.row_hashes(columns) for columns in (training, calibration))
    if not hashes.repeats_rows(hashes.sketch(others), own):
        return training
    unseen = ~torch.isin(own, others)
    if not unseen.any():
        raise ValueError("the mask picks the calibration rows out of training batches too.")
    return take(training, unseen)


def _in_model_units(reader: Reader, columns: Columns) -> Columns | None:
    """Give the rows in the model's units, unless they show a fall in the transform that its probe stepped over."""
    kept = reader.in_model_units(columns)
    if kept is None:
        return None
    rows = slice(None, None, columns["target"].numel() // _CHECKED_TARGETS + 1)
    before, after = (inputs.flatten_rows(own["target"][rows]).double() for own in (kept, columns))
    seen = after.isfinite()
    if "mask" in columns:
        seen &= inputs.flatten_rows(columns["mask"][rows])
    return kept if transforms.keeps_order(before.where(seen, torch.nan), after) else None


def _with_intervals(evaluation: Evaluation, other: Evaluation) -> Evaluation:
    figures = evaluation.figures | {key: other.figures[key] for key in INTERVAL_KEYS}
    examples = replace(evaluation.examples, intervals=other.examples.intervals)
    return replace(evaluation, figures=figures, examples=examples)
