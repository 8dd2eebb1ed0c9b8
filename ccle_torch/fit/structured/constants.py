"""Outputs whose target or residual never varies, such as the boundary cells of a field."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from ccle_torch.fit.structured.sample import Sample
from ccle_torch.sets.structured import StructuredScale
from ccle_torch.storage.parts import Part

# Fewer equal values than this may be chance.
_LEAST_COUNT = 8
# Values this close, relative to their size, differ by float32 rounding alone.
_ROUNDING = 2.0**-22
# Their deviation, as a share of the others' median: no width to speak of, yet far from float32's rounding.
_THIN = 1e-5
# Rows that move them may use up this share of the misses that alpha allows, and the threshold hardly rises.
_MISSED_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Constants(Part, stored_as="constant_outputs"):
    """Outputs whose residual is `value` - `slope` x prediction. Every member is (1, l).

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
        """Their shift, and `others` elsewhere."""
        return torch.where(self.outputs, self.value - self.slope * prediction, others)

    def unstretched(self, factors: Tensor | None) -> Tensor | None:
        """`factors`, (m, l), with 1 for these outputs."""
        return None if factors is None else torch.where(self.outputs, 1.0, factors)

    def hidden(self, sample: Sample) -> Sample:
        """The sample as if they had not been observed."""
        mask = ~self.outputs if sample.mask is None else sample.mask & ~self.outputs
        return replace(sample, values=sample.values * mask, mask=mask)

    def placed_in(self, scale: StructuredScale) -> StructuredScale:
        """`scale` with these outputs at their own deviation, and apart from the others."""
        scale = scale.restricted(~self.outputs)
        return replace(scale, outer=torch.where(self.outputs, self.deviation, scale.outer))


def find_constants(sample: Sample, prediction: Tensor, alpha: float, prior: Constants | None) -> Constants | None:
    """The constant outputs, if there are any. Those that a `prior` found too are no thicker than it made them."""
    size = torch.linalg.vector_norm(prediction, torch.inf, dim=0, keepdim=True).double()
    residual = _unmoved(sample, size, alpha)
    target = _unmoved(sample.holding(sample.values + prediction), size, alpha)
    if not (outputs := residual.outputs | (target.outputs & (target.risk == 0))).any():
        return None
    spread = sample.spreads()
    moving = spread[~outputs[0] & (spread > 0)]
    typical = float(moving.median() if len(moving) else (size + spread).max()) or 1.0
    # Residuals that may yet move are still kept apart, or their zero variance would sway every comparison.
    of_residual = residual.slack.clamp_min(typical * max(_THIN, residual.risk))
    deviation = torch.where(residual.outputs, of_residual, target.slack.clamp_min(_THIN * typical))
    if prior is not None:
        earlier = prior.deviation.maximum(torch.where(residual.outputs, residual.slack, target.slack))
        deviation = torch.where(prior.outputs, deviation.minimum(earlier), deviation)
    value = torch.where(residual.outputs, residual.value, target.value)
    return Constants(outputs, value, (~residual.outputs).double(), deviation)


class _Unmoved(NamedTuple):
    """The outputs that keep their first value, that value, and how far they stray from it, each (1, l).

    They may not stay so if, as with sparse counts, rows often move what all other rows left alone. `risk` is then the
    chance that such rows take all the misses that alpha allows. It is also how thin they may be made: the sets swell
    by about 1 / thinness when that happens, so the expected harm stays bounded.
    """

    outputs: Tensor
    value: Tensor
    slack: Tensor
    risk: float


def _unmoved(sample: Sample, size: Tensor, alpha: float) -> _Unmoved:
    seen = sample.seen()
    first = sample.values[:1] if sample.mask is None else sample.values.gather(0, seen.byte().argmax(0)[None])
    distances = (sample.values - first).abs_().mul_(seen)
    tolerance = _ROUNDING * first.abs() + _ROUNDING**2 * size
    moves = [distances[part] > tolerance for part in sample.folds()]
    folds_moved = torch.stack([moved.any(0) for moved in moves]).sum(0)
    missed = torch.cat([moved[:, folds_moved == 1].any(1) for moved in moves])
    unmoved = (folds_moved == 0) & (sample.output_counts() >= _LEAST_COUNT)
    count = int(missed.sum())
    risk = 0.0 if count <= _MISSED_SHARE * alpha * len(missed) else float(special.bdtr(count, len(missed), alpha))
    return _Unmoved(unmoved[None], first.clone(), distances.amax(0, keepdim=True), risk)
