"""What the learners of a nonlinear centre are given, and what they give."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ccle_torch.models.table.centres import Centre


class Task(NamedTuple):
    """A regression on complete rows in random order, free of units, in float64.

    Args:
        coordinates: Bounded and standardised, (n, d).
        values: What to predict, roughly centred, (n, o).
        weights: Each row's precision, of mean 1, (n,).
        clusters: Each row's, (n,); None when rows are independent.
        generator: The only source of randomness.
        effort: The share of its usual time and storage that the model may take.
    """

    coordinates: Tensor
    values: Tensor
    weights: Tensor
    clusters: Tensor | None
    generator: torch.Generator
    effort: float = 1.0


# A learner gives its model, and a prediction (n, o) of each row made without it or its cluster; or None for mere noise.
Learner: TypeAlias = Callable[[Task], tuple[Centre, Tensor] | None]


def draw_seed(generator: torch.Generator) -> int:
    """Draw a seed for another library's generator."""
    return int(torch.randint(2**31, (), generator=generator))
