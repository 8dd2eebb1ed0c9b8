"""Which rows tune, which fit and which are ranked.

The ranked rows must stay exchangeable with a new row once the model is fixed. So nothing here sees a value. Rows, or
whole clusters, are put in one seeded random order, and each group sets aside those that come first.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.conformal.allocation import Outline, allocate
from ccle_torch.conformal.options import Options
from ccle_torch.models.model import Model
from ccle_torch.rows.folds import BLOCKS, by_group, shuffled, turns_within

LEAST_TUNING_ROWS = 4  # two to fit on and two to choose by
# Fewer than four clusters cannot validate a regression. They only show each output's spread, for which two will do.
_LEAST_REGRESSION_CLUSTERS = 4
_SPREAD_CLUSTERS = 2
_STRETCHES = 4  # ordered rows are held out a quarter at a time,
_GAP = 1 / 16  # and this share of them beside that quarter is left out too
_TUNING_ONCE_SHARE = 2 / 3  # of the rows are not ranked, so that tuning on every other stretch still has nearly a third


@dataclass(frozen=True)
class Split:
    """What each of n rows is used for. The guarantee rests on `ranked` meeting neither `tuning` nor `fit`.

    Args:
        tuning: True for the rows that learn what all groups share, (n,).
        fit: True for those that fit their own group's correction. They may be tuning rows too.
        ranked: True for the others.
        place: If rows are ordered, how far along its group each lies, from 0 to 1.
        blocks: If rows are ordered, the run of neighbours that each belongs to, which a learner keeps together.
        tunes_once: Whether tuning keeps to some stretches of ordered rows, rather than being repeated without each.
    """

    tuning: Tensor
    fit: Tensor
    ranked: Tensor
    place: Tensor | None = None
    blocks: Tensor | None = None
    tunes_once: bool = False

    @property
    def is_ordered(self) -> bool:
        return self.place is not None

    @property
    def unseen_by_tuning(self) -> Tensor:
        """The rows that may be ranked by a score which uses no correction, and so took nothing from the fit rows."""
        if self.is_ordered:  # the tuning rows' blocks were counted along the fit rows too
            return self.ranked
        return ~self.tuning

    def stretches(self) -> Iterator[tuple[Tensor, Split]]:
        """Each stretch of ordered rows, and the split under which only rows beyond a gap from it are learned from.

        Those rows all lie on its longer side, since the future is not between two parts of the past.
        """
        if self.place is None:
            return
        for number in range(_STRETCHES):
            start, end = number / _STRETCHES, (number + 1) / _STRETCHES
            inside = (start <= self.place) & (self.place < end)
            if self.tunes_once and (inside & self.tuning).any():
                continue
            if start >= 1 - end:
                first, last = 0.0, start - _GAP
            else:
                first, last = end + _GAP, 1.0
            far = (first <= self.place) & (self.place < last)
            # It gets as many blocks as the final fit has, since with fewer it would trust its rows less.
            blocks = ((self.place - first) / (last - first) * BLOCKS).long().clamp(0, BLOCKS - 1)
            yield inside, replace(self, tuning=self.tuning & far, fit=self.fit & far, blocks=blocks)

    def take(self, rows: Tensor | slice) -> Split:
        place = None if self.place is None else self.place[rows]
        blocks = None if self.blocks is None else self.blocks[rows]
        return Split(self.tuning[rows], self.fit[rows], self.ranked[rows], place, blocks, self.tunes_once)


def split_rows(
    outline: Outline, options: Options, tuned: Model | None, *, ordered: bool, share: float | None = None
) -> Split:
    """Give every row its use. The arguments are those of `allocate`."""
    queues = _queues(outline, options)
    wanted = [allocate(size, outline, options, tuned, ordered=ordered, share=share) for size in queues.sizes]
    tuning = queues.first([each.tuning for each in wanted])
    if tuning.sum() < LEAST_TUNING_ROWS:
        tuning = torch.zeros_like(tuning)

    is_slow_to_tune = tuned is None and (options.adaptive or share is not None)
    if ordered and is_slow_to_tune and tuning.any():
        return _tuning_once(queues.first([int(_TUNING_ONCE_SHARE * size) for size in queues.sizes]), outline)

    if wanted[0].fit_is_fresh:
        fit = queues.first([each.tuning + each.fit for each in wanted]) & ~tuning
    else:
        fit = queues.first([each.fit for each in wanted]) | tuning
    split = Split(tuning, fit, ranked=~(tuning | fit))
    if not ordered:
        return split
    place = _places(split.ranked, outline.groups)
    return replace(split, place=place, blocks=(place * BLOCKS).long())


class _Queues(NamedTuple):
    """Rows waiting in random order to be set aside. A cluster waits as one, so that all its rows have one use.

    Args:
        queue: The queue in which each row waits, (n,).
        turn: How many rows, or clusters, stand before it there, (n,).
        sizes: Each queue's length.
        spare: The most that each can give up and still leave enough to rank.
    """

    queue: Tensor
    turn: Tensor
    sizes: list[int]
    spare: list[int]

    def first(self, counts: list[int]) -> Tensor:
        """True for the first so many of each queue, as far as it can spare them."""
        limits = torch.tensor([min(pair) for pair in zip(counts, self.spare, strict=True)], device="cpu")
        return self.turn < limits[self.queue]


def _queues(outline: Outline, options: Options) -> _Queues:
    """A queue for each group, or one for all rows if some cluster lies in several groups."""
    needed = options.rows_needed
    groups = torch.zeros(outline.rows, dtype=torch.int64, device="cpu") if outline.groups is None else outline.groups
    if outline.clusters is None:
        sizes = groups.bincount().tolist()
        turn = turns_within(shuffled(outline.rows, options.seed), outline.groups)
        return _Queues(groups, turn, sizes, [size - 2 * needed for size in sizes])

    # Clusters count as one each, so that the size of a cluster has no bearing on its use.
    distinct, clusters = outline.clusters.unique(return_inverse=True)
    total, count = len(distinct), int(groups.max()) + 1
    group_of_pair = (clusters * count + groups).unique() % count  # for each pair of a cluster and a group that it meets
    sizes = group_of_pair.bincount().tolist()
    order = shuffled(total, options.seed)
    if len(group_of_pair) == total:
        turn = turns_within(order, group_of_pair)[clusters]
        return _Queues(groups, turn, sizes, [_spare_clusters(size, needed) for size in sizes])

    # All clusters must then have the same chance, which is the one that the rarest usable group can afford.
    rarest = min((size for size in sizes if size >= needed), default=total)
    spare = min(_spare_clusters(total, needed), total * _spare_clusters(rarest, needed) // rarest)
    return _Queues(torch.zeros_like(groups), turns_within(order, None)[clusters], [total], [spare])


def _spare_clusters(count: int, needed: int) -> int:
    """Few clusters are worth more ranked than fitted, so a sixth of the surplus is spared, rising to half."""
    spare = max(math.ceil((count - needed) / 6), (count - 4 * needed) // 2)
    if spare < _LEAST_REGRESSION_CLUSTERS:
        return min(spare, _SPREAD_CLUSTERS)
    return spare


def _places(ranked: Tensor, groups: Tensor | None) -> Tensor:
    """How far along its group each ordered row lies, from 0 to 1, counting only the rows that are set aside.

    So a learner gets to know nothing of the ranked rows from the order, and a sorted table that was split at random
    keeps its exact guarantee.
    """
    place = torch.zeros(len(ranked), dtype=torch.float64, device="cpu")
    for members in by_group(torch.arange(len(ranked), device="cpu"), groups):
        counted = ~ranked[members]
        if not counted.any():
            counted = ~counted
        place[members] = (counted.cumsum(0).double() - 0.5).clamp_min(0) / counted.sum()
    return place


def _tuning_once(aside: Tensor, outline: Outline) -> Split:
    """Tuning takes every other stretch of the rows that are set aside, and leaves those in between to be held out."""
    place = _places(~aside, outline.groups)
    tuning = aside.clone()
    for offset in (-_GAP / 2, _GAP / 2):  # it keeps half a gap clear of them
        stretch = ((place + offset).clamp_min(0) * _STRETCHES).long()
        tuning &= stretch % 2 == 0
    if tuning.sum() < LEAST_TUNING_ROWS:
        tuning = torch.zeros_like(tuning)
    blocks = (place * 2 * BLOCKS).long()  # tuning and fitting each get half of them
    return Split(tuning, aside & ~tuning, ~aside, place, blocks, tunes_once=True)
