"""Ellipsoids as flat float64 tensors: distances, volumes and uniform points."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.rows.chunks import row_chunks
from ccle_torch.sets import volumes
from ccle_torch.sets.scales import Scale

_REDRAWS = 32  # of points that rounding to float32 puts outside a thin set


class Geometry(NamedTuple):
    """Ellipsoids as the package computes with them: flat, in float64, with matrix = root root'.

    Args:
        mask: The outputs that each set is for, (m, l), or None. The root is the identity on the others.
    """

    center: Tensor
    root: Scale
    squared_radius: Tensor
    mask: Tensor | None = None

    @property
    def dimension(self) -> int | Tensor:
        return self.center.shape[1] if self.mask is None else self.mask.sum(1, dtype=torch.float64)

    def log_volume(self) -> Tensor:
        return volumes.log_volume(self.squared_radius, self.root.log_det(), self.dimension)

    def squared_distance(self, points: Tensor) -> Tensor:
        offsets = points - self.center
        return self.root.solve(offsets if self.mask is None else offsets.where(self.mask, 0.0)).square().sum(1)

    def take(self, rows: Tensor | slice) -> Geometry:
        mask = None if self.mask is None else self.mask[rows]
        return Geometry(self.center[rows], self.root.take(rows), self.squared_radius[rows], mask)


def uniform_in_ball(mask: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """Points of the unit ball in the dimensions where `mask` (m, l) holds, (m, l, count)."""
    (m, l), source = mask.shape, mask.device if generator is None else generator.device
    # The first l coordinates of a point on the sphere in l + 2 dimensions are uniform in the ball.
    normal = torch.randn(m, l + 2, count, dtype=torch.float64, device=source, generator=generator).to(mask.device)
    normal[:, :l] *= mask[..., None]
    return normal[:, :l] / torch.linalg.vector_norm(normal, dim=1, keepdim=True)


def draw(parts: Geometry, count: int, generator: torch.Generator | None, dtype: torch.dtype) -> Tensor:
    """Uniform points, (count, m, l), that are still inside once rounded to `dtype`."""
    mask = torch.ones_like(parts.center, dtype=torch.bool) if parts.mask is None else parts.mask
    radius = parts.squared_radius.clamp_min(torch.finfo(torch.float64).tiny).sqrt()[:, None, None]
    points = parts.center[..., None] + radius * parts.root.apply(uniform_in_ball(mask, count, generator))
    points = points.permute(2, 0, 1).to(dtype)
    if dtype == torch.float64 or not points.numel():
        return points
    which, rows = torch.ones_like(points[..., 0], dtype=torch.bool).nonzero().T
    for _ in range(_REDRAWS):
        batches = row_chunks(len(rows), mask.shape[1] ** 2 // 16, least=8)
        distance = torch.cat([parts.take(rows[b]).squared_distance(points[which[b], rows[b]]) for b in batches])
        outside = distance > parts.squared_radius[rows]
        which, rows = which[outside], rows[outside]
        if not len(rows):
            break
        points[which, rows] = draw(parts.take(rows), 1, generator, torch.float64)[0].to(dtype)
    return points
