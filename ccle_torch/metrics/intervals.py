"""Coverage, width and score of `Intervals`."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from ccle_torch.metrics import functional, totals
from ccle_torch.rows import inputs
from ccle_torch.sets.intervals import Intervals


class IntervalCoverage(Metric):
    """How often the intervals keep their promise, which should be at least 1 - alpha.

    With `simultaneous=True` this is the share of rows that are wholly inside, and with `simultaneous=False` the share
    of single outputs that are inside. With a share such as 0.95, it counts the rows that have at least that share of
    their outputs inside. For intervals made with `project=`, pass the target projected by the same weights.
    """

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
    """The mean width of the observed outputs' intervals.

    A one-sided interval is measured from its centre to its bound. Unbounded intervals are left out, and the result is
    inf if all are unbounded.
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    widths: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("widths", totals.zeros(3), dist_reduce_fx=totals.summed)

    def update(self, sets: Intervals, target: Tensor | None = None, mask: Tensor | None = None) -> None:
        sums = functional.finite_sums(functional.widths(sets), functional.observed(sets, mask))
        self.widths = totals.added(self.widths, sums)

    def compute(self) -> Tensor:
        return totals.result(functional.finite_mean(totals.read(self.widths)), self.widths.device)


class IntervalScore(Metric):
    """The mean of `interval_score` over the observed outputs, which weighs width against misses. Smaller is better.

    It is meant for intervals made with `simultaneous=False`, which may be one-sided. Unbounded intervals are left out,
    and the result is inf if all are unbounded.

    Args:
        alpha: The chance of a miss that the intervals were made with.
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    scores: Tensor

    def __init__(self, alpha: float = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.alpha = inputs.check_alpha(alpha)
        self.add_state("scores", totals.zeros(3), dist_reduce_fx=totals.summed)

    def update(self, sets: Intervals, target: Tensor, mask: Tensor | None = None) -> None:
        scores = functional.interval_score(sets, target, self.alpha, mask)
        self.scores = totals.added(self.scores, functional.finite_sums(scores, functional.observed(sets, mask)))

    def compute(self) -> Tensor:
        return totals.result(functional.finite_mean(totals.read(self.scores)), self.scores.device)
