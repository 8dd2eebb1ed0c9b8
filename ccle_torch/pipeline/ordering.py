"""Whether rows are treated as ordered, which is what the `ordered` option and the rows themselves decide."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ccle_torch.data import dependence
from ccle_torch.data.dependence import Finding
from ccle_torch.data.rows import Groups, Rows
from ccle_torch.pipeline import allocation
from ccle_torch.pipeline.options import Options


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


def with_clusters(rows: Rows, numbers: Tensor | None, part: str) -> Rows:
    """The rows with these blocks as their clusters, named after `part`, unless they have clusters already."""
    if rows.clusters is not None or numbers is None or not len(numbers):
        return rows
    return replace(rows, clusters=Groups([f"{part} {number}" for number in range(int(numbers.max()) + 1)], numbers))
