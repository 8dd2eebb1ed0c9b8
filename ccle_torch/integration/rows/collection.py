"""Collecting one rank's rows, from batches that are handed in or by a replay of their loader."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from ccle_torch.fit.limits import check_size
from ccle_torch.integration import emergencies
from ccle_torch.integration.distributed import collectives
from ccle_torch.integration.model import borrowing, identity
from ccle_torch.integration.model.borrowing import Loan, Purpose, borrowed
from ccle_torch.integration.model.conditions import Conditions
from ccle_torch.integration.model.fingerprints import current_weights
from ccle_torch.integration.model.identity import Identity
from ccle_torch.integration.reading import reading, structures
from ccle_torch.integration.reading.options import Choices
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.columns import Shapes, shapes_of, take
from ccle_torch.integration.rows.reservoir import Reservoir, RowLimit, label_hashes
from ccle_torch.integration.rows.samplers import Order, Share
from ccle_torch.integration.rows.sources import Source
from ccle_torch.rows import inputs
from ccle_torch.rows.rows import Rows

FIRST_BATCHES = 8  # that the preflight sees: even of one row each, they hold the six values that show a copied target
_MOST_FIRST_BYTES = 2**26  # those batches stay on the model's device until then


@dataclass
class Findings:
    """What a run has found out about its model and its step, most of it in the preflight. Its collectors share it.

    Args:
        conditions: Those under which the model is run.
        listened: The modules whose calls are taken from the step. If there are none we ask the model ourselves. It is
            None until the first step has been seen.
        departure: A warning, if the step gets another batch or validates another predictor than the one that is read.
        learns: Whether the step changes the model's predictions, as when it puts the batch's targets into a memory.
        is_edited: Whether another callback edits the loop's batches before they are read.
        has_replayed: Whether a head's rows have come from a replay, which does neither of those.
        transfer_hooks: The data module's `Source.changing_hooks`, once a head has needed them.
    """

    conditions: Conditions
    listened: list[nn.Module] | None = None
    departure: str | None = None
    learns: bool = False
    is_edited: bool = False
    has_replayed: bool = False
    transfer_hooks: tuple[str, ...] | None = None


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
        weights: The identity of those that predicted the rows.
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
    weights: Identity | None = None
    chosen: Choices | None = None
    optional_features: bool = False
    error: Exception | None = None
    conditions: Conditions = field(default_factory=Conditions)
    clusters: np.ndarray | None = None


@dataclass(eq=False)
class Collector:
    """Turns batches into rows. It keeps an error rather than raising it, so that all ranks can fail together.

    Args:
        reader: How to read batches and the model.
        options: The head's, whose limits the first batch must meet.
        source: Where the batches come from.
        limit: How many rows to keep.
        findings: The run's.
        stage: "train", "val" or "test", for batches that hold rows of each.
        makes_head: Whether the rows will calibrate, so that the weights must be identified.
        first: If it is a list, it gets the first batches and their columns, for the preflight.
    """

    reader: Reader
    options: dict[str, Any]
    source: Source
    limit: RowLimit
    findings: Findings
    stage: str
    makes_head: bool = False
    first: list[tuple[Any, Columns]] | None = None

    def __post_init__(self) -> None:
        self.error: Exception | None = None
        self.weights: Identity | None = None
        self._optional_features = self.reader.features == "auto" and self.reader.chosen is None
        self._start()

    @property
    def needs_order(self) -> bool:
        """Whether the head will look at the order of these rows."""
        return self.options["ordered"] is not False and self.reader.clusters is None

    @property
    def wants_more(self) -> bool:
        return self.error is None and self.batches < self.source.batches

    @contextmanager
    def keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.error is None:
                self.error = error

    def read(self, loan: Loan, batch: Any, hidden: list[Tensor] | None = None) -> Columns:
        """Read one batch, which is left as it is. The first may show that the model needs gradients."""

        def attempt() -> Columns:
            copy = batch if self.reader.unpack is None else structures.cloned(batch)  # it may take the batch apart
            columns, self.reader = self.reader.read(loan, copy, self.stage, self.source.loader, hidden)
            return columns

        try:
            return attempt()
        except (RuntimeError, ValueError) as error:
            if "grad" in str(error) and self.batches == 0:
                for conditions in loan.conditions.with_more_gradients():
                    loan.conditions = conditions
                    with suppress(RuntimeError, ValueError):
                        return attempt()
            raise

    def add(self, batch: Any, columns: Columns) -> None:
        """Keep a batch's rows, on the CPU and in their own dtypes, without those that are padding or wholly masked."""
        count = len(columns["prediction"])
        rows = Columns()
        for name, values in columns.items():
            if name in reading.LABELS:
                rows[name] = inputs.as_labels(values, name)
            else:
                rows[name] = inputs.as_tensor(name, values).detach().to("cpu", copy=not isinstance(values, Tensor))
            inputs.check_rows(name, len(rows[name]), count)
        if self.batches == 0:
            checked = Rows.read(**reading.arguments(rows))
            check_size(checked.feature_shape, checked.shape, self.options["max_features"], self.options["ridge"])
        elif self._optional_features and shapes_of(rows).get("features") != self._rows.shapes.get("features"):
            self.reader = self.reader.without_features()  # nobody asked for them, and their shape has changed
            self._rows.drop("features")
            rows.pop("features", None)
        if self.first is not None and self._has_room(self.first):
            self.first.append((batch, columns))
        self.batches += 1
        positions, real = self._order.next_batch(count)
        if "mask" in rows:
            observed = inputs.flatten_rows(rows["mask"]).any(1).numpy()
            real = observed if real is None else real & observed
            if rows["mask"].ndim == 1:
                del rows["mask"]
        if real is not None and not real.all():
            rows = take(rows, real)
            positions = positions[real]
        self._rows.add(rows, positions)

    def identify(self, model: Any) -> None:
        """Note which weights the rows are for, also as they are in evaluation mode if that changes them."""
        if not self.makes_head:
            return
        self.weights = identity.afresh(model)
        modules = list(model.modules())
        if borrowing.mode_matters(modules):
            with borrowing.evaluating(modules):
                evaluated = identity.of(current_weights(model), self.weights)
            self.weights = replace(self.weights, evaluated=evaluated.checksum)

    def replay(self, trainer: Any, model: Any, most_rows: float = math.inf) -> Collector:
        """Read the source from its start, in a loop of our own. Any rows so far are forgotten.

        Args:
            trainer: The Trainer.
            model: Its module.
            most_rows: If given, reading stops at this rank's part of so many rows, or of as many as are kept.
        """
        self.close()
        self._start()
        self.findings.has_replayed |= self.makes_head
        with self.keeping_errors():
            self.identify(model)
            with (
                borrowed(model, self.findings.conditions, Purpose.LOOP) as loan,
                self.source.replay(trainer, model) as batches,
            ):
                for batch in batches:
                    emergencies.check(trainer)
                    self.add(batch, self.read(loan, batch))
                    loan.put_back()
                    enough = min(most_rows, self._rows.capacity) / collectives.data_ranks(trainer)
                    if most_rows < math.inf and self._rows.seen >= enough:
                        break
            self.findings.conditions = loan.conditions
        return self

    def close(self) -> None:
        """Leave the loader as it was, however the loop has ended."""
        self._order.close()

    def shard(self) -> Shard:
        """Hand over the rows."""
        self.close()
        with self.keeping_errors():
            columns, positions = self._rows.drain()
            clusters = label_hashes(columns["clusters"]) if "clusters" in columns else None
        if self.error is not None:
            return Shard(error=self.error)
        return Shard(
            columns,
            positions,
            seen=self._rows.seen,
            shapes=self._rows.shapes,
            limit=self.limit,
            share=self._order.share,
            weights=self.weights,
            chosen=self.reader.chosen,
            optional_features=self._optional_features,
            conditions=self.findings.conditions,
            clusters=clusters,
        )

    def _start(self) -> None:
        self.batches = 0
        self._rows = Reservoir(self.limit)
        self._order = Order(self.source.loader)

    def _has_room(self, first: list[Any]) -> bool:
        if len(first) >= FIRST_BATCHES:
            return False
        held = sum(tensor.numel() * tensor.element_size() for tensor in structures.tensors(first).values())
        return len(first) < 2 or held < _MOST_FIRST_BYTES
