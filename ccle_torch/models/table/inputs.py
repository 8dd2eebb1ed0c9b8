"""What the parts of a table's tuning see of a row: standardised inputs, and a few bounded coordinates of those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.storage.parts import Part

_CHUNK = 512  # rows whose kernel values or tree nodes stay within a few megabytes


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Apply a row-wise function to a few rows at a time, to bound its memory; or to all at once while exporting."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or rows.shape[0] <= _CHUNK:
        return function(rows)
    return torch.cat([function(chunk) for chunk in rows.split(_CHUNK)])


@dataclass(frozen=True, eq=False)
class Standardiser(Part, stored_as="standardiser"):
    """inputs = (clip([features, prediction], lower, upper) - mean) * gain. Each field is (k + l,)."""

    lower: Tensor
    upper: Tensor
    mean: Tensor
    gain: Tensor

    def __call__(self, features: Tensor, prediction: Tensor) -> Tensor:
        inputs = torch.cat([features, prediction], 1) if features.shape[1] else prediction
        return (inputs.clamp(self.lower, self.upper) - self.mean) * self.gain

    def centred(self, prediction: Tensor) -> Tensor:
        """Clip the prediction, (m, l), and subtract its mean."""
        l = prediction.shape[1]
        return prediction.clamp(self.lower[-l:], self.upper[-l:]) - self.mean[-l:]


@dataclass(frozen=True, eq=False)
class Encoder(Part, stored_as="encoder"):
    """coordinates = base + sum of rise * clip((inputs @ projection - start) * steepness, 0, 1).

    Each coordinate is a piecewise linear function of one column, which is flat beyond the data.

    Args:
        projection: (k + l, d).
        start: (d, pieces), as are `steepness` and `rise`.
        base: (d,).
    """

    projection: Tensor
    start: Tensor
    steepness: Tensor
    rise: Tensor
    base: Tensor

    def __call__(self, inputs: Tensor) -> Tensor:
        return in_chunks(self._add_ramps, inputs @ self.projection)

    def _add_ramps(self, columns: Tensor) -> Tensor:
        ramps = ((columns[:, :, None] - self.start) * self.steepness).clamp(0, 1)
        return (ramps * self.rise).sum(2) + self.base
