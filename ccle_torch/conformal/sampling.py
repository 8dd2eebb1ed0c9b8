"""How much each ranked row counts, which turns scores into `Ranks` for independent, clustered or ordered rows.

Independent rows count as one each, or as their likelihood ratio (Tibshirani et al., 2019).

A cluster counts as one row, shared evenly among its rows, and so does the query's (Lee, Barber and Willett, arXiv
2306.06342). That needs only the clusters to be exchangeable. A question may concern some rows alone, such as those
that observed an output. Each cluster that has any such row then shares its whole weight among those.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ccle_torch.conformal.options import Options
from ccle_torch.conformal.ranks import Ranks
from ccle_torch.rows.folds import sample, shuffled, turns_within
from ccle_torch.rows.hashes import row_hashes
from ccle_torch.rows.rows import Rows
from ccle_torch.storage.parts import Part


@dataclass(frozen=True, eq=False)
class Sampling(Part, stored_as="sampling"):
    """How n ranked rows relate to a new one.

    Args:
        rows: n.
        weights: Each row's likelihood ratio, (n,).
        clusters: Each row's cluster, (n,).
        held_out: For ordered rows, which scores are from held-out stretches, (n,). They can only raise the threshold
            of the others.
        block_weight: What one of those scores is worth, as a share of an independent one.
        delta: The share of calibrations that may cover less than 1 - alpha; None if only the average must not.
        stands_for: After thinning, how many rows of its cluster each row represents, (n,).
        turns: A random order, (n,), if only the first row of each cluster counts. That is so where weights differ
            within clusters, because ranking all rows would need the weights of the rest of the query's own cluster.
    """

    rows: int
    weights: Tensor | None = None
    clusters: Tensor | None = None
    held_out: Tensor | None = None
    block_weight: float = 1.0
    delta: float | None = None
    stands_for: Tensor | None = None
    turns: Tensor | None = None

    @classmethod
    def of(cls, rows: Rows, positions: Tensor, options: Options) -> Sampling:
        """For the rows at these positions, on the CPU."""
        weights = None if rows.weights is None else rows.weights[positions].cpu()
        clusters = rows.clusters_of(positions)
        turns = None
        if weights is not None and clusters is not None and _differ_within(weights, clusters):
            turns = shuffled(len(positions), options.seed)
        return cls(len(positions), weights, clusters, delta=options.delta, turns=turns)

    @property
    def is_plain(self) -> bool:
        """Whether this is split conformal prediction with nothing added."""
        return self.weights is None and self.clusters is None and self.held_out is None and self.delta is None

    def count(self) -> int:
        """The number of rows or clusters on which it depends whether sets are bounded."""
        if self.held_out is not None:
            held_out = int(self.held_out.sum())
            return min(self.rows - held_out, int(held_out * self.block_weight + 1e-9))
        if self.clusters is not None:
            return len(self.clusters.unique())
        return self.rows

    def ranked_rows(self) -> int:
        """How many rows set the threshold, leaving aside the held-out stretches."""
        if self.held_out is not None:
            return int((~self.held_out).sum())
        return self.rows if self.turns is None else self.count()

    def with_worth(self, independent_rows: float) -> Sampling:
        """With the held-out scores counting as so many independent ones, where that matters.

        Dependent rows estimate the mean coverage as others do. They are only less sure of it, which `delta` must know.
        """
        if self.delta is None or self.held_out is None:
            return self
        return replace(self, block_weight=min(independent_rows / max(int(self.held_out.sum()), 1), 1.0))

    def take(self, chosen: Tensor) -> Sampling:
        """For the rows where a mask holds."""
        taken: dict[str, Any] = {}
        for name, values in self.members().items():
            if isinstance(values, Tensor):
                taken[name] = values[chosen]
        return replace(self, rows=int(chosen.sum()), **taken)

    def thinned(self, most: int, mask: Tensor | None, options: Options) -> tuple[Tensor, Sampling]:
        """A random part of about `most` rows that answers every question as validly as all would.

        Args:
            most: How many rows are wanted. Twice the rows, or clusters, that alpha needs are kept in any case.
            mask: Which outputs each row observed, (n, l).
            options: The head's.

        Returns:
            True for the rows that are kept, (n,), and how those count.
        """
        most = max(most, 2 * options.rows_needed)
        if self.rows <= most:
            return torch.ones(self.rows, dtype=torch.bool, device="cpu"), self
        if self.clusters is not None:
            return self._thinned_clusters(most, mask, options)
        turns = turns_within(shuffled(self.rows, options.seed), None if self.held_out is None else self.held_out.long())
        kept = turns < (most if self.held_out is None else most // 2)  # the held-out scores get half of the room
        return kept, self.take(kept)

    def _thinned_clusters(self, most: int, mask: Tensor | None, options: Options) -> tuple[Tensor, Sampling]:
        """Thin each cluster, and drop whole clusters at random if that is not enough.

        A cluster that lost its only row with some output would drop out of that output's ranks, and clusters that
        seldom observe it would count too little. So rows are thinned within cells, each of one cluster and one mask.
        Every cell keeps a row, and its kept rows stand for the others.
        """
        assert self.clusters is not None
        distinct, clusters = self.clusters.unique(return_inverse=True)
        cells = clusters
        if mask is not None:
            patterns = row_hashes(mask).unique(return_inverse=True)[1]
            cells = (clusters * self.rows + patterns).unique(return_inverse=True)[1]
        cell_sizes = cells.bincount()
        rows_a_cell = max(1, most // len(cell_sizes))
        order = shuffled(self.rows, options.seed) if self.turns is None else self.turns.argsort()
        kept = turns_within(order, cells) < rows_a_cell

        affordable = max(len(distinct) * most // len(cell_sizes), 2 * options.rows_needed)
        kept &= torch.isin(clusters, sample(len(distinct), affordable, options.seed + 1))
        if mask is None:  # a cluster is then one cell, whose kept rows all stand for as many
            return kept, self.take(kept)
        stands_for = (cell_sizes.double() / rows_a_cell).clamp_min(1)[cells]
        return kept, replace(self, stands_for=stands_for).take(kept)

    def ranks(self, scores: Tensor, counted: Tensor | None = None) -> Ranks:
        """The ranks of c scores, (c, n), each among the rows where `counted`, (c or 1, n), holds."""
        here = self.to(scores.device)
        if here.held_out is None:
            return here._ranks(scores, counted, 1.0)

        def of_part(rows: Tensor, weight: float) -> Ranks:
            return here.take(rows)._ranks(scores[:, rows], None if counted is None else counted[:, rows], weight)

        usual_weight = 1.0 if here.weights is None else here.weights.mean()
        return of_part(~here.held_out, 1.0).widened(of_part(here.held_out, here.block_weight), usual_weight)

    def _ranks(self, scores: Tensor, counted: Tensor | None, weight: float) -> Ranks:
        if counted is None and self.weights is None and self.clusters is None and weight == 1:
            ranks = Ranks.of(scores)
        else:
            mass = torch.ones_like(scores[:1]) if counted is None else counted.to(scores.dtype)
            if self.clusters is not None:
                mass = self._shares_of_clusters(mass)
            if self.weights is not None:
                mass = mass * self.weights
            ranks = Ranks.of(scores, weight * mass)
            if self.weights is None:  # the shares of whole clusters must sum to whole numbers
                ranks = Ranks(ranks.values, ranks.tails().round(decimals=8))
        if self.delta is None:
            return ranks
        return _with_confidence(ranks, self.delta, clustered=self.clusters is not None)

    def _shares_of_clusters(self, counted: Tensor) -> Tensor:
        """Each row's share of its cluster, given 1 where a row counts and 0 where it does not, (c, n)."""
        assert self.clusters is not None
        distinct, clusters = self.clusters.unique(return_inverse=True)
        by_cluster = counted.new_zeros(len(counted), len(distinct))
        if self.turns is not None:
            turns = torch.where(counted > 0, self.turns.to(counted.dtype), math.inf)
            first = by_cluster.scatter_reduce(1, clusters.expand_as(turns), turns, "amin", include_self=False)
            return counted * (turns == first[:, clusters])
        if self.stands_for is not None:
            counted = counted * self.stands_for
        return counted / by_cluster.index_add_(1, clusters, counted)[:, clusters].clamp_min(1)


