"""Putting the distances of rows that observe different outputs on one scale."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.storage.parts import Part

_LEAST_EXCESS = 0.03**2  # so that a level that is 10% out does not favour the rows with most outputs
_LEAST_ROWS = 10


@dataclass(frozen=True)
class Pooling(Part, stored_as="pooling"):
    """One score for the squared distances d of rows with c observed outputs, increasing in d.

    For chi-square d, (d / c)^(1/3) is nearly normal with mean 1 - v and variance v = 2 / (9 c) (Wilson and Hilferty).
    The score is its standardised value, with two constants fitted on rows that are not ranked.

    Args:
        level: The typical (d / c)^(1/3).
        excess: Variance beyond v, as when whole rows are noisier than others.
    """

    level: float = 1.0
    excess: float = _LEAST_EXCESS

    @classmethod
    def fit(cls, distance: Tensor, count: Tensor) -> Pooling:
        variance, cubed = 2 / (9 * count), (distance / count) ** (1 / 3)
        level = float(cubed.sum() / (1 - variance).sum()) if len(count) >= _LEAST_ROWS else 0.0
        if not 0 < level < torch.inf:
            return cls()
        return cls(level, max(_LEAST_EXCESS, float(((cubed / level - 1 + variance).square() - variance).mean())))

    def score(self, distance: Tensor, count: Tensor) -> Tensor:
        variance = 2 / (9 * count.clamp_min(1))
        return ((distance / count.clamp_min(1)) ** (1 / 3) / self.level - 1 + variance) / (
            variance + self.excess
        ).sqrt()

    def distance(self, score: Tensor, count: Tensor) -> Tensor:
        """The inverse of `score`, never negative."""
        variance = 2 / (9 * count.clamp_min(1))
        cubed = (self.level * (score * (variance + self.excess).sqrt() + 1 - variance)).clamp_min(0)
        return cubed**3 * count.clamp_min(1)
