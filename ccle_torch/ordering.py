"""How a head treats rows that may be ordered, as the `ordered` option and the rows themselves decide."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch

from ccle_torch.conformal import allocation, order
from ccle_torch.conformal.allocation import Outline
from ccle_torch.conformal.options import Options
from ccle_torch.conformal.order import Finding
from ccle_torch.conformal.split import split_rows
from ccle_torch.rows import folds
from ccle_torch.rows.rows import Groups, Rows

# With fewer of these an adaptive tuning memorises subjects, and a linear correction does better.
_LEAST_ADAPTIVE_ROWS = 200
_LEAST_ADAPTIVE_CLUSTERS = 8
# Two sets of rows are compared by so many distances to their nearest neighbours among so many rows.
_COMPARED_ROWS = 256
_MOST_NEIGHBOURS = 8192
_MOST_EXCESS = 0.2  # of pairs in which the one row is farther, over the reverse; chance gives 0.05


class Order(NamedTuple):
    """What the rows' order gave away, and whether they are treated as ordered, with stretches of them held out."""

    finding: Finding | None
    is_ordered: bool


def order_of(options: Options, rows: Rows) -> Order:
    """Labelled clusters need no looking for. A numeric ridge asks for the paper's step, whatever is found."""
    if rows.clusters is not None or options.ordered is False:
        return Order(None, is_ordered=False)
    finding = None if options.ordered is True else order.find(rows, options.seed)
    if options.ridge != "auto" and allocation.allows_step(Outline.of(rows), options):
        return Order(finding, is_ordered=False)
    return Order(finding, is_ordered=options.ordered is True or finding is not None)


def affordable(options: Options, rows: Rows, *, ordered: bool) -> Options:
    """The options, less `adaptive` if dependent rows are worth too few for a head to tune itself that way.

    Only rows that are set aside either way are looked at, so that the choice leaves the ranked ones exchangeable.
    """
    if not options.adaptive or (not ordered and rows.clusters is None):
        return options
    plain = replace(options, adaptive=False, components=1)
    aside = ~split_rows(Outline.of(rows), plain, None, ordered=ordered).ranked
    if rows.clusters is not None:
        is_enough = len(rows.clusters.codes[aside].unique()) >= _LEAST_ADAPTIVE_CLUSTERS
    else:
        is_enough = bool(aside.any()) and order.worth(rows.take(aside), options.seed) >= _LEAST_ADAPTIVE_ROWS
    return options if is_enough else plain


def in_blocks(options: Options, rows: Rows, holdout: Rows | None) -> tuple[Rows, Rows | None]:
    """The rows and the holdout of `tune`, with blocks as their clusters where they are an ordered table.

    A holdout that was drawn at random from among the rows says that new rows will have such neighbours too, so that
    what is learned from neighbours is worth keeping.
    """
    blocked_rows = _with_blocks(options, rows, "tuning")
    if holdout is None:
        return blocked_rows, None
    blocked_holdout = _with_blocks(options, holdout, "holdout")
    has_blocks = blocked_rows is not rows or blocked_holdout is not holdout
    if has_blocks and options.ordered == "auto" and _lie_among(holdout, rows, options.seed):
        return rows, holdout
    return blocked_rows, blocked_holdout


def _with_blocks(options: Options, rows: Rows, name: str) -> Rows:
    """The rows with blocks as their clusters if they are ordered. A tuning for many outputs needs none."""
    if allocation.is_wide(Outline.of(rows), options) or not order_of(options, rows).is_ordered:
        return rows
    numbers = folds.blocks(len(rows))
    return replace(rows, clusters=Groups([f"{name} {number}" for number in range(int(numbers[-1]) + 1)], numbers))


def _lie_among(rows: Rows, others: Rows, seed: int) -> bool:
    """Whether these rows' inputs are as near to the others' as those are to each other, as after a random split."""
    rows = rows.take(folds.sample(len(rows), _COMPARED_ROWS, seed))
    others = others.take(folds.shuffled(len(others), seed)[:_MOST_NEIGHBOURS])
    own, known = (torch.cat([part.features.double(), part.prediction.double()], 1) for part in (rows, others))
    unit = known.std(0).clamp_min(1e-300)
    count = min(_COMPARED_ROWS, len(others) // 2)
    neighbours = known[count:] / unit
    from_own = torch.cdist(own / unit, neighbours).amin(1)
    from_known = torch.cdist(known[:count] / unit, neighbours).amin(1)
    return float((from_own[:, None] - from_known).sign().mean()) < _MOST_EXCESS
