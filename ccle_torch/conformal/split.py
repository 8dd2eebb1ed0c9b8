"""Which rows fit, which select and which are ranked. Every split and fold in the package is made here.

The guarantee needs the ranked rows to be exchangeable with new ones once the fit is fixed. So nothing here sees a
value: only positions, labels and a seed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ccle_torch.rows.folds import BLOCKS, by_group, first_of_each

Count: TypeAlias = Callable[[int], int]  # from the rows of a group to how many of them are wanted

LEAST_TUNING_ROWS = 4  # two to fit on and two to choose by
_FOLDS, _GAP = 4, 1 / 16  # ordered rows are held out a quarter at a time, and this share beside it is left out too
_CLUSTER_FOLDS, _MANY_CLUSTERS = 10, 100  # beyond so many, a cluster flatters its own coverage by under 0.01
_TUNING_ONCE_SHARE = 2 / 3  # of the rows are not ranked, so that tuning still has nearly a third


@dataclass(frozen=True)
class Split:
    """What each of n rows is used for, as masks. The guarantee rests on `calibration` meeting neither other role.

    Args:
        tuning: Rows that choose the map which all groups share.
        fit: Rows that fit their own group's centre, spreads and skew. They may be tuning rows too.
        calibration: Rows whose scores are ranked.
        clusters: Each row's cluster, or its block if rows are ordered; None if they are independent.
        place: If rows are ordered, how far along its group each lies, from 0 to 1.
        tunes_once: Whether tuning then keeps to some stretches, rather than being repeated without each.
    """

    tuning: Tensor
    fit: Tensor
    ranked: Tensor
    clusters: Tensor | None = None
    place: Tensor | None = None
    tunes_once: bool = False

    @property
    def not_tuning(self) -> Tensor:
        """The rows that may be ranked by a score that takes nothing from the `fit` rows."""
        return ~self.tuning if self.place is None else self.ranked

    def held_out(self) -> Iterator[tuple[Tensor, Split]]:
        """For ordered rows: a stretch of them, and the roles under which only rows beyond a gap from it are learned.

        Those rows all lie on its longer side, since the future is not between two parts of the past.
        """
        if self.place is None:
            return
        for start, end in pairwise(number / _FOLDS for number in range(_FOLDS + 1)):
            inside = (start <= self.place) & (self.place < end)
            first, last = (0.0, start - _GAP) if start >= 1 - end else (end + _GAP, 1.0)
            far = (first <= self.place) & (self.place < last)
            # With as many blocks as the final fit has, since with fewer it would trust its rows less.
            blocks = ((self.place - first) / (last - first) * BLOCKS).long()
            others = replace(self, fit=self.fit & far, clusters=blocks)
            if not self.tunes_once:
                yield inside, replace(others, tuning=self.tuning & far)
            elif not (inside & self.tuning).any():
                yield inside, others

    def cluster_folds(self, needed: int) -> list[Tensor]:
        """Masks of calibration clusters, each to be measured by the others; none if those would be too few."""
        assert self.clusters is not None
        ranked = self.clusters[self.ranked]
        total, folds = len(ranked.unique()), torch.full_like(self.clusters, -1)
        if not needed + math.ceil(total / _CLUSTER_FOLDS) <= total <= _MANY_CLUSTERS:
            return []
        folds[self.ranked] = ranked.unique(return_inverse=True)[1] % _CLUSTER_FOLDS
        return [folds == number for number in range(min(_CLUSTER_FOLDS, total))]

    def take(self, rows: Tensor | slice) -> Split:
        taken: dict[str, Any] = {name: mask[rows] for name, mask in vars(self).items() if isinstance(mask, Tensor)}
        return replace(self, **taken)


@dataclass(frozen=True)
class Splitter:
    """Gives n rows their roles.

    Args:
        n: The number of rows.
        needed: The fewest rows, or clusters, whose ranks give a bounded set.
        seed: Seeds the one permutation that every choice follows.
        groups: Each row's group as a number, if coverage is wanted within each.
        clusters: Each row's cluster as a number. A cluster then has one role.
        ordered: Whether, without clusters, neighbouring rows are dependent.
    """

    n: int
    needed: int
    seed: int
    groups: Tensor | None = None
    clusters: Tensor | None = None
    ordered: bool = False

    def split(self, tuning: Count, fit: Count, *, fresh: bool, costly: bool = False) -> Split:
        """Split with about so many tuning and fit rows in each group.

        Args:
            tuning: How many tune.
            fit: How many fit.
            fresh: Whether no row may do both.
            costly: Whether tuning takes too long to be repeated without each stretch of ordered rows.
        """
        first = self._set_aside(tuning)
        if first.sum() < LEAST_TUNING_ROWS:
            first, fresh, costly = torch.zeros_like(first), False, False
        if self.ordered and costly:
            return self._tuning_once()
        both = first | self._set_aside((lambda rows: tuning(rows) + fit(rows - tuning(rows))) if fresh else fit)
        roles = Split(first, both & ~first if fresh else both, ~both, self.clusters)
        return self._with_blocks(roles) if self.ordered else roles

    def _set_aside(self, wanted: Count) -> Tensor:
        """A mask of random rows, or clusters, of each group. What a smaller count sets aside, a larger one does too."""
        if self.clusters is None:
            return first_of_each(self.n, self.groups, lambda rows: min(wanted(rows), rows - 2 * self.needed), self.seed)
        distinct, clusters = self.clusters.unique(return_inverse=True)
        total = len(distinct)

        def count(available: int) -> int:
            """Clusters count as rows do, whatever their sizes, but few of them are worth more ranked than fitted."""
            most = max(math.ceil((available - self.needed) / 6), (available - 4 * self.needed) // 2)
            return min(wanted(available), most)

        if self.groups is None:
            return first_of_each(total, None, count, self.seed)[clusters]
        groups = torch.stack([clusters, self.groups]).unique(dim=1)[1]
        if len(groups) == total:  # each cluster lies in one group
            return first_of_each(total, groups, count, self.seed)[clusters]
        # Otherwise all clusters must have one chance, which is the one that the rarest usable group can afford.
        rarest = min((size for size in groups.bincount().tolist() if size >= self.needed), default=total)
        return first_of_each(total, None, lambda _: min(count(total), total * count(rarest) // rarest), self.seed)[
            clusters
        ]

    def _with_blocks(self, roles: Split, count: int = BLOCKS) -> Split:
        """The same roles, with each row's place and block.

        Calibration rows stay random and do not count towards a block's length. So the fit learns nothing of them from
        the order, and a sorted table that was split at random keeps its exact guarantee.
        """
        place = torch.zeros(self.n, dtype=torch.float64, device="cpu")
        for rows in by_group(torch.arange(self.n, device="cpu"), self.groups):
            counted = ~roles.ranked[rows] | roles.ranked[rows].all()
            place[rows] = (counted.cumsum(0).double() - 0.5).clamp_min(0) / counted.sum()
        return replace(roles, clusters=(place * count).long(), place=place)

    def _tuning_once(self) -> Split:
        """Tuning takes every other stretch, less half a gap, and leaves those in between to be held out."""
        aside = self._set_aside(lambda rows: int(_TUNING_ONCE_SHARE * rows))
        roles = self._with_blocks(Split(torch.zeros_like(aside), aside, ~aside), 2 * BLOCKS)
        assert roles.place is not None
        near = [(roles.place + step).clamp_min(0) for step in (-_GAP / 2, _GAP / 2)]
        tuning = aside & torch.stack([(place * _FOLDS).long() % 2 == 0 for place in near]).all(0)
        tuning &= tuning.sum() >= LEAST_TUNING_ROWS
        return replace(roles, tuning=tuning, fit=aside & ~tuning, tunes_once=True)
