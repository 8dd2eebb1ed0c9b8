"""Unions of ellipsoids, for targets with several modes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ccle_torch.rows.chunks import row_chunks
from ccle_torch.rows.inputs import Array
from ccle_torch.sets.batch import Batch
from ccle_torch.sets.ellipsoids import Ellipsoids, parts_of
from ccle_torch.sets.geometry import uniform_in_ball

_VOLUME_POINTS = 1024  # in each component


class Unions(Batch):
    """A batch of m sets, each the union of that row's ellipsoids.

    Args:
        components: `Ellipsoids` for the same rows and outputs. One that a row does not use is empty there.
    """

    def __init__(self, components: Sequence[Ellipsoids]) -> None:
        parts = tuple(components) if isinstance(components, list | tuple) else ()
        if not parts or any(
            not isinstance(part, Ellipsoids) or part.prediction.shape != parts[0].prediction.shape for part in parts
        ):
            raise ValueError(f"`components` must be a list of Ellipsoids of one shape, got {components!r}.")
        self.components = parts
        self.prediction = parts[0].prediction

    @property
    def center(self) -> Tensor:
        """The centre of each row's largest component, shaped as the prediction."""
        largest = torch.stack([part.log_volume() for part in self.components]).argmax(0)
        return torch.stack([part.center for part in self.components])[largest, torch.arange(len(self), device="cpu")]

    @property
    def mask(self) -> Tensor | None:
        """True for the outputs that were asked for; None when all were."""
        return self.components[0].mask

    @property
    def is_empty(self) -> Tensor:
        """Whether each set holds no point, (m,)."""
        return torch.stack([part.is_empty for part in self.components]).all(0)

    @property
    def is_unbounded(self) -> Tensor:
        """Whether each set is the whole space, (m,)."""
        return torch.stack([part.is_unbounded for part in self.components]).any(0)

    def contains(self, y: Array) -> Tensor:
        """Whether some component holds each row of `y`, (m,)."""
        return torch.stack([part.contains(y) for part in self.components]).any(0)

    def log_volume(self) -> Tensor:
        """The log of `volume`, (m,): -inf when empty, inf when unbounded."""
        return self._present(self._log_volume)

    def volume(self) -> Tensor:
        """Each volume, (m,), with overlaps counted once.

        It is exact where components do not overlap. Overlaps are sampled with the same 1,024 seeded points in every
        call, for a relative standard error of at most (K - 1) / (64 sqrt(K)) with K components: 2.8% for five.
        """
        return self._present(self._log_volume.exp())

    def size(self) -> Tensor:
        """volume^(1/l), the side of a cube of the same volume, (m,)."""
        return self._present((self._log_volume / parts_of(self.components[0]).dimension).exp())

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The tightest box around each set, shaped as the prediction. An empty set gives its first centre twice."""
        lower, upper = torch.stack([torch.stack(part.bounds()) for part in self.components], 1)
        unused = torch.stack([part.is_empty for part in self.components])
        unused[0] &= ~unused.all(0)  # where all are empty, the first stands for the set
        unused = unused.reshape(*unused.shape, *[1] * (self.prediction.ndim - 1))
        return lower.masked_fill(unused, math.inf).amin(0), upper.masked_fill(unused, -math.inf).amax(0)

    def _to(self, *args: Any, **kwargs: Any) -> Unions:
        return Unions([part.to(*args, **kwargs) for part in self.components])

    def _take(self, rows: Tensor | slice) -> Unions:
        return Unions([part[rows] for part in self.components])

    def _cropped(self, corner: tuple[slice, ...]) -> Unions:
        return Unions([part._cropped(corner) for part in self.components])

    def __repr__(self) -> str:
        sizes = self.size().detach()[~self.is_unbounded]
        size = f", mean size {float(sizes.mean()):.4g}" if len(sizes) else ""
        return (
            f"Unions({len(self)} sets of up to {len(self.components)} ellipsoids, outputs "
            f"{tuple(self.prediction.shape[1:])}{size}, {int(self.is_empty.sum())} empty, "
            f"{int(self.is_unbounded.sum())} unbounded)"
        )

    @cached_property
    def _log_volume(self) -> Tensor:
        """Each component counts with the mean, over its points, of 1 / the number of components that hold them."""
        logs = torch.stack([parts_of(part).log_volume() for part in self.components])
        if len(logs) == 1:
            return logs[0]
        l = math.prod(self.prediction.shape[1:])
        generator = torch.Generator().manual_seed(0)
        points = uniform_in_ball(torch.ones(1, l, dtype=torch.bool, device="cpu"), _VOLUME_POINTS, generator)
        chunks = row_chunks(len(self), l * max(l, _VOLUME_POINTS), least=1)
        shares = torch.cat([_own_shares(self[rows].components, points.to(logs.device)) for rows in chunks], 1)
        return (logs + shares.log()).logsumexp(0)


@torch.no_grad()
def _own_shares(components: Sequence[Ellipsoids], points: Tensor) -> Tensor:
    """The share of each component's volume that counts for it, (K, m), from points in the unit ball."""
    parts = [parts_of(component) for component in components]
    roots = [part.root.dense() for part in parts]
    inverses = [torch.linalg.inv_ex(root).inverse for root in roots]
    shares = []
    for own, root in zip(parts, roots, strict=True):
        axes = root * own.squared_radius.nan_to_num(posinf=0.0).clamp_min(0).sqrt()[:, None, None]
        holders = points.new_ones(len(own.center), points.shape[2])
        for other, inverse in zip(parts, inverses, strict=True):
            if other is not own:
                whitened = ((inverse @ axes) @ points[0]).add_(inverse @ (own.center - other.center)[..., None])
                holders += whitened.square_().sum(1) <= other.squared_radius[:, None]
        shares.append(holders.reciprocal().mean(1))
    return torch.stack(shares)
