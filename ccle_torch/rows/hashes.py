"""Knowing rows again by their hashes, to notice those that are used twice."""

import hashlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ccle_torch.rows.chunks import bounded_chunks

_SKETCH_SIZE = 4096


def row_hashes(*blocks: Tensor) -> Tensor:
    """A 64-bit hash of each row of the (n, *) blocks, side by side, rounded to float32."""
    width = sum(block.shape[1] for block in blocks)
    odd = torch.randint(2**62, (width,), generator=torch.Generator().manual_seed(0), device="cpu") * 2 + 1
    hashes = []
    for rows in bounded_chunks(len(blocks[0]), width, wanted=256):
        bits = torch.cat([block[rows].detach().cpu().float() for block in blocks], 1).view(torch.int32).long() * odd
        hashes.append((bits ^ (bits >> 29)).sum(1) * 0x2545F4914F6CDD1D)
    return torch.cat(hashes)


def label_hashes(labels: Sequence[int | str]) -> Tensor:
    """A 64-bit hash of each label."""
    digests = (hashlib.blake2b(repr(label).encode(), digest_size=8).digest() for label in labels)
    return torch.tensor([int.from_bytes(d, "little", signed=True) for d in digests], dtype=torch.int64, device="cpu")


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
