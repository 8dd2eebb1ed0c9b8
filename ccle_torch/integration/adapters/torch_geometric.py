"""torch_geometric: the target is `batch.y`, and in node tasks one graph holds the rows of every stage."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ccle_torch.integration.adapters.common import refusal
from ccle_torch.integration.reading import structures
from ccle_torch.integration.reading.passes import Pass
from ccle_torch.integration.reading.reading import Reading

_STAGES = ("train", "val", "test")


def picks_rows(batch: Any) -> bool:
    return any(f"{stage}_mask" in batch for stage in _STAGES)


def read(model: Any, batch: Any, current: Pass) -> Reading:
    """Rows are the graphs or nodes that the model predicts for."""
    if current.labelled and hasattr(batch, "node_types") and "y" not in structures.members(batch):  # type: ignore[operator]
        raise refusal(
            batch,
            "it has several node types. Name the one with targets, as in `reader=lambda model, graph: "
            'Reading(model(graph), graph["paper"].get("y"), mask=graph["paper"].get("val_mask"))`.',
        )
    reading = current.by_convention(batch)
    if not current.labelled:
        return reading
    prediction, target = reading.prediction, reading.target
    if target is not None and target.ndim == 1 and target.numel() == prediction.numel():
        target = target.reshape(prediction.shape)  # batching joins the graphs' vectors end to end
    rows = _rows_of_stage(batch, current, len(prediction))
    if "input_id" in batch and "batch_size" in batch:  # a sampled subgraph, whose other nodes only pass messages
        seeds = torch.arange(len(prediction), device=prediction.device) < batch.batch_size
        target = None if target is None else target[: len(prediction)]
        rows = seeds if rows is None else seeds & rows
    return replace(reading, target=target, mask=rows)


def _rows_of_stage(graph: Any, current: Pass, count: int) -> Tensor | None:
    """The stage's own mask; if it has none, or the user named another, the rows of no earlier stage."""
    masks = {stage: graph[f"{stage}_mask"] for stage in _STAGES if f"{stage}_mask" in graph}
    if "input_id" in graph:
        masks = {stage: mask[:count] for stage, mask in masks.items()}
    if any(mask.shape != (count,) or mask.dtype != torch.bool for mask in masks.values()):
        shapes = {f"{stage}_mask": tuple(mask.shape) for stage, mask in masks.items()}
        raise refusal(
            graph, f"{count} rows are predicted, but the masks are not that many booleans: {shapes}. Pass a `reader`."
        )
    if current.stage in masks and not (current.stage == "val" and isinstance(current.reader.mask, str)):
        return masks[current.stage]
    earlier = [mask for stage, mask in masks.items() if _STAGES.index(stage) < _STAGES.index(current.stage)]
    if current.stage == "train" and masks:
        earlier = list(masks.values())
    return ~torch.stack(earlier).any(0) if earlier else None
