"""The columns of one call, checked against each other."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ccle_torch.data import inputs
from ccle_torch.sets.scales import LowRankScale, Scale, TriangularScale

Label: TypeAlias = int | str


@dataclass(frozen=True)
class Groups:
    """A group for each row.

    Args:
        labels: The distinct labels.
        codes: Each row's position in `labels`, (m,).
    """

    labels: list[Label]
    codes: Tensor

    @classmethod
    def read(cls, groups: Any) -> Groups:
        array = inputs.as_labels(groups)
        if array.ndim == 2 and array.shape[1] == 1:
            array = array[:, 0]
        if array.dtype == object and array.ndim == 1 and len({type(label) for label in array}) == 1:
            array = np.asarray(array.tolist())
        whole = array.dtype.kind == "f" and bool((np.isfinite(array) & (array == array.round())).all())
        if array.ndim != 1 or not (whole or array.dtype.kind in "biuU"):
            raise ValueError(
                f"`groups` must hold one integer or string per row, got {array.dtype} values of shape {array.shape}. "
                "Bin a continuous quantity first, and give missing labels a value."
            )
        labels, codes = np.unique(array if array.dtype.kind == "U" else array.astype(np.int64), return_inverse=True)
        return cls(labels.tolist(), torch.from_numpy(codes))

    def take(self, rows: Tensor | slice) -> Groups:
        return Groups(self.labels, self.codes[rows.cpu() if isinstance(rows, Tensor) else rows])


@dataclass(frozen=True)
class Rows:
    """Checked rows on the device that computes, still in the dtypes they came in.

    Args:
        features: (m, k).
        prediction: (m, l).
        target: (m, l), or None for queries.
        scale: The user's standard deviations, (m, l).
        covariance: The user's covariances, (m, l, l).
        groups: The group of each row.
        original: The prediction's template: no rows, and its shape of a row, dtype and device.
    """

    features: Tensor
    prediction: Tensor
    target: Tensor | None
    scale: Tensor | None
    covariance: Tensor | None
    groups: Groups | None
    original: Tensor

    @classmethod
    def read(
        cls,
        features: Any,
        prediction: Any,
        target: Any = None,
        groups: Any = None,
        scale: Any = None,
        covariance: Any = None,
    ) -> Rows:
        """Convert the arguments and check their shapes against each other."""
        prediction = inputs.as_tensor("prediction", prediction)
        flat, device = inputs.flatten_rows(prediction), inputs.compute_device(prediction.device)
        m, l = flat.shape
        if l == 0:
            raise ValueError(
                f"`prediction` must have at least one output per row, got shape {tuple(prediction.shape)}."
            )
        features = (
            flat.new_empty(m, 0) if features is None else inputs.flatten_rows(inputs.as_tensor("features", features))
        )
        inputs.check_rows("features", len(features), m)
        if target is not None:
            target = inputs.match_shape("target", inputs.as_tensor("target", target), prediction.shape)
            target = _arithmetic(target).to(device)
        if scale is not None and covariance is not None:
            raise ValueError("Both `scale` and `covariance` were given. Pass one of them.")
        if scale is not None:
            scale = inputs.as_tensor("scale", scale).to(device)
            one_per_row = len(scale) == m and inputs.same_layout(scale.shape[1:], ())
            scale = (
                scale.reshape(m, 1).expand(m, l)
                if one_per_row
                else inputs.match_shape("scale", scale, prediction.shape)
            )
        if covariance is not None:
            covariance = inputs.as_tensor("covariance", covariance).to(device)
            if covariance.shape != (m, l, l):
                raise ValueError(f"`covariance` must have shape {(m, l, l)}, got {tuple(covariance.shape)}.")
        if groups is not None:
            groups = Groups.read(groups)
            inputs.check_rows("groups", len(groups.codes), m)
        original = prediction.new_empty(0, *prediction.shape[1:])
        return cls(
            _arithmetic(features).to(device), _arithmetic(flat).to(device), target, scale, covariance, groups, original
        )

    def __len__(self) -> int:
        return self.prediction.shape[0]

    @property
    def spread(self) -> str | None:
        """Which of `scale` and `covariance` was given."""
        return "scale" if self.scale is not None else "covariance" if self.covariance is not None else None

    def take(self, rows: Tensor | slice) -> Rows:
        changed: dict[str, Any] = {name: values[rows] for name, values in self._columns().items()}
        return replace(self, **changed, groups=self.groups and self.groups.take(rows))

    def nonfinite(self) -> tuple[Tensor, str] | None:
        """The rows with NaN or inf anywhere and a sentence on them, or None when there are none."""
        found = {
            name: bad for name, values in self._columns().items() if (bad := inputs.nonfinite_rows(values)) is not None
        }
        if not found:
            return None
        return torch.stack(list(found.values())).any(0), "; ".join(
            map(inputs.describe_nonfinite, found, found.values())
        )

    def refuse_nonfinite(self) -> None:
        if found := self.nonfinite():
            raise ValueError(f"{found[1]}. Fix those rows or leave them out.")

    def residual(self) -> Tensor:
        assert self.target is not None
        return self.target.to(torch.float64, copy=True).sub_(self.prediction)

    def local_scale(self) -> Scale | None:
        """The user's scale or covariance as a map."""
        if self.scale is not None:
            if (bad := (self.scale <= 0).any(1)).any():
                raise ValueError(
                    f"`scale` must be positive, but is not in {int(bad.sum())} rows, first in row "
                    f"{int(bad.nonzero()[0])}. Pass standard deviations, not their logarithms."
                )
            return LowRankScale(self.scale.to(torch.float64, copy=True))
        return (
            None
            if self.covariance is None
            else TriangularScale(inputs.cholesky("covariance", self.covariance.double()))
        )

    def _columns(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "original"}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def _arithmetic(values: Tensor) -> Tensor:
    """torch cannot subtract booleans or wide unsigned integers."""
    awkward = values.dtype in (torch.bool, torch.uint16, torch.uint32, torch.uint64)
    return values.cpu().double() if awkward else values
