"""Finding the loaders that rows come from, and reading them again without disturbing the run."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, IterableDataset

from ccle_torch.integration.model.randomness import PreservedRandomness


@dataclass(frozen=True)
class Source:
    """A loader as the Trainer uses it.

    Args:
        loader: The iterable of batches.
        batches: How many of them count; inf for all.
        index: Its `dataloader_idx`.
    """

    loader: Any
    batches: float = math.inf
    index: int = 0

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
        """The batches, one at a time, as `validation_step` would get them but never rounded to half precision."""
        if not self.repeatable:
            raise ValueError(
                "The calibration rows come from an iterator that cannot be read again. Use a DataLoader, or pass "
                "`calibration_loader`."
            )
        loader = self.loader
        if isinstance(loader, DataLoader) and loader.persistent_workers:
            loader = copy.copy(loader)  # the original has one iterator, which may be in use
            vars(loader).update(persistent_workers=False, _iterator=None)
        owners = (loader, getattr(loader, "sampler", None))
        generators = [g for owner in owners if isinstance(g := getattr(owner, "generator", None), torch.Generator)]
        stage = trainer.state.stage
        with PreservedRandomness(model.device, *generators):
            trainer.validating = True  # the user's transfer hooks may ask, to decide on augmentation
            try:
                limit = None if self.batches == math.inf else int(self.batches)
                yield (self._transferred(trainer, model, batch) for batch in itertools.islice(loader, limit))
            finally:
                trainer.state.stage = stage

    def _transferred(self, trainer: Any, model: Any, batch: Any) -> Any:
        if not rounds_batches(trainer):
            batch = trainer.precision_plugin.convert_input(batch)
        batch = model._on_before_batch_transfer(batch, dataloader_idx=self.index)
        return model._apply_batch_transfer_handler(batch, model.device, self.index)


def rounds_batches(trainer: Any) -> bool:
    """Whether the Trainer casts batches to half precision, and with them the targets that sets must hold."""
    return trainer.precision in ("bf16-true", "16-true")


def _validation_loop(trainer: Any) -> Any:
    return trainer.validate_loop if trainer.state.fn == "validate" else trainer.fit_loop.epoch_loop.val_loop


def has_validation_data(trainer: Any) -> bool:
    return trainer.limit_val_batches != 0 and _validation_loop(trainer)._data_source.is_defined()


def running_sources(trainer: Any) -> list[Source]:
    """The loaders of the validation or test loop that is running."""
    loop = trainer.test_loop if trainer.testing else _validation_loop(trainer)
    loaders = _flattened(loop._combined_loader)
    return [Source(*pair, index) for index, pair in enumerate(zip(loaders, loop._max_batches, strict=True))]


def requested_sources(trainer: Any, model: Any, stage: str) -> list[Source]:
    """The loaders of a validation or test loop that has not started, asked for afresh."""
    loop = trainer.test_loop if stage == "test" else _validation_loop(trainer)
    if loop._combined_loader is not None:
        loaders = _flattened(loop._combined_loader)
    else:
        with PreservedRandomness(model.device):
            loaders = _flattened(loop._data_source.dataloader())
    limit = trainer.limit_test_batches if stage == "test" else trainer.limit_val_batches
    return [Source(loader, _limited(loader, limit), index) for index, loader in enumerate(loaders)]


def named_source(trainer: Any, model: Any, name: str) -> Source:
    """The loader that a method of the data module or the model returns."""
    for owner in (trainer.datamodule, model):
        if callable(method := getattr(owner, name, None)):
            with PreservedRandomness(model.device):
                return Source(method())
    raise ValueError(f"`calibration_loader={name!r}` names no method of the data module or the model.")


def training_source(trainer: Any) -> Source | None:
    """The training loader, if there is just one and it can be read again."""
    combined = trainer.fit_loop._combined_loader
    if combined is None or len(combined.flattened) != 1:
        return None
    source = Source(combined.flattened[0], trainer.num_training_batches)
    return source if source.repeatable else None


def _flattened(loaders: Any) -> list[Any]:
    if not hasattr(loaders, "flattened"):
        return CombinedLoader(loaders, "sequential").flattened
    if len(loaders.flattened) > 1 and loaders._mode != "sequential":
        raise ValueError(
            f"A CombinedLoader in {loaders._mode!r} mode mixes loaders and may repeat rows. "
            'Use "sequential", or pass `calibration_loader`.'
        )
    return loaders.flattened


def _limited(loader: Any, limit: float) -> float:
    if isinstance(limit, int):
        return limit
    return int(len(loader) * limit) if limit < 1 and isinstance(loader, Sized) else math.inf
