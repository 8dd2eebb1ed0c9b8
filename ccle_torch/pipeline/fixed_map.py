"""The map that is fixed before any rank is taken: CCLE's features, and z = C(x)^-1 (r - mu(x))."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ccle_torch.data import inputs
from ccle_torch.data.chunks import bounded_chunks
from ccle_torch.data.frames import ColumnNames
from ccle_torch.data.rows import Rows
from ccle_torch.sets.scales import LowRankScale, Scale, TriangularScale, composed, scaled
from ccle_torch.storage import format_1
from ccle_torch.storage.parts import Part
from ccle_torch.tuning.base import Component, Local, Tuning


@dataclass(frozen=True)
class Mapped:
    """The map at some rows, in float64.

    Args:
        anchor: The prediction + mu(x), (m, l).
        given: The user's own scale.
        local: What the tuning gave, in units of that.
    """

    anchor: Tensor
    given: Scale | None
    local: Local
    tuning: Tuning | None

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


@dataclass(frozen=True, eq=False)
class FixedMap(Part, stored_as="fixed_map"):
    """The layout that rows must have, and what was learned on other rows.

    Args:
        width: The number of feature columns.
        shape: The shape of one row's prediction.
        spread: "scale" or "covariance" if rows come with one.
        tuning: What was learned.
        use_features: False when the features are too many to use and the rows too few to choose among them.
        is_wide: Whether the outputs are too many for the paper's step, and the rows too few to learn their structure.
        feature_shape: The shape of one row's features, where it is known.
        names: The names of the columns.
        is_trusted: Whether the tuning was judged on a random part of the calibration rows, which need not veto it.
    """

    width: int
    shape: list[int]
    spread: str | None
    tuning: Tuning | None = None
    use_features: bool = True
    is_wide: bool = False
    feature_shape: list[int] | None = None
    names: ColumnNames = field(default_factory=ColumnNames)
    is_trusted: bool = False

    @classmethod
    def identity(cls, rows: Rows) -> FixedMap:
        layout = rows.features.shape[1], list(rows.shape), rows.spread
        return cls(*layout, feature_shape=list(rows.feature_shape), names=rows.names)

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
        if (rows.spread is None) != (self.spread is None):
            raise ValueError(
                f"The head was {stage} {'with' if self.spread else 'without'} `{self.spread or rows.spread}`. "
                "Pass it to all of `tune`, `calibrate` and prediction, or to none."
            )

    def skips_step(self, calibration_rows: int) -> bool:
        """Whether distances under the map are ranked as they are, without the paper's step."""
        return self.is_wide or (self.tuning is not None and self.tuning.penalty_for(calibration_rows) is None)

    def at(self, features: Tensor, prediction: Tensor, given: Scale | None) -> Mapped:
        """The map at flat rows, where `given` is the user's own scale."""
        prediction = prediction.double()
        if self.tuning is None:
            kept = features if self.use_features else features[:, :0]
            return Mapped(prediction, given, Local(kept.double(), None, None), None)
        local = self.tuning.transform(features.double(), prediction)
        anchor = prediction if local.shift is None else prediction + scaled(given, local.shift)
        return Mapped(anchor, given, local, self.tuning)

    def components(self, features: Tensor, prediction: Tensor, given: Scale | None) -> list[Component]:
        """The modes of the target at flat rows. Each `shift` is the mode's whole centre, in the user's units."""
        assert self.tuning is not None
        prediction = prediction.double()
        return [
            Component(prediction + scaled(given, mode.shift), composed(given, mode.root), mode.offset)
            for mode in self.tuning.components(features.double(), prediction)
        ]

    def chunks(self, rows: Rows) -> Iterator[tuple[slice, Mapped]]:
        given = given_scale(rows)
        for chunk in bounded_chunks(len(rows), self.width + rows.prediction.shape[1]):
            yield chunk, self.at(rows.features[chunk], rows.prediction[chunk], given and given.take(chunk))

    def standardise(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """CCLE's features and z for complete rows with targets."""
        assert rows.target is not None
        if self.tuning is None:
            given, residual = given_scale(rows), rows.residual()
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


def given_scale(rows: Rows) -> Scale | None:
    """The user's scale or covariance as a map."""
    if rows.covariance is not None:
        matrices = rows.covariance.double()
        return TriangularScale(
            torch.linalg.cholesky_ex(matrices).L if rows.sound else inputs.cholesky("covariance", matrices)
        )
    return None if rows.scale is None else LowRankScale(rows.scale.to(torch.float64, copy=True))
