"""Whether rows are treated as ordered, which is what the `ordered` option and the rows themselves decide."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ccle_torch.conformal import order as dependence
from ccle_torch.conformal.options import Options
from ccle_torch.conformal.order import Finding
from ccle_torch.pipeline import allocation
from ccle_torch.rows import folds as roles
from ccle_torch.rows.rows import Groups, Rows

_LEAST_ADAPTIVE_WORTH = 200  # independent rows; with fewer it memorises subjects, and a linear correction does better


class Order(NamedTuple):
    """What the rows' order gave away, and whether blocks of them are held out."""

    finding: Finding | None
    by_blocks: bool


def order_of(options: Options, rows: Rows) -> Order:
    """Labelled clusters need no looking for. A numeric ridge asks for the paper's step, whatever is found."""
    if rows.clusters is not None or options.ordered is False:
        return Order(None, False)
    finding = None if options.ordered is True else dependence.find(rows, options.seed)
    is_papers = options.ridge != "auto" and allocation.allows_step(options, rows)
    return Order(finding, (options.ordered is True or finding is not None) and not is_papers)


def affordable(options: Options, rows: Rows, order: Order) -> Options:
    """The options, less `adaptive` if dependent rows are worth too few for a head to tune itself that way.

    Only rows that are set aside either way are looked at, so that the choice leaves the ranked ones exchangeable.
    """
    plain = replace(options, adaptive=False, components=1)
    if not options.adaptive or not (order.by_blocks or rows.clusters):
        return options
    aside = ~allocation.roles_for(plain, None, rows, order.by_blocks).ranked
    if rows.clusters is not None:
        return options if len(rows.clusters.codes[aside].unique()) >= 8 else plain
    return (
        options if aside.any() and dependence.worth(rows.take(aside), options.seed) >= _LEAST_ADAPTIVE_WORTH else plain
    )


def in_blocks(options: Options, rows: Rows, holdout: Rows | None) -> tuple[Rows, Rows | None]:
    """The rows and the holdout of `tune`, with blocks as their clusters where they are an ordered table.

    A holdout that was drawn at random from among the rows says that new rows will have such neighbours too, so that
    what is learned from neighbours is worth keeping.
    """
    by_blocks = [part is not None and _has_blocks(options, part) for part in (rows, holdout)]
    if not any(by_blocks) or (
        options.ordered == "auto" and holdout and dependence.lie_among(holdout, rows, options.seed)
    ):
        return rows, holdout
    rows = _with_blocks(rows, "tuning") if by_blocks[0] else rows
    return rows, _with_blocks(holdout, "holdout") if holdout and by_blocks[1] else holdout


def _has_blocks(options: Options, rows: Rows) -> bool:
    return not allocation.is_wide(options, rows, len(rows)) and order_of(options, rows).by_blocks


def _with_blocks(rows: Rows, name: str) -> Rows:
    numbers = roles.blocks(len(rows))
    return replace(rows, clusters=Groups([f"{name} {number}" for number in range(int(numbers[-1]) + 1)], numbers))
