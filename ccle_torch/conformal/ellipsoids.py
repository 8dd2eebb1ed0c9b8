"""Queries to ellipsoids and their p-values: by the paper's step, or by the rank of a fixed distance."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.step import squared_radii
from ccle_torch.pipeline.correction import ranked_root, stacked_roots
from ccle_torch.pipeline.fixed_map import FixedMap
from ccle_torch.rows.chunks import row_chunks
from ccle_torch.rows.rows import Rows
from ccle_torch.sets import masking, volumes
from ccle_torch.sets.batch import named
from ccle_torch.sets.ellipsoids import MATRIX_OUTPUTS, Ellipsoids, Geometry, from_parts
from ccle_torch.sets.scales import LowRankScale, Scale, composed, concatenate, scaled

_BALL_TIES = 1 + 1e-14  # a few units of rounding keep a residual that ties with the radius inside the ball
_BLOCK_ELEMENTS = 2**22  # 32 MB of features share one read from the device, and one sorting by leverage
_FEW_OUTPUTS = 32  # up to here, a marginal for each row costs less than looking whether all masks are one


def ellipsoids(pipeline: Calibration, rows: Rows, alpha: float, min_volume: float) -> Ellipsoids:
    center, root, squared_radius, mask = _geometry(pipeline, rows, alpha)
    return named(from_parts(center, root, squared_radius, rows.as_given(), min_volume, mask), rows.names, rows.index)


def p_value(pipeline: Calibration, rows: Rows, min_volume: float) -> Tensor:
    assert rows.target is not None
    parts, positions, weights = _geometry(pipeline, rows, None), pipeline.positions(rows), pipeline.weights(rows)
    distance = parts.squared_distance(rows.target)
    p = torch.ones_like(distance)
    if pipeline.steps:
        for chunk, mapped in pipeline.fixed.chunks(rows):
            for group, members in pipeline.by_group(positions, chunk):
                assert group.step is not None
                p[chunk][members] = group.step.p_value(
                    *group.step.whiten(mapped.features[members]), distance[chunk][members]
                )
    else:
        for group, members in pipeline.by_group(positions):
            ranks, score = group.thresholds(rows).distance, distance[members]
            assert ranks is not None
            score = group.pooling.score(score, _counts(parts)[members]) if group.pooling else score
            p[members] = ranks.p_value(score, None if weights is None else weights[members])
        p = p.masked_fill((distance == 0) | _asks_unseen(pipeline, rows), 1.0)
    if min_volume:
        p[distance <= volumes.radius_for_volume(min_volume, parts.root.log_det(), parts.dimension)] = 1.0
    return p


def leverage(pipeline: Calibration, rows: Rows) -> Tensor:
    positions = pipeline.positions(rows)
    found = rows.prediction.new_full((len(rows),), math.inf, dtype=torch.float64)
    if not pipeline.steps:
        for group, members in pipeline.by_group(positions):
            found[members] = group.leverage.whiten(rows.features[members].double())[1] if group.leverage else 0.0
        return found
    for chunk, mapped in pipeline.fixed.chunks(rows):
        for group, members in pipeline.by_group(positions, chunk):
            assert group.step is not None
            found[chunk][members] = group.step.whiten(mapped.features[members])[1]
    return found


def balls(pipeline: Calibration, rows: Rows, alpha: float) -> Ellipsoids:
    center, mask, weights = rows.prediction.double(), pipeline.asked(rows.mask, rows.prediction), pipeline.weights(rows)
    squared_radius = center.new_full((len(rows),), math.inf)
    for group, members in pipeline.by_group(pipeline.positions(rows)):
        own = None if weights is None else weights[members]
        squared_radius[members] = group.thresholds(rows).ball.threshold(alpha, own)[:, 0] * _BALL_TIES
    if pipeline.observed is not None:
        squared_radius = squared_radius * (center.shape[1] if mask is None else mask.sum(1).clamp_min(1))
    identity = LowRankScale(center.new_ones(1, center.shape[1]))
    return named(from_parts(center, identity, squared_radius, rows.as_given(), mask=mask), rows.names, rows.index)


def _geometry(pipeline: Calibration, rows: Rows, alpha: float | None) -> Geometry:
    """The queries' sets; without `alpha`, only their centres and roots."""
    weights, mask = pipeline.weights(rows), pipeline.asked(rows.mask, rows.prediction)
    parts = _by_step(pipeline, rows, alpha) if pipeline.steps else _by_adjustment(pipeline, rows)
    if mask is not None:
        root = _shadow(parts.root, mask) if pipeline.observed is None else masking.observed(parts.root, mask)
        parts = parts._replace(root=root, mask=mask)
    if pipeline.steps or alpha is None:
        return parts
    for group, members in pipeline.by_group(pipeline.positions(rows)):
        ranks = group.thresholds(rows).distance
        assert ranks is not None
        level = ranks.threshold(alpha, None if weights is None else weights[members])[:, 0]
        parts.squared_radius[members] = (
            group.pooling.distance(level, _counts(parts)[members]) if group.pooling else level
        )
    return parts._replace(squared_radius=parts.squared_radius.masked_fill(_asks_unseen(pipeline, rows), math.inf))


