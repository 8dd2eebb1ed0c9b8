"""Putting a head that only exists once training ends into the checkpoints written before."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lightning.fabric.plugins import TorchCheckpointIO
from torch import Tensor

from ccle_torch.data.warn import warn
from ccle_torch.integration import checks
from ccle_torch.integration.checkpoints.loading import read_checkpoint
from ccle_torch.integration.distribution import collectives
from ccle_torch.integration.model import weights
from ccle_torch.integration.model.attachment import CHECKPOINT_KEY, Attachment


def amend_checkpoints(
    trainer: Any, model: Any, attachment_for: Callable[[Mapping[str, Tensor]], Attachment | None]
) -> None:
    """Give each ModelCheckpoint's best and last file the head of its own weights. A file is replaced whole or not."""
    paths = [path for c in checks.checkpoint_callbacks(trainer) for path in (c.best_model_path, c.last_model_path)]
    for path in collectives.from_rank_zero(trainer, list(dict.fromkeys(_target(str(path)) for path in paths if path))):
        checkpoint: dict[str, Any] = {}

        def read(path: str = path, checkpoint: dict[str, Any] = checkpoint) -> dict[str, Any]:
            checkpoint.update(read_checkpoint(path, weights_only=False))  # written by this Trainer
            return checkpoint["state_dict"]

        try:
            attachment = attachment_for(weights.current_weights(model, collectives.on_rank_zero(trainer, read)))
            if attachment is not None and trainer.is_global_zero:
                TorchCheckpointIO().save_checkpoint(checkpoint | {CHECKPOINT_KEY: attachment.stored()}, path)
        except Exception as error:
            warn(f"The final head could not be added to {path!r}, which is left as it was: {error}")
    trainer.strategy.barrier()


def _target(path: str) -> str:
    """The file itself where `save_last="link"` made a link to it."""
    return path if "://" in path else str(Path(path).resolve())
