"""A table's tuning rows, free of units, and which of them select among candidates.

All rows fit. The selection rows are those whose residuals are as large as a new row's will be: all of them, unless a
holdout shows that the network has partly memorised the others. Their errors always come from models fitted without
them, and without their cluster.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccle_torch.fit.base import Examples, Settings
from ccle_torch.fit.estimates import independent_units, selection_bias
from ccle_torch.rows import folds
from ccle_torch.storage.parts import Part

MAX_ROWS = 20_000  # these two bound tuning's time and memory, whatever the size of the data
MAX_HOLDOUT_ROWS = 5_000
_SUFFICIENT_HOLDOUT = (
    300  # rows or clusters: measures a size to about 5%, and needs no help from rows that the network has seen
)
_LEAST_SELECTION_ROWS = 8  # fewer cannot tell a bias from noise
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
    """The examples, followed by the holdout, each in random order.

    Args:
        inputs: Features and prediction side by side, standardised, (n, k + l).
        residual: Residuals, centred and divided by `unit`; 0 where not observed, (n, l).
        mask: True where they were observed, (n, l); None when everywhere.
        clusters: Each row's, numbered from 0, (n,); None when rows are independent.
        mean: What was subtracted from the inputs, (k + l,).
        gain: What the inputs were then multiplied by, 0 for a constant column, (k + l,).
        offset: What was subtracted from the residuals, (l,).
        unit: The residuals' deviation, (l,).
        target_spread: The targets' deviation in that unit, (l,).
        resolution: A length safely above the rounding error of each target, in its own units, (l,).
        fit_only: How many of the first rows do not select.
        holdout_rows: How many of the last rows are the holdout.
        settings: The head's options.
        generator: The only source of randomness.
    """

    inputs: Tensor
    residual: Tensor
    mask: Tensor | None
    clusters: Tensor | None
    mean: Tensor
    gain: Tensor
    offset: Tensor
    unit: Tensor
    target_spread: Tensor
    resolution: Tensor
    fit_only: int
    holdout_rows: int
    settings: Settings
    generator: torch.Generator

    @property
    def alpha(self) -> float:
        return self.settings.alpha

    @property
    def selection(self) -> slice:
        return slice(self.fit_only, None)

    @property
    def selection_rows(self) -> int:
        return len(self.residual) - self.fit_only

    @property
    def selection_units(self) -> int:
        """How many independent rows or clusters select."""
        return independent_units(self.selection_rows, self.clusters_of(self.selection))

    @property
    def margin(self) -> float:
        """The log size by which a more flexible candidate must win."""
        return selection_bias(self.selection_units)

    @property
    def is_memorised(self) -> bool:
        """Whether the rows cannot reveal a bias: the network reproduces them, and next to no others were given."""
        if self.fit_only:
            return self.selection_rows < _LEAST_SELECTION_ROWS
        return bool(self.residual.abs().max() < 1e-3)

    @property
    def may_skip_step(self) -> bool:
        """Whether sets other than those of the paper's step are allowed, and can be compared with them."""
        return self.settings.ridge == "auto" and not self.is_memorised

    @property
    def calibration_rows(self) -> int:
        """How many will calibrate. If nobody says, a cautious guess: as many as the holdout, or as these rows."""
        rows = len(self.residual)
        guess = max(self.holdout_rows, min(rows // 3, 200)) if self.holdout_rows else rows
        return self.settings.calibration_rows or max(min(guess, 2000), math.ceil(2 / self.alpha))

    def clusters_of(self, rows: slice | Tensor) -> Tensor | None:
        return None if self.clusters is None else self.clusters[rows]

    @property
    def spread(self) -> Tensor:
        """The inputs' standard deviations in their own units, (k + l,)."""
        return torch.where(self.gain > 0, 1 / self.gain, 0.0)

    @property
    def to_prediction(self) -> Tensor:
        """The prediction about its mean and in the residuals' unit, as a linear map of the inputs, (k + l, l)."""
        width, l = self.inputs.shape[1], len(self.unit)
        return torch.cat([self.unit.new_zeros(width - l, l), torch.diag(self.spread[-l:] / self.unit)])

    def standardiser(self, reach: float) -> Standardiser:
        """For new inputs, which are clipped to `reach` times the range seen on each side of the mean."""
        lower, upper = (self.mean + reach * self.spread * edge for edge in self.inputs.aminmax(dim=0))
        return Standardiser(lower, upper, self.mean, self.gain)

    def understates(self, errors: Tensor) -> bool:
        """Whether the errors (n, l) of the rows that only fit are less than half the size of the others'."""
        if not self.fit_only:
            return False
        seen, unseen = errors[: self.fit_only], errors[self.fit_only :]
        ratio = typical_size(unseen - unseen.mean(0)) / typical_size(seen - seen.mean(0))
        return bool(ratio.log().mean() > math.log(2))

    def observing(self, output: int) -> Sample:
        """The rows that observe one output, with its residual alone. For fitting a linear centre."""
        assert self.mask is not None
        rows = self.mask[:, output]
        own = replace(self, inputs=self.inputs[rows], residual=self.residual[rows, output, None], mask=None)
        return replace(own, clusters=self.clusters_of(rows), fit_only=int(rows[: self.fit_only].sum()))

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


def gather_sample(examples: Examples, holdout: Examples | None, settings: Settings) -> Sample:
    """Copy at most `MAX_ROWS` rows and `MAX_HOLDOUT_ROWS` holdout rows, shuffled, and remove their units."""
    rows = _draw(examples, MAX_ROWS, settings.seed)
    seen = len(rows)
    if holdout is not None:
        rows = rows.followed_by(_draw(holdout, MAX_HOLDOUT_ROWS, settings.seed))
    features, prediction, residual = (v.detach().double() for v in (rows.features, rows.prediction, rows.residual))
    mask = torch.ones_like(residual, dtype=torch.bool) if rows.mask is None else rows.mask
    clusters = None if rows.clusters is None else rows.clusters.unique(return_inverse=True)[1]
    inputs = torch.cat([features, prediction], 1)
    mean, spread = _moments(inputs)
    gain = torch.where(spread > 0, 1 / spread, 0.0)

    offset, unit = _moments(residual, mask)
    target_spread = _moments(prediction + residual, mask)[1]
    # A residual that is constant but for rounding must not be blown up to unit size.
    unit = torch.maximum(unit, 1e-8 * target_spread)
    unit = torch.where(unit > 0, unit, 1.0)
    residual = (residual - offset) / unit * mask

    all_select = seen in (0, len(residual)) or _can_join(residual, mask, clusters, seen)
    return Sample(
        inputs=(inputs - mean) * gain,
        residual=residual,
        mask=None if mask.all() else mask,
        clusters=clusters,
        mean=mean,
        gain=gain,
        offset=offset,
        unit=unit,
        target_spread=(target_spread / unit).clamp_min(1e-3),
        resolution=_ROUNDING * (prediction.abs().amax(0) + unit * residual.abs().amax(0) + offset.abs()),
        fit_only=0 if all_select else seen,
        holdout_rows=len(residual) - seen,
        settings=settings,
        generator=torch.Generator().manual_seed(settings.seed),
    )


def typical_size(residual: Tensor) -> Tensor:
    """The squared mean root of each column's magnitude: less swayed by outliers than a deviation, (..., l)."""
    return residual.abs().sqrt().mean(-2).square() + 1e-7


def _draw(examples: Examples, limit: int, seed: int) -> Examples:
    """Random rows. Clusters are left mixed, so that any run of the rows is a fair sample; folds go by their numbers."""
    rows = examples.informative()
    return rows.take(folds.shuffled(len(rows), seed)[:limit])


def _moments(columns: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Mean and standard deviation without overflow; a deviation within rounding of the values counts as 0."""

    def average(values: Tensor) -> Tensor:
        return values.mean(0) if mask is None else (values * mask).sum(0) / mask.sum(0).clamp_min(1)

    peak = columns.abs().amax(0).clamp_min(1e-290)
    columns = columns / peak
    mean = average(columns)
    spread = average((columns - mean).square()).sqrt()
    return mean * peak, torch.where(spread > _ROUNDING, spread * peak, 0.0)


def _can_join(residual: Tensor, mask: Tensor, clusters: Tensor | None, seen: int) -> bool:
    """Whether the holdout is too small to select alone, and shows no sign that the first `seen` rows err too little."""
    units = independent_units(len(residual) - seen, None if clusters is None else clusters[seen:])
    if units >= _SUFFICIENT_HOLDOUT:
        return False
    roots = (residual - _moments(residual[:seen], mask[:seen])[0]).abs().sqrt()
    own, others = (_moments(roots[rows], mask[rows])[0].square() + 1e-7 for rows in (slice(seen, None), slice(seen)))
    excess, error = (own / others).log(), 1 / math.sqrt(units)  # about the standard error of each
    return bool(excess.mean() < 1.5 * error and excess.max() < 3 * error)
