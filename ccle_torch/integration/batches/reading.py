"""The protocol between a model and the callback."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Reading:
    """What a `reader(model, batch)` finds in one batch: one entry per row in each member, in original units.

    The reader runs in evaluation mode, on calibration batches and on whatever is passed to `predict_sets`.

    Args:
        prediction: The model's prediction, made without the target, as it would be when deployed.
        target: Shaped as the prediction; None if the batch has none.
        mask: True where the target is observed. Shaped as the target, it also says which outputs a query wants; (n,),
            it only chooses the rows that calibrate.
        scale: Each row's own spread: (n,), or shaped as the prediction.
        covariance: Each row's own covariance, (n, l, l), in place of `scale`.
        features: What the correction learns from; by default the prediction.
        groups: Each row's group, for coverage within each group.
        weights: Each row's likelihood ratio, for a known covariate shift.
    """

    prediction: Tensor
    target: Tensor | None = None
    _: KW_ONLY
    mask: Tensor | None = None
    scale: Tensor | None = None
    covariance: Tensor | None = None
    features: Tensor | None = None
    groups: Any = None
    weights: Tensor | None = None
