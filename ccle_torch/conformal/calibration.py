"""A calibrated head's whole state: the fixed map, then what each group's rows gave."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ccle_torch.conformal.errors import Errors
from ccle_torch.conformal.step import Step
from ccle_torch.conformal.thresholds import Ranks
from ccle_torch.pipeline.adjustment import Adjustment
from ccle_torch.pipeline.correction import Correction
from ccle_torch.pipeline.ends import Ends
from ccle_torch.pipeline.fixed_map import FixedMap
from ccle_torch.pipeline.patterns import Observed, Pooling
from ccle_torch.rows.rows import Label, Rows
from ccle_torch.storage import format_1
from ccle_torch.storage.parts import Part


@dataclass(frozen=True, eq=False)
class Thresholds(Part, stored_as="thresholds"):
    """The ranks of the scores of a whole row.

    Args:
        rows: How many rows, or clusters, the band ranked.
        ball: The squared norm of the raw residual; with masks, its mean square.
        distance: The squared Mahalanobis distance, where the paper's step is not taken; with masks, its `Pooling`.
        band: The greatest standardised error among the outputs. Format 1 has none.
        union: The least score of a component, where there are several.
    """

    rows: int
    ball: Ranks
    distance: Ranks | None = None
    band: Ranks | None = None
    union: Ranks | None = None


@dataclass(frozen=True, eq=False)
class Group(Part, stored_as="group"):
    """What one group's calibration rows gave.

    Args:
        pooled: For queries that are masked as those rows were, or not at all if none was.
        step: The paper's step, where it makes the ellipsoids.
        adjustment: The centre and spreads of every other score, where the fixed map leaves something to fit.
        each: Only in format 2, in place of `errors`: the ranks of each output's standardised error, without its sign.
        complete: With masks, for queries that ask for everything: the ranks of the complete rows.
        pooling: With masks, what makes distances comparable.
        effective_rows: How many independent rows of equal weight the ranked ones are worth, if they are not such rows.
        leverage: Without the step, one that was taken on the features alone, for `leverage`.
        ends: How the two sides of its intervals differ.
        errors: What answers every question about intervals but the band.
        ranked_rows: Without the step, how many rows set the radius of its ellipsoids.
        widening: For ordered rows, the factor by which held-out blocks widened the band.
    """

    pooled: Thresholds
    step: Step | None = None
    adjustment: Adjustment | None = None
    each: Ranks | None = None
    complete: Thresholds | None = None
    pooling: Pooling | None = None
    effective_rows: float | None = None
    leverage: Step | None = None
    ends: Ends | None = None
    errors: Errors | None = None
    ranked_rows: int | None = None
    widening: float | None = None

    @property
    def rows(self) -> int:
        """How many rows set the radius of its ellipsoids."""
        return (self.ranked_rows or self.pooled.rows) if self.step is None else self.step.n

    @property
    def correction(self) -> Correction:
        return Correction(self.adjustment, self.ends, self.pooling)

    def thresholds(self, queries: Rows) -> Thresholds:
        return self.pooled if self.complete is None or queries.mask is not None else self.complete


@dataclass(frozen=True, eq=False)
class Calibration(Part, stored_as="pipeline"):
    """All that turns rows into sets.

    Args:
        fixed: The map that precedes every score.
        labels: The groups, or None when all rows are one.
        groups: What each gave.
        observed: The calibration rows' masks, if some were partly observed.
        weight_unit: The greatest calibration weight, by which all are divided; None without weights.
        dependence: "clusters" or "order", if the rows were not taken for independent.
        delta: The head's option when it was calibrated.
    """

    fixed: FixedMap
    labels: list[Label] | None
    groups: list[Group]
    observed: Observed | None = None
    weight_unit: float | None = None
    dependence: str | None = None
    delta: float | None = None

    @property
    def steps(self) -> list[Step]:
        """The paper's step of each group; empty where it is not taken."""
        return [group.step for group in self.groups if group.step is not None]

    @property
    def has_intervals(self) -> bool:
        """False for a head of format 1."""
        return self.groups[0].pooled.band is not None

    @property
    def device(self) -> torch.device:
        return self.groups[0].pooled.ball.values.device

    @cached_property
    def said(self) -> set[str]:
        """The subjects of the warnings that are given once."""
        return set()

    def on(self, device: torch.device) -> Calibration:
        if device == self.device:
            return self
        with torch.inference_mode(False):
            return self.to(device)

    def positions(self, rows: Rows) -> np.ndarray | None:
        """Which group serves each row, their count standing for an unseen one; None without groups."""
        if (self.labels is None) != (rows.groups is None):
            raise ValueError(
                "`groups` was given but the head was calibrated without. Pass `groups` to `calibrate` too."
                if self.labels is None
                else "The head was calibrated by group and has no pooled set. Pass `groups`, one label per row."
            )
        if self.labels is None or rows.groups is None:
            return None
        known = {label: position for position, label in enumerate(self.labels)}
        lookup = np.array([known.get(label, len(known)) for label in rows.groups.labels], dtype=np.int64)
        return lookup[rows.groups.codes.numpy()]

    def by_group(
        self, positions: np.ndarray | None, chunk: slice = slice(None)
    ) -> Iterator[tuple[Group, Tensor | slice]]:
        """Each known group among a chunk of rows, and where its rows are in the chunk."""
        if positions is None:
            yield self.groups[0], slice(None)
            return
        for position in np.unique(positions[chunk]):
            if position < len(self.groups):
                yield (
                    self.groups[position],
                    torch.from_numpy(np.flatnonzero(positions[chunk] == position)).to(self.device),
                )

    def weights(self, rows: Rows) -> Tensor | None:
        """The queries' weights, in the unit of the calibration rows'."""
        if (self.weight_unit is None) != (rows.weights is None):
            raise ValueError(
                "`weights` was given but the head was calibrated without. Pass `weights` to `calibrate` too."
                if self.weight_unit is None
                else "The head was calibrated with `weights`. Pass each query's own, on the same scale."
            )
        return None if self.weight_unit is None or rows.weights is None else rows.weights / self.weight_unit

    def asked(self, mask: Tensor | None, prediction: Tensor) -> Tensor | None:
        """The outputs that each query's set is for: its own mask, or else all that calibration ever observed."""
        if mask is not None or self.observed is None or self.observed.ever == prediction.shape[1]:
            return mask
        return (self.observed.shares > 0).expand(prediction.shape)

    def __setstate__(self, old: dict[str, Any]) -> None:
        """Only format 1 pickled this class by its attributes."""
        vars(self).update(format_1.pipeline(old["fixed"], old).members())
