"""The way in to tuning: from rows that will not be ranked to a `Tuning`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import TypeAlias

import torch
from torch import Tensor

from ccle_torch.conformal.options import Options
from ccle_torch.fit import structured, table
from ccle_torch.fit.base import Examples, Settings
from ccle_torch.models.tuning import Tuning
from ccle_torch.rows.chunks import bounded_chunks
from ccle_torch.rows.rows import Rows
from ccle_torch.sets import masking
from ccle_torch.sets.scales import Scale

ScaleOf: TypeAlias = Callable[[Rows], Scale | None]  # the network's own scale at some rows, if it gives one


def fit_tuning(
    rows: Rows,
    holdout: Rows | None,
    scale_of: ScaleOf,
    options: Options,
    *,
    is_wide: bool,
    ranked_rows: int | None = None,
) -> Tuning:
    """Learn a shift and a scale. `ranked_rows` is how many rows of a group are left to calibrate, if that is known."""
    clusters = _numbered(rows, holdout)
    examples = _examples(rows, scale_of, clusters[0])
    held = None if holdout is None else _examples(holdout, scale_of, clusters[1])
    learner = structured if is_wide else table
    return learner.fit(examples, held, _settings(options, ranked_rows))


def refit_tuning(tuning: Tuning, rows: Rows, scale_of: ScaleOf, options: Options, ranked_rows: int) -> Tuning:
    """A tuning from other rows, checked and corrected on calibration rows that will not be ranked."""
    examples = _examples(rows, scale_of, None if rows.clusters is None else rows.clusters.codes)
    if tuning.is_structured:
        return structured.refit(tuning, examples, _settings(options, ranked_rows))
    return table.refit(tuning, examples, _settings(options, ranked_rows))


def _settings(options: Options, ranked_rows: int | None) -> Settings:
    shared = {field.name: getattr(options, field.name) for field in fields(Settings) if hasattr(options, field.name)}
    return Settings(**shared, calibration_rows=ranked_rows)


def _numbered(rows: Rows, holdout: Rows | None) -> list[Tensor | None]:
    """The clusters of each in one numbering. Where only one has labels, each row of the other is its own cluster."""
    parts, numbers = [rows, holdout] if holdout else [rows], dict[object, int]()
    if all(part.clusters is None for part in parts):
        return [None] * len(parts)
    found: list[Tensor | None] = []
    for part in parts:
        labels = part.clusters.labels if part.clusters else [object() for _ in range(len(part))]
        own = torch.tensor([numbers.setdefault(label, len(numbers)) for label in labels], device="cpu")
        found.append(own[part.clusters.codes] if part.clusters else own)
    return found


def _examples(rows: Rows, scale_of: ScaleOf, clusters: Tensor | None) -> Examples:
    """The rows, with their residuals in units of the network's own scale."""
    n, l = rows.prediction.shape
    residual = torch.empty(n, l, dtype=torch.float64, device="cpu")
    for chunk in bounded_chunks(n, rows.features.shape[1] + l * len(rows.levels or [0])):
        part = rows.take(chunk)
        given = scale_of(part)
        given = masking.marginal(given, part.mask) if given and part.mask is not None else given
        residual[chunk] = given.solve(part.residual()) if given else part.residual()
    mask = None if rows.mask is None else rows.mask.cpu()
    features, prediction = rows.features.detach().cpu(), rows.prediction.detach().cpu()
    return Examples(features, prediction, residual, mask, rows.shape, rows.feature_shape, clusters)
