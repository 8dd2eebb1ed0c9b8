"""Bringing the rows that one process would have kept to rank zero, once each and in the data set's order.

The ranks first drop each other's copies. Rank zero then applies the row limit to all their positions, and only the rows
that it chooses travel.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ccle_torch.integration.distributed import collectives, duplicates
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.collection import Shard
from ccle_torch.integration.rows.columns import joined, largest, resized, take
from ccle_torch.rows.warn import CoverageWarning, warn


def merged(trainer: Any, shard: Shard, warns: bool = True) -> Shard:
    """Join all ranks' rows into one shard, whose columns only rank zero gets. An error on any rank is raised on all.

    Args:
        trainer: The Trainer.
        shard: This rank's, which gives up its rows.
        warns: Whether to warn of rows that may count more than once, or that the limit may have drawn unfairly.
    """
    with collectives.together(trainer):
        if shard.error is not None:
            raise shard.error
        columns = shard.columns
        shard.columns = {}
        counted = duplicates.rows_that_count(trainer, columns, shard.share, shard.seen, warns)
        rows = np.arange(len(shard.positions))[counted]
        clusters = None if shard.clusters is None else shard.clusters[rows]
        seen = shard.seen * len(rows) // max(len(shard.positions), 1)
        offers = collectives.gathered(
            trainer, replace(shard, positions=shard.positions[rows], clusters=clusters, seen=seen)
        )

        whole, chosen = collectives.on_rank_zero(trainer, lambda: _choose(offers, warns))
        rows = rows[chosen.get(collectives.rank(trainer), slice(0))]
        if len(rows) < len(shard.positions):
            columns = take(columns, rows)
        if "features" not in whole.shapes:
            columns.pop("features", None)

        parts = collectives.gathered(trainer, (columns, shard.positions[rows]))
        if parts:
            # The longest row may not have been kept, but new rows may be as long.
            whole.columns = resized(_in_order(parts), whole.shapes.get("features"), whole.shapes["prediction"])
        return whole


def _choose(offers: list[Shard], warns: bool) -> tuple[Shard, dict[int, np.ndarray]]:
    """The merged shard, as yet without rows, and which of the rows that it offered each rank is to send."""
    filled = {rank: offer for rank, offer in enumerate(offers) if len(offer.positions)}
    offers = list(filled.values())
    if not offers:
        raise ValueError(
            "The loader gave no rows. Check that it is not empty, that `mask` leaves some, and that it can be read "
            "twice."
        )
    first = offers[0]
    if first.optional_features and len({(offer.chosen, offer.shapes.get("features")) for offer in offers}) > 1:
        for offer in offers:  # features that nobody asked for are dropped unless all ranks' are alike
            offer.shapes.pop("features", None)
    shapes = largest(offer.shapes for offer in offers)
    seen = sum(offer.seen for offer in offers)

    clusters = [offer.clusters for offer in offers if offer.clusters is not None]
    staying = first.limit.lowest([offer.positions for offer in offers], shapes, clusters)
    if warns and clusters and first.limit.cuts_clusters(np.concatenate(clusters), shapes, seen):
        warn(
            "`max_rows` leaves room for only part of some clusters. One that seldom observes an output, or seldom lies "
            "in a group, may then drop out of its ranks, so the coverage guarantee is not exact. Raise `max_rows`.",
            CoverageWarning,
        )
    whole = replace(first, positions=first.positions[:0], clusters=None, shapes=shapes, seen=seen)
    return whole, dict(zip(filled, staying, strict=True))


def _in_order(parts: list[tuple[Columns, np.ndarray]]) -> Columns:
    """Join the ranks' rows by position. The list is emptied, so that each part is freed once it is copied."""
    blocks = [columns for columns, positions in parts if len(positions)]
    positions = np.concatenate([positions for _, positions in parts])
    parts.clear()
    columns = joined(blocks)
    if (np.diff(positions) < 0).any():
        order = torch.from_numpy(positions.argsort(kind="stable"))
        for name in columns:  # one at a time, so that the rows are never held twice
            columns |= take({name: columns[name]}, order)
    return columns
