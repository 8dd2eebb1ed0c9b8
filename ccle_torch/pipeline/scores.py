"""The fixed scores that are ranked. Calibration rows and queries go through the same functions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from ccle_torch.data.chunks import bounded_chunks
from ccle_torch.data.rows import Rows
from ccle_torch.pipeline.adjustment import Adjustment
from ccle_torch.pipeline.calibrated import Group
from ccle_torch.pipeline.fixed_map import FixedMap, Mapped, given_scale
from ccle_torch.sets.scales import LowRankScale, Scale, TriangularScale, composed
from ccle_torch.tuning.base import Component

# Calibration scores are raised by this much, so that a query which ties with one stays inside after rounding.
TIES = 1 + 1e-10


def stacked_roots(roots: Sequence[Tensor], positions: np.ndarray | Tensor | None) -> TriangularScale:
    """Each row's own of the groups' triangular roots; the identity for an unseen group."""
    if positions is None:
        return TriangularScale(roots[0][None])
    identity = torch.eye(len(roots[0]), dtype=roots[0].dtype, device=roots[0].device)
    return TriangularScale(torch.stack([*roots, identity]), torch.as_tensor(positions, device=identity.device))


def ranked_root(
    known: Scale | None, adjustments: Sequence[Adjustment | None], positions: np.ndarray | Tensor | None, like: Tensor
) -> Scale:
    """The root whose distances are ranked: what the fixed map knows, times each group's estimate of the rest."""
    if roots := [each.root for each in adjustments if each is not None and each.root is not None]:
        return composed(known, stacked_roots(roots, positions))
    return known or LowRankScale(like.new_ones(1, like.shape[1]))


def adjusted_center(members: Iterable[tuple[Group, Tensor | slice]], mapped: Mapped, widths: Tensor | None) -> Tensor:
    """The centre of a chunk of rows, each moved by its own group's `Adjustment`."""
    center = mapped.anchor
    for group, rows in members:
        if group.adjustment is None:
            break
        own = widths if widths is None or len(widths) == 1 else widths[rows]
        moved = group.adjustment.center(mapped.features[rows], mapped.anchor[rows], own)
        center = moved if isinstance(rows, slice) else center.index_copy(0, rows, moved)
    return center


def ball_scores(rows: Rows) -> Tensor:
    scores = rows.prediction.new_empty(len(rows), dtype=torch.float64)
    for chunk in bounded_chunks(len(rows), rows.prediction.shape[1]):
        scores[chunk] = rows.take(chunk).residual().square_().sum(1)
    return scores if rows.mask is None else scores / rows.mask.sum(1)


def components(fixed: FixedMap, rows: Rows) -> list[Component]:
    return fixed.components(rows.features, rows.prediction, given_scale(rows))


def union_scores(fixed: FixedMap, rows: Rows) -> Tensor:
    assert rows.target is not None
    scores = rows.prediction.new_full((len(rows),), math.inf, dtype=torch.float64)
    for chunk in bounded_chunks(len(rows), fixed.width + rows.prediction.shape[1]):
        for center, root, offset in components(fixed, rows.take(chunk)):
            distance = root.solve(rows.target[chunk] - center).square().sum(1)
            scores[chunk] = scores[chunk].minimum(distance * TIES + offset + (TIES - 1) * offset.abs())
    return scores
