"""Bringing the rows that one process would have kept to rank zero, once each and in the data set's order.

Ranks first describe their rows. Rank zero chooses from the descriptions, and only the chosen rows travel.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ccle_torch.integration.distributed import collectives
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.collection import Shard
from ccle_torch.integration.rows.columns import joined, largest, resized, take
from ccle_torch.rows import hashes, inputs
from ccle_torch.rows.chunks import row_chunks
from ccle_torch.rows.warn import CoverageWarning, warn

_STANDARD_ERRORS = 4  # how far beyond chance two ranks' errors must agree for their rows to count as copies
_MANY_TARGETS = 20  # so many distinct ones all have even counts by a chance of one in a million


@dataclass(frozen=True)
class _Description:
    """A shard without its rows, and what tells whether other ranks hold them too.

    Args:
        shard: With no columns.
        rows: A hash of each row's features and target; like the next two, None where there is no doubt.
        targets: A hash of each target, which survives augmentation of the inputs.
        errors: The mean and the mean square of each row's error, (n, 2), which mostly survive that of the targets.
    """

    shard: Shard
    rows: Tensor | None = None
    targets: Tensor | None = None
    errors: Tensor | None = None


def merged(trainer: Any, shard: Shard, warns: bool = True) -> Shard:
    """All ranks' rows as one shard, whose columns only rank zero gets. An error on any rank is raised on all.

    Args:
        trainer: The Trainer.
        shard: This rank's, which gives up its rows.
        warns: Whether to warn of rows that may count more than once.
    """
    several, peers = collectives.is_distributed(trainer), collectives.tensor_ranks(trainer)
    shares = collectives.data_ranks(trainer) if several else 1
    descriptions = collectives.to_rank_zero(trainer, lambda: _described(shard, shares, has_peers=peers > 1))
    whole, chosen = collectives.on_rank_zero(trainer, lambda: _choose(descriptions(), peers, warns))
    kept = chosen[trainer.global_rank if several else 0]

    def own() -> tuple[Columns, np.ndarray]:
        columns, shard.columns = shard.columns, {}
        if "features" not in whole.shapes:
            columns.pop("features", None)
        return columns if kept.all() else take(columns, kept), shard.positions[kept]

    parts = collectives.to_rank_zero(trainer, own)

    def join() -> None:
        whole.columns = _in_order(parts())
        if any(whole.columns[name].shape[1:] != whole.shapes[name] for name in whole.columns.keys() & whole.shapes):
            # The longest row was not kept, but new rows may be as long.
            whole.columns = resized(whole.columns, whole.shapes.get("features"), whole.shapes["prediction"])

    collectives.on_rank_zero(trainer, join)
    return whole


def row_hashes(columns: Columns) -> Tensor:
    return hashes.row_hashes(
        *(inputs.flatten_rows(columns[name]) for name in ("features", "target") if name in columns)
    )


def target_hashes(columns: Columns) -> Tensor:
    return hashes.row_hashes(inputs.flatten_rows(columns["target"]))


def _described(shard: Shard, shares: int, has_peers: bool) -> _Description:
    if shard.error is not None:
        raise shard.error
    bare, columns = replace(shard, columns={}), shard.columns
    if (shard.share.is_certain(shares) and not has_peers) or not columns:
        return _Description(bare)
    prediction, target = inputs.flatten_rows(columns["prediction"]), inputs.flatten_rows(columns["target"])
    errors = []
    for rows in row_chunks(len(target), target.shape[1], least=1):
        error = (target[rows].double() - prediction[rows].double()).nan_to_num(0, 0, 0)
        errors.append(torch.stack([error.mean(1), error.square().mean(1)], 1))
    return _Description(bare, row_hashes(columns), target_hashes(columns), torch.cat(errors))


def _choose(descriptions: list[_Description], peers: int, warns: bool) -> tuple[Shard, list[np.ndarray]]:
    """The merged shard, as yet without rows, and which of its own rows each rank is to send."""
    counts = [
        len(description.shard.positions) > 0 and not _repeats_peer(description, descriptions[rank - rank % peers])
        for rank, description in enumerate(descriptions)
    ]
    filled = list(compress(descriptions, counts))
    if not filled:
        raise ValueError(
            "The loader gave no rows. Check that it is not empty, that `mask` leaves some, and that it can be read "
            "twice."
        )
    first, all_shapes = filled[0].shard, [dict(description.shard.shapes) for description in filled]
    if first.optional_features and len({(d.shard.chosen, d.shard.shapes.get("features")) for d in filled}) > 1:
        for own_shapes in all_shapes:
            own_shapes.pop("features", None)
    shapes = largest(all_shapes)
    if all(description.shard.share.is_certain(len(descriptions) // peers) for description in filled):
        filled = [_Description(description.shard) for description in filled]
    distinct, warning = _distinct(filled)
    if warning and warns:
        warn(warning, CoverageWarning)
    positions = [description.shard.positions[own] for description, own in zip(filled, distinct, strict=True)]
    seen = round(sum(description.shard.seen * own.mean() for description, own in zip(filled, distinct, strict=True)))
    clusters = [d.shard.clusters[own] for d, own in zip(filled, distinct, strict=True) if d.shard.clusters is not None]
    staying = first.limit.lowest(positions, shapes, clusters if len(clusters) == len(filled) else None)
    for own, lowest in zip(distinct, staying, strict=True):
        own[own.nonzero()] = lowest
    chosen = iter(distinct)
    masks = [
        next(chosen) if counted else np.zeros(len(description.shard.positions), bool)
        for description, counted in zip(descriptions, counts, strict=True)
    ]
    return replace(first, positions=first.positions[:0], clusters=None, shapes=shapes, seen=seen), masks


def _repeats_peer(own: _Description, first: _Description) -> bool:
    """Whether a rank holds the rows of the first of those that it splits layers with, as it is meant to."""
    if own is first or own.rows is None or first.rows is None or not _are_copies([first, own]):
        return False
    if not torch.equal(own.rows.sort().values, first.rows.sort().values):
        raise ValueError(
            "Ranks that split layers between them have the same targets but different `features`, as when those come "
            "from a layer whose output is split too. Take them from the input, the prediction, or a layer whose "
            "output is whole on each rank, and give these ranks the same batches."
        )
    return True


def _distinct(ranks: list[_Description]) -> tuple[list[np.ndarray], str | None]:
    """Which of each rank's rows are not copies of another's, and a warning where that is in doubt."""
    masks, warning = [np.ones(len(rank.shard.positions), bool) for rank in ranks], None
    shares = [rank.shard.share.index for rank in ranks]
    shared_out = None not in shares and len(set(shares)) == len(shares)
    if len(ranks) > 1 and not shared_out:
        if _are_copies(ranks):
            for mask in masks[1:]:
                mask[:] = False
            ranks = ranks[:1]
        elif _move_together(ranks):  # taking turns is right for copies, and only wasteful if they are not
            masks = [np.arange(len(mask)) % len(masks) == turn for turn, mask in enumerate(masks)]
            return masks, (
                "The ranks seem to read the same rows, augmented differently, so each position is taken from one "
                "rank only. Use a DistributedSampler, and do not augment calibration rows unless new rows will be too."
            )
    if _overlap(ranks):
        warning = (
            "Some rows are duplicated across ranks or loader workers and cannot be told from real repeats, so they "
            "count more than once and the coverage guarantee is not exact. Use a DistributedSampler, or shard the "
            "data set without overlap."
        )
    return masks, warning


def _are_copies(ranks: list[_Description]) -> bool:
    targets = [rank.targets.sort().values for rank in ranks if rank.targets is not None]
    if not targets:  # each rank's DistributedSampler claims the same share
        return all(np.array_equal(ranks[0].shard.positions, rank.shard.positions) for rank in ranks)
    return len(targets) == len(ranks) and all(torch.equal(targets[0], other) for other in targets[1:])


def _move_together(ranks: list[_Description]) -> bool:
    """Whether errors at one position agree across ranks, and more than neighbours do in a series dealt out in turn."""
    errors = [rank.errors for rank in ranks if rank.errors is not None]
    rows = len(ranks[0].shard.positions)
    if len(errors) < len(ranks) or rows < 3 or any(len(own) != rows for own in errors):
        return False
    first, second, last = (
        torch.from_numpy(stats.rankdata(own.numpy(), axis=0) - (rows + 1) / 2) for own in (*errors[:2], errors[-1])
    )
    excess = ((first * second).sum(0) - (first[1:] * last[:-1]).sum(0).clamp_min(0)) / (rows**3 / 12)
    return bool(excess.max() > _STANDARD_ERRORS * math.sqrt(2 / rows))


def _overlap(ranks: list[_Description]) -> bool:
    by_rank = [rank.rows for rank in ranks if rank.rows is not None]
    targets = [rank.targets for rank in ranks if rank.targets is not None]
    if not by_rank:
        return False
    workers = ranks[0].shard.share.workers
    if workers > 1 and _repeated_by_workers(ranks[0]):
        return True
    if len(by_rank) == 1:
        return False
    # Real duplicates fall within a rank about as often as across any two.
    if any(hashes.repeats_rows(hashes.sketch(own[0]), torch.cat(own[1:])) for own in (by_rank, targets)):
        return True
    rows, within = sum(map(len, by_rank)), sum(len(own.unique()) for own in by_rank)
    return not all(rank.shard.share.padding_dropped for rank in ranks) and rows == within > len(
        torch.cat(by_rank).unique()
    )


def _repeated_by_workers(rank: _Description) -> bool:
    """Whether rows come once from each worker, as far as the share of them that was kept can show."""
    assert rank.rows is not None
    assert rank.targets is not None
    workers, kept = rank.shard.share.workers, len(rank.rows) / rank.shard.seen
    if kept == 1:
        by_row, by_target = (own.unique(return_counts=True)[1] for own in (rank.rows, rank.targets))
        return not (by_row % workers).any() or (len(by_target) >= _MANY_TARGETS and not (by_target % workers).any())
    counts = rank.rows.unique(return_counts=True)[1]
    expected_pairs = len(rank.rows) * (workers - 1) * kept / 2
    return int(counts.max()) <= workers and int((counts * (counts - 1)).sum()) / 2 > expected_pairs / 2


def _in_order(parts: list[tuple[Columns, np.ndarray]]) -> Columns:
    blocks = [columns for columns, positions in parts if len(positions)]
    positions = [positions for _, positions in parts if len(positions)]
    parts.clear()
    if len(blocks) == 1 and (np.diff(positions[0]) >= 0).all():
        return blocks[0]
    places = torch.from_numpy(np.concatenate(positions).argsort(kind="stable"))
    places = torch.empty_like(places).scatter_(0, places, torch.arange(len(places), device="cpu"))
    return joined(blocks, places.split([len(own) for own in positions]))
