"""Coverage and volume over all rows."""

from typing import Any, Literal

import torch
from torch import Tensor
from torchmetrics import Metric

from ccle_torch.data import inputs
from ccle_torch.metrics import functional
from ccle_torch.sets.ellipsoids import Ellipsoids


class Coverage(Metric):
    """The share of targets that lie in their sets."""

    is_differentiable = False
    full_state_update = False
    hits: Tensor
    rows: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("hits", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("rows", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, sets: Ellipsoids, target: Tensor) -> None:
        self.hits += functional.covered(sets, target).sum()
        self.rows += len(sets)

    def compute(self) -> Tensor:
        return self.hits / self.rows


class Volume(Metric):
    """A statistic of the sets' volumes, in float64.

    Args:
        statistic: The mean over bounded sets of "volume" or "size" (volume^(1/l)); the mean "log_volume" of sets
            that are neither unbounded nor empty; or what those leave out, "unbounded_rate" and "empty_rate".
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
        self.add_state("sums", torch.zeros(7, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, sets: Ellipsoids, target: Tensor | None = None) -> None:
        self.sums += functional.volume_sums(sets).to(self.sums.device)

    def compute(self) -> Tensor:
        return self.sums.new_tensor(functional.volume_statistics(self.sums)[self.statistic])
