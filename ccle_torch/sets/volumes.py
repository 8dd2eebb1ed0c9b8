"""Volumes of ellipsoids."""

import math

from torch import Tensor


def log_unit_ball(l: int) -> float:
    """Log volume of the unit ball in l dimensions."""
    return l / 2 * math.log(math.pi) - math.lgamma(l / 2 + 1)


def log_volume(squared_radius: Tensor, log_det: Tensor, l: int) -> Tensor:
    """Log volume of a set whose matrix has log determinant 2 `log_det`; -inf when empty."""
    return log_unit_ball(l) + log_det + l / 2 * squared_radius.clamp_min(0).log()


def radius_for_volume(volume: float, log_det: Tensor, l: int) -> Tensor:
    """The squared radius at which a set has this volume: the inverse of `log_volume`."""
    return ((math.log(volume) - log_unit_ball(l) - log_det) * 2 / l).exp()
