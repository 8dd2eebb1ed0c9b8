"""A lower and an upper value for each output."""

from __future__ import annotations

import math
import numbers
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from ccle_torch.rows import inputs
from ccle_torch.rows.inputs import Array
from ccle_torch.sets.batch import Batch, read_points
from ccle_torch.sets.rounding import round_down, round_up

Side: TypeAlias = Literal["both", "lower", "upper"]


class Intervals(Batch):
    """A lower and an upper value for each output of m rows.

    `lower`, `upper`, `center` and `prediction` are shaped as the prediction, and are float64 if it is, else float32.

    Args:
        lower: The least value of each output, (m, ...); -inf where there is no bound.
        upper: The greatest.
        center: The corrected prediction; by default halfway between the two, or the one end that is a bound.
        prediction: What the network said; by default `center`.
        mask: True for the outputs that were asked for. The others have no bounds. None means all.
        simultaneous: What the guarantee is for: all outputs at once if True, each on its own if False, or at least
            this share of a row's outputs.
        side: "both", or the one end that is a bound. The other end is then infinite.
    """

    side: Side = "both"  # for pickles of format 2

    def __init__(
        self,
        lower: Array,
        upper: Array,
        center: Array | None = None,
        prediction: Array | None = None,
        *,
        mask: Array | None = None,
        simultaneous: bool | float = True,
        side: Side = "both",
    ) -> None:
        lower = inputs.as_tensor("lower", lower)

        def read(name: str, values: Array) -> Tensor:
            flat = inputs.match_shape(name, inputs.as_tensor(name, values), lower.shape, "lower")
            return flat.reshape(lower.shape).to(lower.device)

        upper = read("upper", upper)
        if center is None:
            center = {"lower": lower, "upper": upper}.get(check_side(side), (lower + upper) / 2)
        center = read("center", center)
        prediction = center if prediction is None else read("prediction", prediction)
        dtype = inputs.result_dtype(prediction)
        self.lower, self.upper = round_down(lower, dtype), round_up(upper, dtype)
        self.center, self.prediction = center.to(dtype), prediction.to(dtype)
        self.mask = None if mask is None else read("mask", mask).bool()
        self.simultaneous, self.side = check_simultaneous(simultaneous), check_side(side)
        if self.mask is not None:
            self.lower, self.upper = self.lower.where(self.mask, -math.inf), self.upper.where(self.mask, math.inf)

    @property
    def width(self) -> Tensor:
        """`upper - lower`."""
        return self.upper - self.lower

    @property
    def is_unbounded(self) -> Tensor:
        """Whether some output that was asked for lacks a bound on a side that was asked for, (m,)."""
        unbounded = (self.lower.isinf() & (self.side != "upper")) | (self.upper.isinf() & (self.side != "lower"))
        return inputs.flatten_rows(unbounded if self.mask is None else unbounded & self.mask).any(1)

    def contains(self, y: Array) -> Tensor:
        """Whether every output of a row is inside, (m,); or at least the share that `simultaneous` promised."""
        inside = inputs.flatten_rows(self.contains_each(y))
        if isinstance(self.simultaneous, bool):
            return inside.all(1)
        asked = torch.ones_like(inside) if self.mask is None else inputs.flatten_rows(self.mask)
        return (inside & asked).sum(1) >= outputs_held(self.simultaneous, asked.sum(1).cpu()).to(inside.device)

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
        return self._like(lower, upper, center, prediction, mask=self.mask)

    def _take(self, rows: Tensor | slice | tuple[slice, ...]) -> Intervals:
        members = (member[rows] for member in (self.lower, self.upper, self.center, self.prediction))
        return self._like(*members, mask=None if self.mask is None else self.mask[rows])

    def _like(self, *members: Tensor, mask: Tensor | None) -> Intervals:
        return Intervals(*members, mask=mask, simultaneous=self.simultaneous, side=self.side)

    def _cropped(self, corner: tuple[slice, ...]) -> Intervals:
        return self._take(corner)

    def __repr__(self) -> str:
        widths = self.width.detach()
        widths = widths[widths.isfinite()]
        width = f", mean width {float(widths.mean()):.4g}" if len(widths) else ""
        if self.simultaneous is True:
            kind = "simultaneous"
        elif self.simultaneous is False:
            kind = "each on its own"
        else:
            kind = f"a share {self.simultaneous:g} at once"
        side = "" if self.side == "both" else f", {self.side} bounds"
        return (
            f"Intervals({len(self)} rows, outputs {tuple(self.prediction.shape[1:])}, "
            f"{kind}{side}{width}, {int(self.is_unbounded.sum())} unbounded)"
        )


def check_simultaneous(value: Any) -> bool | float:
    """True, False, or a share below 1."""
    if isinstance(value, bool):
        return value
    if not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise ValueError(
            f"`simultaneous` must be True or False, or a share of the outputs above 0 and at most 1, got {value!r}. "
            "Use 0.95 to hold 95% of each row's outputs."
        )
    return True if float(value) == 1 else float(value)


def check_side(value: Any) -> Side:
    return inputs.check_choice("side", value, ("both", "lower", "upper"))


def outputs_held(share: float, outputs: Tensor) -> Tensor:
    """The fewest of so many outputs that make up the share, whichever way the product rounds."""
    return (share * outputs.double() - 1e-9).ceil().long().maximum(outputs.clamp_max(1))
