"""How much each ranked row counts, which turns scores into `Ranks` for independent, clustered or ordered rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ccle_torch.conformal.thresholds import Ranks
from ccle_torch.storage.parts import Part


@dataclass(frozen=True, eq=False)
class Sampling(Part, stored_as="sampling"):
    """How n ranked rows relate to a new one.

    Args:
        rows: n.
        weights: Each row's likelihood ratio, (n,). The rows of a cluster share one.
        clusters: Each row's cluster, (n,). Every cluster then has the weight of one row, shared among its rows, and
            so has the query's (Lee, Barber and Willett, arXiv 2306.06342).
        held_out: For ordered rows, which scores are from held-out blocks, (n,). They can only raise the threshold of
            the others.
        block_weight: What one of those scores is worth, as a share of an independent one.
        delta: The share of calibrations that may cover less than 1 - alpha; None if only the average must not.
    """

    rows: int
    weights: Tensor | None = None
    clusters: Tensor | None = None
    held_out: Tensor | None = None
    block_weight: float = 1.0
    delta: float | None = None

    @property
    def is_plain(self) -> bool:
        """Whether this is split conformal prediction with nothing added."""
        return self.weights is None and self.clusters is None and self.held_out is None and self.delta is None

    def count(self) -> int:
        """The number of rows or clusters on which it depends whether sets are bounded."""
        if self.held_out is not None:
            held_out = int(self.held_out.sum())
            return min(self.rows - held_out, int(held_out * self.block_weight + 1e-9))
        return self.rows if self.clusters is None else len(self.clusters.unique())

    def take(self, chosen: Tensor) -> Sampling:
        """For the rows where a mask holds."""
        tensors = {name: values[chosen] for name, values in self.members().items() if isinstance(values, Tensor)}
        return replace(self, rows=int(chosen.sum()), **tensors)  # type: ignore[arg-type]

    def ranks(self, scores: Tensor, mask: Tensor | None = None) -> Ranks:
        """Of c scores, (c, n), each over the rows where `mask`, (c or 1, n), holds."""
        if self.held_out is None:
            return self._ranks(scores, mask, 1.0)
        exact, blocks = (
            self.take(rows)._ranks(scores[:, rows], None if mask is None else mask[:, rows], weight)
            for rows, weight in ((~self.held_out, 1.0), (self.held_out, self.block_weight))
        )
        return exact.widened(blocks, 1.0 if self.weights is None else self.weights.mean())

    def _ranks(self, scores: Tensor, mask: Tensor | None, weight: float) -> Ranks:
        if mask is None and self.weights is None and self.clusters is None and weight == 1:
            ranks = Ranks.of(scores)
        else:
            mass = torch.ones_like(scores[:1]) if mask is None else mask.to(scores.dtype)
            if self.clusters is not None:
                distinct, codes = self.clusters.unique(return_inverse=True)
                mass = mass / mass.new_zeros(len(mass), len(distinct)).index_add_(1, codes, mass)[:, codes].clamp_min(1)
            ranks = Ranks.of(scores, weight * (mass if self.weights is None else mass * self.weights))
            if self.weights is None:  # the shares of whole clusters must sum to whole numbers
                ranks = Ranks(ranks.values, ranks.tails().round(decimals=8))
        return ranks if self.delta is None else _with_confidence(ranks, self.delta, self.clusters is not None)


def _with_confidence(ranks: Ranks, delta: float, clustered: bool) -> Ranks:
    """The ranks whose p-values are upper confidence bounds, at level 1 - delta, on the chance of a greater score.

    For rows that is Clopper and Pearson's bound. A cluster misses by a share between 0 and 1, for which Bentkus's
    inequality gives the same bound with delta / e, unless none misses at all.
    """
    tail = ranks.tails().numpy(force=True)
    total = np.broadcast_to(tail[:, :1], tail.shape)
    step = 10 ** np.floor(np.log10(np.maximum(tail / 1000, 1)))  # four digits, so that there are few distinct bounds
    cases, which = np.unique(np.ceil(tail / step) * step + 1j * total, return_inverse=True)
    misses, count = cases.real, cases.imag
    level = np.where((misses > 0) & clustered, delta / math.e, delta)
    bound = np.where(misses < count, special.betaincinv(misses + 1, np.maximum(count - misses, 1e-9), 1 - level), 1.0)
    raised = np.clip(bound[which.reshape(tail.shape)] * (total + 1) - 1, tail, total)
    return Ranks(ranks.values, torch.from_numpy(raised).to(ranks.values.device))
