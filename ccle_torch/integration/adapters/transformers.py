"""transformers: `labels` is among the inputs, batches differ in width, and -100 pads the labels of tokens."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ccle_torch.integration.reading import masks
from ccle_torch.integration.reading.passes import Pass
from ccle_torch.integration.reading.reading import Reading

_IGNORED_LABEL = -100


def read(model: Any, batch: Any, current: Pass) -> Reading:
    """Rows are sequences: (labels,), or (tokens, labels) with the padding masked."""
    reading = current.by_convention(batch)
    prediction, attended = reading.prediction, batch.get("attention_mask")
    by_token = prediction.ndim > 2 and isinstance(attended, Tensor) and attended.shape == prediction.shape[:2]
    labelled = None if reading.target is None else masks.unpadded(reading.target, _IGNORED_LABEL)
    if by_token:
        return replace(reading, mask=masks.combined(prediction, attended, labelled))
    return replace(reading, mask=None if labelled is None or labelled.all() else labelled)
