"""The CRC-32 of tensors that no rank holds whole, equal to what one process would find.

A CRC is linear over GF(2): that of a message is the XOR of those of its pieces, each taken with zeros in place of the
others. So each rank sums its own shard, and only those numbers travel.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Sequence
from functools import cache, reduce
from operator import xor

import torch
from torch import Tensor

from ccle_torch.integration.distributed import collectives, shards

_ONES = 0xFFFFFFFF  # zlib inverts its register before and after each call
_POLYNOMIAL = 0xEDB88320  # CRC-32's, with the highest bit for x^0
_BLOCK_VALUES = 2**20  # the most that are converted and padded at once


def of_shards(tensors: Sequence[Tensor], convert: Callable[[Tensor], Tensor]) -> list[tuple[int, int]]:
    """For each `DTensor`, the linear part of the CRC of its converted values, and their bytes. Every rank calls it."""
    own = [(str(shards.own_place(tensor)), _own_sum(tensor, convert)) for tensor in tensors]
    found = []
    for tensor, parts in zip(tensors, zip(*collectives.from_every_rank(own), strict=True), strict=True):
        size = tensor.numel() * convert(shards.own_part(tensor).new_empty(0)).element_size()
        found.append((reduce(xor, dict(reversed(parts)).values()), size))  # of several replicas, the first counts
    return found


def extended(total: int, shape: Sequence[int], linear: int, size: int) -> int:
    """What `packing.checksum` makes of `total` and a tensor of this shape, given its entry from `of_shards`."""
    total = zlib.crc32(str(tuple(shape)).encode(), total)
    return _after_zeros(total ^ _ONES, size) ^ linear ^ _ONES


def _own_sum(tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> int:
    own, shape, place = shards.own_part(tensor), tuple(tensor.shape), shards.own_place(tensor)
    if not own.numel():
        return 0
    if not shape:
        own, shape, place = own[None], (1,), (slice(0, 1),)
    width, total = math.prod(shape[1:]), _ONES
    for rows in own.split(max(1, _BLOCK_VALUES // width)):
        block = convert(rows).cpu()
        if block.shape[1:] != shape[1:]:
            block, part = block.new_zeros(len(block), *shape[1:]), block
            block[(slice(None), *place[1:])] = part
        flat = block.contiguous().as_strided((block.numel(),), (1,))
        total = zlib.crc32(flat.view(torch.uint8).numpy().data, total)
    return _after_zeros(total ^ _ONES, (shape[0] - place[0].stop) * width * block.element_size())


def _after_zeros(register: int, count: int) -> int:
    """A CRC's register after so many zero bytes, each of which multiplies it by x^8."""
    for bit in range(count.bit_length()):
        if count >> bit & 1:
            register = _product(register, _power_of_x(bit + 3))
    return register


@cache
def _power_of_x(doublings: int) -> int:
    """x^(2^doublings), modulo the polynomial."""
    return 1 << 30 if doublings == 0 else _product(*[_power_of_x(doublings - 1)] * 2)


def _product(first: int, second: int) -> int:
    result = 0
    for bit in reversed(range(32)):
        result ^= second * (first >> bit & 1)
        second = second >> 1 ^ _POLYNOMIAL * (second & 1)
    return result
