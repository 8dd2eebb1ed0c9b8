"""Finding outputs whose target or residual never varies, such as the boundary cells of a field."""

from __future__ import annotations

from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from ccle_torch.fit.structured.residuals import Residuals
from ccle_torch.models.structured.tuning import Constants

_LEAST_COUNT = 8  # fewer equal values than this may be chance
_ROUNDING = 2.0**-22  # values this close, relative to their size, differ by float32 rounding alone
_THIN = 1e-5  # their deviation over the others' median: no width to speak of, yet far from float32's rounding
# Rows that move them may use up this share of the misses that alpha allows, and the threshold hardly rises.
_MISSED_SHARE = 0.25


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


def find_constants(sample: Residuals, prediction: Tensor, alpha: float) -> Constants | None:
    """Find the constant outputs, if there are any."""
    size = torch.linalg.vector_norm(prediction, torch.inf, dim=0, keepdim=True).double()
    residual = _unmoved(sample, size, alpha)
    target = _unmoved(sample.holding(sample.values + prediction), size, alpha)
    # Residuals that may yet move are still kept apart, or their zero variance would sway every comparison.
    outputs = residual.outputs if target.risk else residual.outputs | target.outputs
    if not outputs.any():
        return None
    spread = sample.spreads()
    moving = spread[~outputs[0] & (spread > 0)]
    typical = float(moving.median() if len(moving) else (size + spread).max()) or 1.0
    of_residual = residual.slack.clamp_min(typical * max(_THIN, residual.risk))
    deviation = torch.where(residual.outputs, of_residual, target.slack.clamp_min(_THIN * typical))
    value = torch.where(residual.outputs, residual.value, target.value)
    return Constants(outputs, value, (~residual.outputs).double(), deviation)


def _unmoved(sample: Residuals, size: Tensor, alpha: float) -> _Unmoved:
    seen = sample.seen()
    first = sample.values[:1] if sample.mask is None else sample.values.gather(0, seen.byte().argmax(0)[None])
    distances = (sample.values - first).abs_().mul_(seen)
    has_moved = distances > _ROUNDING * first.abs() + _ROUNDING**2 * size
    folds_moved = torch.stack([has_moved[fold].any(0) for fold in sample.folds()]).sum(0)
    unmoved = (folds_moved == 0) & (sample.output_counts() >= _LEAST_COUNT)
    # A row would have been missed if it moves an output that all the other folds left alone.
    missed = int(has_moved[:, folds_moved == 1].any(1).sum())
    risk = 0.0 if missed <= _MISSED_SHARE * alpha * len(sample) else float(special.bdtr(missed, len(sample), alpha))
    return _Unmoved(unmoved[None], first.clone(), distances.amax(0, keepdim=True), risk)
