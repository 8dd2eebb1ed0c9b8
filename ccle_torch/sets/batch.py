"""What ellipsoids, intervals and unions share: one set for each row, indexed and moved alike."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from ccle_torch.data import inputs
from ccle_torch.data.inputs import Array


class Batch:
    """A set for each row of `prediction`."""

    prediction: Tensor

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The same sets with members on another device or in another precision, as in `Tensor.to`."""
        raise NotImplementedError

    def _take(self, rows: Tensor | slice) -> Self:
        raise NotImplementedError

    def __len__(self) -> int:
        return self.prediction.shape[0]

    def __getitem__(self, index: int | slice | Array) -> Self:
        """The chosen rows as a batch; an integer gives a batch of one."""
        if isinstance(index, slice):
            forwards = (index.step or 1) > 0
            return self._take(index if forwards else torch.tensor(range(len(self))[index], dtype=torch.int64))
        chosen = torch.atleast_1d(torch.as_tensor(index, device="cpu"))
        if isinstance(index, tuple) or chosen.ndim != 1:
            raise IndexError(
                f"{type(self).__name__} are indexed by row only. To choose outputs, use `project` on ellipsoids, or "
                "index a member."
            )
        return self._take(chosen if len(chosen) else chosen.long())

    def __iter__(self) -> Iterator[Self]:
        return (self[row : row + 1] for row in range(len(self)))

    def _present(self, values: Tensor) -> Tensor:
        return values.to(self.prediction.dtype).to(self.prediction.device)


def read_points(sets: Batch, name: str, values: Array, shape: Sequence[int] | None = None) -> Tensor:
    """One point for each set, flat and in float64. `shape` is what `values` must have, by default the prediction's."""
    shape = sets.prediction.shape if shape is None else shape
    values = inputs.as_tensor(name, values)
    if len(sets) == 1 and values.shape == tuple(shape[1:]):  # as in sets[i].contains(y[i])
        values = values[None]
    return inputs.match_shape(name, values, shape, "sets").to(inputs.compute_device(sets.prediction.device)).double()
