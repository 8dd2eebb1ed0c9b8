"""Bringing every rank's rows to rank zero, once each, and its results back to all."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ccle_torch.data import splits
from ccle_torch.data.rows import Rows
from ccle_torch.data.warn import warn
from ccle_torch.integration.loaders.collection import Columns, Shard, concatenate, take

Result = TypeVar("Result")


def is_distributed(trainer: Any) -> bool:
    """False also in the parent of spawned processes, which works alone."""
    return trainer.world_size > 1 and dist.is_available() and dist.is_initialized()


def from_rank_zero(trainer: Any, value: Result) -> Result:
    return trainer.strategy.broadcast(value) if is_distributed(trainer) else value


def gathered(trainer: Any, shard: Shard) -> list[Shard]:
    """All ranks' shards on rank zero, and none elsewhere. Every rank must call it."""
    if not is_distributed(trainer):
        return [shard]
    if shard.error is not None:  # the user's exception may not pickle
        shard = Shard(error=ValueError(f"On rank {trainer.global_rank}: {shard.error}"))
    shards: list[Any] = [None] * trainer.world_size if trainer.is_global_zero else []
    dist.gather_object(shard, shards or None)
    return shards


def on_rank_zero(trainer: Any, work: Callable[[], Result]) -> Result:
    """Do the work once, and return its result or raise its error on every rank."""
    if not is_distributed(trainer):
        return work()
    outcome: Any = None
    if trainer.is_global_zero:
        try:
            outcome = work(), None
        except Exception as error:
            outcome = None, str(error)
    result, message = trainer.strategy.broadcast(outcome)
    if message is not None:
        raise ValueError(message)
    return result


def merged(shards: list[Shard]) -> Columns:
    """The rows that one process would have collected."""
    for shard in shards:
        if shard.error is not None:
            raise shard.error
    shards = [shard for shard in shards if shard.columns]
    if not shards:
        raise ValueError("The loader gave no rows. Check that it is not empty, and that it can be read twice.")
    positions = [shard.positions for shard in shards if shard.positions is not None]
    placed = len(positions) == len(shards)
    if not placed and (len(shards) > 1 or shards[0].workers > 1):
        shards = _without_copies(shards)
    columns = shards[0].columns
    if len(shards) > 1:
        columns = {name: concatenate(name, [shard.columns[name] for shard in shards]) for name in columns}
        if placed:
            columns = take(columns, torch.cat(positions).argsort(stable=True))
    return {"features": None, **columns}


def row_hashes(columns: Columns) -> Tensor:
    rows = Rows.read(columns.get("features"), columns["target"])
    return splits.row_hashes(rows.features, rows.prediction)


def _without_copies(shards: list[Shard]) -> list[Shard]:
    """One shard if every rank read the same rows; otherwise all, with a warning if they seem to overlap."""
    hashes = [row_hashes(shard.columns).sort().values for shard in shards]
    if all(torch.equal(hashes[0], other) for other in hashes[1:]):
        shards, hashes = shards[:1], hashes[:1]
    distinct = [own.unique(return_counts=True) for own in hashes]
    by_workers = shards[0].workers > 1 and not (distinct[0][1] % shards[0].workers).any()
    within = sum(len(own) - len(values) for own, (values, _) in zip(hashes, distinct, strict=True))
    across = sum(len(values) for values, _ in distinct) - len(torch.cat(hashes).unique())
    # Real duplicates fall within a rank about as often as across any two.
    if by_workers or (across and (not within or splits.repeats_rows(splits.sketch(hashes[0]), torch.cat(hashes[1:])))):
        warn(
            "Some rows are duplicated across ranks or loader workers and cannot be told from real repeats, so they "
            "count more than once and the coverage guarantee is not exact. Use a DistributedSampler, or shard the "
            "data set without overlap."
        )
    return shards