def _differ_within(weights: Tensor, clusters: Tensor) -> bool:
    """Whether some cluster's rows have different weights."""
    distinct, clusters = clusters.unique(return_inverse=True)
    of_any_row = weights.new_zeros(len(distinct)).scatter_(0, clusters, weights)
    return not torch.equal(of_any_row[clusters], weights)


def _with_confidence(ranks: Ranks, delta: float, clustered: bool) -> Ranks:
    """The ranks whose p-values are upper confidence bounds, at level 1 - delta, on the chance of a greater score.

    For rows that is Clopper and Pearson's bound. A cluster misses by a share between 0 and 1, for which Bentkus's
    inequality gives the same bound with delta / e, unless none misses at all.
    """
    tail = ranks.tails().numpy(force=True)
    total = np.broadcast_to(tail[:, :1], tail.shape)
    step = 10 ** np.floor(np.log10(np.maximum(tail / 1000, 1)))  # four digits, so that there are few distinct bounds
    # Each pair of a tail and a total is one complex number, so that the distinct pairs are found by one sort.
    cases, which = np.unique(np.ceil(tail / step) * step + 1j * total, return_inverse=True)
    misses, count = cases.real, cases.imag
    level = np.where((misses > 0) & clustered, delta / math.e, delta)
    bound = np.where(misses < count, special.betaincinv(misses + 1, np.maximum(count - misses, 1e-9), 1 - level), 1.0)
    raised = np.clip(bound[which.reshape(tail.shape)] * (total + 1) - 1, tail, total)
    return Ranks(ranks.values, torch.from_numpy(raised).to(ranks.values.device))
