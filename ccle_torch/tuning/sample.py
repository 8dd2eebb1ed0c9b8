"""The tuning rows, free of units, and which of them can be trusted to judge a choice."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccle_torch.storage.parts import Part
from ccle_torch.tuning.base import Examples

MAX_ROWS = 20_000  # these two bound tuning's time and memory, whatever the size of the data
MAX_HOLDOUT_ROWS = 5_000
_AMPLE_HOLDOUT_ROWS = 300  # judges a size to about 5%, and needs no help from rows that the network has seen
_LEAST_JUDGES = 8  # fewer cannot tell a bias from noise
_ROUNDING = 1e-13  # a few hundred float64 roundings
_RECORDING = 1e-6  # a few float32 roundings: targets closer than this share of the largest are one value


@dataclass(frozen=True, eq=False)
class Standardiser(Part, stored_as="standardiser"):
    """(clip([features, prediction], lower, upper) - mean) * gain. Each field is (k + l,)."""

    lower: Tensor
    upper: Tensor
    mean: Tensor
    gain: Tensor

    def __call__(self, features: Tensor, prediction: Tensor) -> Tensor:
        inputs = torch.cat([features, prediction], 1) if features.shape[1] else prediction
        return (inputs.clamp(self.lower, self.upper) - self.mean) * self.gain

    def centred(self, prediction: Tensor) -> Tensor:
        """The prediction (m, l), clipped and about its mean."""
        l = prediction.shape[1]
        return prediction.clamp(self.lower[-l:], self.upper[-l:]) - self.mean[-l:]


@dataclass(frozen=True)
class Sample:
    """The examples, followed by the holdout.

    Args:
        inputs: Features and prediction side by side, standardised, (n, k + l).
        residual: Residuals, centred and divided by `unit`; 0 where not observed, (n, l).
        mask: True where they were observed, (n, l); None when everywhere.
        mean: What was subtracted from the inputs, (k + l,).
        gain: What the inputs were then multiplied by, 0 for a constant column, (k + l,).
        offset: What was subtracted from the residuals, (l,).
        unit: The residuals' deviation, (l,).
        target_spread: The targets' deviation in that unit, (l,).
        resolution: A length safely above the rounding error of each target, in its own units, (l,).
        first_judge: Rows from here on judge every choice; earlier ones may have been seen by the network.
        holdout_rows: How many of the last rows are the holdout.
    """

    inputs: Tensor
    residual: Tensor
    mask: Tensor | None
    mean: Tensor
    gain: Tensor
    offset: Tensor
    unit: Tensor
    target_spread: Tensor
    resolution: Tensor
    first_judge: int
    holdout_rows: int

    @property
    def judges(self) -> int:
        """How many rows judge."""
        return len(self.residual) - self.first_judge

    @property
    def is_blind(self) -> bool:
        """Whether the rows cannot reveal a bias: the network memorised them, and next to no others were given."""
        return self.judges < _LEAST_JUDGES if self.first_judge else bool(self.residual.abs().max() < 1e-3)

    @property
    def spread(self) -> Tensor:
        """The inputs' standard deviations in their own units, (k + l,)."""
        return torch.where(self.gain > 0, 1 / self.gain, 0.0)

    @property
    def to_prediction(self) -> Tensor:
        """The prediction about its mean and in the residuals' unit, as a linear map of the inputs, (k + l, l)."""
        width, l = self.inputs.shape[1], len(self.unit)
        return torch.cat([self.unit.new_zeros(width - l, l), torch.diag(self.spread[-l:] / self.unit)])

    def likely_calibration_rows(self, alpha: float) -> int:
        """A cautious guess for when nobody says: as many as the holdout, or as the rows when there is none."""
        rows = len(self.residual)
        guess = max(self.holdout_rows, min(rows // 3, 200)) if self.holdout_rows else rows
        return max(min(guess, 2000), math.ceil(2 / alpha))

    def standardiser(self, reach: float) -> Standardiser:
        """For new inputs, which are clipped to `reach` times the range seen on each side of the mean."""
        lower, upper = (self.mean + reach * self.spread * edge for edge in self.inputs.aminmax(dim=0))
        return Standardiser(lower, upper, self.mean, self.gain)

    def understates(self, errors: Tensor) -> bool:
        """Whether the errors (n, l) of the rows before the judges are less than half the size of the judges'."""
        if not self.first_judge:
            return False
        seen, unseen = errors[: self.first_judge], errors[self.first_judge :]
        ratio = typical_size(unseen - unseen.mean(0)) / typical_size(seen - seen.mean(0))
        return bool(ratio.log().mean() > math.log(2))

    def observing(self, output: int) -> Sample:
        """The rows that observe one output, with its residual alone. For fitting a linear centre."""
        assert self.mask is not None
        rows = self.mask[:, output]
        residual, first_judge = self.residual[rows, output, None], int(rows[: self.first_judge].sum())
        return replace(self, inputs=self.inputs[rows], residual=residual, mask=None, first_judge=first_judge)

    def recording_steps(self) -> Tensor:
        """The step in which each target is recorded, in the residuals' unit; 0 where values seldom repeat, (l,)."""
        targets, steps = self.residual + self.inputs @ self.to_prediction, torch.zeros_like(self.unit)
        for output, tolerance in enumerate(self.resolution / self.unit * (_RECORDING / _ROUNDING)):
            gaps = targets[slice(None) if self.mask is None else self.mask[:, output], output].sort().values.diff()
            distinct = gaps[gaps > tolerance]
            if 0 < len(distinct) < len(gaps) / 2:
                # Not the least gap, which one stray value would set, nor the median, which a sparse tail would.
                steps[output] = distinct.quantile(0.25)
        return steps


def gather_sample(examples: Examples, holdout: Examples | None, generator: torch.Generator) -> Sample:
    """Copy at most `MAX_ROWS` rows and `MAX_HOLDOUT_ROWS` holdout rows, shuffled, and remove their units."""
    parts = [_draw(examples, MAX_ROWS, generator)]
    if holdout is not None:
        parts.append(_draw(holdout, MAX_HOLDOUT_ROWS, generator))
    features, prediction, residual, mask = (torch.cat(columns) for columns in zip(*parts, strict=True))
    inputs = torch.cat([features, prediction], 1)
    mean, spread = _moments(inputs)
    gain = torch.where(spread > 0, 1 / spread, 0.0)

    offset, unit = _moments(residual, mask)
    target_spread = _moments(prediction + residual, mask)[1]
    # A residual that is constant but for rounding must not be blown up to unit size.
    unit = torch.maximum(unit, 1e-8 * target_spread)
    unit = torch.where(unit > 0, unit, 1.0)
    residual = (residual - offset) / unit * mask

    seen = len(parts[0][0])
    trusted = seen in (0, len(residual)) or _can_join(residual, mask, seen)
    return Sample(
        inputs=(inputs - mean) * gain,
        residual=residual,
        mask=None if mask.all() else mask,
        mean=mean,
        gain=gain,
        offset=offset,
        unit=unit,
        target_spread=(target_spread / unit).clamp_min(1e-3),
        resolution=_ROUNDING * (prediction.abs().amax(0) + unit * residual.abs().amax(0) + offset.abs()),
        first_judge=0 if trusted else seen,
        holdout_rows=len(residual) - seen,
    )


def typical_size(residual: Tensor) -> Tensor:
    """The squared mean root of each column's magnitude: less swayed by outliers than a deviation, (..., l)."""
    return residual.abs().sqrt().mean(-2).square() + 1e-7


def _draw(examples: Examples, limit: int, generator: torch.Generator) -> list[Tensor]:
    """Features, prediction and residual in float64, and the mask, of random rows that observe something."""
    order = torch.randperm(len(examples), generator=generator)
    if examples.mask is not None and examples.mask.any():
        order = order[examples.mask.any(1)[order]]
    drawn = examples.take(order[:limit])
    mask = torch.ones_like(drawn.residual, dtype=torch.bool) if drawn.mask is None else drawn.mask
    return [*(columns.detach().double() for columns in (drawn.features, drawn.prediction, drawn.residual)), mask]


def _moments(columns: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation without overflow; a deviation within rounding of the values counts as 0."""

    def average(values: Tensor) -> Tensor:
        return values.mean(0) if mask is None else (values * mask).sum(0) / mask.sum(0).clamp_min(1)

    peak = columns.abs().amax(0).clamp_min(1e-290)
    columns = columns / peak
    mean = average(columns)
    spread = average((columns - mean).square()).sqrt()
    return mean * peak, torch.where(spread > _ROUNDING, spread * peak, 0.0)


def _can_join(residual: Tensor, mask: Tensor, seen: int) -> bool:
    """Whether the holdout is too small to judge alone, and shows no sign that the first `seen` rows err too little."""
    if len(residual) - seen >= _AMPLE_HOLDOUT_ROWS:
        return False
    roots = (residual - _moments(residual[:seen], mask[:seen])[0]).abs().sqrt()
    own, others = (_moments(roots[rows], mask[rows])[0].square() + 1e-7 for rows in (slice(seen, None), slice(seen)))
    excess, error = (own / others).log(), 1 / math.sqrt(len(residual) - seen)
    return bool(excess.mean() < 1.5 * error and excess.max() < 3 * error)
