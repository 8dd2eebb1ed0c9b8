"""Warnings for sets that are valid but less useful than the user expects."""

from ccle_torch.conformal.ranks import rows_needed
from ccle_torch.data.rows import Rows
from ccle_torch.data.warn import warn
from ccle_torch.pipeline.calibrated import Pipeline


def few_rows(pipeline: Pipeline, alpha: float, queries: Rows | None = None) -> None:
    needed = rows_needed(alpha)
    consequence = f"too few for alpha={alpha}, so sets are unbounded. Give at least {needed} rows, or a larger alpha."
    if pipeline.labels is None:
        if (n := pipeline.calibrations[0].n) < needed:
            warn(f"{n} calibration rows are {consequence}")
        return
    counts = {label: part.n for label, part in zip(pipeline.labels, pipeline.calibrations, strict=True)}
    asked = pipeline.labels if queries is None else queries.groups.labels if queries.groups else []
    if small := [label for label in asked if counts.get(label, 0) < needed]:
        named = [f"{label!r} ({f'{counts[label]} rows' if label in counts else 'unseen'})" for label in small[:5]]
        more = f" and {len(small) - 5} more" if len(small) > 5 else ""
        warn(f"In `groups`, the calibration rows of group {', '.join(named)}{more} are {consequence}")


def many_columns(pipeline: Pipeline, alpha: float, ridge: float | str, adaptive: bool) -> None:
    fixed, n = pipeline.fixed, max(calibration.n for calibration in pipeline.calibrations)
    if fixed.tuning is not None or n < rows_needed(alpha):
        return
    k, l = pipeline.calibrations[0].slope.shape
    if adaptive:
        warn(f"{n} rows are too few to share with `adaptive=True`, so sets have one shape. Call `tune` on other rows.")
    elif not fixed.use_features and fixed.width >= n:
        warn(
            f"`features` is ignored: {n} rows are too few to choose among {fixed.width} columns. "
            "Call `tune` on other rows first, or give more rows."
        )
    elif ridge in ("auto", 0) and k + l >= n - 1:
        warn(
            f"{n} calibration rows cannot fit {k} features and {l} outputs without a ridge, so sets are unbounded or "
            f'degenerate. Use `ridge="auto"` with `tune` on other rows, a positive `ridge`, or over {k + l + 1} rows.'
        )
