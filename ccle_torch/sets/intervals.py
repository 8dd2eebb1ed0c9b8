"""A lower and an upper value for each output."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ccle_torch.data import inputs
from ccle_torch.data.inputs import Array
from ccle_torch.sets.batch import Batch, read_points
from ccle_torch.sets.rounding import round_down, round_up


class Intervals(Batch):
    """A batch of m boxes. Members are shaped as the prediction, and are float64 if it is, else float32.

    Args:
        lower: The least value of each output, (m, ...); -inf where there is no bound.
        upper: The greatest.
        center: The corrected prediction; by default halfway between the two.
        prediction: What the network said; by default `center`.
        mask: True for the outputs that were asked for. The others have no bounds. None means all.
        simultaneous: Whether the guarantee is for all outputs at once, rather than for each on its own.
    """

    def __init__(
        self,
        lower: Array,
        upper: Array,
        center: Array | None = None,
        prediction: Array | None = None,
        *,
        mask: Array | None = None,
        simultaneous: bool = True,
    ) -> None:
        lower = inputs.as_tensor("lower", lower)

        def read(name: str, values: Array) -> Tensor:
            flat = inputs.match_shape(name, inputs.as_tensor(name, values), lower.shape, "lower")
            return flat.reshape(lower.shape).to(lower.device)

        upper = read("upper", upper)
        center = (lower + upper) / 2 if center is None else read("center", center)
        prediction = center if prediction is None else read("prediction", prediction)
        dtype = inputs.result_dtype(prediction)
        self.lower, self.upper = round_down(lower, dtype), round_up(upper, dtype)
        self.center, self.prediction = center.to(dtype), prediction.to(dtype)
        self.mask = None if mask is None else read("mask", mask).bool()
        self.simultaneous: bool = inputs.check_choice("simultaneous", simultaneous, (True, False))
        if self.mask is not None:
            self.lower, self.upper = self.lower.where(self.mask, -math.inf), self.upper.where(self.mask, math.inf)

    @property
    def width(self) -> Tensor:
        """upper - lower."""
        return self.upper - self.lower

    @property
    def is_unbounded(self) -> Tensor:
        """Whether some output that was asked for lacks a bound, (m,)."""
        unbounded = self.lower.isinf() | self.upper.isinf()
        return inputs.flatten_rows(unbounded if self.mask is None else unbounded & self.mask).any(1)

    def contains(self, y: Array) -> Tensor:
        """Whether every output of a row is inside, (m,)."""
        return inputs.flatten_rows(self.contains_each(y)).all(1)

    def contains_each(self, y: Array) -> Tensor:
        """Whether each output is inside, shaped as the prediction. NaN is not, unless it was not asked for."""
        points = read_points(self, "y", y).reshape(self.lower.shape)
        inside = (self.lower.to(points.device) <= points) & (points <= self.upper.to(points.device))
        inside = inside.to(self.lower.device)
        return inside if self.mask is None else inside | ~self.mask

    def bounds(self) -> tuple[Tensor, Tensor]:
        """`lower` and `upper`."""
        return self.lower, self.upper

    def _to(self, *args: Any, **kwargs: Any) -> Intervals:
        prediction = self.prediction.to(*args, **kwargs)
        dtype, device = inputs.result_dtype(prediction), prediction.device
        lower, upper = round_down(self.lower, dtype).to(device), round_up(self.upper, dtype).to(device)
        center = self.center.to(dtype).to(device)
        return Intervals(lower, upper, center, prediction, mask=self.mask, simultaneous=self.simultaneous)

    def _take(self, rows: Tensor | slice | tuple[slice, ...]) -> Intervals:
        members = (member[rows] for member in (self.lower, self.upper, self.center, self.prediction))
        return Intervals(*members, mask=None if self.mask is None else self.mask[rows], simultaneous=self.simultaneous)

    def _cropped(self, corner: tuple[slice, ...]) -> Intervals:
        return self._take(corner)

    def __repr__(self) -> str:
        widths = self.width.detach()
        widths = widths[widths.isfinite()]
        width = f", mean width {float(widths.mean()):.4g}" if len(widths) else ""
        return (
            f"Intervals({len(self)} rows, outputs {tuple(self.prediction.shape[1:])}, "
            f"{'simultaneous' if self.simultaneous else 'each on its own'}{width}, "
            f"{int(self.is_unbounded.sum())} unbounded)"
        )


def around(center: Tensor, reach: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The float64 center - reach and center + reach in `dtype`, never short of the exact values."""
    reach = reach + torch.finfo(torch.float64).eps * center.detach().abs()
    return round_down(center - reach, dtype), round_up(center + reach, dtype)
