"""Measuring a head on labelled rows: on new ones, or on its own calibration rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from ccle_torch import notices, ordering
from ccle_torch.conformal.calibrate import Calibrated
from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.options import Options
from ccle_torch.head import PredictionEllipsoid, calibration_of, options_of, read_labelled
from ccle_torch.metrics import held_out
from ccle_torch.metrics.tally import FIELD_OUTPUTS, INTERVAL_KEYS, KEYS, Evaluation, Examples, Tally, Transform
from ccle_torch.rows.chunks import bounded_chunks
from ccle_torch.rows.folds import blocks, folds, sample, shuffled
from ccle_torch.rows.rows import Rows

__all__ = ["INTERVAL_KEYS", "KEYS", "Evaluation", "Examples", "check_columns", "cross_evaluate", "evaluate"]

_MEASURED_ELEMENTS = 2**20  # of features and outputs, beyond which cross-fitting takes a sample of the rows
_MEASURED_CELLS = 2**18  # the same for fields, where a learned map takes about a microsecond for each
_ROWS_TO_REFIT = 10  # times the rows that alpha and the columns need; halving so many changes the sets little
_ROWS_TO_MEASURE = 5  # the same where nothing is fitted again


def check_columns(head: PredictionEllipsoid, columns: Mapping[str, Any] | Rows) -> Rows:
    """The arguments of `calibrate` as rows, or the error that `calibrate` would raise for them."""
    return columns if isinstance(columns, Rows) else read_labelled(head, columns)


@torch.no_grad()
def evaluate(head: PredictionEllipsoid, columns: Mapping[str, Any] | Rows, back: Transform | None = None) -> Evaluation:
    """Measure a calibrated head on new rows. With `clusters`, each has the same weight, as in the guarantee.

    Args:
        head: The head.
        columns: The arguments of `calibrate`.
        back: An increasing elementwise map into the units in which intervals are measured.
    """
    rows, options = check_columns(head, columns), options_of(head)
    calibration = calibration_of(head, rows.prediction.device)
    calibration.layout.check(rows, "calibrated")
    notices.few_rows(calibration, head.alpha, rows)
    tally = Tally(options, rows, back, weighted=False)
    for chunk in bounded_chunks(len(rows), rows.prediction.shape[1], wanted=2**20):
        part = rows.take(chunk)
        if part.mask is None and calibration.observed is not None:  # these rows happen to be complete
            part = replace(part, mask=torch.ones_like(part.prediction, dtype=torch.bool))
        tally.add_ellipsoids(calibration, part)
        tally.add_others(calibration, part)
    if rows.clusters is not None:
        return tally.evaluation(rows.clusters.codes)
    # A numeric ridge keeps the paper's sets for ordered rows, but their coverage is no surer for that.
    if ordering.order_of(replace(options, ridge="auto"), rows).is_ordered:
        return tally.evaluation(blocks(len(rows)))
    return tally.evaluation()


@torch.no_grad()
def cross_evaluate(
    head: PredictionEllipsoid, rows: Rows, calibrated: Calibrated, back: Transform | None = None
) -> Evaluation | None:
    """Measure a head on its own calibration rows, each by sets that were not fitted on it; None for a single row.

    The paper's step is taken again without each fold. Ordered rows are measured behind the fit that was made without
    their stretch, and few clusters by the thresholds of the others. Any other set is fixed but for one threshold, which
    leaving a row out would move little, so it is measured on the rows that it ranked. Any weights count.

    Args:
        head: The head.
        rows: Those that it was calibrated on.
        calibrated: What `calibrate_on` returned for them.
        back: As in `evaluate`.
    """
    calibration, split, options = calibrated.calibration, calibrated.split, options_of(head)
    parts = held_out.parts(calibrated, rows, options)
    usable = torch.stack([measured for measured, _ in parts]).any(0).nonzero()[:, 0]
    most, enough = _rows_to_measure(calibration, options)
    index = usable[sample(len(usable), most, head.seed + 1, rows.clusters_of(usable))]
    if len(index) < 2:
        return None
    index = index[shuffled(len(index), head.seed + 1)]
    rows = rows.take(index)
    tally = Tally(options, rows, back, weighted=True)
    if calibration.steps:
        for fold in folds(len(rows), 2 if len(rows) >= enough else 5):
            others = torch.cat([torch.arange(fold.start), torch.arange(fold.stop, len(rows))])
            tally.add_ellipsoids(held_out.with_step_on(rows.take(others), calibration, options), rows.take(fold))
        tally.add_others(calibration, rows, split.ranked[index])
        return tally.evaluation()
    for measured, without in parts:
        part = rows.take(measured[index])
        if len(part):
            tally.add_ellipsoids(without, part)
            tally.add_others(without, part)
    return tally.evaluation()


def _rows_to_measure(calibration: Calibration, options: Options) -> tuple[int, float]:
    """The most rows that are measured, and how many the paper's step needs to be taken on half of them."""
    groups, width = len(calibration.groups), calibration.layout.width + calibration.layout.outputs
    columns = width if calibration.steps and calibration.model.tuning is None else 0
    enough = groups * (columns + options.rows_needed) * (_ROWS_TO_REFIT if calibration.steps else _ROWS_TO_MEASURE)
    affordable = (_MEASURED_CELLS if width >= FIELD_OUTPUTS else _MEASURED_ELEMENTS) // width
    return max(enough, affordable), enough / 2
