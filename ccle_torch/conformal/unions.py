"""Queries to unions: every component's ellipsoid at the one ranked level of the score."""

from __future__ import annotations

import math

import torch

from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.ellipsoids import ellipsoids
from ccle_torch.rows.rows import Rows
from ccle_torch.sets import masking, volumes
from ccle_torch.sets.batch import named
from ccle_torch.sets.ellipsoids import from_parts
from ccle_torch.sets.scales import concatenate
from ccle_torch.sets.unions import Unions


def unions(pipeline: Calibration, rows: Rows, alpha: float, min_volume: float) -> Unions:
    """With masks, each component's shadow. A head that has no components gives its one ellipsoid."""
    if pipeline.groups[0].pooled.union is None:
        return named(Unions([ellipsoids(pipeline, rows, alpha, min_volume)]), rows.names, rows.index)
    weights, level = pipeline.weights(rows), rows.prediction.new_full((len(rows),), math.inf, dtype=torch.float64)
    for group, members in pipeline.by_group(pipeline.positions(rows)):
        assert group.pooled.union is not None
        level[members] = group.pooled.union.threshold(alpha, None if weights is None else weights[members])[:, 0]

    l, prediction = rows.prediction.shape[1], rows.as_given()
    chunks = [pipeline.fixed.components(rows.take(chunk)) for chunk in pipeline.fixed.slices(len(rows))]
    offsets = torch.stack([torch.cat([mode.offset for mode in modes]) for modes in zip(*chunks, strict=True)])
    likeliest, parts = offsets.argmin(0), []
    for index, modes in enumerate(zip(*chunks, strict=True)):
        center, root = torch.cat([mode.shift for mode in modes]), concatenate([mode.root for mode in modes])
        root = root if rows.mask is None else masking.marginal(root, rows.mask)
        squared_radius = torch.where(offsets[index] < math.inf, level - offsets[index], -1.0)
        if min_volume:
            least = volumes.radius_for_volume(
                min_volume, root.log_det(), l if rows.mask is None else rows.mask.sum(1).double()
            )
            squared_radius = squared_radius.where(likeliest != index, squared_radius.maximum(least))
        parts.append(
            named(from_parts(center, root, squared_radius, prediction, mask=rows.mask), rows.names, rows.index)
        )
    return named(Unions(parts), rows.names, rows.index)
