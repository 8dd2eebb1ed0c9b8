"""How the centre and the reach of intervals follow the input: four linear regressions on two sets of columns.

| columns | hold | give |
|---|---|---|
| `Hints` | what is known of one output: its prediction, and any width and skew so far | its log width, and its skew |
| `Basis` | bounded functions of the whole row | each output's shift, and more of its log width |
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.models.baseline import Baseline
from ccle_torch.rows.rows import Rows
from ccle_torch.storage.parts import Part

# A magnitude enters as log(magnitude / typical + floor). Between two floors, a regression finds where widths level off.
_FLOORS = (0.005, 0.5)


@dataclass(frozen=True, eq=False)
class Squash(Part, stored_as="squash"):
    """Maps each of c columns into (-1, 1), much as its ranks would. `median` and `gain` are (c,)."""

    median: Tensor
    gain: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        standard = (values - self.median) * self.gain
        return standard / (1 + standard.abs())


@dataclass(frozen=True, eq=False)
class Basis(Part, stored_as="reach_basis"):
    """The columns that all outputs share: squashed `inputs_of` a row, and h random creases in those.

    Args:
        features: The positions of those that are taken, which for wide rows are a sample.
        squash: For the c columns that are taken.
        directions: (c, h).
        offsets: (h,).
    """

    features: Tensor
    squash: Squash
    directions: Tensor
    offsets: Tensor

    def __call__(self, rows: Rows) -> Tensor:
        """The columns at these rows, (m, c + h)."""
        squashed = self.squash(inputs_of(rows, self.features))
        return torch.cat([squashed, (squashed @ self.directions + self.offsets).abs()], 1)


def inputs_of(rows: Rows, positions: Tensor) -> Tensor:
    """The features at these positions in float64, and the prediction if there is only one.

    No output may depend on another's prediction, since a query need not give those that it does not ask for.
    """
    features = rows.features.index_select(1, positions).double()
    if rows.prediction.shape[1] > 1:
        return features
    return torch.cat([features, rows.prediction.double()], 1)


@dataclass(frozen=True, eq=False)
class Hints(Part, stored_as="reach_hints"):
    """The columns that each output has to itself.

    Args:
        squash: For the l predictions.
        typical: The mean of each of `magnitudes_of`, each (l,).
    """

    squash: Squash
    typical: list[Tensor]

    def __call__(self, baseline: Baseline) -> list[Tensor]:
        """The columns at these rows, each (m, l)."""
        columns = [self.squash(baseline.rows.prediction.double())]
        for magnitude, typical in zip(magnitudes_of(baseline), self.typical, strict=False):
            relative = magnitude / typical
            columns += [(relative + floor).log() for floor in _FLOORS]
        if baseline.skew is not None:
            columns.append(baseline.skew)
        return columns


def magnitudes_of(baseline: Baseline) -> list[Tensor]:
    """What errors may grow with: the size of the prediction, and any widths that were learned."""
    magnitudes = [baseline.rows.prediction.double().abs()]
    if baseline.widths is not None and not has_own_scale(baseline.rows):
        magnitudes.append(baseline.widths)
    return magnitudes


def has_own_scale(rows: Rows) -> bool:
    """Whether the user has said how large each row's errors are. Intervals then stay proportional to that."""
    return rows.scale is not None or rows.covariance is not None


@dataclass(frozen=True, eq=False)
class Regression(Part, stored_as="reach_regression"):
    """A linear function of d columns, kept within the range that it had on the rows that fitted it.

    Args:
        slope: (d, l), or (d, 1) if all outputs share it, as they then do the other members.
        intercept: (l,).
        low: The least value, (l,).
        high: The greatest, (l,).
    """

    slope: Tensor
    intercept: Tensor
    low: Tensor
    high: Tensor

    def of_basis(self, columns: Tensor) -> Tensor:
        return (columns @ self.slope + self.intercept).clamp(self.low, self.high)

    def of_hints(self, columns: list[Tensor]) -> Tensor:
        value = self.intercept[None]
        for column, slope in zip(columns, self.slope.unbind(), strict=False):
            value = value + column * slope
        return value.clamp(self.low, self.high)


class Reached(NamedTuple):
    """What a `Reach` adds at m rows, each (m or 1, l or 1). `shift` is in units of the width before `factor`."""

    shift: Tensor
    factor: Tensor
    skew: Tensor


@dataclass(frozen=True, eq=False)
class Reach(Part, stored_as="reach"):
    """The regressions that helped on held-out rows. Each of the others is None, and counts as 0.

    shift = exp(own_width) `shift`, and factor = `gain` exp(`own_width` + `shared_width`).

    Args:
        hints: The columns of `own_width` and `skew`.
        basis: The columns of `shift` and `shared_width`.
        own_width: The log width, as far as an output's own hints tell it.
        shift: The mean of the errors that are left, in units of that width.
        shared_width: The rest of the log width.
        skew: What to add to the network's skew.
        gain: What puts the outputs on one scale again, (l,).
        width_range: The least and the greatest log width on the fit rows, (2, l or 1).
    """

    hints: Hints
    basis: Basis | None
    own_width: Regression | None
    shift: Regression | None
    shared_width: Regression | None
    skew: Regression | None
    gain: Tensor
    width_range: Tensor

    def __call__(self, baseline: Baseline) -> Reached:
        zero = torch.zeros_like(self.gain)[None]
        log_width, shift, skew = zero, zero, zero
        if self.own_width is not None or self.skew is not None:
            hints = self.hints(baseline)
            if self.own_width is not None:
                log_width = self.own_width.of_hints(hints)
            if self.skew is not None:
                skew = self.skew.of_hints(hints)
        if self.basis is not None:
            columns = self.basis(baseline.rows)
            if self.shift is not None:
                shift = log_width.exp() * self.shift.of_basis(columns)
            if self.shared_width is not None:
                log_width = log_width + self.shared_width.of_basis(columns)
        return Reached(shift, self.gain * log_width.clamp(*self.width_range.unbind()).exp(), skew)
