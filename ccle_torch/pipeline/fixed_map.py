"""The map that is fixed before any rank is taken: CCLE's features, and z = C(x)^-1 (r - mu(x))."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ccle_torch.models.tuning import Component, Local, Tuning
from ccle_torch.pipeline.network_spread import NetworkSpread
from ccle_torch.rows import inputs
from ccle_torch.rows.chunks import bounded_chunks
from ccle_torch.rows.frames import ColumnNames
from ccle_torch.rows.rows import Rows
from ccle_torch.sets.scales import LowRankScale, Scale, TriangularScale, composed, exportable_cholesky, scaled
from ccle_torch.storage import format_1
from ccle_torch.storage.parts import Part

_TAKEN_AS_GIVEN = ("scale", "covariance")  # either may stand for the other


class Basis(NamedTuple):
    """What a group's `Correction` builds on: the members of `Mapped` with these names, each (m or 1, ...)."""

    anchor: Tensor
    features: Tensor
    widths: Tensor | None
    skew: Tensor | None

    def take(self, rows: Tensor | slice) -> Basis:
        widths = self.widths if self.widths is None or len(self.widths) == 1 else self.widths[rows]
        return Basis(self.anchor[rows], self.features[rows], widths, None if self.skew is None else self.skew[rows])


@dataclass(frozen=True)
class Mapped:
    """The map at some rows, in float64.

    Args:
        anchor: The prediction + mu(x), (m, l).
        given: The user's own scale, or the one made from the network's quantiles or samples.
        local: What the tuning gave, in units of that.
        skew: How far the network's own interval leans upwards at each row, (m, l).
    """

    anchor: Tensor
    given: Scale | None
    local: Local
    tuning: Tuning | None
    skew: Tensor | None = None

    @property
    def features(self) -> Tensor:
        return self.local.features

    @property
    def scale(self) -> Scale | None:
        """C(x), behind which the paper's step estimates a covariance."""
        return self.given if self.local.scale is None else composed(self.given, self.local.scale)

    def root(self) -> Scale | None:
        """The square root of the covariance that is expected without that step; None if nothing is known."""
        return self.given if self.tuning is None else composed(self.given, self.tuning.root(self.local))

    def widths(self) -> Tensor | None:
        """What the widths of intervals are proportional to, (m or 1, l); None if nothing is known."""
        if self.tuning is None or isinstance(self.given, TriangularScale):
            root = self.root()
            return None if root is None else root.deviations()
        widths = self.tuning.widths(self.local)
        return widths if self.given is None else widths * self.given.deviations()

    def basis(self) -> Basis:
        return Basis(self.anchor, self.features, self.widths(), self.skew)


