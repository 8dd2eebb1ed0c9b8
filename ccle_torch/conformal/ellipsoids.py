"""From queries to ellipsoids and their p-values.

An ellipsoid is {y : |root^-1 (y - center)|^2 <= squared_radius}. Either the paper's step gives all three, or the model
gives the centre and the root, and the squared radius is the threshold of the ranked rows' squared distances.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.queries import Queries
from ccle_torch.conformal.ranks import Ranks
from ccle_torch.conformal.step.ellipsoid import squared_radii
from ccle_torch.rows.chunks import row_chunks
from ccle_torch.rows.rows import Rows
from ccle_torch.sets import masking, volumes
from ccle_torch.sets.batch import named
from ccle_torch.sets.ellipsoids import MATRIX_OUTPUTS, Ellipsoids, from_parts
from ccle_torch.sets.geometry import Geometry
from ccle_torch.sets.scales import LowRankScale, Scale, TriangularScale, composed, concatenate, scaled

_BALL_TIES = 1 + 1e-14  # a few units of rounding keep a residual that ties with the radius inside the ball
_BLOCK_ELEMENTS = 2**22  # 32 MB of features share one read from the device, and one sorting by leverage
_FEW_OUTPUTS = 32  # up to here, a marginal for each row costs less than looking whether all masks are one


class Located(NamedTuple):
    """Where some queries' ellipsoids lie.

    Args:
        center: (m, l).
        row_root: The part of each root that varies from row to row, if any. `whole_root` adds the group's part.
        whitened: With the paper's step, the whitened features and the leverages of each group's members.
    """

    center: Tensor
    row_root: Scale | None
    whitened: list[tuple[Tensor, Tensor]]


def ellipsoids(calibration: Calibration, rows: Rows, alpha: float, min_volume: float) -> Ellipsoids:
    """The queries' ellipsoids, none smaller than `min_volume`."""
    queries, steps = Queries.of(calibration, rows), calibration.steps
    centers, row_roots, radii = [], [], []
    for block in _blocks(calibration, queries):
        located = locate(calibration, block)
        centers.append(located.center)
        row_roots.append(located.row_root)
        if steps:
            asked = [(steps[each.group], *pair) for each, pair in zip(block.members, located.whitened, strict=True)]
            radii.append(block.gathered(squared_radii(asked, alpha), block.filled(math.inf)))
    if steps:
        squared_radius = concatenate(radii)
    else:
        levels = [
            distance_ranks(calibration, each.group, masked=queries.is_masked).threshold(alpha, queries.weights_of(each))
            for each in queries.members
        ]
        squared_radius = squared_radius_at(calibration, queries, levels)
    root = _on_asked_outputs(calibration, queries, whole_root(calibration, queries, concatenate(row_roots)))
    center = concatenate(centers).contiguous()
    sets = from_parts(center, root, squared_radius.contiguous(), rows.as_given(), min_volume, queries.mask)
    return named(sets, rows.names, rows.index)


def p_value(calibration: Calibration, rows: Rows, min_volume: float) -> Tensor:
    """The least alpha at which each row's ellipsoid leaves out its target, (m,)."""
    found = []
    for queries in _blocks(calibration, Queries.of(calibration, rows)):
        assert queries.rows.target is not None
        located = locate(calibration, queries)
        root = _on_asked_outputs(calibration, queries, whole_root(calibration, queries, located.row_root))
        geometry = Geometry(located.center, root, queries.filled(math.inf), queries.mask)
        distance = geometry.squared_distance(queries.rows.target)
        if calibration.steps:
            p = _p_value_by_step(calibration, queries, located, distance)
        else:
            p = _p_value_by_rank(calibration, queries, distance)
        if min_volume:
            least_radius = volumes.radius_for_volume(min_volume, root.log_det(), geometry.dimension)
            p = p.masked_fill(distance <= least_radius, 1.0)
        found.append(p)
    return torch.cat(found)


