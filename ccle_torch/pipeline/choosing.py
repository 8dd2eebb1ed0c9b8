"""Learning the fixed map, from the rows given to `tune` or from those that calibration sets aside."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ccle_torch.data.roles import LEAST_TUNING_ROWS, Roles
from ccle_torch.data.rows import Rows
from ccle_torch.pipeline import allocation
from ccle_torch.pipeline.fixed_map import FixedMap
from ccle_torch.pipeline.network_spread import NetworkSpread
from ccle_torch.pipeline.options import Options
from ccle_torch.sets import masking
from ccle_torch.storage.parts import compact
from ccle_torch.tuning import structured, table
from ccle_torch.tuning.base import Examples


def tuned_map(options: Options, rows: Rows, holdout: Rows | None) -> FixedMap:
    """What `tune` learns. A network is surest of its training rows, so its own spread is tried on the holdout."""
    clusters = _numbered(rows, holdout)
    fixed = _with_network(options, FixedMap.identity(rows), holdout or rows, clusters[-1])
    examples = [_examples(fixed, *pair) for pair in zip((rows, holdout) if holdout else (rows,), clusters, strict=True)]
    learner = structured if allocation.is_wide(options, rows, len(rows)) else table
    return replace(fixed, tuning=learner.fit(examples[0], examples[1] if holdout else None, options.settings()))


def calibration_map(options: Options, tuned: FixedMap | None, rows: Rows, roles: Roles) -> FixedMap:
    """The map behind which the calibration rows are ranked: that from `tune`, refitted, or one learned here."""
    index = (roles.tuning & (roles.tuning.sum() >= LEAST_TUNING_ROWS)).nonzero()[:, 0]
    wide = tuned.tuning.is_structured if tuned and tuned.tuning else allocation.is_wide(options, rows)
    # A structured tuning's folds are contiguous anyway, and counting a few blocks as its clusters makes it timid.
    clusters = rows.clusters_of(index) if wide or roles.clusters is None else roles.clusters[index]
    settings = options.settings((len(rows) - len(index)) // len(allocation.group_sizes(rows)))
    if tuned is not None:
        assert tuned.tuning is not None
        fixed = _placed(tuned, rows)
        if not len(index) or roles.tunes_once:  # then `tune` has had those rows
            return fixed
        learner: Any = structured if wide else table
        return _placed(
            replace(fixed, tuning=learner.refit(tuned.tuning, _examples(fixed, rows, clusters, index), settings)), rows
        )

    fixed = FixedMap.identity(rows)
    if rows.members is not None:
        chosen = roles.tuning if len(index) else roles.fit
        fixed = _with_network(
            options, fixed, rows.take(chosen), None if roles.clusters is None else roles.clusters[chosen]
        )
    if len(index) and allocation.tuning_share(options, rows):
        tuning = (structured if wide else table).fit(_examples(fixed, rows, clusters, index), None, settings)
        return _placed(replace(fixed, tuning=tuning), rows)
    return replace(fixed, use_features=False, is_wide=wide) if wide or allocation.needs_ridge(options, rows) else fixed


def _placed(fixed: FixedMap, rows: Rows) -> FixedMap:
    """A learned map on the rows' device and with their names, laid out as it will be stored."""
    return compact(replace(fixed, names=rows.names).to(rows.prediction.device))


def _with_network(options: Options, fixed: FixedMap, rows: Rows, clusters: Tensor | None) -> FixedMap:
    if rows.members is None:
        return fixed
    return replace(fixed, network=compact(NetworkSpread.fit(rows, options.alpha, clusters, options.seed)))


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


def _examples(fixed: FixedMap, rows: Rows, clusters: Tensor | None, index: Tensor | None = None) -> Examples:
    """The rows at `index`, or all, with their residuals in units of the network's own scale."""
    n = len(rows if index is None else index)
    residual = torch.empty(n, math.prod(rows.shape), dtype=torch.float64, device="cpu")
    for chunk in fixed.slices(n):
        part = rows.take(chunk if index is None else index[chunk])
        given = fixed.given(part)[0]
        given = masking.marginal(given, part.mask) if given and part.mask is not None else given
        residual[chunk] = given.solve(part.residual()) if given else part.residual()

    def taken(values: Tensor) -> Tensor:
        return (values if index is None else values[index]).detach().cpu()

    mask = None if rows.mask is None else taken(rows.mask)
    features, prediction = taken(rows.features), taken(rows.prediction)
    return Examples(features, prediction, residual, mask, rows.shape, rows.feature_shape, clusters)
