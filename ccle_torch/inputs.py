"""Checks and conversions for what users pass in."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ccle_torch.scales import LowRankScale, Scale, TriangularScale

Array: TypeAlias = Tensor | np.ndarray | Sequence[Any]
Label: TypeAlias = int | str


class NotCalibratedError(ValueError, RuntimeError):
    """Sets were asked of a head that has no calibration."""


def check_alpha(alpha: Any) -> float:
    if isinstance(alpha, Tensor | np.ndarray) and alpha.ndim == 0:
        alpha = alpha.item()
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"`alpha` must be a number strictly between 0 and 1, got {alpha!r}. Use 0.1 for 90% coverage.")
    return float(alpha)


def check_non_negative(name: str, value: Any, expected: str = "a finite number >= 0") -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"`{name}` must be {expected}, got {value!r}.")
    return float(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer >= {least}, got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, choices))}, got {value!r}.")
    return value


def check_width(width: int, limit: int) -> None:
    if width > limit:
        raise ValueError(
            f"`features` has {width} columns, above `max_features={limit}`: calibration needs a {width} x {width} "
            "covariance and many more rows than columns. Use a hidden layer, as in "
            '`CCLECallback(features="name.of.layer")`, `features="prediction"` or None, or raise `max_features`.'
        )


def compute_device(device: torch.device) -> torch.device:
    """Where float64 linear algebra runs for tensors on `device`."""
    return torch.device("cpu") if device.type in ("mps", "xla") else device


def result_dtype(like: Tensor) -> torch.dtype:
    return torch.float64 if like.dtype == torch.float64 else torch.float32


def as_tensor(name: str, value: Any) -> Tensor:
    """A real tensor with a row dimension, sharing memory with `value` where it can."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            if array.dtype == object and array.ndim:
                array = array.astype(np.float64)
            unusable = not array.flags.writeable or any(stride < 0 for stride in array.strides)
            value = torch.from_numpy(array.copy() if unusable else array)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"`{name}` must be a tensor or numeric array with one entry per row, got {type(value).__name__}."
            ) from error
    if value.ndim == 0 or value.is_complex():
        raise ValueError(
            f"`{name}` must be real with one entry per row, got {value.dtype} of shape {tuple(value.shape)}. "
            "Add a row dimension with `[None]`, or split complex values with `torch.view_as_real`."
        )
    return value


def flatten_rows(values: Tensor) -> Tensor:
    return values.reshape(values.shape[0], math.prod(values.shape[1:]))


def same_layout(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two shapes of a row differ only in dimensions of size one."""
    return [size for size in first if size != 1] == [size for size in second if size != 1]


def match_shape(name: str, values: Tensor, shape: Sequence[int], other: str = "prediction") -> Tensor:
    """`values` as (m, l), provided that it has this shape."""
    if values.shape[0] != shape[0] or not same_layout(values.shape[1:], shape[1:]):
        raise ValueError(
            f"`{name}` has shape {tuple(values.shape)} but `{other}` has shape {tuple(shape)}. "
            "They must match row for row; nothing is broadcast."
        )
    return flatten_rows(values)


def check_rows(name: str, count: int, expected: int, other: str = "prediction") -> None:
    if count != expected:
        raise ValueError(f"`{name}` has {count} rows but `{other}` has {expected}. Pass one row of each per example.")


def nonfinite_rows(values: Tensor) -> Tensor | None:
    """Which rows hold NaN or inf, (m,), or None when none does."""
    if not values.is_floating_point() or math.isfinite(values.detach().sum()):
        return None
    bad = ~flatten_rows(values).isfinite().all(1)
    return bad if bad.any() else None


def describe_nonfinite(name: str, bad: Tensor) -> str:
    return f"`{name}` has NaN or inf in {int(bad.sum())} of {len(bad)} rows, first in row {int(bad.nonzero()[0])}"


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
        if isinstance(groups, Tensor):
            groups = groups.detach().cpu()
            groups = groups.double() if groups.is_floating_point() else groups
        array = np.asarray(groups)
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
        prediction = as_tensor("prediction", prediction)
        flat, device = flatten_rows(prediction), compute_device(prediction.device)
        m, l = flat.shape
        if l == 0:
            raise ValueError(
                f"`prediction` must have at least one output per row, got shape {tuple(prediction.shape)}."
            )
        features = flat.new_empty(m, 0) if features is None else flatten_rows(as_tensor("features", features))
        check_rows("features", len(features), m)
        if target is not None:
            target = match_shape("target", as_tensor("target", target), prediction.shape).to(device)
        if scale is not None and covariance is not None:
            raise ValueError("Both `scale` and `covariance` were given. Pass one of them.")
        if scale is not None:
            scale = as_tensor("scale", scale).to(device)
            one_per_row = len(scale) == m and same_layout(scale.shape[1:], ())
            scale = scale.reshape(m, 1).expand(m, l) if one_per_row else match_shape("scale", scale, prediction.shape)
        if covariance is not None:
            covariance = as_tensor("covariance", covariance).to(device)
            if covariance.shape != (m, l, l):
                raise ValueError(f"`covariance` must have shape {(m, l, l)}, got {tuple(covariance.shape)}.")
        if groups is not None:
            groups = groups if isinstance(groups, Groups) else Groups.read(groups)
            check_rows("groups", len(groups.codes), m)
        original = prediction.new_empty(0, *prediction.shape[1:])
        return cls(features.to(device), flat.to(device), target, scale, covariance, groups, original)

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
        found = {name: bad for name, values in self._columns().items() if (bad := nonfinite_rows(values)) is not None}
        if not found:
            return None
        return torch.stack(list(found.values())).any(0), "; ".join(map(describe_nonfinite, found, found.values()))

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
        return None if self.covariance is None else TriangularScale(cholesky("covariance", self.covariance.double()))

    def _columns(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "original"}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def cholesky(name: str, matrices: Tensor) -> Tensor:
    """The factors of symmetric positive definite matrices, (m, l, l)."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    deviation = matrices.diagonal(dim1=1, dim2=2).abs().sqrt()
    skewed = (matrices - matrices.mT).abs() > 1e-2 * deviation[:, None] * deviation[..., None]
    if (bad := (failed != 0) | skewed.flatten(1).any(1)).any():
        raise ValueError(
            f"`{name}` must be symmetric positive definite, but is not in {int(bad.sum())} rows, first in row "
            f"{int(bad.nonzero()[0])}. Pass the matrix, not its Cholesky factor, and add a small diagonal if needed."
        )
    return factor