def leverage(calibration: Calibration, rows: Rows) -> Tensor:
    """The squared Mahalanobis distance of each row's features from those of its group's calibration rows, (m,)."""
    found = []
    for chunk in calibration.layout.chunks(len(rows)):
        # A leverage needs no weight, so none is asked for.
        queries = Queries.of(replace(calibration, weight_unit=None), replace(rows.take(chunk), weights=None))
        features = (
            calibration.model.step_features(queries.rows) if calibration.steps else queries.rows.features.double()
        )
        leverages = []
        for members in queries.members:
            group = calibration.groups[members.group]
            step = group.step or group.leverage
            own = members.rows_of(features)
            leverages.append(own.new_zeros(len(own)) if step is None else step.whiten(own)[1])
        found.append(queries.gathered(leverages, queries.filled(math.inf)))
    return torch.cat(found)


def balls(calibration: Calibration, rows: Rows, alpha: float) -> Ellipsoids:
    """The baseline: balls around the uncorrected prediction."""
    queries, levels = Queries.of(calibration, rows), []
    for members in queries.members:
        ranks = calibration.groups[members.group].thresholds(masked=queries.is_masked).ball
        levels.append(ranks.threshold(alpha, queries.weights_of(members))[:, 0])
    squared_radius = queries.gathered(levels, queries.filled(math.inf)) * _BALL_TIES
    if calibration.observed is not None:  # the score is then a mean square
        squared_radius = squared_radius * _asked_counts(queries).clamp_min(1)
    center = rows.prediction.double()
    identity = LowRankScale(center.new_ones(1, center.shape[1]))
    sets = from_parts(center, identity, squared_radius, rows.as_given(), mask=queries.mask)
    return named(sets, rows.names, rows.index)


def locate(calibration: Calibration, queries: Queries) -> Located:
    """The centres of the queries' ellipsoids. A row of an unseen group keeps the one that all groups share."""
    model, steps = calibration.model, calibration.steps
    if not steps:
        baseline = model.baseline(queries.rows)
        centers = [model.corrections[each.group].center(each.baseline_of(baseline)) for each in queries.members]
        return Located(queries.gathered(centers, baseline.anchor), baseline.root, [])

    baseline = model.baseline(queries.rows, with_widths=False)
    whitened, shifts = [], []
    for members in queries.members:
        step = steps[members.group]
        whitened.append(step.whiten(members.rows_of(baseline.features)))
        shifts.append(step.shift(whitened[-1][0]))
    shift = queries.gathered(shifts, queries.filled(0.0)[:, None].expand_as(baseline.anchor))
    return Located(baseline.anchor + scaled(baseline.scale, shift), baseline.scale, whitened)


def whole_root(calibration: Calibration, queries: Queries, row_root: Scale | None) -> Scale:
    """Each row's own root, times the triangular one of its group. That of an unseen group is the identity."""
    if calibration.steps:
        roots = [step.root for step in calibration.steps]
    else:
        roots = [each.root for each in calibration.model.corrections if each.root is not None]
    if not roots:
        ones = queries.rows.prediction.new_ones(1, queries.rows.prediction.shape[1], dtype=torch.float64)
        return LowRankScale(ones) if row_root is None else row_root
    if queries.positions is None:
        return composed(row_root, TriangularScale(roots[0][None]))
    identity = torch.eye(len(roots[0]), dtype=roots[0].dtype, device=roots[0].device)
    return composed(row_root, TriangularScale(torch.stack([*roots, identity]), queries.positions))


def distance_ranks(calibration: Calibration, group: int, *, masked: bool) -> Ranks:
    """The ranks that set a group's radius where the paper's step is not taken."""
    ranks = calibration.groups[group].thresholds(masked=masked).distance
    assert ranks is not None
    return ranks


