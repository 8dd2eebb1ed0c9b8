"""Checks on a Trainer's set-up for what is unsupported or voids the guarantee."""

from typing import Any

from ccle_torch.integration.rows.collection import Findings
from ccle_torch.integration.rows.sources import Source


def is_a(value: Any, *names: str) -> bool:
    """Test a class by name, because `lightning` and `pytorch_lightning` each have their own classes."""
    return any(kind.__name__ in names for kind in type(value).__mro__)


def checkpoint_callbacks(trainer: Any) -> list[Any]:
    return [callback for callback in trainer.callbacks if is_a(callback, "ModelCheckpoint")]


def check_strategy(trainer: Any) -> None:
    strategy = trainer.strategy
    supported = is_a(strategy, "SingleDeviceStrategy", "DDPStrategy", "ModelParallelStrategy")
    if not supported or is_a(strategy, "DeepSpeedStrategy", "XLAStrategy"):
        raise ValueError(
            f"CCLECallback does not support `strategy` {type(strategy).__name__}. To shard a model, use "
            "`ModelParallelStrategy` with torch's `fully_shard`, which it does. Or train without the callback, then "
            "calibrate with `trainer.validate` under that strategy, with DDP or on one device."
        )


def may_skip_ranks(trainer: Any, model: Any) -> bool:
    """Say whether a rank may have an empty loader, and so run no validation or test hook while the others wait."""
    option = "allow_zero_length_dataloader_with_multiple_devices"
    return trainer.world_size > 1 and any(getattr(owner, option, False) for owner in (model, trainer.datamodule))


def selection_warning(trainer: Any, index: int | None, several: bool) -> str | None:
    """Warn if the calibration rows help to choose the weights.

    Args:
        trainer: The Trainer, about to fit.
        index: Which validation loader calibrates; None for a separate one.
        several: Whether there are other validation loaders.
    """
    choosers = [(type(c).__name__, c.monitor) for c in trainer.callbacks if is_a(c, "EarlyStopping")]
    choosers += [(type(c).__name__, c.monitor) for c in checkpoint_callbacks(trainer) if c.save_top_k != 0]
    plateaus = _plateau_schedulers(trainer)
    for name, monitor in [*choosers, *plateaus]:
        if monitor is None or monitor in ("step", "epoch") or monitor.startswith("train"):
            continue
        elsewhere = several and "/dataloader_idx_" in monitor and not monitor.endswith(f"/dataloader_idx_{index}")
        if monitor.startswith("ccle/") or (index is not None and not elsewhere):
            return (
                f"{name} monitors {monitor!r}, so the calibration rows also help to choose the weights, and the "
                "coverage guarantee is no longer exact. Monitor a figure from other rows and pass these as "
                "`calibration_loader` (a loader, or the index of a validation loader), or finish with "
                "`trainer.validate` on fresh rows."
            )
    by_hand = next((name for name, monitor in plateaus if monitor is None), None)
    if by_hand is not None and index is not None and not (several and index > 0):
        return (
            f"{by_hand} is stepped by the model. If that is with a validation figure, the calibration rows also help "
            "to choose the weights, and the coverage guarantee is no longer exact. Pass other rows as "
            "`calibration_loader`, or finish with `trainer.validate` on fresh rows."
        )
    return None


def _plateau_schedulers(trainer: Any) -> list[tuple[str, str | None]]:
    """List each one's name and monitor; none where the model steps it, as under manual optimisation."""
    monitors = {id(config.scheduler): config.monitor for config in trainer.lr_scheduler_configs}
    held = [*(config.scheduler for config in trainer.lr_scheduler_configs), *vars(trainer.lightning_module).values()]
    plateaus = [value for value in held if any("Plateau" in kind.__name__ for kind in type(value).__mro__)]
    return [(type(scheduler).__name__, monitors.get(id(scheduler))) for scheduler in plateaus]


def replay_warning(findings: Findings) -> str | None:
    """Warn if a head's rows have come from a replay, and the validation loop does something that a replay does not."""
    if not findings.has_replayed or not (findings.learns or findings.is_edited):
        return None
    cause = "another callback edits each validation batch in a hook"
    remedy = "Move that edit into `on_after_batch_transfer`"
    if findings.learns:
        cause = "the step or a hook changes the model's later predictions, as when it learns from each batch"
        remedy = "Leave the model as it is in that loop"
    return (
        f"In the validation loop {cause}, but a head was calibrated by a second pass over its rows, without that. Its "
        f"sets have no coverage guarantee if the same happens when you predict. {remedy}, or finish with "
        "`trainer.validate` with these rows as the validation data."
    )


def overlap_warning(training: Source | None, calibration: Source) -> str | None:
    """Warn if the calibration loader reads the very data set that trains the model."""
    loaders = [training.loader if training else None, calibration.loader]
    datasets = [getattr(loader, "dataset", None) for loader in loaders]
    whole = all(
        type(getattr(loader, "sampler", None)).__name__ in ("SequentialSampler", "RandomSampler", "DistributedSampler")
        for loader in loaders
    )
    if datasets[0] is None or datasets[0] is not datasets[1] or not whole:
        return None
    return (
        "The calibration rows are the training rows, whose errors are too small, so the sets have no coverage "
        "guarantee. Validate on other rows, or pass them as `calibration_loader`."
    )
