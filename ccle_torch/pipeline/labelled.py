"""Rows with targets, checked for tuning, calibration and measurement."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ccle_torch.conformal.options import Options
from ccle_torch.fit import limits
from ccle_torch.pipeline.fixed_map import FixedMap
from ccle_torch.rows import hashes, inputs
from ccle_torch.rows.frames import ColumnNames
from ccle_torch.rows.rows import SPREADS, Rows
from ccle_torch.rows.warn import CoverageWarning, warn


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
        if not (used := rows.mask.any(1)).any():
            raise ValueError(f"`mask` is False throughout {len(rows)} rows. Pass True where the target is observed.")
        rows = rows if used.all() else rows.take(used)
    if rows.weights is not None and not rows.weights.any():
        raise ValueError(f"`weights` is 0 in all {len(rows)} rows. Pass likelihood ratios, of which some are positive.")
    return replace(rows, mask=None) if rows.mask is not None and rows.mask.all() else rows


def read_holdout(options: Options, holdout: Any, rows: Rows) -> Rows:
    """The `holdout` of `tune`, laid out as `rows` are."""
    names = ["features", "prediction", "target", *(name for name in SPREADS if getattr(rows, name) is not None)]
    if isinstance(holdout, tuple | list) and len(holdout) in (len(names), len(names) + 1):
        last = holdout[-1]
        if len(holdout) == len(names) or rows.mask is not None or "bool" in str(getattr(last, "dtype", "")):
            holdout = dict(zip([*names, "mask"], holdout, strict=False))
    if not isinstance(holdout, Mapping):
        came = f"{len(holdout)} items" if isinstance(holdout, tuple | list) else type(holdout).__name__
        raise ValueError(f"`holdout` must be a tuple ({', '.join(names)}), then any mask, or a dict; got {came}.")
    try:
        held = read_labelled(options, {name: holdout.get(name) for name in [*names, "mask", "clusters"]}, rows.names)
        FixedMap.identity(rows).check(held, "asked to tune")
    except ValueError as error:
        raise ValueError(f"In `holdout`: {error}") from error
    return held


def sketches(rows: Rows, holdout: Rows | None) -> tuple[Tensor, Tensor]:
    """Samples of the hashes of the tuning rows, and of their clusters' labels, by which to know them again."""
    parts = [part for part in (rows, holdout) if part is not None]
    return hashes.sketch(torch.cat(list(map(_hashes, parts)))), hashes.sketch(
        torch.cat(list(map(_label_hashes, parts)))
    )


def warn_of_repeats(tuning_rows: Tensor, tuning_clusters: Tensor | None, rows: Rows) -> None:
    """Warn of calibration rows, or clusters, that are in these `sketches`."""
    if hashes.repeats_rows(tuning_rows, _hashes(rows)):
        warn(
            "Calibration rows repeat rows given to `tune`, which voids the coverage guarantee. "
            "Tune and calibrate on disjoint rows.",
            CoverageWarning,
        )
    elif tuning_clusters is not None and torch.isin(_label_hashes(rows), tuning_clusters).any():
        warn(
            "Some labels in `clusters` are also those of rows that the head was tuned on, or the model trained on. "
            "If they name the same subjects, that voids the coverage guarantee: hold out whole clusters. If they do "
            "not, give them distinct labels.",
            CoverageWarning,
        )


def _label_hashes(rows: Rows) -> Tensor:
    labels = (
        [] if rows.clusters is None else [rows.clusters.labels[code] for code in rows.clusters.codes.unique().tolist()]
    )
    return hashes.label_hashes(labels)


def _hashes(rows: Rows) -> Tensor:
    assert rows.target is not None
    return hashes.row_hashes(rows.features, rows.target)


def _finite(rows: Rows, drop: bool) -> Rows:
    if not (found := rows.nonfinite()):
        return rows
    bad, description = found
    if not drop or bad.all():
        remedy = (
            "Check the model and the data." if bad.all() else "Fix those rows, or drop them with `drop_nonfinite=True`."
        )
        missing = " If targets are missing, pass `mask`, True where they are observed." * ("`target`" in description)
        raise ValueError(f"{description}. {remedy}{missing}")
    message = f"Dropped {int(bad.sum())} rows: {description}. The guarantee is for rows like the remaining ones."
    warn(message, CoverageWarning)
    return rows.take(~bad)
