"""Finding the loaders that rows come from, and reading them again without disturbing the run."""

from __future__ import annotations

import copy
import inspect
import itertools
import math
from collections.abc import Iterator, Sized
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, IterableDataset

from ccle_torch.integration.checks.changes import was_edited
from ccle_torch.integration.distributed import lockstep
from ccle_torch.integration.model.borrowing import LOCK
from ccle_torch.integration.model.randomness import generators_in, preserved_randomness
from ccle_torch.integration.model.snapshot import Snapshot
from ccle_torch.integration.reading import structures

_TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


@dataclass(frozen=True)
class Source:
    """A loader as the Trainer uses it.

    Args:
        loader: The iterable of batches.
        batches: How many of them count; inf for all.
        index: Its `dataloader_idx`.
        datamodule: Whose transfer hooks its batches go through, also when the Trainer has since been given other data.
        mixed: Whether the Trainer's loop joins its batches with other loaders', and may repeat or cut them.
        for_test: Whether it is a test loader.
        separate: Whether it is none of the Trainer's own.
    """

    loader: Any
    batches: float = math.inf
    index: int = 0
    datamodule: Any = None
    mixed: bool = False
    for_test: bool = False
    separate: bool = False

    @property
    def repeatable(self) -> bool:
        return not isinstance(self.loader, Iterator)

    @property
    def indexed(self) -> bool:
        """Whether reading from it certainly uses nothing up."""
        dataset = getattr(self.loader, "dataset", None)
        return isinstance(self.loader, list) or (dataset is not None and not isinstance(dataset, IterableDataset))

    @contextmanager
    def replay(self, trainer: Any, model: Any) -> Iterator[Iterator[Any]]:
        """Give the batches, one at a time, as `validation_step` would get them but never rounded to half precision."""
        if not self.repeatable:
            raise ValueError(
                "The calibration rows come from an iterator that cannot be read again. Use a DataLoader, or pass "
                "`calibration_loader`."
            )
        loader = self.loader
        if isinstance(loader, DataLoader) and loader.persistent_workers:
            loader = copy.copy(loader)  # the original has one iterator, which may be in use
            vars(loader).update(persistent_workers=False, _iterator=None)
        with (
            _undisturbed(model.device, [self.datamodule], *generators_in(loader)),
            at_stage(trainer, "testing" if self.for_test else "validating"),
        ):
            lockstep.draw_alike(trainer)
            limit = None if self.batches == math.inf else int(self.batches)
            yield (self._transferred(trainer, model, batch) for batch in itertools.islice(loader, limit))

    def changing_hooks(self, trainer: Any, model: Any) -> tuple[str, ...]:
        """Name the data module's transfer hooks, unless the first batch shows that they leave its values alone."""
        names = [name for name in _TRANSFER_HOOKS if defines(self.datamodule, name)]
        if names and self.indexed:
            with suppress(Exception):  # without its hooks a batch may not even reach the device
                first = []
                for source in (replace(self, datamodule=None), self):
                    with source.replay(trainer, model) as batches:
                        first.append(next(batches))
                if not was_edited(*first):
                    return ()
        return tuple(names)

    def _transferred(self, trainer: Any, model: Any, batch: Any) -> Any:
        if not rounds_batches(trainer):
            batch = trainer.precision_plugin.convert_input(batch)
        if isinstance(self.loader, list | tuple):  # the hooks may write to a batch that the Trainer will use again
            batch = copy.deepcopy(batch, {id(tensor): tensor.clone() for tensor in structures.tensors(batch).values()})
        return transferred(model, self.datamodule, batch, model.device, self.index)


def transferred(model: Any, datamodule: Any, batch: Any, device: Any, index: int = 0) -> Any:
    """Give the batch as a step would get it. As in Lightning, a data module's hook replaces the model's."""
    for name in _TRANSFER_HOOKS:
        hook = getattr(datamodule if defines(datamodule, name) else model, name, None)
        if hook is not None:  # a plain module has none, and its inputs are moved when it runs
            batch = hook(batch, device, index) if name == "transfer_batch_to_device" else hook(batch, index)
    return batch


def defines(datamodule: Any, name: str) -> bool:
    """Say whether a data module, if there is one, has a hook of its own under this name."""
    hook = getattr(datamodule, name, None)
    return hook is not None and not getattr(hook, "__qualname__", "").startswith("DataHooks.")


