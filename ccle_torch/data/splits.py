"""Keeping tuning rows and calibration rows apart, which the guarantee depends on."""

import math

import torch
from torch import Tensor

from ccle_torch.conformal.ranks import rows_needed
from ccle_torch.data.chunks import row_chunks

LEAST_TUNING_ROWS = 4
_SKETCH_SIZE = 4096


def shuffled(n: int, seed: int) -> Tensor:
    """A permutation that leaves the global generator alone."""
    return torch.randperm(n, generator=torch.Generator().manual_seed(seed), device="cpu")


def is_crowded(counts: list[int], columns: int, alpha: float) -> bool:
    """Whether some group with enough rows for alpha has too few to estimate a covariance without a ridge."""
    return any(rows_needed(alpha) <= count < 2 * columns for count in counts)


def spare_rows(n: int, codes: Tensor | None, share: float, alpha: float, seed: int) -> Tensor:
    """A mask of up to `share` of each group that leaves it twice the rows alpha needs.

    It depends on positions and groups alone, never on values, so the other rows stay exchangeable with new ones.
    """
    order, spare = shuffled(n, seed), torch.zeros(n, dtype=torch.bool, device="cpu")
    for members in [order] if codes is None else [order[codes[order] == code] for code in codes.unique()]:
        spare[members[: max(0, min(int(share * len(members)), len(members) - 2 * rows_needed(alpha)))]] = True
    return spare


def row_hashes(*blocks: Tensor) -> Tensor:
    """A 64-bit hash of each row of the (n, *) blocks, side by side, rounded to float32."""
    width = sum(block.shape[1] for block in blocks)
    odd = torch.randint(2**62, (width,), generator=torch.Generator().manual_seed(0), device="cpu") * 2 + 1
    hashes = []
    for rows in row_chunks(len(blocks[0]), width):
        bits = torch.cat([block[rows].detach().cpu().float() for block in blocks], 1).view(torch.int32).long() * odd
        hashes.append((bits ^ (bits >> 29)).sum(1) * 0x2545F4914F6CDD1D)
    return torch.cat(hashes)


def sketch(hashes: Tensor) -> Tensor:
    """The smallest hashes, repeats included: a sample that two tables share wherever they share rows."""
    return hashes.sort().values[:_SKETCH_SIZE].clone()


def repeats_rows(known: Tensor, hashes: Tensor) -> bool:
    """Whether more of `hashes` are in a sketch than the repeats within the sketch itself can explain."""
    if len(known) == _SKETCH_SIZE:
        hashes = hashes[hashes <= known[-1]]
    # The share of rows that have a twin estimates the chance that a fresh row matches one (Good and Turing).
    singles = int((known.unique(return_counts=True)[1] == 1).sum())
    chance = 1 - singles / (len(known) + 1)
    variance = chance * (1 - chance) * len(hashes) * (1 + 2 * len(hashes) / max(len(known), 1))
    return int(torch.isin(hashes, known).sum()) > chance * len(hashes) + 4 * math.sqrt(variance) + 1
