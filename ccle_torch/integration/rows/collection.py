"""Collecting one rank's rows from batches."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from ccle_torch.fit.limits import check_size
from ccle_torch.integration import adapters, emergencies
from ccle_torch.integration.checks import review
from ccle_torch.integration.distributed import collectives
from ccle_torch.integration.model import embeddings, staleness, weights
from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.model.randomness import PreservedRandomness
from ccle_torch.integration.reading import features, reading, structures
from ccle_torch.integration.reading.options import Choices
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.columns import Shapes, shapes_of, take
from ccle_torch.integration.rows.reservoir import Reservoir, RowLimit, label_hashes
from ccle_torch.integration.rows.samplers import Order, Share
from ccle_torch.integration.rows.sources import Source
from ccle_torch.integration.steps.watch import Confirmed, Watch
from ccle_torch.rows import inputs
from ccle_torch.rows.rows import Rows

_MOST_FIRST_BYTES = 2**26  # the first batches stay on the model's device until they are reviewed


@dataclass
class FirstBatches:
    """The first batches of a loader, kept to be reviewed.

    Args:
        batches: As they were before any step ran.
        readings: Their columns.
        step_warning: What the first step did otherwise than its reading.
    """

    batches: list[Any] = field(default_factory=list)
    readings: list[Columns] = field(default_factory=list)
    step_warning: str | None = None
    _bytes: int = 0

    @property
    def has_room(self) -> bool:
        return len(self.batches) < review.BATCHES and (len(self.batches) < 2 or self._bytes < _MOST_FIRST_BYTES)

    def add(self, batch: Any, columns: Columns) -> None:
        self.batches.append(batch)
        self.readings.append(dict(columns))
        self._bytes += sum(tensor.numel() * tensor.element_size() for tensor in structures.tensors(batch).values())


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
        tables: What identifies them once embeddings have shrunk more rows, if the model has such.
        chosen: What the reader settled on.
        optional_features: Whether the features were the reader's own idea, to be dropped unless all rows' are alike.
        error: What stopped the collection.
        conditions: Those under which the model ran.
        clusters: The `label_hashes` of the rows' clusters, if they have any.
    """

    columns: Columns = field(default_factory=dict)
    positions: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    seen: int = 0
    shapes: Shapes = field(default_factory=dict)
    limit: RowLimit = field(default_factory=RowLimit)
    share: Share = field(default_factory=Share)
    fingerprint: int | None = None
    tables: embeddings.Tables | None = None
    chosen: Choices | None = None
    optional_features: bool = False
    error: Exception | None = None
    conditions: Conditions = field(default_factory=Conditions)
    clusters: np.ndarray | None = None


