"""Which rows fit, which select and which are ranked. Every split and fold in the package is made here.

The guarantee needs the ranked rows to be exchangeable with new ones once the fit is fixed. So nothing here sees a
value: only positions, labels and a seed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeAlias

import torch
from torch import Tensor

Count: TypeAlias = Callable[[int], int]  # from the rows of a group to how many of them are wanted

LEAST_TUNING_ROWS = 4  # two to fit on and two to choose by
_BLOCKS, _FOLDS = 16, 4  # of ordered rows: enough blocks for a standard error, held out a quarter at a time
_GAP = 1 / 16  # of the rows: one block on either side of a fold is left out of its fit


@dataclass(frozen=True)
class Roles:
    """What each of n rows is used for, as masks. The guarantee rests on `calibration` meeting neither other role.

    Args:
        tuning: Rows that choose the map which all groups share.
        fit: Rows that fit their own group's centre, spreads and skew. They may be tuning rows too.
        calibration: Rows whose scores are ranked.
        clusters: Each row's cluster, or its block if rows are ordered; None if they are independent.
        place: If rows are ordered, how far along its group each lies, from 0 to 1.
    """

    tuning: Tensor
    fit: Tensor
    calibration: Tensor
    clusters: Tensor | None = None
    place: Tensor | None = None

    @property
    def not_tuning(self) -> Tensor:
        """The rows that may be ranked by a score that takes nothing from the `fit` rows."""
        return ~self.tuning if self.place is None else self.calibration

    def held_out_blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """For ordered rows, each stretch that tuning did not see: the fit rows beyond a gap from it, and itself."""
        for number in range(_FOLDS) if self.place is not None else ():
            assert self.place is not None
            start, end = number / _FOLDS, (number + 1) / _FOLDS
            inside = (start <= self.place) & (self.place < end)
            if not (inside & self.tuning).any():
                yield self.fit & ((self.place < start - _GAP) | (self.place >= end + _GAP)), inside

    def take(self, rows: Tensor | slice) -> Roles:
        return Roles(*(None if values is None else values[rows] for values in vars(self).values()))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Splitter:
    """Gives n rows their roles.

    Args:
        n: The number of rows.
        needed: The fewest rows, or clusters, whose ranks give a bounded set.
        seed: Seeds the one permutation that every choice follows.
        groups: Each row's group as a number, if coverage is wanted within each.
        clusters: Each row's cluster as a number. A cluster then has one role.
        ordered: Whether neighbouring rows are dependent.
    """

    n: int
    needed: int
    seed: int
    groups: Tensor | None = None
    clusters: Tensor | None = None
    ordered: bool = False

    def split(self, tuning: Count, fit: Count, *, fresh: bool) -> Roles:
        """Roles with about so many tuning and fit rows in each group. With `fresh`, no row is both."""
        first = self._set_aside(tuning)
        first = first if first.sum() >= LEAST_TUNING_ROWS else torch.zeros_like(first)
        if self.ordered and self.clusters is None:
            return self._by_blocks(tuning if first.any() else None, fit)
        tunes = bool(first.any())
        both = self._set_aside(lambda rows: tunes * fresh * tuning(rows) + fit(rows - tunes * fresh * tuning(rows)))
        return Roles(first, both & ~first if fresh else both, ~(first | both), self.clusters)

    def _set_aside(self, wanted: Count) -> Tensor:
        """A mask of random rows, or clusters, of each group. What a smaller count sets aside, a larger one does too."""
        if self.clusters is None:
            return _first(self.n, self.groups, lambda rows: min(wanted(rows), rows - 2 * self.needed), self.seed)
        _, clusters, sizes = self.clusters.unique(return_inverse=True, return_counts=True)
        groups = None if self.groups is None else torch.zeros_like(sizes).scatter_(0, clusters, self.groups)
        if groups is not None and not torch.equal(groups[clusters], self.groups):  # type: ignore[arg-type]
            groups = None  # some cluster is in several

        def count(available: int) -> int:
            # The mean size only turns a number of rows into a share. Few clusters are worth more ranked than fitted.
            rows = round(available * self.n / len(sizes))
            most = max(math.ceil((available - self.needed) / 6), (available - 4 * self.needed) // 2)
            return min(math.ceil(available * wanted(rows) / max(rows, 1)), most)

        return _first(len(sizes), groups, count, self.seed)[clusters]

    def _by_blocks(self, tuning: Count | None, fit: Count) -> Roles:
        """Calibration rows are random, so a sorted table that was split at random keeps its exact guarantee.

        Blocks are cut by counting the other rows alone. Tuning takes every other stretch of those, and leaves the
        stretches in between to show how the fit does on rows that it has no neighbour of.
        """
        aside = self._set_aside(fit if tuning is None else lambda rows: 2 * rows // 3)
        place = torch.zeros(self.n, dtype=torch.float64, device="cpu")
        for rows in _by_group(torch.arange(self.n, device="cpu"), self.groups):
            counted = aside[rows] if aside[rows].any() else torch.ones_like(aside[rows])
            place[rows] = (counted.cumsum(0).double() - 0.5).clamp_min(0) / counted.sum()
        roles = Roles(torch.zeros_like(aside), aside, ~aside, (place * _BLOCKS).long(), place)
        tuned = aside & ((place * _FOLDS).long() % 2 == 0)
        if tuning is None or tuned.sum() < LEAST_TUNING_ROWS:
            return roles
        return replace(roles, tuning=tuned, fit=aside & ~tuned)


def shuffled(n: int, seed: int, clusters: Tensor | None = None) -> Tensor:
    """A permutation in which each cluster's rows stand together. It leaves the global generator alone."""
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(n, generator=generator, device="cpu")
    if clusters is None or not n:
        return order
    places = torch.randperm(int(clusters.max()) + 1, generator=generator, device="cpu")
    return order[places[clusters[order]].argsort(stable=True)]


