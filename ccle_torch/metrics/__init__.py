"""Measures of prediction sets, as torchmetrics classes.

Every `update` takes `(sets, target)` first, so one `MetricCollection` can hold them all. Each follows the sets' own
mask, and also takes `mask=`, which is True where the target is observed. A row with nothing observed does not count.
"""

from ccle_torch.metrics.conditional import CoverageByGroup, CoverageBySize, WorstSlabCoverage
from ccle_torch.metrics.functional import interval_score
from ccle_torch.metrics.intervals import IntervalCoverage, IntervalScore, IntervalWidth
from ccle_torch.metrics.marginal import Coverage, Volume

__all__ = [
    "Coverage",
    "CoverageByGroup",
    "CoverageBySize",
    "IntervalCoverage",
    "IntervalScore",
    "IntervalWidth",
    "Volume",
    "WorstSlabCoverage",
    "interval_score",
]
