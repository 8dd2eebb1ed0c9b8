"""Checks and conversions for what users pass in."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ccle_torch.rows import arrays

Array: TypeAlias = Tensor | np.ndarray | Sequence[Any]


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


def required_target(target: Any) -> Any:
    if target is None:
        raise ValueError("`target` must be a tensor or array shaped as the prediction, got None.")
    return target


def compute_device(device: torch.device) -> torch.device:
    """Where float64 linear algebra runs for tensors on `device`."""
    return torch.device("cpu") if device.type in ("mps", "xla") else device


def result_dtype(like: Tensor) -> torch.dtype:
    """The precision of results for such a prediction. Half precision would round a set's ends too far."""
    return torch.float64 if like.dtype == torch.float64 else torch.float32


def plain(values: Tensor) -> Tensor:
    """The same numbers, with their gradients, without a subclass that carries labels or metadata and alters methods.

    A subclass that computes by itself, such as a sharded or a traced tensor, has no plain form and is left as it is.
    """
    kind: Any = type(values)
    if kind is Tensor or kind.__torch_dispatch__ is not Tensor.__torch_dispatch__:
        return values
    with torch._C.DisableTorchFunctionSubclass():
        return Tensor.as_subclass(values, Tensor)


def as_tensor(name: str, value: Any) -> Tensor:
    """A real tensor with a row dimension, sharing memory with `value` where it can. Missing values become NaN."""
    if not isinstance(value, Tensor):
        value = torch.from_numpy(arrays.read_numbers(name, value))
    value = plain(value)
    if value.ndim == 0 or value.is_complex():
        raise ValueError(
            f"`{name}` must be real with one entry per row, got {value.dtype} of shape {tuple(value.shape)}. "
            "Add a row dimension with `[None]`, or split complex values with `torch.view_as_real`."
        )
    return value


def as_labels(labels: Any, name: str = "groups") -> np.ndarray:
    """A copy of the labels of groups or clusters, whether they came as a tensor, an array, a series or a list."""
    if isinstance(labels, Tensor):
        labels = plain(labels).detach().cpu()
        if labels.is_floating_point():
            labels = labels.double()  # numpy has no bfloat16
        labels = labels.numpy()
    return arrays.read_labels(name, labels)


def as_mask(name: str, value: Any) -> Tensor:
    """A boolean tensor with a row dimension, from booleans or from zeros and ones."""
    values = as_tensor(name, value)
    if values.dtype == torch.bool:
        return values
    mask = values == 1
    bad = ~flatten_rows(mask | (values == 0)).all(1)
    if bad.any():
        raise ValueError(
            f"`{name}` must hold only True and False, or 1 and 0, but has other or missing values in {int(bad.sum())} "
            f"rows, first in row {int(bad.nonzero()[0])}. Pass True where the target is observed."
        )
    return mask


def as_selector(index: Any, length: int) -> slice | Tensor:
    """What picks these of `length` rows from a tensor and keeps its row dimension: a slice, or a vector on the CPU.

    Positions and booleans may come in any container. A missing boolean selects nothing, as in pandas and polars.
    """
    if isinstance(index, slice):
        if index.step is not None and index.step < 0:  # torch has no slices that step backwards
            return torch.tensor(range(length)[index], dtype=torch.int64, device="cpu")
        return index
    if isinstance(index, Tensor):
        index = plain(index).detach().cpu().numpy()
    chosen = np.atleast_1d(index)
    if isinstance(index, tuple) or chosen.ndim != 1:
        raise IndexError("Sets are indexed by row only. Use `project` or `bounds` to choose outputs.")
    if chosen.dtype == object or np.ma.is_masked(chosen):
        chosen = _without_missing_choices(chosen)
    if chosen.dtype.kind not in "biu" and len(chosen):
        raise IndexError(f"Rows are chosen by integer positions, none missing, or by booleans, got {chosen.dtype}.")
    return torch.from_numpy(np.array(chosen, bool if chosen.dtype == bool else np.int64))


def _without_missing_choices(chosen: np.ndarray) -> np.ndarray:
    """A selector of objects or with a mask as a plain one, in which a missing boolean is False."""
    present = ~(np.ma.getmaskarray(chosen) | arrays.is_missing(np.asarray(chosen)))
    entries = np.array(np.asarray(chosen)[present].tolist())
    if entries.dtype == bool or not len(entries):
        selected = np.zeros(len(chosen), bool)
        selected[present] = entries
        return selected
    if not present.all():
        raise IndexError("Rows are chosen by integer positions, none missing, or by booleans, got a missing position.")
    return entries


def subtractable(values: Tensor) -> Tensor:
    """The same numbers in a dtype whose differences do not wrap around, as those of unsigned integers do."""
    if values.is_floating_point():
        return values
    return values.cpu().double() if values.dtype == torch.uint64 else values.long()


def flatten_rows(values: Tensor) -> Tensor:
    """(m, ...) as (m, l), also when there are no rows or no columns."""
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
    # A sum is finite only if all its terms are, and it takes no memory.
    if not values.is_floating_point() or math.isfinite(values.detach().sum()):
        return None
    bad = ~flatten_rows(values).isfinite().all(1)
    return bad if bad.any() else None


def describe_nonfinite(name: str, bad: Tensor) -> str:
    return f"`{name}` has NaN or inf in {int(bad.sum())} of {len(bad)} rows, first in row {int(bad.nonzero()[0])}"


def refuse_nonfinite(name: str, values: Tensor) -> None:
    bad = nonfinite_rows(values)
    if bad is not None:
        raise ValueError(f"{describe_nonfinite(name, bad)}. Fix those rows or leave them out.")


def indefinite(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Which of (m, l, l) matrices are not symmetric positive definite, (m,), and the Cholesky factors of the others."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    deviation = matrices.diagonal(dim1=1, dim2=2).abs().sqrt()
    skewed = (matrices - matrices.mT).abs() > 1e-2 * deviation[:, None] * deviation[..., None]
    return (failed != 0) | skewed.flatten(1).any(1), factor


def cholesky(name: str, matrices: Tensor) -> Tensor:
    """The factors of symmetric positive definite matrices, (m, l, l)."""
    bad, factor = indefinite(matrices)
    if bad.any():
        raise ValueError(
            f"`{name}` must be symmetric positive definite, but is not in {int(bad.sum())} rows, first in row "
            f"{int(bad.nonzero()[0])}. Pass the matrix, not its Cholesky factor, and add a small diagonal if needed."
        )
    return factor
