"""A calibrated head's whole state: its model, and the ranks that each group's rows gave."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ccle_torch.conformal.errors import Errors
from ccle_torch.conformal.ranks import Ranks
from ccle_torch.conformal.step.ellipsoid import Step
from ccle_torch.models.model import Model
from ccle_torch.rows.layout import RowLayout
from ccle_torch.rows.rows import Label
from ccle_torch.storage.parts import Part


@dataclass(frozen=True, eq=False)
class Thresholds(Part, stored_as="thresholds"):
    """The ranks of the scores of a whole row, which `scores` describes.

    Args:
        rows: How many rows, or clusters, the band ranked.
        ball: For the baseline.
        distance: For ellipsoids, where the paper's step is not taken.
        band: For intervals that hold all outputs at once. Heads of format 1 have none.
        union: For unions, where the model has several modes.
    """

    rows: int
    ball: Ranks
    distance: Ranks | None = None
    band: Ranks | None = None
    union: Ranks | None = None


@dataclass(frozen=True, eq=False)
class Group(Part, stored_as="group_ranks"):
    """What one group's ranked rows gave.

    Args:
        pooled: For queries that are masked as those rows were, or not at all if none was.
        complete: With masks, for queries that ask for everything: the ranks of the complete rows.
        step: The paper's step, where it makes the ellipsoids.
        leverage: Where it does not, one that was taken on the features alone.
        errors: What answers every question about intervals but the band.
        each: In heads of format 2, in place of `errors`: the ranks of each output's absolute standardised error.
        ranked_rows: Without the step, how many rows set the radius of the ellipsoids.
        effective_rows: How many independent rows of equal weight the ranked ones are worth, if they are not such rows.
        widening: For ordered rows, the factor by which the held-out stretches widened the band.
    """

    pooled: Thresholds
    complete: Thresholds | None = None
    step: Step | None = None
    leverage: Step | None = None
    errors: Errors | None = None
    each: Ranks | None = None
    ranked_rows: int | None = None
    effective_rows: float | None = None
    widening: float | None = None

    @property
    def rows(self) -> int:
        """How many rows set the radius of its ellipsoids."""
        if self.step is not None:
            return self.step.n
        return self.ranked_rows or self.pooled.rows

    def thresholds(self, *, masked: bool) -> Thresholds:
        """For queries that come with a mask, or without one. Those ask for everything, as only complete rows did."""
        if masked or self.complete is None:
            return self.pooled
        return self.complete


@dataclass(frozen=True, eq=False)
class Observed(Part, stored_as="observed"):
    """What the masks of partly observed calibration rows were like.

    Args:
        shares: How often each output was observed, (l,).
        rows: The number of rows.
        most: The most outputs that one of them observed.
        ever: How many outputs were observed at all. A complete row is one that observed all of those.
    """

    shares: Tensor
    rows: int
    most: int
    ever: int

    @classmethod
    def of(cls, mask: Tensor) -> Observed:
        return cls(mask.sum(0).double() / len(mask), len(mask), int(mask.sum(1).max()), int(mask.any(0).sum()))


@dataclass(frozen=True, eq=False)
class Calibration(Part, stored_as="head_calibration"):
    """All that turns rows into sets.

    Args:
        model: What was fixed before any row was ranked. It has a correction for each group.
        labels: The groups, or None when all rows are one.
        groups: The ranks of each.
        observed: The calibration rows' masks, if some were partly observed.
        weight_unit: The greatest calibration weight, by which all are divided; None without weights.
        dependence: "clusters" or "order", if the rows were not taken for independent.
        delta: The head's option when it was calibrated.
    """

    model: Model
    labels: list[Label] | None
    groups: list[Group]
    observed: Observed | None = None
    weight_unit: float | None = None
    dependence: str | None = None
    delta: float | None = None

    @property
    def layout(self) -> RowLayout:
        return self.model.layout

    @property
    def steps(self) -> list[Step]:
        """The paper's step of each group; empty where it is not taken."""
        return [group.step for group in self.groups if group.step is not None]

    @property
    def has_intervals(self) -> bool:
        """False for a head of format 1."""
        return self.groups[0].pooled.band is not None

    @property
    def has_unions(self) -> bool:
        return self.groups[0].pooled.union is not None

    @property
    def device(self) -> torch.device:
        return self.groups[0].pooled.ball.values.device

    @cached_property
    def said(self) -> set[str]:
        """The subjects of the warnings that are given once."""
        return set()

    def on(self, device: torch.device) -> Calibration:
        """Itself if it is on that device, and otherwise a copy there."""
        if device == self.device:
            return self
        with torch.inference_mode(False):
            return self.to(device)