class Collector:
    """Turns batches into rows. It keeps an error rather than raising it, so that all ranks can fail together.

    Args:
        reader: How to read batches and the model.
        options: The head's, whose limits the first batch must meet.
        source: Where the batches come from.
        limit: How many rows to keep.
        stage: "train", "val" or "test", for batches that hold rows of each.

    Attributes:
        first: If set before any batch, it gets the first ones and what they show of the step.
        confirmed: What earlier loops on the same loader showed of the step, if it is set likewise.
    """

    def __init__(self, reader: Reader, options: dict[str, Any], source: Source, limit: RowLimit, stage: str) -> None:
        self.reader, self.options, self.source, self.stage = reader, options, source, stage
        self.first: FirstBatches | None = None
        self.confirmed = Confirmed()
        self.error: Exception | None = None
        self._optional_features = reader.features == "auto" and reader.chosen is None
        self._rows, self._order = Reservoir(limit), Order(source.loader)
        self._pending: tuple[Any] | None = None
        self._fingerprint: int | None = None
        self._tables: embeddings.Tables | None = None
        self._randomness: PreservedRandomness | None = None
        self._placement: weights.Placement | None = None
        self._watch: Watch | None = None

    @property
    def is_refuted(self) -> bool:
        """Whether the rows hold outputs of steps that have since proved to compute something else."""
        return self._watch is not None and self._watch.is_refuted

    @property
    def needs_order(self) -> bool:
        """Whether the head will look at the order of these rows."""
        return self.options["ordered"] is not False and self.reader.clusters is None

    @property
    def conditions(self) -> Conditions:
        """Those under which the model has run, with what it was seen to write to."""
        return replace(self.reader.conditions, writes=(self._placement and self._placement.writes) or "weights")

    def begin(self, model: Any, batch: Any) -> None:
        """Copy the batch before the user's step can write to it, and watch that step."""
        if self.error is None:
            with self._keeping_errors():
                self._pending = (structures.cloned(batch),)
                if self._watch is None:
                    traces = self.first is not None and not _is_adapted(model)
                    self._watch = Watch(
                        model, features.layer(model, self.reader.features), self.source.batches, traces, self.confirmed
                    )
                self._watch.start(batch)

    def finish(self, model: Any) -> None:
        """Read the batch. This waits until after the user's step, in which DDP makes the ranks' buffers agree."""
        pending, self._pending = self._pending, None
        if pending is not None and self._watch is not None:
            with self._keeping_errors():
                self._watch.stop()
                if (columns := self._read_recorded(model, self._watch, *pending)) is not None:
                    self._keep(columns)
                    return
                self._randomness = self._randomness or PreservedRandomness(model.device)
                with torch.no_grad(), self._randomness:
                    self._add(model, *pending)

    def close(self) -> None:
        """Leave the model and the loader as they were, however the loop has ended."""
        self._order.close()
        if self._watch is not None:
            self._watch.stop()

    def run_under(self, conditions: Conditions) -> None:
        """Before the first batch is read."""
        self.reader, self._placement = replace(self.reader, conditions=conditions), None

    def replay(self, trainer: Any, model: Any, most_rows: float = math.inf, until_full: bool = False) -> Collector:
        """Read the source from its start, outside the Trainer's loops. Any rows so far are forgotten.

        Args:
            trainer: The Trainer.
            model: Its module.
            most_rows: Stop once this many rows have been read.
            until_full: Whether also to stop at this rank's part of the limit, rather than sample the whole source.
        """
        self.close()
        self._rows, self._order = Reservoir(self._rows.limit), Order(self.source.loader)
        self._watch = self._fingerprint = None
        ranks = collectives.data_ranks(trainer)
        with self._keeping_errors(), torch.no_grad(), self.source.replay(trainer, model) as batches:
            for batch in batches:
                emergencies.check(trainer)
                self._add(model, batch)
                if self._rows.seen >= min(most_rows, self._rows.capacity / ranks if until_full else math.inf):
                    break
        return self

    def note_renormalised(self, model: Any) -> None:
        """Steps shorten the rows of an embedding with `max_norm`, which changes the fingerprint but no prediction."""
        if self._fingerprint is not None and self._tables is not None:
            with self._keeping_errors():
                if staleness.present_fingerprint(model) == self._fingerprint:
                    self._fingerprint = staleness.fingerprint_of(model)

    def shard(self) -> Shard:
        """Hand over the rows, less a DistributedSampler's padding."""
        self.close()
        rows, self._rows = self._rows, Reservoir(self._rows.limit)
        with self._keeping_errors():
            columns, positions = rows.drain()
            clusters = label_hashes(columns["clusters"]) if "clusters" in columns else None
        if self.error is not None:
            return Shard(error=self.error)
        return Shard(
            columns,
            positions,
            seen=rows.seen,
            shapes=rows.shapes,
            limit=rows.limit,
            share=self._order.share,
            fingerprint=self._fingerprint,
            tables=self._tables,
            chosen=self.reader.chosen,
            optional_features=self._optional_features,
            conditions=self.conditions,
            clusters=clusters,
        )

    @contextmanager
    def _keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.error = self.error or error

    def _add(self, model: Any, batch: Any) -> None:
        first = self.first if self.first is not None and self.first.has_room else None
        untouched = None if first is None else structures.cloned(batch)  # `unpack` may take it apart
        columns = self._read_first(model, batch) if self._fingerprint is None else self._alike(self._read(model, batch))
        if first is not None:
            first.add(untouched, columns)
        self._keep(columns)

    def _read_recorded(self, model: Any, watch: Watch, batch: Any) -> Columns | None:
        """A later batch's columns, if the step's own call to the model is all that they take."""
        if self._fingerprint is None or self._placement is None or (self.first is not None and self.first.has_room):
            return None
        recorded = partial(watch.output_for, model, self._placement)
        columns = self.reader.read_recorded(model, batch, self.stage, self._placement, recorded)
        return columns and self._alike(columns)

    def _alike(self, columns: Columns) -> Columns:
        """A later batch's columns. Features that nobody asked for are dropped for good once their shape changes."""
        if self._optional_features and shapes_of(columns).get("features") != self._rows.shapes.get("features"):
            self.reader = self.reader.without_features()
            self._rows.drop("features")
            columns.pop("features", None)
        return columns

    def _read_first(self, model: Any, batch: Any) -> Columns:
        """It settles the conditions, shows what the step validates, and must meet the head's limits."""
        columns = None
        try:
            columns = self._read_under_conditions_that_work(model, batch)
        finally:
            if self.first is not None and self._watch is not None:
                in_model_units = partial(self._in_model_units, model, batch, columns)
                self.first.step_warning = self._watch.warning(batch, in_model_units)
        rows = Rows.read(**reading.arguments(columns))
        check_size(rows.feature_shape, rows.shape, self.options["max_features"], self.options["ridge"])
        self._fingerprint = 0
        if self.stage == "val":  # other rows make no head
            self._fingerprint, self._tables = staleness.fingerprint_of(model), embeddings.Tables.of(model)
        return columns

    def _read_under_conditions_that_work(self, model: Any, batch: Any) -> Columns:
        """The step's, or else those that were given, with gradients if the model asks for them."""
        if self.stage != "val":  # the head's own
            return self._read(model, batch)
        conditions = (self._watch and self._watch.conditions()) or self.reader.conditions
        self.run_under(conditions)
        try:
            return self._read(model, structures.cloned(batch))
        except (RuntimeError, ValueError) as error:
            for wider in conditions.with_more_gradients() if "grad" in str(error) else []:
                self.run_under(wider)
                with suppress(RuntimeError, ValueError):
                    return self._read(model, structures.cloned(batch))
            self.run_under(conditions)
            raise

    def _read(self, model: Any, batch: Any) -> Columns:
        placement = self._placement = self._placement or weights.Placement.of(model, self.reader.conditions)

        def read(batch: Any) -> Columns:
            columns, self.reader = self.reader.read(model, batch, self.stage, placement, self.source.loader)
            return columns

        return read(batch) if self._watch is None else self._watch.read(read, batch, placement)

    def _in_model_units(self, model: Any, batch: Any, columns: Columns | None) -> Columns | None:
        if columns is None or self.reader.inverse_transform is None:
            return columns
        reader = replace(self.reader, inverse_transform=torch.clone)
        return reader.read(model, structures.cloned(batch), self.stage, self._placement, self.source.loader)[0]

    def _keep(self, columns: Columns) -> None:
        """Copy a batch's rows to the CPU, in their own dtypes, without those that are padding or wholly masked."""
        count, batch = len(columns["prediction"]), Columns()
        for name, values in columns.items():
            if name in reading.LABELS:
                batch[name] = inputs.as_labels(values, name)
            else:
                values = inputs.as_tensor(name, values)
                batch[name] = (values.detach() if values.requires_grad else values).to("cpu", copy=True)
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


def _is_adapted(model: Any) -> bool:
    """Whether the step is a library's own, which its adapter departs from on purpose."""
    return str(getattr(model.validation_step, "__module__", "")).partition(".")[0] in adapters.OF_MODELS
