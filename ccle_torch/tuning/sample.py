"""The tuning rows, free of units, and which of them can be trusted to judge a choice."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

Rows = tuple[Tensor, Tensor, Tensor]

MAX_ROWS = 20_000
MAX_HOLDOUT_ROWS = 5_000
_AMPLE_HOLDOUT_ROWS = 300
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Sample:
    """The rows, followed by the holdout.

    Args:
        inputs: Features and prediction side by side, standardised, (n, k + l).
        residual: Residuals, centred and divided by `unit`, (n, l).
        mean: What was subtracted from the inputs, (k + l,).
        gain: What the inputs were then multiplied by, 0 for a constant column, (k + l,).
        offset: What was subtracted from the residuals, (l,).
        unit: The residuals' typical size, (l,).
        target_spread: The targets' standard deviation in that unit, (l,).
        resolution: A length safely above the rounding error of each target, in its own units, (l,).
        first_judge: Rows from here on judge every choice; earlier ones may have been seen by the network.
        holdout_rows: How many of the last rows are the holdout.
    """

    inputs: Tensor
    residual: Tensor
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
        return self.judges < 8 if self.first_judge else bool(self.residual.abs().max() < 1e-3)

    def likely_calibration_rows(self, alpha: float) -> int:
        """A cautious guess for when nobody says: as many as the holdout, or as the rows when there is none."""
        rows = len(self.residual)
        guess = max(self.holdout_rows, min(rows // 3, 200)) if self.holdout_rows else rows
        return max(min(guess, 2000), math.ceil(2 / alpha))

    @property
    def spread(self) -> Tensor:
        """The inputs' standard deviations in their own units, (k + l,)."""
        return torch.where(self.gain > 0, 1 / self.gain, 0.0)

    def standardisation(self, reach: float) -> dict[str, Tensor]:
        """How new inputs are standardised, after clipping to `reach` times the range seen on each side of the mean."""
        lower, upper = (self.mean + reach * self.spread * edge for edge in self.inputs.aminmax(dim=0))
        return {"lower": lower, "upper": upper, "mean": self.mean, "gain": self.gain}

    def understates(self, errors: Tensor) -> bool:
        """Whether the errors (n, l) of the rows before the judges are less than half the size of the judges'."""
        if not self.first_judge:
            return False
        seen, unseen = errors[: self.first_judge], errors[self.first_judge :]
        return bool((typical_size(unseen - unseen.mean(0)) / typical_size(seen - seen.mean(0))).log().mean() > 0.7)


def gather_sample(rows: Rows, holdout: Rows | None, generator: torch.Generator) -> Sample:
    """Copy at most `MAX_ROWS` rows and `MAX_HOLDOUT_ROWS` holdout rows, shuffled, and remove their units."""
    parts = [_draw(rows, MAX_ROWS, generator)]
    if holdout is not None:
        parts.append(_draw(holdout, MAX_HOLDOUT_ROWS, generator))
    features, prediction, residual = (torch.cat(columns) for columns in zip(*parts, strict=True))
    inputs = torch.cat([features, prediction], 1)
    mean, spread = _moments(inputs)
    gain = torch.where(spread > 0, 1 / spread, 0.0)

    offset, unit = _moments(residual)
    target_spread = _moments(prediction + residual)[1]
    # A residual that is constant but for rounding must not be blown up to unit size.
    unit = torch.maximum(unit, 1e-8 * target_spread)
    unit = torch.where(unit > 0, unit, 1.0)
    residual = (residual - offset) / unit

    seen = len(parts[0][2])
    trusted = holdout is None or _can_join(residual[:seen], residual[seen:])
    return Sample(
        inputs=(inputs - mean) * gain,
        residual=residual,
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


def _draw(rows: Rows, limit: int, generator: torch.Generator) -> list[Tensor]:
    chosen = torch.randperm(len(rows[2]), generator=generator)[:limit]
    return [columns.detach()[chosen] for columns in rows]


def _moments(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation without overflow; a deviation within rounding of the values counts as 0."""
    peak = columns.abs().amax(0).clamp_min(1e-290)
    columns = columns / peak
    mean = columns.mean(0)
    spread = (columns - mean).square().mean(0).sqrt()
    return mean * peak, torch.where(spread > _ROUNDING, spread * peak, 0.0)


def _can_join(seen: Tensor, unseen: Tensor) -> bool:
    """Whether the holdout is too small to judge alone, and shows no sign that the other residuals are too small."""
    if len(unseen) >= _AMPLE_HOLDOUT_ROWS:
        return False
    centre = seen.mean(0)
    excess = (typical_size(unseen - centre) / typical_size(seen - centre)).log()
    error = 1 / math.sqrt(len(unseen))
    return bool(excess.mean() < 1.5 * error and excess.max() < 3 * error)
