"""An evaluation in words: its figures, and what to try where they are poor."""

from __future__ import annotations

import math
import textwrap

from scipy import stats

from ccle_torch.head import PredictionEllipsoid, calibration_of
from ccle_torch.metrics.evaluation import Evaluation

_NOTICEABLE = 1.01  # times the ball's size or the raw error; a smaller loss is not worth a remedy
_LINE = 110  # characters, about as long as the line on coverage


def summary(evaluation: Evaluation, head: PredictionEllipsoid) -> str:
    """What `trainer.test` prints."""
    figures, rows = evaluation.figures, evaluation.rows
    worth = max(round(evaluation.effective_rows), 1)
    interval = stats.binomtest(round(figures["coverage"] * worth), worth).proportion_ci()
    counted = f"{rows} rows, worth {worth} independent ones" if worth < rows else f"{rows} rows"
    raw, corrected = figures["rmse_raw"], figures["rmse_corrected"]
    change = f" ({abs(1 - corrected / raw):.1%} {'removed' if corrected <= raw else 'added'})" if raw else ""
    lines = [
        f"coverage  {figures['coverage']:.3f} on {counted} (95% interval {interval.low:.3f} to {interval.high:.3f}; "
        f"at least {1 - head.alpha:.3f} is promised on average)",
        f"size      {figures['size']:.4g}, which is {figures['size_vs_ball']:.2f} of the ball's "
        f"({figures['empty_rate']:.1%} empty, {figures['unbounded_rate']:.1%} unbounded)",
        f"RMSE      {raw:.4g} raw, {corrected:.4g} corrected{change}",
    ]
    if not math.isnan(figures["interval_coverage"]):
        width = figures["interval_width"]
        lines.append(
            f"intervals {figures['interval_coverage']:.3f} coverage of all outputs at once, "
            + (f"with mean width {width:.4g}" if math.isfinite(width) else "all unbounded")
        )
    score = figures["interval_score"]
    if math.isfinite(score):
        lines.append(f"score     {score:.4g}, the interval score of each output's own interval (smaller is better)")
    if "union_coverage" in figures:
        lines.append(
            f"union     {figures['union_coverage']:.3f} coverage, with size {figures['union_size']:.4g}, which is "
            f"{figures['union_size_vs_ellipsoid']:.2f} of the ellipsoid's"
        )
    return "\n".join([*lines, *(textwrap.fill(note, _LINE) for note in _advice(figures, head))])


def _advice(figures: dict[str, float], head: PredictionEllipsoid) -> list[str]:
    notes, tuned = [], head.tuning_report is not None
    if figures["size"] == math.inf:
        notes.append(
            "Every set is unbounded. Try more calibration rows, a larger `alpha`, or fewer groups or features."
        )
    elif figures["size_vs_ball"] > _NOTICEABLE:
        if head.is_calibrated and calibration_of(head).dependence:
            remedy = "calibrating on more subjects or periods, as dependent rows teach a correction little"
        elif head.adaptive:
            remedy = "more calibration rows, or `tune=True` in place of `adaptive=True`"
        elif tuned:
            remedy = "`adaptive=True`, which also learns where errors are large, or more calibration rows"
        else:
            remedy = '`tune=True` or `adaptive=True`, or fewer features, as with `features="prediction"`'
        notes.append(
            f"The sets are larger than the plain ball around the prediction. Try {remedy}. "
            "`model.prediction_ellipsoid.ball` gives that ball, with the same guarantee."
        )
    if figures["rmse_corrected"] > _NOTICEABLE * figures["rmse_raw"]:
        remedy = "`features=None`" if tuned else "`tune=True`, or `features=None`"
        notes.append(
            "The correction adds error: there may be too few calibration rows for the features, or these rows may "
            f"differ from them. Try {remedy}, or calibrate on more rows like these. `sets.prediction` is uncorrected."
        )
    return notes
