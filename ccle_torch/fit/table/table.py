"""A table's tuning rows, free of units, and which of them judge between candidates.

All rows fit. The judging rows are those whose residuals are as large as a new row's will be: all of them, unless a
holdout shows that the network has partly memorised the others. Their errors always come from models fitted without
them, and without their cluster.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.conformal.options import Options
from ccle_torch.fit.estimates import independent_units, selection_bias
from ccle_torch.fit.gathering import ScaleOf, cluster_numbers, gather, informative, observed
from ccle_torch.fit.table.sizes import typical_size
from ccle_torch.rows import folds
from ccle_torch.rows.rows import Rows

MAX_ROWS, MAX_JUDGING_ROWS = 20_000, 5_000  # these bound tuning's time and memory, whatever the size of the data
_SUFFICIENT_HOLDOUT = 300  # rows or clusters, which measure a size to about 5% without any help
_ROUNDING = 1e-13  # a few hundred float64 roundings


@dataclass(frozen=True)
class Table:
    """The tuning rows followed by the holdout, each in random order, so that any run of rows is a fair sample.

    Args:
        inputs: Features and prediction side by side, standardised, (n, k + l).
        residual: Residuals, centred and divided by `unit`; 0 where not observed, (n, l).
        mask: True where they were observed, (n, l).
        clusters: Each row's, numbered from 0, (n,); None when rows are independent.
        mean: What was subtracted from the inputs, (k + l,).
        spread: What the inputs were then divided by; 0 for a constant column, (k + l,).
        offset: What was subtracted from the residuals, (l,).
        unit: The residuals' deviation, (l,).
        target_spread: The targets' deviation in that unit, (l,).
        resolution: A length safely above the rounding error of each target, in its own units, (l,).
        first_judge: The row from which on rows judge.
        alpha: The miscoverage level.
        generator: The only source of randomness.
    """

    inputs: Tensor
    residual: Tensor
    mask: Tensor
    clusters: Tensor | None
    mean: Tensor
    spread: Tensor
    offset: Tensor
    unit: Tensor
    target_spread: Tensor
    resolution: Tensor
    first_judge: int
    alpha: float
    generator: torch.Generator

    @property
    def judging(self) -> slice:
        return slice(self.first_judge, None)

    @property
    def judging_rows(self) -> int:
        return len(self.residual) - self.first_judge

    @property
    def judging_units(self) -> int:
        """How many independent rows or clusters judge."""
        return independent_units(self.judging_rows, self.clusters_of(self.judging))

    @property
    def margin(self) -> float:
        """The log size by which a more flexible candidate must win."""
        return selection_bias(self.judging_units)

    @property
    def to_prediction(self) -> Tensor:
        """The prediction about its mean and in the residuals' unit, as a linear map of the inputs, (k + l, l)."""
        l = len(self.unit)
        return torch.cat([self.unit.new_zeros(len(self.mean) - l, l), torch.diag(self.spread[-l:] / self.unit)])

    @property
    def target(self) -> Tensor:
        """The target about its mean and in the residuals' unit, (n, l)."""
        return self.residual + self.inputs @ self.to_prediction

    def clusters_of(self, rows: slice | Tensor) -> Tensor | None:
        return None if self.clusters is None else self.clusters[rows]

    def first_honest_row(self, errors: Tensor) -> int:
        """Find where errors (n, l) start to be of a new row's size: at 0, unless the judging rows' are twice theirs."""
        if not self.first_judge:
            return 0
        seen, unseen = errors[: self.first_judge], errors[self.judging]
        ratio = typical_size(unseen - unseen.mean(0)) / typical_size(seen - seen.mean(0))
        return self.first_judge if ratio.log().mean() > math.log(2) else 0


def gather_table(parts: list[Rows], scale_of: ScaleOf, options: Options) -> Table:
    """Draw rows at random from the tuning rows and any holdout, and remove their units."""
    drawn = []
    for part, most in zip(parts, (MAX_ROWS, MAX_JUDGING_ROWS), strict=False):
        positions = informative(part)
        drawn.append(part.take(positions[folds.shuffled(len(positions), options.seed)[:most]]))
    rows, residual = gather(drawn, scale_of)
    prediction, mask, clusters = rows.prediction.double(), observed(rows), cluster_numbers(rows)
    inputs = torch.cat([rows.features.double(), prediction], 1)
    mean, spread = _moments(inputs)

    offset, unit = _moments(residual, mask)
    target_spread = _moments(prediction + residual, mask)[1]
    # A residual that is constant but for rounding must not be blown up to unit size.
    unit = torch.maximum(unit, 1e-8 * target_spread)
    unit = torch.where(unit > 0, unit, 1.0)
    residual = (residual - offset) / unit * mask

    return Table(
        inputs=(inputs - mean) * inverse_or_zero(spread),
        residual=residual,
        mask=mask,
        clusters=clusters,
        mean=mean,
        spread=spread,
        offset=offset,
        unit=unit,
        target_spread=(target_spread / unit).clamp_min(1e-3),
        resolution=_ROUNDING * (prediction.abs().amax(0) + unit * residual.abs().amax(0) + offset.abs()),
        first_judge=_first_judge(residual, mask, clusters, len(drawn[0])),
        alpha=options.alpha,
        generator=torch.Generator().manual_seed(options.seed),
    )


def inverse_or_zero(spread: Tensor) -> Tensor:
    """Give the factors that standardise columns of this spread, and silence the constant ones."""
    return torch.where(spread > 0, 1 / spread, 0.0)


def _moments(columns: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Find the mean and the deviation without overflow. A deviation within rounding of the values counts as 0."""

    def average(values: Tensor) -> Tensor:
        return values.mean(0) if mask is None else (values * mask).sum(0) / mask.sum(0).clamp_min(1)

    peak = columns.abs().amax(0).clamp_min(1e-290)
    columns = columns / peak
    mean = average(columns)
    spread = average((columns - mean).square()).sqrt()
    return mean * peak, torch.where(spread > _ROUNDING, spread * peak, 0.0)


def _first_judge(residual: Tensor, mask: Tensor, clusters: Tensor | None, seen: int) -> int:
    """Let the holdout judge alone if it is large, or shows that the first `seen` rows err too little."""
    if seen == len(residual):
        return 0
    units = independent_units(len(residual) - seen, None if clusters is None else clusters[seen:])
    if units >= _SUFFICIENT_HOLDOUT:
        return seen
    roots = (residual - _moments(residual[:seen], mask[:seen])[0]).abs().sqrt()
    seen_size = _moments(roots[:seen], mask[:seen])[0].square() + 1e-7
    holdout_size = _moments(roots[seen:], mask[seen:])[0].square() + 1e-7
    excess = (holdout_size / seen_size).log() * math.sqrt(units)  # in standard errors, roughly
    return 0 if excess.mean() < 1.5 and excess.max() < 3 else seen
