"""The paper's squared radii rho, and their inverses.

Throughout, n counts the calibration rows and h is a query's leverage |u|^2.
"""

import math

import torch
from torch import Tensor

# A score that equals its upper bound in exact arithmetic must count as reaching it after rounding.
_SATURATED = 1 - 1e-9


def joint_radius(quantile: Tensor, leverage: Tensor, n: int) -> Tensor:
    """rho = (q + 1) / (1 - (q + 1)/n) - 1 - h, or inf when q >= n - 1."""
    bounded = quantile < (n - 1) * _SATURATED
    level = (quantile + 1) / torch.where(bounded, 1 - (quantile + 1) / n, 1.0) - 1
    return torch.where(bounded, level - leverage, math.inf)


def joint_threshold(distance: Tensor, leverage: Tensor, n: int) -> Tensor:
    """The least q whose joint set reaches a point at this squared distance from the centre."""
    return (1 / (1 / (distance + 1 + leverage) + 1 / n) - 1).clamp_max((n - 1) * _SATURATED)


def adjusted_scores(
    scores: Tensor, rows: Tensor, queries: Tensor, leverage: Tensor, n: int, by_row: bool = False
) -> Tensor:
    """s_i + (1 + u.u_i)^2 / (n + 1 + h) for every query and row, (..., m, w).

    Args:
        scores: s_i, (..., w).
        rows: u_i, (..., w, k).
        queries: u, (..., m, k).
        leverage: h, (..., m).
        n: The number of calibration rows, of which these w may be a part.
        by_row: Whether to lay the result out with each row's scores contiguous, rather than each query's.
    """
    products = ((rows @ queries.mT).mT if by_row else queries @ rows.mT).add_(1)
    if products.requires_grad or torch.compiler.is_compiling():
        return scores[..., None, :] + products.square() / (n + 1 + leverage[..., None])
    return torch.addcdiv(scores[..., None, :], products.square_(), n + 1 + leverage[..., None], out=products)


def adjusted_radius(quantile: Tensor, leverage: Tensor, n: int) -> Tensor:
    """rho = t^2 q' / (1 - t q'/n) with t = (n + 1 + h)/n, or inf when t q' >= n."""
    nt = n + 1 + leverage
    share = nt * quantile / n**2
    if share.requires_grad or torch.compiler.is_compiling():
        bounded = share < _SATURATED
        return torch.where(bounded, nt * share / torch.where(bounded, 1 - share, 1.0), math.inf)
    left = torch.threshold_(1 - share, 1 - _SATURATED, 0.0)  # several times faster than `where`
    return share.mul_(nt).div_(left).nan_to_num_(math.inf, math.inf)


def adjusted_threshold(distance: Tensor, leverage: Tensor, n: int) -> Tensor:
    """The least q' whose adjusted set reaches a point at this squared distance from the centre."""
    t = (n + 1 + leverage) / n
    return (n / t / (1 + n * t / distance)).minimum(n * _SATURATED / t).nan_to_num(nan=0.0)
