"""Diagnostics of uneven coverage, which the marginal guarantee does not rule out."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from ccle_torch.metrics import functional
from ccle_torch.metrics.functional import Sets
from ccle_torch.rows import inputs
from ccle_torch.rows.rows import Groups


class CoverageByGroup(Metric):
    """The coverage within each group, as a vector that holds NaN for a group with no rows.

    `update` takes the rows' `groups` after the target.

    Args:
        num_groups: Groups are the integers from 0 to `num_groups` - 1.
    """

    is_differentiable = False
    full_state_update = False
    group_hits: Tensor
    group_rows: Tensor

    def __init__(self, num_groups: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_groups = inputs.check_count("num_groups", num_groups)
        for name in ("group_hits", "group_rows"):
            self.add_state(name, torch.zeros(num_groups, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, sets: Sets, target: Tensor, groups: Tensor, mask: Tensor | None = None) -> None:
        hits, read = functional.covered(sets, target, mask), Groups.read(groups)
        inputs.check_rows("groups", len(read.codes), len(sets), "sets")
        unknown = [label for label in read.labels if label not in range(self.num_groups)]
        if unknown:
            raise ValueError(f"`groups` must be integers from 0 to {self.num_groups - 1}, got {unknown[0]!r}.")
        labels = torch.tensor(read.labels, dtype=torch.int64)[read.codes].to(hits.device)
        self.group_hits += labels[hits].bincount(minlength=self.num_groups)
        self.group_rows += labels[functional.counted(sets, mask)].bincount(minlength=self.num_groups)

    def compute(self) -> Tensor:
        return self.group_hits.float() / self.group_rows


class CoverageBySize(Metric):
    """The coverage within equal parts of the rows, ordered from the smallest sets to the largest.

    It shows whether small sets are small at the cost of missing more often. One-sided intervals are ordered by the
    distance from their centre to their bound.

    Args:
        bins: The number of parts.
    """

    is_differentiable = False
    full_state_update = False
    hits: list[Tensor]
    log_volumes: list[Tensor]  # for each output, so that rows with different masks compare

    def __init__(self, bins: int = 5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.bins = inputs.check_count("bins", bins)
        self.add_state("hits", [], dist_reduce_fx="cat")
        self.add_state("log_volumes", [], dist_reduce_fx="cat")

    def update(self, sets: Sets, target: Tensor, mask: Tensor | None = None) -> None:
        self.hits.append(functional.covered(sets, target, mask)[functional.counted(sets, mask)].float())
        logs, outputs = functional.log_volumes(sets, mask)
        self.log_volumes.append((logs / outputs).to(sets.prediction.dtype).to(sets.prediction.device))

    def compute(self) -> Tensor:
        hits = dim_zero_cat(self.hits)[dim_zero_cat(self.log_volumes).argsort(stable=True)]
        return torch.stack([part.mean() for part in hits.tensor_split(self.bins)])


class WorstSlabCoverage(Metric):
    """The coverage in the slab {a <= v.x <= b} of feature space where it is lowest.

    The slab is found on half of the rows and measured on the other half, so even coverage gives 1 - alpha on average.
    `update` takes the rows' `features` after the target.

    Args:
        share: The least share of rows in a slab.
        directions: How many random directions v are tried, besides the axes.
        seed: Seeds the directions and the split.
    """

    is_differentiable = False
    full_state_update = False
    hits: list[Tensor]
    features: list[Tensor]

    def __init__(self, share: float = 0.1, directions: int = 500, seed: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not 0 < inputs.check_non_negative("share", share) <= 1:
            raise ValueError(f"`share` must be above 0 and at most 1, got {share!r}.")
        self.share = share
        self.directions = inputs.check_count("directions", directions, least=0)
        self.seed = inputs.check_count("seed", seed, least=0)
        self.add_state("hits", [], dist_reduce_fx="cat")
        self.add_state("features", [], dist_reduce_fx="cat")

    def update(self, sets: Sets, target: Tensor, features: Tensor, mask: Tensor | None = None) -> None:
        hits, features = functional.covered(sets, target, mask), inputs.as_tensor("features", features)
        inputs.check_rows("features", len(features), len(sets), "sets")
        rows = functional.counted(sets, mask)
        features = inputs.flatten_rows(features).detach().to(rows.device)
        inputs.refuse_nonfinite("features", features.where(rows[:, None], 0))
        self.hits.append(hits[rows].float())
        self.features.append(features[rows])

    def compute(self) -> Tensor:
        features, hits = dim_zero_cat(self.features), dim_zero_cat(self.hits)
        return functional.worst_slab_coverage(features, hits, self.share, self.directions, self.seed).to(self.device)
