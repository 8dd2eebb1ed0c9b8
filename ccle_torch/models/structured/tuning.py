"""The tuning for many outputs, as it is stored and applied."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.models.structured.sites import Regression
from ccle_torch.models.tuning import Local, Report, Tuning
from ccle_torch.sets.scales import Scale
from ccle_torch.sets.structured import StructuredScale
from ccle_torch.storage.parts import Part

# A deviation is within a factor of about exp(this) of the shared one, so that no odd input gives a vanishing set.
_MOST_LOG_STRETCH = 4.0
# A fit reads about this many outputs in all, within these bounds on the rows. A large row is many samples.
_MOST_NUMBERS, _LEAST_ROWS, _MOST_ROWS = 2**22, 96, 20_000
# The share of calibration rows that check a tuning, and the fewest and the most that are worth it. They must be able
# to learn a scale of their own, in case the errors' correlation has drifted.
_CHECK_SHARE, _LEAST_CHECK_ROWS, _MOST_CHECK_ROWS = 0.3, 24, 2000


@dataclass(frozen=True, eq=False)
class Term(Part, stored_as="shift_term"):
    """A shift of `gain` times `scale` times a regression of the innovations.

    A regression of the residuals themselves would add rough errors, along which the sets are thinnest.
    """

    regression: Regression
    scale: StructuredScale
    gain: float

    def __call__(self, features: Tensor, prediction: Tensor) -> Tensor:
        return self.scale.apply(self.regression(features, prediction)[..., None])[..., 0].mul(self.gain)


class Factors(NamedTuple):
    """What multiplies the scale's outer and inner diagonals and the widths, each (m, l); None for ones."""

    outer: Tensor | None = None
    inner: Tensor | None = None
    widths: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Stretch(Part, stored_as="stretch"):
    """Networks for the log deviations of the residuals and of their innovations, and the powers that temper them.

    The size of a set is least at powers below 1, as it pays to cover the easy rows more often than the hard ones.
    `outer_power` is 0 except in heads stored in format 2.
    """

    of_residuals: Regression | None = None
    of_innovations: Regression | None = None
    outer_power: float = 0.0
    inner_power: float = 0.0
    width_power: float = 0.0

    def __call__(self, features: Tensor, prediction: Tensor) -> Factors:
        outer = inner = widths = None
        if self.of_residuals is not None:
            logs = bounded(self.of_residuals(features, prediction))
            outer, widths = _raised(logs, self.outer_power), _raised(logs, self.width_power)
        if self.of_innovations is not None:
            inner = _raised(bounded(self.of_innovations(features, prediction)), self.inner_power)
        return Factors(outer, inner, widths)


def bounded(output: Tensor) -> Tensor:
    """Turn a network's output into the log of a factor."""
    return _MOST_LOG_STRETCH * (output / _MOST_LOG_STRETCH).tanh()


def _raised(logs: Tensor, power: float) -> Tensor | None:
    return (power * logs).exp() if power else None


@dataclass(frozen=True, eq=False)
class Constants(Part, stored_as="constant_outputs"):
    """Outputs whose residual is always `value` - `slope` x prediction. Every member is (1, l).

    Args:
        outputs: Which they are.
        slope: 1 where the target is constant, and 0 where the residual is.
        deviation: Their deviation, which is at least their rounding.
    """

    outputs: Tensor
    value: Tensor
    slope: Tensor
    deviation: Tensor

    def shift(self, prediction: Tensor, others: Tensor) -> Tensor:
        """Give their shift, and `others` elsewhere."""
        return torch.where(self.outputs, self.value - self.slope * prediction, others)

    def unstretched(self, factors: Tensor | None) -> Tensor | None:
        """Put 1 for these outputs in `factors`, (m, l)."""
        return None if factors is None else torch.where(self.outputs, 1.0, factors)


class _LocalWithWidths(Local):
    widths: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class StructuredTuning(Tuning, stored_as="structured_tuning"):
    """A shift and a structured scale, under which distances are ranked.

    Args:
        terms: What sums to the shift.
        scale: The scale that rows share.
        shared_widths: The interval widths that they share, (1, l).
        stretch: What multiplies those two at each row.
        constants: The outputs that never vary.
        alpha: The miscoverage that it was learned for.
        report: What was chosen.
    """

    terms: list[Term]
    scale: StructuredScale
    shared_widths: Tensor
    stretch: Stretch
    constants: Constants | None
    alpha: float
    report: Report

    is_structured = True

    def transform(self, features: Tensor, prediction: Tensor) -> Local:
        shift = None
        for term in self.terms:
            shift = term(features, prediction) if shift is None else shift + term(features, prediction)
        factors = self.stretch(features, prediction)
        if self.constants is not None:
            shift = self.constants.shift(prediction, torch.zeros_like(prediction) if shift is None else shift)
            factors = Factors(*map(self.constants.unstretched, factors))
        local = _LocalWithWidths(features[:, :0], shift, self.scale.stretched(factors.outer, factors.inner))
        local.widths = self.shared_widths if factors.widths is None else self.shared_widths * factors.widths
        return local

    def root(self, local: Local) -> Scale:
        assert local.scale is not None
        return local.scale

    def widths(self, local: Local) -> Tensor:
        assert isinstance(local, _LocalWithWidths)
        return local.widths

    def rows_to_refit(self, calibration_rows: int) -> int:
        rows = min(int(_CHECK_SHARE * calibration_rows), _MOST_CHECK_ROWS, most_rows(self.shared_widths.shape[1]))
        return rows if rows >= _LEAST_CHECK_ROWS else 0


def most_rows(width: int) -> int:
    """Count the rows of this many numbers that a structured tuning learns from at most."""
    return min(max(_MOST_NUMBERS // width, _LEAST_ROWS), _MOST_ROWS)
