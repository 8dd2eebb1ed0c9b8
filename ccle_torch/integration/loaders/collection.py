"""Collecting one rank's rows from batches."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import BatchSampler, DistributedSampler, IterableDataset

from ccle_torch.data import inputs
from ccle_torch.data.rows import Rows
from ccle_torch.integration.batches.lookup import cloned
from ccle_torch.integration.batches.reader import Reader
from ccle_torch.integration.loaders.sources import Source
from ccle_torch.integration.model import weights
from ccle_torch.integration.model.randomness import PreservedRandomness

Columns = dict[str, Any]  # the arguments of `PredictionEllipsoid.calibrate`


@dataclass
class Shard:
    """What one rank collected.

    Args:
        columns: Its rows, on the CPU; empty if there were none.
        positions: Each row's place among all ranks' rows, where a DistributedSampler tells it.
        fingerprint: That of the weights that predicted the rows.
        workers: How many loader workers each iterated over the whole data set, unless it shards itself.
        error: What stopped the collection.
    """

    columns: Columns = field(default_factory=dict)
    positions: Tensor | None = None
    fingerprint: int | None = None
    workers: int = 1
    error: Exception | None = None


class Collector:
    """Turns batches into rows. It keeps an error rather than raising it, so that all ranks can fail together."""

    def __init__(self, reader: Reader, max_features: int, source: Source) -> None:
        self.reader, self.max_features, self.source = reader, max_features, source
        self.error: Exception | None = None
        self._batches: list[Columns] = []
        self._pending: tuple[Any, ...] | None = None
        self._fingerprint: int | None = None
        self._randomness: PreservedRandomness | None = None
        self._placement: weights.Placement | None = None

    def begin(self, model: nn.Module, batch: Any) -> None:
        """Copy the batch before the user's step can write to it."""
        if self.error is None:
            try:
                self._pending = tuple(map(cloned, self.reader.split(model, batch)))
            except Exception as error:
                self.error = error

    def finish(self, model: Any) -> None:
        """Predict the batch. This waits until after the user's step, in which DDP makes the ranks' buffers agree."""
        pending, self._pending = self._pending, None
        if pending is not None:
            try:
                self._randomness = self._randomness or PreservedRandomness(model.device)
                with torch.no_grad(), self._randomness:
                    self._add(model, *pending)
            except Exception as error:
                self.error = error

    def replay(self, trainer: Any, model: Any, most_rows: float = math.inf) -> Collector:
        """Read the source from its start, outside the Trainer's loops."""
        try:
            with torch.no_grad(), self.source.replay(trainer, model) as batches:
                for batch in batches:
                    self._add(model, *self.reader.split(model, batch))
                    most_rows -= len(self._batches[-1]["target"])
                    if most_rows <= 0:
                        break
        except Exception as error:
            self.error = error
        return self

    def shard(self) -> Shard:
        """Hand over the rows, less a DistributedSampler's padding."""
        batches, self._batches = self._batches, []
        if self.error is not None or not batches:
            return Shard(error=self.error)
        try:
            columns = {name: concatenate(name, [batch[name] for batch in batches]) for name in batches[0]}
        except ValueError as error:
            return Shard(error=error)
        loader = self.source.loader
        placed = _positions(loader, [len(batch["target"]) for batch in batches])
        if placed is not None:
            positions, total = placed
            return Shard(take(columns, positions < total), positions[positions < total], self._fingerprint)
        streamed = isinstance(getattr(loader, "dataset", None), IterableDataset)
        return Shard(columns, None, self._fingerprint, max(1, loader.num_workers) if streamed else 1)

    def _add(self, model: nn.Module, model_inputs: Any, target: Any, groups: Any) -> None:
        self._placement = self._placement or weights.Placement.of(model)
        columns = self.reader.run(model, model_inputs, self._placement)
        target, shape = inputs.as_tensor("target", target), columns["prediction"].shape
        target = target if target.shape == shape else inputs.match_shape("target", target, shape).reshape(shape)
        columns["target"] = self.reader.in_original_units(model, target)
        if not self._batches:
            inputs.check_width(Rows.read(**columns, groups=groups).features.shape[1], self.max_features)
            self._fingerprint = weights.fingerprint(weights.current_weights(model))
        batch: Columns = {
            name: inputs.as_tensor(name, values).detach().to("cpu", copy=True)
            for name, values in columns.items()
            if values is not None
        }
        if groups is not None:
            batch["groups"] = inputs.as_labels(groups)
        self._batches.append(batch)


def concatenate(name: str, parts: list[Any]) -> Any:
    shapes = {tuple(part.shape[1:]) for part in parts}
    if len(shapes) > 1:
        raise ValueError(f"`{name}` must have one shape of row in every batch, got {sorted(shapes)[:3]}.")
    return torch.cat(parts) if isinstance(parts[0], Tensor) else np.concatenate(parts)


def take(columns: Columns, rows: Tensor) -> Columns:
    return {name: values[rows if isinstance(values, Tensor) else rows.numpy()] for name, values in columns.items()}


def _positions(loader: Any, sizes: list[int]) -> tuple[Tensor, int] | None:
    """Where a DistributedSampler drew each row from its padded list of indices, and how many of those are real."""
    batcher = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader if batcher is None else batcher, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or not getattr(loader, "in_order", True):
        return None
    if batcher is None:  # each item is a whole batch
        items = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    elif type(batcher) is BatchSampler and sum(sizes) == min(len(sizes) * batcher.batch_size, len(sampler)):
        items = torch.arange(sum(sizes))
    else:
        return None
    return sampler.rank + items * sampler.num_replicas, len(sampler.dataset)  # type: ignore[arg-type]
