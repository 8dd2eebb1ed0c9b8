"""A calibrated head's ellipsoids at one alpha, in operations that export: every group answers for every row."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.conformal.calibration import Calibration, Group
from ccle_torch.conformal.thresholds import Ranks
from ccle_torch.conformal.traceable import TraceableRadius, TraceableThreshold
from ccle_torch.models.tuning import Component
from ccle_torch.pipeline.correction import ranked_root, stacked_roots
from ccle_torch.pipeline.fixed_map import Mapped
from ccle_torch.rows.rows import Rows
from ccle_torch.sets import masking, volumes
from ccle_torch.sets.rounding import definite
from ccle_torch.sets.scales import Scale, composed, scaled
from ccle_torch.storage.parts import Part

Outputs = tuple[Tensor, Tensor, Tensor]


class Queries(NamedTuple):
    """Flat rows on the head's device, their groups as integer labels, (m,), and the precision of the results."""

    rows: Rows
    groups: Tensor | None
    dtype: torch.dtype

    def weights(self, pipeline: Calibration) -> Tensor | None:
        """In the unit of the calibration rows', which is a tensor since exporters round Python's numbers."""
        weights = self.rows.weights
        return None if weights is None else weights / weights.new_tensor([pipeline.weight_unit])


@dataclass(frozen=True, eq=False)
class TraceableHead(Part, stored_as="traceable_head"):
    """Ellipsoids or unions from a pipeline.

    Args:
        score: What is ranked: "step" for the paper's, "distance" or "union".
        radii: Each group's radius, for "step".
        thresholds: Otherwise each group's threshold for queries without a mask, and for those with one.
        matrix: Whether ellipsoids come with their matrix, rather than the roots of its diagonal.
        thin: Whether rounding to float32 could make that matrix singular.
    """

    pipeline: Calibration
    score: str
    radii: list[TraceableRadius]
    thresholds: list[list[TraceableThreshold]]
    min_volume: float
    matrix: bool = True
    thin: bool = False

    @classmethod
    def of(cls, pipeline: Calibration, score: str, alpha: float, min_volume: float, matrix: bool) -> TraceableHead:
        """`score` is as in the class, where "distance" gives way to the paper's step if that was taken."""
        pipeline = without_errors(pipeline)
        if score == "distance" and pipeline.steps:
            radii = [TraceableRadius.of(step, alpha) for step in pipeline.steps]
            head = cls(pipeline, "step", radii, [], min_volume, matrix)
        else:
            thresholds = [
                [TraceableThreshold.of(_ranks(group, score, masked), alpha) for masked in (False, True)]
                for group in pipeline.groups
            ]
            head = cls(pipeline, score, [], thresholds, min_volume, matrix)
        return replace(head, thin=matrix and score in ("distance", "union") and head._is_thin())

    def ellipsoids(self, queries: Queries) -> Outputs:
        """The centres (m, l), radii (m,), and matrices (m, l, l) or deviations (m, l)."""
        mapped, mask = (
            self.pipeline.fixed.at(queries.rows),
            self.pipeline.asked(queries.rows.mask, queries.rows.prediction),
        )
        if self.score == "step":
            center, squared_radius = self._by_step(mapped, queries)
        else:
            center = self._adjusted(mapped, queries)
            squared_radius = self._level(queries)[:, 0]
        root, observed = self._root(mapped, queries), self.pipeline.observed
        if observed is not None and mask is not None:
            squared_radius = torch.where((mask & (observed.shares == 0)).any(1), math.inf, squared_radius)
            root = root if center.shape[1] <= masking.EXACT_OUTPUTS else root.restricted(mask)
        if self.min_volume:
            squared_radius = squared_radius.maximum(self._least(root, queries, mask))
        return self._presented(center, squared_radius, root, mask, queries.dtype)

    def union(self, queries: Queries) -> Outputs:
        """As `ellipsoids`, with the components along a second dimension."""
        if self.score != "union":
            center, radius, shape = (values[:, None] for values in self.ellipsoids(queries))
            return center, radius, shape
        modes, level = self._modes(queries), self._level(queries)[:, 0]
        likeliest, parts = torch.stack([offset for _, _, offset in modes]).argmin(0), []
        for index, (center, root, offset) in enumerate(modes):
            squared_radius = torch.where(offset < math.inf, level - offset, -1.0)
            if self.min_volume:
                grown = squared_radius.maximum(self._least(root, queries, queries.rows.mask))
                squared_radius = torch.where(likeliest == index, grown, squared_radius)
            parts.append(self._presented(center, squared_radius, root, queries.rows.mask, queries.dtype))
        center, radius, shape = (torch.stack(values, 1) for values in zip(*parts, strict=True))
        return center, radius, shape

    def _by_step(self, mapped: Mapped, queries: Queries) -> tuple[Tensor, Tensor]:
        shift, squared_radius = torch.zeros_like(mapped.anchor), torch.full_like(mapped.anchor[:, :1], math.inf)
        for position, group, members in members_of(self.pipeline, queries):
            assert group.step is not None
            whitened, leverage = group.step.whiten(mapped.features)
            leverage = leverage if members is None else torch.where(members[:, 0], leverage, 0.0)  # others need no scan
            shift = own(members, group.step.shift(whitened), shift)
            squared_radius = own(members, self.radii[position](group.step, whitened, leverage)[:, None], squared_radius)
        return mapped.anchor + scaled(mapped.scale, shift), squared_radius[:, 0]

    def _adjusted(self, mapped: Mapped, queries: Queries) -> Tensor:
        center, basis = mapped.anchor, mapped.basis()
        for _, group, members in members_of(self.pipeline, queries):
            center = own(members, group.correction.center(basis), center)
        return center

    def _level(self, queries: Queries) -> Tensor:
        """Each row's threshold, (m, 1): a squared radius, or a level of the union."""
        rows, weights = queries.rows, queries.weights(self.pipeline)
        level, masked = torch.full_like(rows.prediction[:, :1], math.inf, dtype=torch.float64), rows.mask is not None
        for position, group, members in members_of(self.pipeline, queries):
            found = self.thresholds[position][masked](_ranks(group, self.score, masked), weights)
            if self.score == "distance" and group.pooling is not None:
                mask = self.pipeline.asked(rows.mask, rows.prediction)
                count = torch.full_like(level, rows.prediction.shape[1]) if mask is None else mask.sum(1, True)
                found = group.pooling.distance(found, count.double())
            level = own(members, found.expand(level.shape[0], -1), level)
        return level

    def _root(self, mapped: Mapped, queries: Queries) -> Scale:
        positions = None
        if queries.groups is not None:
            positions = torch.full_like(queries.groups, len(self.pipeline.groups), dtype=torch.int64)
            for position, _, members in members_of(self.pipeline, queries):
                positions = positions if members is None else torch.where(members[:, 0], position, positions)
        if self.score == "step":
            return composed(mapped.scale, stacked_roots([s.root for s in self.pipeline.steps], positions))
        return ranked_root(mapped.root(), [g.adjustment for g in self.pipeline.groups], positions, mapped.anchor)

    def _modes(self, queries: Queries) -> list[Component]:
        return self.pipeline.fixed.components(queries.rows)

    def _least(self, root: Scale, queries: Queries, mask: Tensor | None) -> Tensor:
        if mask is not None:
            raise ValueError(
                "`min_volume` cannot be exported for part of the outputs. Set `head.min_volume = 0`, which keeps the "
                'guarantee, or freeze with `kind="intervals"`.'
            )
        return volumes.radius_for_volume(self.min_volume, root.log_det(), queries.rows.prediction.shape[1])

    def _presented(
        self, center: Tensor, squared_radius: Tensor, root: Scale, mask: Tensor | None, dtype: torch.dtype
    ) -> Outputs:
        m, l = center.shape
        if self.matrix:
            dense, identity = root.dense(), torch.eye(l, dtype=center.dtype, device=center.device)
            shape = dense @ dense.mT
            if self.thin and dtype != torch.float64:  # by the margin of `definite`
                shape = shape + shape * identity * (2 * l * torch.finfo(dtype).eps)
            shape = shape if mask is None else torch.where(mask[:, :, None] & mask[:, None, :], shape, identity)
        else:
            shape = root.deviations() if mask is None else torch.where(mask, root.deviations(), math.inf)
        radius = squared_radius.clamp_min(0).sqrt()
        return center.to(dtype), radius.to(dtype), shape.to(dtype).expand(m, *shape.shape[1:])

    def _is_thin(self) -> bool:
        """Seen at one row of each group: an exact relation among outputs, such as a total, holds at all rows."""
        fixed, labels, device = self.pipeline.fixed, self.pipeline.labels, self.pipeline.device
        groups = None if labels is None else torch.tensor(labels, device=device)
        rows = torch.zeros(len(self.pipeline.groups), fixed.width + math.prod(fixed.shape), device=device)
        features, prediction = rows[:, : fixed.width], rows[:, fixed.width :]
        drawn = prediction[:, None].expand(-1, len(fixed.levels or []), -1)
        probe = Queries(Rows(features, prediction, prediction, (), fixed.names, samples=drawn), groups, torch.float32)
        union = self.score == "union"
        roots = [root for _, root, _ in self._modes(probe)] if union else [self._root(fixed.at(probe.rows), probe)]
        dense = torch.cat([root.dense() for root in roots])
        matrices = dense @ dense.mT
        return not torch.equal(definite(matrices, torch.float32), matrices.float())


def members_of(pipeline: Calibration, queries: Queries) -> Iterator[tuple[int, Group, Tensor | None]]:
    """Each group's position, the group, and which rows belong to it, (m, 1), or None when all do."""
    for position, group in enumerate(pipeline.groups):
        if pipeline.labels is None or queries.groups is None:
            yield position, group, None
        else:
            yield position, group, queries.groups[:, None] == int(pipeline.labels[position])


def own(members: Tensor | None, found: Tensor, others: Tensor) -> Tensor:
    """`found` in a group's own rows, and `others` elsewhere."""
    return found if members is None else torch.where(members, found, others)


def without_errors(pipeline: Calibration) -> Calibration:
    """Less the stored errors, which answer other questions than the one that is exported."""
    return replace(pipeline, groups=[replace(group, errors=None) for group in pipeline.groups])


def _ranks(group: Group, score: str, masked: bool) -> Ranks:
    return getattr(group.pooled if masked or group.complete is None or score == "union" else group.complete, score)