def squared_radius_at(calibration: Calibration, queries: Queries, levels: list[Tensor]) -> Tensor:
    """The squared distance whose score is each group's threshold, (m or 1, 1), for every query, (m,)."""
    radii, counts = [], _asked_counts(queries)
    for members, level in zip(queries.members, levels, strict=True):
        pooling = calibration.model.corrections[members.group].pooling
        radii.append(level[:, 0] if pooling is None else pooling.distance(level[:, 0], members.rows_of(counts)))
    squared_radius = queries.gathered(radii, queries.filled(math.inf))
    return torch.where(_asks_unobserved(calibration, queries), math.inf, squared_radius)


def _p_value_by_step(calibration: Calibration, queries: Queries, located: Located, distance: Tensor) -> Tensor:
    found = []
    for members, (whitened, leverages) in zip(queries.members, located.whitened, strict=True):
        found.append(calibration.steps[members.group].p_value(whitened, leverages, members.rows_of(distance)))
    return queries.gathered(found, queries.filled(1.0))


def _p_value_by_rank(calibration: Calibration, queries: Queries, distance: Tensor) -> Tensor:
    found, counts = [], _asked_counts(queries)
    for members in queries.members:
        score, pooling = members.rows_of(distance), calibration.model.corrections[members.group].pooling
        if pooling is not None:
            score = pooling.score(score, members.rows_of(counts))
        ranks = distance_ranks(calibration, members.group, masked=queries.is_masked)
        found.append(ranks.p_value(score, queries.weights_of(members)))
    always_inside = (distance == 0) | _asks_unobserved(calibration, queries)
    return queries.gathered(found, queries.filled(1.0)).masked_fill(always_inside, 1.0)


def _blocks(calibration: Calibration, queries: Queries) -> Iterator[Queries]:
    """The queries, as many at a time as memory allows."""
    rows = queries.rows
    chunks = list(calibration.layout.chunks(len(rows)))
    if calibration.steps and calibration.steps[0].rows is not None and calibration.model.tuning is None:
        width = rows.features.shape[1] + rows.prediction.shape[1]
        chunks = list(row_chunks(len(rows), width, least=max(2, _BLOCK_ELEMENTS // width)))
    if len(chunks) == 1:
        yield queries
        return
    for chunk in chunks:
        yield Queries.of(calibration, rows.take(chunk))


def _on_asked_outputs(calibration: Calibration, queries: Queries, root: Scale) -> Scale:
    """The root of the sets for the outputs that were asked for."""
    mask = queries.mask
    if mask is None:
        return root
    if calibration.observed is not None:  # the ranked rows were masked too, and were scored under this same root
        return masking.observed(root, mask)

    # Complete rows were ranked. Only the exact shadow of their ellipsoid carries its coverage over to any mask.
    l = mask.shape[1]
    few = _FEW_OUTPUTS if mask.is_cpu else masking.EXACT_OUTPUTS  # looking at the masks would stall an accelerator
    if l > few and len(mask) and (mask == mask[:1]).all():
        mask = mask[:1]
    shadow = masking.marginal(root, mask)
    if l <= MATRIX_OUTPUTS or isinstance(shadow, LowRankScale):
        return shadow
    if mask.all():
        return root
    raise ValueError(
        f"`mask` asks for part of an ellipsoid in {l} outputs, which needs an l x l matrix, above the limit of "
        f"{MATRIX_OUTPUTS}. Use `intervals`, or `project` the whole set, or calibrate with masks like this one."
    )


def _asked_counts(queries: Queries) -> Tensor:
    """How many outputs each query asks for, (m,)."""
    if queries.mask is None:
        return queries.filled(queries.rows.prediction.shape[1])
    return queries.mask.sum(1).double()


def _asks_unobserved(calibration: Calibration, queries: Queries) -> Tensor:
    """Which queries ask for an output that calibration never observed, of which nothing can be said, (m,)."""
    if calibration.observed is None or queries.rows.mask is None:
        return queries.filled(0.0).bool()
    return (queries.rows.mask & (calibration.observed.shares == 0)).any(1)
