"""Heads for a model whose `inverse_transform` is increasing but not affine, as `exp` is.

An interval's ends can go through such a function and an ellipsoid cannot. So the head is made in original units, and
carries a second one, made from the same rows in the model's units, for intervals and quantiles. Each is valid alone.
These functions do what those of `heads` do, for both.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from ccle_torch.head import PredictionEllipsoid, interval_head_of, set_interval_head
from ccle_torch.integration import heads
from ccle_torch.integration.reading import transforms
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import Columns, arguments
from ccle_torch.metrics.evaluation import INTERVAL_KEYS, Evaluation, evaluate
from ccle_torch.rows import inputs

_CHECKED_TARGETS = 2**20  # about at most, which sort in a tenth of a second


@dataclass(frozen=True)
class _TunedTwice(heads.Tuned):
    in_model_units: heads.Tuned | None


def tuned(
    reader: Reader, options: dict[str, Any], columns: Columns, training: Columns, *rest: Any
) -> heads.Tuned | None:
    """As `heads.tuned`."""
    first, kept = heads.tuned(options, columns, training, *rest), _kept(reader, columns)
    if first is None or kept is None:
        return first
    second = heads.tuned(options, kept, reader.in_model_units(training) or {}, *rest)
    return _TunedTwice(**vars(first), in_model_units=second)


def calibrated(
    reader: Reader,
    model: nn.Module,
    options: dict[str, Any],
    columns: Columns,
    tuning: heads.Tuned | None,
    *,
    measure: bool,
    said: set[str] | None = None,
) -> tuple[PredictionEllipsoid, Evaluation | None]:
    """As `heads.calibrated`."""
    said = set() if said is None else said
    head, evaluation = heads.calibrated(options, columns, tuning, measure, said=said)
    if (kept := _kept(reader, columns)) is None:
        return head, evaluation
    tuning, back = getattr(tuning, "in_model_units", None), reader.mapping_back(model)
    other, of_intervals = heads.calibrated(options, kept, tuning, measure, said=said, back=back)
    set_interval_head(head, other)
    return head, evaluation and of_intervals and _with_intervals(evaluation, of_intervals)


def evaluated(reader: Reader, model: nn.Module, head: PredictionEllipsoid, columns: Columns) -> Evaluation:
    """As `evaluate`, with the figures of the intervals that `predict_intervals` gives."""
    evaluation, other = evaluate(head, arguments(columns)), interval_head_of(head)
    if other is None or (kept := reader.in_model_units(columns)) is None:
        return evaluation
    other.alpha = head.alpha  # a callback may have overridden it
    return _with_intervals(evaluation, evaluate(other, arguments(kept), reader.mapping_back(model)))


def _kept(reader: Reader, columns: Columns) -> Columns | None:
    """The rows in the model's units, unless they show a fall in the transform that its probe stepped over."""
    if (kept := reader.in_model_units(columns)) is None:
        return None
    rows = slice(None, None, columns["target"].numel() // _CHECKED_TARGETS + 1)
    before, after = (inputs.flatten_rows(own["target"][rows]).double() for own in (kept, columns))
    seen = after.isfinite() & (inputs.flatten_rows(columns["mask"][rows]) if "mask" in columns else True)
    return kept if transforms.keeps_order(before.where(seen, torch.nan), after) else None


def _with_intervals(evaluation: Evaluation, other: Evaluation) -> Evaluation:
    figures = evaluation.figures | {key: other.figures[key] for key in INTERVAL_KEYS}
    return replace(
        evaluation, figures=figures, examples=replace(evaluation.examples, intervals=other.examples.intervals)
    )