@contextmanager
def at_stage(trainer: Any, flag: str) -> Iterator[None]:
    """Set this flag of the Trainer, if there is a Trainer. Transfer hooks ask it, to decide on augmentation."""
    if trainer is None:
        yield
        return
    stage = trainer.state.stage
    setattr(trainer, flag, True)
    try:
        yield
    finally:
        trainer.state.stage = stage


@contextmanager
def _undisturbed(device: Any, owners: list[Any], *generators: Any) -> Iterator[None]:
    """Undo what the user's loader methods and transfer hooks do, which may draw random numbers or keep count."""
    with LOCK, preserved_randomness(device, *generators):
        kept = Snapshot(owners, light=True)
        try:
            yield
        finally:
            kept.restore()


def rounds_batches(trainer: Any) -> bool:
    """Say whether the Trainer casts batches to half precision, and with them the targets that sets must hold."""
    return trainer.precision in ("bf16-true", "16-true")


def _validation_loop(trainer: Any) -> Any:
    return trainer.validate_loop if trainer.state.fn == "validate" else trainer.fit_loop.epoch_loop.val_loop


def has_validation_data(trainer: Any) -> bool:
    return trainer.limit_val_batches != 0 and _validation_loop(trainer)._data_source.is_defined()


def steps_draw_batches(trainer: Any, model: Any) -> bool:
    """Say whether the running loop's step takes `dataloader_iter`, so that the batch hooks do not see its batches."""
    step = model.test_step if trainer.testing else model.validation_step
    return "dataloader_iter" in inspect.signature(step).parameters


def running_sources(trainer: Any) -> list[Source]:
    """List the loaders of the validation or test loop that is running."""
    loop = trainer.test_loop if trainer.testing else _validation_loop(trainer)
    loaders, mixed = _flattened(loop._combined_loader)
    pairs = enumerate(zip(loaders, loop._max_batches, strict=True))
    return [Source(*pair, index, datamodule_of(trainer), mixed, trainer.testing) for index, pair in pairs]


def requested_sources(trainer: Any, model: Any, stage: str, afresh: bool = False) -> list[Source]:
    """List the loaders of a validation or test loop that is not running: those it has, or else new ones."""
    loop = trainer.test_loop if stage == "test" else _validation_loop(trainer)
    datamodule = datamodule_of(trainer)
    if loop._combined_loader is not None and not (afresh and loop._data_source.is_module()):
        loaders, mixed = _flattened(loop._combined_loader)
    else:
        with _undisturbed(model.device, [model, datamodule]):
            loaders, mixed = _flattened(loop._data_source.dataloader())
    limit = trainer.limit_test_batches if stage == "test" else trainer.limit_val_batches
    return [
        Source(loader, _limited(loader, limit), index, datamodule, mixed, stage == "test")
        for index, loader in enumerate(loaders)
    ]


def separate_source(trainer: Any, model: Any, choice: Any) -> Source:
    """Find the loader given to the callback, or the one that a method of the data module or the model returns."""
    if not isinstance(choice, str):
        return Source(choice, datamodule=trainer.datamodule, separate=True)
    for owner in (trainer.datamodule, model):
        method = getattr(owner, choice, None)
        if callable(method):
            with _undisturbed(model.device, [model, trainer.datamodule]):
                return Source(method(), datamodule=trainer.datamodule, separate=True)
    raise ValueError(f"`calibration_loader={choice!r}` names no method of the data module or the model.")


def training_source(trainer: Any) -> Source | None:
    """Find the training loader, if there is just one and it can be read again."""
    combined = trainer.fit_loop._combined_loader
    if combined is None or len(combined.flattened) != 1:
        return None
    source = Source(combined.flattened[0], trainer.num_training_batches, datamodule=datamodule_of(trainer))
    return source if source.repeatable else None


def datamodule_of(trainer: Any) -> Any:
    """Find the data module of a Trainer's latest run, if any. `trainer.datamodule` may be left from an earlier one."""
    return None if trainer is None else getattr(trainer._data_connector._datahook_selector, "datamodule", None)


def _flattened(loaders: Any) -> tuple[list[Any], bool]:
    """Give the loaders, and whether the loop mixes them."""
    if not hasattr(loaders, "flattened"):
        return CombinedLoader(loaders, "sequential").flattened, False
    return loaders.flattened, len(loaders.flattened) > 1 and loaders._mode != "sequential"


def _limited(loader: Any, limit: float) -> float:
    if isinstance(limit, int):
        return limit
    return int(len(loader) * limit) if limit < 1 and isinstance(loader, Sized) else math.inf
