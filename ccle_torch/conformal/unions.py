"""From queries to unions of ellipsoids.

The score is the least, over the model's modes, of a squared distance plus that mode's offset. It is within a threshold
exactly when the target lies in some mode's ellipsoid, whose squared radius is the threshold less the offset.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.ellipsoids import ellipsoids
from ccle_torch.conformal.queries import Queries
from ccle_torch.conformal.ranks import Ranks
from ccle_torch.models.tuning import Component
from ccle_torch.rows.rows import Rows
from ccle_torch.sets import masking, volumes
from ccle_torch.sets.batch import named
from ccle_torch.sets.ellipsoids import from_parts
from ccle_torch.sets.geometry import Geometry
from ccle_torch.sets.scales import concatenate
from ccle_torch.sets.unions import Unions


def unions(calibration: Calibration, rows: Rows, alpha: float, min_volume: float) -> Unions:
    """The queries' unions. With a mask they hold each component's shadow, and without modes the one ellipsoid."""
    if not calibration.has_unions:
        return named(Unions([ellipsoids(calibration, rows, alpha, min_volume)]), rows.names, rows.index)

    chunks = [calibration.model.modes(rows.take(chunk)) for chunk in calibration.layout.chunks(len(rows))]
    modes = []
    for parts in zip(*chunks, strict=True):
        root = concatenate([part.root for part in parts])
        if rows.mask is not None:
            root = masking.marginal(root, rows.mask)
        modes.append(Component(torch.cat([part.shift for part in parts]), root, torch.cat([p.offset for p in parts])))

    queries = Queries.of(calibration, rows)
    levels = [
        union_ranks(calibration, members.group).threshold(alpha, queries.weights_of(members))
        for members in queries.members
    ]
    sets, prediction = [], rows.as_given()
    for center, root, squared_radius, mask in components(queries, modes, levels, min_volume):
        sets.append(named(from_parts(center, root, squared_radius, prediction, mask=mask), rows.names, rows.index))
    return named(Unions(sets), rows.names, rows.index)


def union_ranks(calibration: Calibration, group: int) -> Ranks:
    ranks = calibration.groups[group].pooled.union
    assert ranks is not None
    return ranks


def components(queries: Queries, modes: list[Component], levels: list[Tensor], min_volume: float) -> list[Geometry]:
    """Each mode's ellipsoids at its group's threshold, (m or 1, 1). The likeliest is grown to `min_volume`."""
    level = queries.gathered([each[:, 0] for each in levels], queries.filled(math.inf))
    likeliest = torch.stack([mode.offset for mode in modes]).argmin(0)
    found = []
    for number, (center, root, offset) in enumerate(modes):
        squared_radius = torch.where(offset < math.inf, level - offset, -1.0)  # an unused mode is empty
        geometry = Geometry(center, root, squared_radius, queries.rows.mask)
        if min_volume:
            grown = squared_radius.maximum(volumes.radius_for_volume(min_volume, root.log_det(), geometry.dimension))
            geometry = geometry._replace(squared_radius=torch.where(likeliest == number, grown, squared_radius))
        found.append(geometry)
    return found