def _by_step(pipeline: Calibration, rows: Rows, alpha: float | None) -> Geometry:
    positions, blocks = pipeline.positions(rows), []
    pruned = alpha is not None and pipeline.steps[0].rows is not None
    for block, features, anchor, scale in _blocks(pipeline.fixed, rows, large=pruned):
        asked, places = [], []
        for group, members in pipeline.by_group(positions, block):
            assert group.step is not None
            asked.append((group.step, *group.step.whiten(features[members])))
            places.append(members)
        shift = _placed([step.shift(whitened) for step, whitened, _ in asked], places, anchor, 0.0)
        radii = _placed([] if alpha is None else squared_radii(asked, alpha), places, anchor[:, 0], math.inf)
        blocks.append((anchor + scaled(scale, shift), radii, scale))
    center, squared_radius, scale = (concatenate(parts) for parts in zip(*blocks, strict=True))
    roots = stacked_roots([step.root for step in pipeline.steps], positions)
    return Geometry(center.contiguous(), composed(scale, roots), squared_radius)


def _placed(parts: list[Tensor], places: list[Tensor | slice], like: Tensor, elsewhere: float) -> Tensor:
    """Each group's values in its own rows."""
    if parts and isinstance(places[0], slice):
        return parts[0]
    whole = torch.full_like(like, elsewhere)
    for values, members in zip(parts, places, strict=False):
        whole[members] = values
    return whole


def _blocks(fixed: FixedMap, rows: Rows, large: bool) -> Iterator[tuple[slice, Tensor, Tensor, Scale | None]]:
    """The step's features, anchor and scale for some rows at a time; if `large`, as many as one read should serve."""
    width = fixed.width + rows.prediction.shape[1]
    if large and fixed.tuning is None:
        for block in row_chunks(len(rows), width, least=max(2, _BLOCK_ELEMENTS // width)):
            mapped = fixed.at(rows.take(block))
            yield block, mapped.features, mapped.anchor, mapped.scale
        return
    start, held, elements = 0, [], 0
    for chunk, mapped in fixed.chunks(rows):
        held.append((mapped.features, mapped.anchor, mapped.scale))
        elements += mapped.features.numel() + mapped.anchor.numel()
        if not large or elements >= _BLOCK_ELEMENTS or chunk.stop == len(rows):
            features, anchor, scale = (concatenate(parts) for parts in zip(*held, strict=True))
            yield slice(start, chunk.stop), features, anchor, scale
            start, held, elements = chunk.stop, [], 0


def _by_adjustment(pipeline: Calibration, rows: Rows) -> Geometry:
    """Centres and roots, with every radius still infinite."""
    positions, center = pipeline.positions(rows), rows.prediction.new_empty(rows.prediction.shape, dtype=torch.float64)
    adjustments, known = [group.adjustment for group in pipeline.groups], []
    for chunk, mapped in pipeline.fixed.chunks(rows):
        center[chunk] = mapped.anchor
        if adjustments[0] is not None:
            basis = mapped.basis()
            for group, members in pipeline.by_group(positions, chunk):
                center[chunk][members] = group.correction.center(basis.take(members))
        known += [root] if (root := mapped.root()) else []
    root = ranked_root(concatenate(known) if known else None, adjustments, positions, center)
    return Geometry(center, root, center.new_full((len(rows),), math.inf))


def _shadow(root: Scale, mask: Tensor) -> Scale:
    """The exact marginal, which alone carries the coverage of complete rows over to any mask."""
    l = mask.shape[1]
    few = _FEW_OUTPUTS if mask.is_cpu else masking.EXACT_OUTPUTS  # looking would stall an accelerator
    shadow = masking.marginal(root, mask[:1] if l > few and len(mask) and (mask == mask[:1]).all() else mask)
    if l > MATRIX_OUTPUTS and not isinstance(shadow, LowRankScale):
        if mask.all():
            return root
        raise ValueError(
            f"`mask` asks for part of an ellipsoid in {l} outputs, which needs an l x l matrix, above the limit of "
            f"{MATRIX_OUTPUTS}. Use `intervals`, or `project` the whole set, or calibrate with masks like this one."
        )
    return shadow


def _counts(parts: Geometry) -> Tensor:
    count = parts.dimension
    return count if isinstance(count, Tensor) else torch.full_like(parts.squared_radius, count)


def _asks_unseen(pipeline: Calibration, rows: Rows) -> Tensor:
    """Which queries ask for an output that calibration never observed, of which nothing can be said."""
    if pipeline.observed is None or rows.mask is None:
        return rows.prediction.new_zeros(len(rows), dtype=torch.bool)
    return (rows.mask & (pipeline.observed.shares == 0)).any(1)
