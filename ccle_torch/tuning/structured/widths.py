"""What the widths of intervals are proportional to."""

from __future__ import annotations

import torch
from torch import Tensor

from ccle_torch.sets.axes import AxisRoot
from ccle_torch.tuning.estimates import log_quantile
from ccle_torch.tuning.structured.sample import Sample
from ccle_torch.tuning.structured.selection import best
from ccle_torch.tuning.structured.variances import fit_variances

# The fourth moment gives room to outputs with heavy tails. Being noisier, it must narrow intervals by the margin.
_MOMENTS, _MOMENT_MARGIN = (2.0, 4.0), 0.02
_COMPARED_NUMBERS, _LEAST_ROWS = 2**20, 32
# With normal tails cut at z deviations, mean width is least if widths grow as deviation^(1 - 1 / z^2); z is near 3.
_FLATTENING, _MOST_FLATTENING = 1 / 9, 0.25
# An axis is taken for time or space if it is this long, and neighbours correlate this much more than distant positions.
_LEAST_LENGTH, _LEAST_DECAY = 12, 0.2


def fit_widths(sample: Sample, alpha: float, prior: Tensor | None = None) -> Tensor:
    """The root of each output's second or fourth moment, pooled and blended with a `prior` as far as helps, (1, l)."""
    few, moment = sample.thinned(_COMPARED_NUMBERS, _LEAST_ROWS), _MOMENTS[0]
    if len(few) >= _LEAST_ROWS and len(few.folds(2)) == 2:
        moment = _MOMENTS[best([_held_out_width(few, moment, alpha) for moment in _MOMENTS], _MOMENT_MARGIN)]
    return _root_moment(sample, moment, alpha, prior)


def flattening(widths: Tensor, axes: list[AxisRoot]) -> Tensor:
    """Factors, (1, l), that even out the widths a little along time and space.

    Room is cheap where errors are small, so simultaneous intervals are narrower on average if they rarely miss there.
    That compares the widths of different outputs, so it is not done along an axis that may list variables, nor for a
    flat list of outputs.
    """
    logs = torch.zeros_like(widths)
    for part in axes if len(axes) > 1 else []:
        unit = part.root / torch.linalg.vector_norm(part.root, dim=1, keepdim=True)
        correlation, length = unit @ unit.T, len(unit)
        if (
            length >= _LEAST_LENGTH
            and correlation.diagonal(1).mean() > correlation.diagonal(length // 2).mean() + _LEAST_DECAY
        ):
            lines = widths.log().view(-1, part.axis.length, part.axis.stride)
            profile = lines.mean((0, 2), keepdim=True)
            logs += (profile.mean() - profile).expand_as(lines).reshape(1, -1)
    return (_FLATTENING * logs).clamp(-_MOST_FLATTENING, _MOST_FLATTENING).exp()


def _root_moment(sample: Sample, moment: float, alpha: float, prior: Tensor | None) -> Tensor:
    unit = float(torch.linalg.vector_norm(sample.values, torch.inf)) or 1.0  # keeps the powers in range
    known = None if prior is None else (prior[0] / prior.max()).pow(moment)
    powers = sample.holding(sample.values.abs().div_(unit).pow_(moment / 2))
    return unit * fit_variances(powers, alpha, own=True, has_units=True, prior=known).pow(1 / moment)[None]


def _held_out_width(sample: Sample, moment: float, alpha: float) -> float:
    """The log width of simultaneous intervals on each half of the rows, in units of the outputs' own deviations."""
    halves, scores = [sample.take(half) for half in sample.folds(2)], []
    spread = sample.spreads()
    for fitted, held in (halves, halves[::-1]):
        widths = _root_moment(fitted, moment, alpha, None)[0]
        scores.append((held.values / widths).abs_().amax(1) * (widths / spread)[spread > 0].mean())
    return float(log_quantile(torch.cat(scores), alpha))
