"""Residuals with their mask, and the folds and weights that every estimate here uses."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccle_torch.fit.estimates import independent_units
from ccle_torch.rows import folds
from ccle_torch.sets.structured import StructuredScale

_FOLDS = 4  # each costs a fit, and a large row is already many samples of its structure
_CHUNK_ROWS = 64  # squared at a time, so that no second copy of all the rows is made
# Rows beyond this quantile of length count as if they lay on it, so that a few wild rows do not set the shape.
_HEAVY_QUANTILE = 0.75


@dataclass(frozen=True)
class Residuals:
    """What is left to explain of rows in their given order, in which neighbours may be overlapping windows.

    Args:
        values: (n, l), float64, and 0 where not observed.
        mask: True where observed, (n, l) or (1, l); None when everywhere.
        shape: The shape of one row.
        clusters: Each row's, (n,), with a cluster's rows standing together; None when there are none.
        stretch: Known factors of each row's innovations, (n, l); None for ones.
    """

    values: Tensor
    mask: Tensor | None
    shape: tuple[int, ...]
    clusters: Tensor | None = None
    stretch: Tensor | None = None

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: slice | Tensor) -> Residuals:
        mask = self.mask if self.mask is None or len(self.mask) == 1 else self.mask[rows]
        clusters = None if self.clusters is None else self.clusters[rows]
        stretch = None if self.stretch is None else self.stretch[rows]
        return Residuals(self.values[rows], mask, self.shape, clusters, stretch)

    def without(self, outputs: Tensor) -> Residuals:
        """Treat these outputs, (1, l), as if they had not been observed."""
        mask = ~outputs if self.mask is None else self.mask & ~outputs
        return replace(self, values=self.values * mask, mask=mask)

    @property
    def units(self) -> int:
        """How many clusters there are, or rows if there are none."""
        return independent_units(len(self), self.clusters)

    def folds(self, count: int = _FOLDS) -> list[slice]:
        """Cut contiguous folds, since random ones would put a window's near copies on both sides."""
        return folds.folds(len(self), count, self.clusters)

    def holding(self, values: Tensor) -> Residuals:
        """Put other values under the same mask, which is applied to them in place."""
        return replace(self, values=values if self.mask is None else values.masked_fill_(~self.mask, 0))

    def whitened(self, scale: StructuredScale) -> Residuals:
        """Whiten the observed values by a shared scale, leaving `stretch` aside."""
        return self.holding(replace(scale, coupled=self.mask).solve(self.values))

    def thinned(self, numbers: int, least: int) -> Residuals:
        """Take evenly spaced rows that hold about this many numbers, or `least` rows if that is more."""
        return self.take(evenly(len(self), max(least, numbers // self.values.shape[1])))

    def seen(self) -> Tensor:
        """View the mask in shape (n, l)."""
        return (torch.tensor(True) if self.mask is None else self.mask).expand(self.values.shape)

    def row_counts(self) -> Tensor:
        """Count the outputs that each row has, (n,)."""
        if self.mask is None:
            return self.values.new_full((len(self),), self.values.shape[1])
        return self.mask.count_nonzero(1).double().expand(len(self))

    def output_counts(self) -> Tensor:
        """Count the rows that each output has, (l,)."""
        if self.mask is None:
            return self.values.new_full(self.values.shape[1:], len(self))
        repeats = len(self) if len(self.mask) == 1 else 1
        return self.mask.count_nonzero(0).double() * repeats

    def spreads(self) -> Tensor:
        """Give the root mean square of each output, (l,); 0 where it was never observed."""
        squares = sum(part.square().sum(0) for part in self.values.split(_CHUNK_ROWS))
        return (squares / self.output_counts().clamp_min(1)).sqrt()

    def row_lengths(self) -> Tensor:
        """Give the root mean square of each row, (n,)."""
        return torch.linalg.vector_norm(self.values, dim=1) / self.row_counts().clamp_min(1).sqrt()

    def tempering(self) -> Tensor:
        """Give the factors, (n, 1), that shorten heavy rows."""
        lengths = self.row_lengths()[:, None]
        if not lengths.any():
            return torch.ones_like(lengths)
        return (lengths[lengths > 0].quantile(_HEAVY_QUANTILE) / lengths).clamp_max(1)


def leave_out(totals: Tensor) -> Tensor:
    """From each fold's sums, (folds, ...), make those of all folds but that one, and lastly those of all."""
    return torch.tensordot(1 - torch.eye(len(totals) + 1, len(totals), dtype=totals.dtype), totals, 1)


def evenly(rows: int, most: int) -> slice | Tensor:
    """Choose at most `most` evenly spaced rows."""
    return slice(None) if rows <= most else torch.arange(most) * rows // most
