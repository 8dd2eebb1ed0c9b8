"""How many rows are learned from."""

from __future__ import annotations

from functools import reduce

from ccle_torch.fit.base import Examples
from ccle_torch.fit.structured.sample import Sample, evenly

# Rows are thinned to about this many outputs in all, within these bounds. A large row is many samples of its structure.
_MOST_NUMBERS, _LEAST_ROWS, _MOST_ROWS = 2**22, 96, 20_000


def most_rows(width: int) -> int:
    """How many rows of this many numbers are used at most."""
    return min(max(_MOST_NUMBERS // width, _LEAST_ROWS), _MOST_ROWS)


def gathered(blocks: list[Examples]) -> Examples:
    """Evenly spaced rows of the blocks within the budget, in order but for a cluster's rows standing together."""
    width = max(blocks[0].residual.shape[1], blocks[0].features.shape[1] // 4)
    blocks = [block.informative() for block in blocks]
    share = most_rows(width) / sum(map(len, blocks))
    rows = reduce(Examples.followed_by, (b.take(evenly(len(b), max(1, int(share * len(b))))) for b in blocks))
    if rows.clusters is None or len(rows.clusters.unique_consecutive()) == len(rows.clusters.unique()):
        return rows
    return rows.take(rows.clusters.argsort(stable=True))


def sample_of(rows: Examples) -> Sample:
    """The rows' residuals, with their mask in its cheapest form."""
    mask = None if rows.mask is None or rows.mask.all() else rows.mask
    mask = mask[:1] if mask is not None and (mask == mask[0]).all() else mask
    return Sample(rows.residual, mask, rows.shape, rows.clusters)
