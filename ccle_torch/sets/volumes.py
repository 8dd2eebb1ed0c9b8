"""Volumes of ellipsoids. The dimension l is one number, or one for each row when rows are masked."""

import math

import torch
from torch import Tensor


def log_unit_ball(l: int | Tensor) -> float | Tensor:
    """Log volume of the unit ball in l dimensions."""
    return l / 2 * math.log(math.pi) - (torch.lgamma(l / 2 + 1) if isinstance(l, Tensor) else math.lgamma(l / 2 + 1))


def log_volume(squared_radius: Tensor, log_det: Tensor, l: int | Tensor) -> Tensor:
    """Log volume of a set whose matrix has log determinant 2 `log_det`; -inf when empty or without a dimension."""
    logs = log_unit_ball(l) + log_det + l / 2 * squared_radius.clamp_min(0).log()
    return torch.where(l > 0, logs, -math.inf) if isinstance(l, Tensor) else logs


def radius_for_volume(volume: float, log_det: Tensor, l: int | Tensor) -> Tensor:
    """The squared radius at which a set has this volume: the inverse of `log_volume`."""
    squared_radius = ((math.log(volume) - log_unit_ball(l) - log_det) * 2 / l).exp()
    return torch.where(l > 0, squared_radius, 0.0) if isinstance(l, Tensor) else squared_radius
