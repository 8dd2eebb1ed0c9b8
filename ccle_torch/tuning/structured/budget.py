"""How many rows are learned from."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ccle_torch.tuning.base import Examples
from ccle_torch.tuning.structured.sample import Sample, evenly

# Rows are thinned to about this many outputs in all, within these bounds. A large row is many samples of its structure.
_MOST_NUMBERS, _LEAST_ROWS, _MOST_ROWS = 2**22, 96, 20_000


def most_rows(width: int) -> int:
    """How many rows of this many numbers are used at most."""
    return min(max(_MOST_NUMBERS // width, _LEAST_ROWS), _MOST_ROWS)


def gathered(blocks: list[Examples]) -> Examples:
    """Evenly spaced rows of the blocks, in order and within the budget, leaving out rows with nothing observed."""
    width = max(blocks[0].residual.shape[1], blocks[0].features.shape[1] // 4)
    blocks = [
        block if block.mask is None or not block.mask.any() else block.take(_nonempty(block.mask)) for block in blocks
    ]
    share = most_rows(width) / sum(map(len, blocks))
    blocks = [block.take(evenly(len(block), max(1, int(share * len(block))))) for block in blocks]
    if len(blocks) == 1:
        return blocks[0]
    masks = [
        torch.ones_like(block.residual, dtype=torch.bool) if block.mask is None else block.mask for block in blocks
    ]
    joined = {
        name: torch.cat([getattr(block, name) for block in blocks]) for name in ("features", "prediction", "residual")
    }
    return replace(blocks[0], mask=torch.cat(masks), **joined)  # type: ignore[arg-type]


def sample_of(rows: Examples) -> Sample:
    """The rows' residuals, with their mask in its cheapest form."""
    mask = None if rows.mask is None or rows.mask.all() else rows.mask
    return Sample(rows.residual, mask[:1] if mask is not None and (mask == mask[0]).all() else mask, rows.shape)


def _nonempty(mask: Tensor) -> Tensor | slice:
    return slice(None) if (kept := mask.any(1)).all() else kept
