"""Ellipsoids and unions at one alpha. They differ from a head's only in how a threshold is found."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccle_torch.conformal import ellipsoids, unions
from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.ellipsoids import Located
from ccle_torch.conformal.queries import Queries
from ccle_torch.conformal.ranks import Ranks
from ccle_torch.graph.radii import TraceableRadius, TraceableThreshold
from ccle_torch.rows.rows import Rows
from ccle_torch.sets import masking, volumes
from ccle_torch.sets.geometry import Geometry
from ccle_torch.sets.rounding import definite
from ccle_torch.storage.parts import Part

Outputs = tuple[Tensor, Tensor, Tensor]


@dataclass(frozen=True, eq=False)
class EllipsoidGraph(Part, stored_as="ellipsoid_graph"):
    """Ellipsoids or unions from a calibration.

    Args:
        calibration: Less its stored errors, which answer other questions.
        score: What is ranked: "step" for the paper's score, "distance" or "union".
        radii: Each group's radius, for "step".
        thresholds: Otherwise each group's threshold for queries without a mask, and for those with one.
        min_volume: The head's.
        matrix: Whether ellipsoids come with their matrix, rather than the roots of its diagonal.
        thin: Whether rounding to float32 could make that matrix singular.
    """

    calibration: Calibration
    score: str
    radii: list[TraceableRadius]
    thresholds: list[list[TraceableThreshold]]
    min_volume: float
    matrix: bool = True
    thin: bool = False

    @classmethod
    def of(
        cls, calibration: Calibration, alpha: float, min_volume: float, *, union: bool, matrix: bool
    ) -> EllipsoidGraph:
        """The graph of the calibration's unions if they are asked for and it has them, or else of its ellipsoids."""
        graph = cls(without_errors(calibration), "distance", [], [], min_volume, matrix)
        if union and calibration.has_unions:
            graph = replace(graph, score="union")
        elif calibration.steps:
            graph = replace(graph, score="step", radii=[TraceableRadius.of(step, alpha) for step in calibration.steps])
        if graph.score != "step":
            thresholds = []
            for group in range(len(calibration.groups)):
                thresholds.append(
                    [TraceableThreshold.of(graph._ranks(group, masked), alpha) for masked in (False, True)]
                )
            graph = replace(graph, thresholds=thresholds)
        return replace(graph, thin=matrix and graph._is_thin())

    def ellipsoids(self, queries: Queries, dtype: torch.dtype) -> Outputs:
        """The centres (m, l), radii (m,), and matrices (m, l, l) or deviations (m, l)."""
        calibration, mask = self.calibration, queries.mask
        located = ellipsoids.locate(calibration, queries)
        if self.score == "step":
            squared_radius = self._radius_by_step(queries, located)
        else:
            squared_radius = ellipsoids.squared_radius_at(calibration, queries, self._levels(queries))
        root, l = ellipsoids.whole_root(calibration, queries, located.row_root), located.center.shape[1]
        # An exact marginal is a block of the whole matrix, so only an approximate one needs a root of its own.
        if calibration.observed is not None and mask is not None and l > masking.EXACT_OUTPUTS:
            root = root.restricted(mask)
        if self.min_volume:
            _refuse_min_volume(mask)
            squared_radius = squared_radius.maximum(volumes.radius_for_volume(self.min_volume, root.log_det(), l))
        return self._presented(Geometry(located.center, root, squared_radius, mask), dtype)

    def union(self, queries: Queries, dtype: torch.dtype) -> Outputs:
        """As `ellipsoids`, with the components along a second dimension."""
        if self.score == "union":
            if self.min_volume:
                _refuse_min_volume(queries.mask)
            modes = self.calibration.model.modes(queries.rows)
            components = unions.components(queries, modes, self._levels(queries), self.min_volume)
            parts = [self._presented(component, dtype) for component in components]
        else:
            parts = [self.ellipsoids(queries, dtype)]
        center, radius, shape = (torch.stack(values, 1) for values in zip(*parts, strict=True))
        return center, radius, shape

    def _radius_by_step(self, queries: Queries, located: Located) -> Tensor:
        found = []
        for members, (whitened, leverage) in zip(queries.members, located.whitened, strict=True):
            if members.is_own is not None:  # the rows of other groups must not lengthen this group's scan
                leverage = torch.where(members.is_own, leverage, 0.0)
            found.append(self.radii[members.group](self.calibration.steps[members.group], whitened, leverage))
        return queries.gathered(found, queries.filled(math.inf))

    def _levels(self, queries: Queries) -> list[Tensor]:
        """Each group's threshold for these queries, (m or 1, 1)."""
        masked = queries.is_masked
        return [
            self.thresholds[members.group][masked](self._ranks(members.group, masked), queries.weights)
            for members in queries.members
        ]

    def _ranks(self, group: int, masked: bool) -> Ranks:
        if self.score == "union":
            return unions.union_ranks(self.calibration, group)
        return ellipsoids.distance_ranks(self.calibration, group, masked=masked)

    def _presented(self, geometry: Geometry, dtype: torch.dtype) -> Outputs:
        center, root, squared_radius, mask = geometry
        m, l = center.shape
        if self.matrix:
            dense, identity = root.dense(), torch.eye(l, dtype=center.dtype, device=center.device)
            shape = dense @ dense.mT
            if self.thin and dtype != torch.float64:  # it is thickened by the margin of `definite`
                shape = shape + shape * identity * (2 * l * torch.finfo(dtype).eps)
            if mask is not None:
                shape = torch.where(mask[:, :, None] & mask[:, None, :], shape, identity)
        else:
            shape = root.deviations()
            if mask is not None:
                shape = torch.where(mask, shape, math.inf)
        radius = squared_radius.clamp_min(0).sqrt()
        return center.to(dtype), radius.to(dtype), shape.to(dtype).expand(m, *shape.shape[1:])

    def _is_thin(self) -> bool:
        """One row of each group shows it, as an exact relation among outputs, such as a total, holds at all rows."""
        calibration, layout = replace(self.calibration, weight_unit=None), self.calibration.layout
        count, device = len(calibration.groups), calibration.device
        prediction = torch.zeros(count, layout.outputs, device=device)
        draws = prediction[:, None].expand(-1, len(layout.levels or []), -1)
        rows = Rows(
            torch.zeros(count, layout.width, device=device), prediction, prediction, (), layout.names, samples=draws
        )
        labels = None if calibration.labels is None else torch.tensor(calibration.labels, device=device)
        probe = Queries.in_graph(calibration, rows, labels)
        if self.score == "union":
            roots = [mode.root for mode in calibration.model.modes(rows)]
        else:
            roots = [ellipsoids.whole_root(calibration, probe, ellipsoids.locate(calibration, probe).row_root)]
        dense = torch.cat([root.dense() for root in roots])
        matrices = dense @ dense.mT
        return not torch.equal(definite(matrices, torch.float32), matrices.float())


def without_errors(calibration: Calibration) -> Calibration:
    """The calibration less its stored errors, which answer other questions than the one that is exported."""
    return replace(calibration, groups=[replace(group, errors=None) for group in calibration.groups])


def _refuse_min_volume(mask: Tensor | None) -> None:
    if mask is not None:
        raise ValueError(
            "`min_volume` cannot be exported for part of the outputs. Set `head.min_volume = 0`, which keeps the "
            'guarantee, or freeze with `kind="intervals"`.'
        )
