"""Taking a loader's batch through Lightning's three transfer hooks, with or without a Trainer."""

from typing import Any

import torch
from torch import nn


def transferred(model: nn.Module, datamodule: Any, batch: Any, device: torch.device, index: int = 0) -> Any:
    """The batch as a step would get it. As in Lightning, a hook that the data module defines replaces the model's."""
    steps = {"on_before_batch_transfer": (), "transfer_batch_to_device": (device,), "on_after_batch_transfer": ()}
    for name, arguments in steps.items():
        hook = getattr(datamodule, name, None)
        if hook is None or getattr(hook, "__qualname__", "").startswith("DataHooks."):
            hook = getattr(model, name, None)  # a plain module has none, and its inputs are moved when it runs
        batch = batch if hook is None else hook(batch, *arguments, index)
    return batch
