"""torchmetrics classes over sets. All take `(sets, target)` first, so one `MetricCollection` can hold them."""

from ccle_torch.metrics.conditional import CoverageByGroup, CoverageBySize, WorstSlabCoverage
from ccle_torch.metrics.intervals import IntervalCoverage, IntervalWidth
from ccle_torch.metrics.marginal import Coverage, Volume

__all__ = [
    "Coverage",
    "CoverageByGroup",
    "CoverageBySize",
    "IntervalCoverage",
    "IntervalWidth",
    "Volume",
    "WorstSlabCoverage",
]
