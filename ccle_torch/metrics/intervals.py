"""Coverage and width of `Intervals`."""

import math
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from ccle_torch.metrics import functional, totals
from ccle_torch.sets.intervals import Intervals


class IntervalCoverage(Metric):
    """What the intervals promise: the share of rows wholly inside simultaneous ones, or else of single outputs."""

    is_differentiable = False
    full_state_update = False
    hits_and_trials: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("hits_and_trials", torch.zeros(2, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, sets: Intervals, target: Tensor, mask: Tensor | None = None) -> None:
        self.hits_and_trials += functional.interval_hits(sets, target, mask)

    def compute(self) -> Tensor:
        return self.hits_and_trials[0].float() / self.hits_and_trials[1]


class IntervalWidth(Metric):
    """The mean width of the bounded intervals of observed outputs; inf if none is bounded."""

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    widths: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("widths", totals.zeros(3), dist_reduce_fx=totals.summed)

    def update(self, sets: Intervals, target: Tensor | None = None, mask: Tensor | None = None) -> None:
        self.widths = totals.added(self.widths, functional.width_sums(sets, mask))

    def compute(self) -> Tensor:
        outputs, bounded, total = totals.read(self.widths).tolist()
        return totals.result(total / bounded if bounded else math.inf if outputs else math.nan, self.widths.device)
