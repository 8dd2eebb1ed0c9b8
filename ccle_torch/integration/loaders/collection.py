"""Collecting one rank's rows from batches."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn

from ccle_torch.data import inputs
from ccle_torch.data.rows import Rows
from ccle_torch.integration.batches import structures
from ccle_torch.integration.batches.passes import Choices
from ccle_torch.integration.batches.reader import Reader
from ccle_torch.integration.loaders.columns import Columns, Shapes, shapes_of, take
from ccle_torch.integration.loaders.reservoir import Reservoir, RowLimit
from ccle_torch.integration.loaders.samplers import Order, Share
from ccle_torch.integration.loaders.sources import Source
from ccle_torch.integration.model import weights
from ccle_torch.integration.model.randomness import PreservedRandomness
from ccle_torch.pipeline.limits import check_size


@dataclass
class Shard:
    """What one rank collected.

    Args:
        columns: The rows that it kept, on the CPU; empty if there were none.
        positions: Their places in the order that one process would read them.
        seen: How many rows it read.
        shapes: The largest shapes among those.
        limit: What decided which rows to keep.
        share: How its rows relate to other ranks'.
        fingerprint: That of the weights that predicted the rows.
        chosen: What the reader settled on.
        spare_features: Whether the features were the reader's own idea, to be dropped unless all rows' are alike.
        error: What stopped the collection.
    """

    columns: Columns = field(default_factory=dict)
    positions: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    seen: int = 0
    shapes: Shapes = field(default_factory=dict)
    limit: RowLimit = field(default_factory=RowLimit)
    share: Share = field(default_factory=Share)
    fingerprint: int | None = None
    chosen: Choices | None = None
    spare_features: bool = False
    error: Exception | None = None


class Collector:
    """Turns batches into rows. It keeps an error rather than raising it, so that all ranks can fail together.

    Args:
        reader: How to read batches and the model.
        options: The head's, whose limits the first batch must meet.
        source: Where the batches come from.
        limit: How many rows to keep.
        stage: "train", "val" or "test", for batches that hold rows of each.
    """

    def __init__(self, reader: Reader, options: dict[str, Any], source: Source, limit: RowLimit, stage: str) -> None:
        self.reader, self.options, self.source, self.stage = reader, options, source, stage
        self._spare_features = reader.chose_features and reader.chosen is None
        self.error: Exception | None = None
        self._rows, self._order = Reservoir(limit), Order(source.loader)
        self._pending: tuple[Any] | None = None
        self._fingerprint: int | None = None
        self._randomness: PreservedRandomness | None = None
        self._placement: weights.Placement | None = None

    def begin(self, batch: Any) -> None:
        """Copy the batch before the user's step can write to it."""
        if self.error is None:
            try:
                self._pending = (structures.cloned(batch),)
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

    def replay(self, trainer: Any, model: Any, most_rows: float = math.inf, until_full: bool = False) -> Collector:
        """Read the source from its start, outside the Trainer's loops.

        Args:
            trainer: The Trainer.
            model: Its module.
            most_rows: Stop once this many rows have been read.
            until_full: Whether also to stop at this rank's part of the limit, rather than sample the whole source.
        """
        try:
            with torch.no_grad(), self.source.replay(trainer, model) as batches:
                for batch in batches:
                    self._add(model, batch)
                    room = self._rows.capacity / trainer.world_size if until_full else math.inf
                    if self._rows.seen >= min(most_rows, room):
                        break
        except Exception as error:
            self.error = error
        return self

    def shard(self) -> Shard:
        """Hand over the rows, less a DistributedSampler's padding."""
        rows, self._rows = self._rows, Reservoir(self._rows.limit)
        if self.error is not None:
            return Shard(error=self.error)
        try:
            kept = *rows.drain(), rows.seen, rows.shapes, rows.limit
        except Exception as error:
            return Shard(error=error)
        return Shard(*kept, self._order.share, self._fingerprint, self.reader.chosen, self._spare_features)

    def _add(self, model: nn.Module, batch: Any) -> None:
        self._placement = self._placement or weights.Placement.of(model)
        columns, self.reader = self.reader.read(model, batch, self.stage, self._placement, self.source.loader)
        if self._fingerprint is None:
            rows = Rows.read(**{"features": None, **columns})
            check_size(rows.feature_shape, rows.shape, self.options["max_features"], self.options["ridge"])
            self._fingerprint = weights.fingerprint(weights.current_weights(model))
        elif self._spare_features and shapes_of(columns).get("features") != self._rows.shapes.get("features"):
            self.reader = self.reader.without_features()
            self._rows.drop("features")
            columns.pop("features", None)
        self._keep(columns)

    def _keep(self, columns: Columns) -> None:
        """Copy a batch's rows to the CPU, in their own dtypes, without those that are padding or wholly masked."""
        count, batch = len(columns["prediction"]), Columns()
        for name, values in columns.items():
            if name == "groups":
                batch[name] = inputs.as_labels(values)
            else:
                batch[name] = inputs.as_tensor(name, values).detach().to("cpu", copy=True)
            inputs.check_rows(name, len(batch[name]), count)
        positions, real = self._order.next_batch(count)
        if "mask" in batch:
            observed = inputs.flatten_rows(batch["mask"]).any(1).numpy()
            real = observed if real is None else real & observed
            if batch["mask"].ndim == 1:
                del batch["mask"]
        if real is not None and not real.all():
            batch, positions = take(batch, real), positions[real]
        self._rows.add(batch, positions)
