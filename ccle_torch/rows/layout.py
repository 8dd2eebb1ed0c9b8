"""The shapes and names that a head's rows had, which later rows must have too."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from ccle_torch.rows import inputs
from ccle_torch.rows.chunks import bounded_chunks
from ccle_torch.rows.frames import ColumnNames
from ccle_torch.rows.rows import Rows
from ccle_torch.storage.parts import Part

_TAKEN_AS_GIVEN = ("scale", "covariance")  # either may stand for the other


@dataclass(frozen=True, eq=False)
class RowLayout(Part, stored_as="row_layout"):
    """What some rows were like.

    Args:
        width: The number of feature columns.
        shape: The shape of one row's prediction.
        spread: Which of the network's own scale, covariance, quantiles and samples they came with.
        feature_shape: The shape of one row's features, where it is known.
        names: The names of the columns.
        levels: Those of the quantiles or samples.
    """

    width: int
    shape: list[int]
    spread: str | None
    feature_shape: list[int] | None = None
    names: ColumnNames = field(default_factory=ColumnNames)
    levels: list[float] | None = None

    @classmethod
    def of(cls, rows: Rows) -> RowLayout:
        feature_shape = list(rows.feature_shape)
        return cls(rows.features.shape[1], list(rows.shape), rows.spread, feature_shape, rows.names, rows.levels)

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)

    def chunks(self, count: int) -> Iterator[slice]:
        """Slices of so many such rows, each small enough for a model to be evaluated on it at once."""
        return bounded_chunks(count, self.width + self.outputs * len(self.levels or [0]))

    def check(self, rows: Rows, stage: str) -> None:
        """Refuse rows that are laid out otherwise than those that the head was `stage` on, such as "tuned"."""
        self.check_outputs(rows, stage)
        self.check_features(rows, stage)
        had_scale, has_scale = self.spread in _TAKEN_AS_GIVEN, rows.spread in _TAKEN_AS_GIVEN
        if had_scale != has_scale:
            found = f"with `{self.spread}`" if had_scale else f"without `{rows.spread}`"
            raise ValueError(
                f"The head was {stage} {found}. Pass it to all of `tune`, `calibrate` and prediction, or to none."
            )
        if rows.levels != self.levels:
            raise ValueError(
                f"The head was {stage} with {_described(self.spread, self.levels)}, but got "
                f"{_described(rows.spread, rows.levels)}. Pass the same to all of `tune`, `calibrate` and prediction."
            )

    def check_outputs(self, rows: Rows, stage: str) -> None:
        if not inputs.same_layout(rows.shape, self.shape):
            raise ValueError(
                f"`prediction` has rows of shape {rows.shape} but the head was {stage} on rows "
                f"of shape {tuple(self.shape)}. Keep the row dimension, also for a single row."
            )

    def check_features(self, rows: Rows, stage: str) -> None:
        if rows.features.shape[1] != self.width:
            raise ValueError(
                f"`features` has {rows.features.shape[1]} columns but the head was {stage} on {self.width}. "
                "Pass the same features, in the same order."
            )


def _described(spread: str | None, levels: list[float] | None) -> str:
    if levels is None:
        return "no `quantiles` or `samples`"
    if spread == "samples":
        return f"{len(levels)} draws of `samples`"
    return f"`quantiles` at the levels {levels}"