def sample(n: int, most: int, seed: int, clusters: Tensor | None = None) -> Tensor:
    """The positions, in order, of at most so many random rows. No cluster's size bears on whether it is kept."""
    if n <= most:
        return torch.arange(n, device="cpu")
    if clusters is None:
        return shuffled(n, seed)[:most].sort().values
    distinct, clusters = clusters.unique(return_inverse=True)
    kept = _first(len(distinct), None, lambda _: most, seed)[clusters]
    return (kept & _first(n, clusters, lambda _: max(1, most // len(distinct)), seed)).nonzero()[:, 0]


def blocks(n: int) -> Tensor:
    """The block of each of n ordered rows."""
    return torch.arange(n, device="cpu") * _BLOCKS // n


def folds(n: int, count: int, clusters: Tensor | None = None) -> list[slice]:
    """Up to `count` runs of about equal length. None cuts a cluster, whose rows must stand together."""
    ends = torch.arange(count + 1, device="cpu") * n // count
    if clusters is not None and n:
        starts = torch.cat([ends[:1], clusters.unique_consecutive(return_counts=True)[1].cumsum(0)])
        ends = starts[(starts - ends[:, None]).abs().argmin(1)]
    return [slice(*pair) for pair in pairwise(ends.unique().tolist())]


def fold_numbers(n: int, count: int, clusters: Tensor | None = None) -> Tensor:
    """Each row's fold, (n,). Independent rows take turns, and clusters with near numbers share a fold."""
    numbers = torch.arange(n, device="cpu") % count
    if clusters is not None:
        together, order = clusters.cpu().sort(stable=True)
        for number, rows in enumerate(folds(n, count, together)):
            numbers[order[rows]] = number
    return numbers


def _first(n: int, groups: Tensor | None, wanted: Count, seed: int) -> Tensor:
    """A mask of the `wanted(size)` rows of each group that come first in a random order."""
    chosen = torch.zeros(n, dtype=torch.bool, device="cpu")
    if groups is not None or wanted(n) > 0:
        for rows in _by_group(shuffled(n, seed), groups):
            chosen[rows[: max(0, wanted(len(rows)))]] = True
    return chosen


def _by_group(rows: Tensor, groups: Tensor | None) -> tuple[Tensor, ...]:
    return (rows,) if groups is None else rows[groups[rows].argsort(stable=True)].split(groups.bincount().tolist())
