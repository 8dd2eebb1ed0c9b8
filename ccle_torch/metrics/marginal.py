"""Coverage and volume over all rows."""

from typing import Any, Literal

import torch
from torch import Tensor
from torchmetrics import Metric

from ccle_torch.metrics import functional, totals
from ccle_torch.metrics.functional import Sets
from ccle_torch.rows import inputs


class Coverage(Metric):
    """The share of rows whose target lies in its set, as the sets' `contains` decides.

    For intervals made with `simultaneous=False`, use `IntervalCoverage`, which counts single outputs.
    """

    is_differentiable = False
    full_state_update = False
    hits: Tensor
    rows: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("hits", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("rows", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, sets: Sets, target: Tensor, mask: Tensor | None = None) -> None:
        self.hits += functional.covered(sets, target, mask).sum()
        self.rows += functional.counted(sets, mask).sum()

    def compute(self) -> Tensor:
        return self.hits.float() / self.rows


class Volume(Metric):
    """A statistic of the sets' volumes. One-sided intervals are measured from their centre to their bound.

    Args:
        statistic: "volume" is the mean volume of the bounded sets, and "size" their mean of volume^(1/l) for l outputs.
            "log_volume" is the mean logarithm of the volumes that are finite and positive. "unbounded_rate" and
            "empty_rate" are the shares of the sets that are unbounded and empty.
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    sums: Tensor

    def __init__(
        self,
        statistic: Literal["volume", "log_volume", "size", "empty_rate", "unbounded_rate"] = "volume",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.statistic = inputs.check_choice("statistic", statistic, functional.VOLUME_STATISTICS)
        self.add_state("sums", totals.zeros(7), dist_reduce_fx=totals.summed)

    def update(self, sets: Sets, target: Tensor | None = None, mask: Tensor | None = None) -> None:
        self.sums = totals.added(self.sums, functional.volume_sums(sets, mask))

    def compute(self) -> Tensor:
        return totals.result(functional.volume_statistics(totals.read(self.sums))[self.statistic], self.sums.device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.sums.is_floating_point():  # as the first release pickled it
            sums = totals.added(self.sums, torch.zeros(7, device="cpu"))
            self.add_state("sums", totals.zeros(7).to(sums.device), dist_reduce_fx=totals.summed)
            self.sums = sums
