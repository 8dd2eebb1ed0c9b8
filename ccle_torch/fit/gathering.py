"""Choosing the rows that a tuning learns from, and bringing them together on the CPU."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor

from ccle_torch.rows import folds
from ccle_torch.rows.chunks import bounded_chunks
from ccle_torch.rows.rows import Groups, Rows
from ccle_torch.sets import masking
from ccle_torch.sets.scales import Scale

ScaleOf: TypeAlias = Callable[[Rows], Scale | None]  # the network's own scale at some rows, if it gives one

_LARGEST_CLUSTER = 2  # times the median one's rows, if the mean one is larger: quantiles count rows, not clusters


def informative(rows: Rows) -> Tensor:
    """Find the rows that observe something, thinning clusters if the largest would drown the others."""
    positions = torch.arange(len(rows))
    if rows.mask is not None and rows.mask.any():
        positions = positions[rows.mask.any(1).cpu()]
    if rows.clusters is None or not len(positions):
        return positions
    clusters = rows.clusters.codes[positions]
    sizes = clusters.unique(return_counts=True)[1]
    most = _LARGEST_CLUSTER * int(sizes.median()) * len(sizes)
    return positions[folds.sample(len(positions), most, 0, clusters)]


def gather(parts: list[Rows], scale_of: ScaleOf) -> tuple[Rows, Tensor]:
    """Join rows on the CPU, with their residuals in place of their targets.

    Returns:
        Rows that have only features, a prediction, clusters, and a mask unless everything is observed. And their
        residuals in units of the network's own scale: float64, (n, l), and 0 where not observed.
    """
    first = parts[0]
    rows = Rows(
        features=torch.cat([part.features.detach().cpu() for part in parts]),
        prediction=torch.cat([part.prediction.detach().cpu() for part in parts]),
        original=first.original,
        feature_shape=first.feature_shape,
        names=first.names,
        clusters=_joined_clusters(parts),
    )
    mask = torch.cat([observed(part).cpu() for part in parts])
    if not mask.all():
        rows = replace(rows, mask=mask)
    residuals = []
    for part in parts:
        for chunk in bounded_chunks(len(part), part.prediction.shape[1] * len(part.levels or [0])):
            residuals.append(_scaled_residual(part.take(chunk), scale_of).cpu())
    return rows, torch.cat(residuals)


def observed(rows: Rows) -> Tensor:
    """Give the rows' mask, (n, l), even where they have none."""
    return torch.ones_like(rows.prediction, dtype=torch.bool) if rows.mask is None else rows.mask


def cluster_numbers(rows: Rows) -> Tensor | None:
    """Number the rows' clusters from 0 without gaps, keeping their order."""
    return None if rows.clusters is None else rows.clusters.codes.unique(return_inverse=True)[1]


def _scaled_residual(rows: Rows, scale_of: ScaleOf) -> Tensor:
    scale = scale_of(rows)
    if scale is None:
        return rows.residual()
    if rows.mask is not None:
        scale = masking.marginal(scale, rows.mask)
    return scale.solve(rows.residual())


def _joined_clusters(parts: list[Rows]) -> Groups | None:
    """Give equal labels one number. If only some parts have labels, each row of the others is a cluster of its own."""
    if all(part.clusters is None for part in parts):
        return None
    numbers: dict[object, int] = {}
    codes = []
    for part in parts:
        labels = [object() for _ in range(len(part))] if part.clusters is None else part.clusters.labels
        own = torch.tensor([numbers.setdefault(label, len(numbers)) for label in labels], dtype=torch.int64)
        codes.append(own if part.clusters is None else own[part.clusters.codes])
    return Groups(list(range(len(numbers))), torch.cat(codes))
