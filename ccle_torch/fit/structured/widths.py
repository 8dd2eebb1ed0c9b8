"""What the widths of intervals are proportional to."""

from __future__ import annotations

import torch
from torch import Tensor

from ccle_torch.fit.structured.residuals import Residuals
from ccle_torch.fit.structured.variances import fit_variances
from ccle_torch.sets.axes import AxisRoot

# With normal tails cut at z deviations, mean width is least if widths grow as deviation^(1 - 1 / z^2); z is near 3.
_FLATTENING, _MOST_FLATTENING = 1 / 9, 0.25
# An axis is taken for time or space if it is this long, and neighbours correlate this much more than distant positions.
_LEAST_LENGTH, _LEAST_DECAY = 12, 0.2


def fit_widths(sample: Residuals, alpha: float) -> Tensor:
    """Estimate each output's root mean square, pooled as far as helps, (1, l)."""
    unit = float(torch.linalg.vector_norm(sample.values, torch.inf)) or 1.0  # keeps the squares in range
    variances = fit_variances(sample.holding(sample.values / unit), alpha, own=True, has_units=True)
    return unit * variances.sqrt()[None]


def flattening(widths: Tensor, axes: list[AxisRoot]) -> Tensor:
    """Give factors, (1, l), that even out the widths a little along time and space.

    Room is cheap where errors are small, so simultaneous intervals are narrower on average if they rarely miss there.
    That compares the widths of different outputs, so it is not done along an axis that may list variables, nor for a
    flat list of outputs.
    """
    logs = torch.zeros_like(widths)
    for part in axes:
        if len(axes) > 1 and _is_time_or_space(part.root):
            lines = widths.log().view(-1, part.axis.length, part.axis.stride)
            profile = lines.mean((0, 2), keepdim=True)
            logs += (profile.mean() - profile).expand_as(lines).reshape(1, -1)
    return (_FLATTENING * logs).clamp(-_MOST_FLATTENING, _MOST_FLATTENING).exp()


def _is_time_or_space(root: Tensor) -> bool:
    unit = root / torch.linalg.vector_norm(root, dim=1, keepdim=True)
    correlation = unit @ unit.T
    decay = correlation.diagonal(1).mean() - correlation.diagonal(len(root) // 2).mean()
    return len(root) >= _LEAST_LENGTH and bool(decay > _LEAST_DECAY)