@dataclass(frozen=True, eq=False)
class FixedMap(Part, stored_as="fixed_map"):
    """The layout that rows must have, and what was learned on other rows.

    Args:
        width: The number of feature columns.
        shape: The shape of one row's prediction.
        spread: Which of the network's own scale, covariance, quantiles and samples rows come with.
        tuning: What was learned.
        use_features: False when the features are too many to use and the rows too few to choose among them.
        is_wide: Whether the outputs are too many for the paper's step, and the rows too few to learn their structure.
        feature_shape: The shape of one row's features, where it is known.
        names: The names of the columns.
        is_checked: Whether the tuning's holdout was a random part of the calibration rows, so none need check it.
        levels: Those of the quantiles or samples.
        network: What is made of them; None where they did not help.
    """

    width: int
    shape: list[int]
    spread: str | None
    tuning: Tuning | None = None
    use_features: bool = True
    is_wide: bool = False
    feature_shape: list[int] | None = None
    names: ColumnNames = field(default_factory=ColumnNames)
    is_checked: bool = False
    levels: list[float] | None = None
    network: NetworkSpread | None = None

    @classmethod
    def identity(cls, rows: Rows) -> FixedMap:
        layout = rows.features.shape[1], list(rows.shape), rows.spread
        return cls(*layout, feature_shape=list(rows.feature_shape), names=rows.names, levels=rows.levels)

    def check_outputs(self, rows: Rows, stage: str) -> None:
        if not inputs.same_layout(rows.shape, self.shape):
            raise ValueError(
                f"`prediction` has rows of shape {rows.shape} but the head was {stage} on rows "
                f"of shape {tuple(self.shape)}. Keep the row dimension, also for a single row."
            )

    def check(self, rows: Rows, stage: str) -> None:
        """Refuse rows laid out otherwise than those that the head was `stage` on."""
        self.check_outputs(rows, stage)
        if rows.features.shape[1] != self.width:
            raise ValueError(
                f"`features` has {rows.features.shape[1]} columns but the head was {stage} on {self.width}. "
                "Pass the same features, in the same order."
            )
        if (had := self.spread in _TAKEN_AS_GIVEN) != (rows.spread in _TAKEN_AS_GIVEN):
            raise ValueError(
                f"The head was {stage} {'with' if had else 'without'} `{self.spread if had else rows.spread}`. "
                "Pass it to all of `tune`, `calibrate` and prediction, or to none."
            )
        if rows.levels != self.levels:
            raise ValueError(
                f"The head was {stage} with {_described(self.spread, self.levels)}, but got "
                f"{_described(rows.spread, rows.levels)}. Pass the same to all of `tune`, `calibrate` and prediction."
            )

    @property
    def has_components(self) -> bool:
        return self.tuning is not None and self.tuning.has_components

    def skips_step(self, calibration_rows: int) -> bool:
        """Whether distances under the map are ranked as they are, without the paper's step."""
        return self.is_wide or (self.tuning is not None and self.tuning.penalty_for(calibration_rows) is None)

    def given(self, rows: Rows) -> tuple[Scale | None, Tensor | None]:
        """What the network says of its own errors: their scale, and their skew."""
        if self.network is not None:
            scale, skew = self.network(rows)
            return LowRankScale(scale if rows.scale is None else scale * rows.scale), skew
        if rows.covariance is not None:
            return TriangularScale(exportable_cholesky(rows.covariance.double())), None
        return None if rows.scale is None else LowRankScale(rows.scale.to(torch.float64, copy=True)), None

    def at(self, rows: Rows) -> Mapped:
        """The map at these rows."""
        prediction, (given, skew) = rows.prediction.double(), self.given(rows)
        if self.tuning is None:
            kept = rows.features if self.use_features else rows.features[:, :0]
            return Mapped(prediction, given, Local(kept.double(), None, None), None, skew)
        local = self.tuning.transform(rows.features.double(), prediction)
        anchor = prediction if local.shift is None else prediction + scaled(given, local.shift)
        return Mapped(anchor, given, local, self.tuning, skew)

    def components(self, rows: Rows) -> list[Component]:
        """The modes of the target. Each `shift` is the mode's whole centre, in the user's units."""
        assert self.tuning is not None
        prediction, given = rows.prediction.double(), self.given(rows)[0]
        return [
            Component(prediction + scaled(given, mode.shift), composed(given, mode.root), mode.offset)
            for mode in self.tuning.components(rows.features.double(), prediction)
        ]

    def slices(self, count: int) -> Iterator[slice]:
        """Slices of so many rows, small enough to be mapped at once."""
        return bounded_chunks(count, self.width + math.prod(self.shape) * len(self.levels or [0]))

    def chunks(self, rows: Rows) -> Iterator[tuple[slice, Mapped]]:
        for chunk in self.slices(len(rows)):
            yield chunk, self.at(rows.take(chunk))

    def standardise(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """CCLE's features and z for complete rows with targets."""
        assert rows.target is not None
        if self.tuning is None:
            given, residual = self.given(rows)[0], rows.residual()
            features = rows.features if self.use_features else rows.features[:, :0]
            return features, given.solve(residual) if given else residual
        blocks = []
        for chunk, mapped in self.chunks(rows):
            residual, scale = rows.target[chunk] - mapped.anchor, mapped.scale
            blocks.append((mapped.features.clone(), scale.solve(residual) if scale else residual))
        features, z = (torch.cat(column) for column in zip(*blocks, strict=True))
        return features, z

    def __setstate__(self, old: dict[str, Any]) -> None:
        """Only format 1 pickled this class by its attributes."""
        vars(self).update(format_1.fixed_map(old).members())


def _described(spread: str | None, levels: list[float] | None) -> str:
    if spread == "samples":
        return f"{len(levels or [])} draws of `samples`"
    return f"`quantiles` at the levels {levels}" if levels else "no `quantiles` or `samples`"
