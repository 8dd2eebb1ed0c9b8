"""The columns of one call, checked against each other."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ccle_torch.data import inputs
from ccle_torch.data.frames import ColumnNames

Label: TypeAlias = int | str

_NUMBERS = ("features", "prediction", "target", "scale", "covariance")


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
        target: (m, l), or None for queries. It is 0 where it was not observed.
        scale: The user's standard deviations, (m, l).
        covariance: The user's covariances, (m, l, l).
        groups: The group of each row.
        mask: The outputs that were observed or are asked for, (m, l); None for all.
        weights: Likelihood ratios, (m,), in float64.
        original: The prediction's template: no rows, and its shape of a row, dtype and device.
        feature_shape: The shape of one row's features.
        names: The names of the columns, where they came as data frames.
        sound: Whether every value is known to be finite and of an allowed sign, and every covariance definite.
    """

    features: Tensor
    prediction: Tensor
    target: Tensor | None
    scale: Tensor | None
    covariance: Tensor | None
    groups: Groups | None
    mask: Tensor | None
    weights: Tensor | None
    original: Tensor
    feature_shape: tuple[int, ...]
    names: ColumnNames
    sound: bool = False

    @classmethod
    def read(
        cls,
        features: Any,
        prediction: Any,
        target: Any = None,
        groups: Any = None,
        scale: Any = None,
        covariance: Any = None,
        mask: Any = None,
        weights: Any = None,
        names: ColumnNames | None = None,
    ) -> Rows:
        """Convert the arguments and check their shapes against each other. Data frames are put in `names`' order."""
        names = names or ColumnNames()
        given = names.arranged(
            features=features,
            prediction=prediction,
            target=target,
            groups=groups,
            scale=scale,
            mask=mask,
            weights=weights,
        )
        prediction = inputs.as_tensor("prediction", prediction)
        flat, device = inputs.flatten_rows(prediction), inputs.compute_device(prediction.device)
        m, l = flat.shape
        if l == 0:
            raise ValueError(
                f"`prediction` must have at least one output per row, got shape {tuple(prediction.shape)}."
            )
        features = flat.new_empty(m, 0) if features is None else inputs.as_tensor("features", given["features"])
        inputs.check_rows("features", len(features), m)
        if target is not None:
            target = inputs.match_shape("target", inputs.as_tensor("target", given["target"]), prediction.shape)
            target = _arithmetic(target).to(device)
        if scale is not None and covariance is not None:
            raise ValueError("Both `scale` and `covariance` were given. Pass one of them.")
        if scale is not None:
            scale = _by_row_or_output("scale", inputs.as_tensor("scale", given["scale"]), prediction.shape).to(device)
        if covariance is not None:
            covariance = inputs.as_tensor("covariance", covariance).to(device)
            if covariance.shape != (m, l, l):
                raise ValueError(f"`covariance` must have shape {(m, l, l)}, got {tuple(covariance.shape)}.")
        rows = cls(
            _arithmetic(inputs.flatten_rows(features)).to(device),
            _arithmetic(flat).to(device),
            target,
            scale,
            covariance,
            None,
            None if mask is None else _read_mask(given["mask"], prediction.shape).to(device),
            None if weights is None else _read_weights(weights, m).to(device).double(),
            prediction.new_empty(0, *prediction.shape[1:]),
            tuple(features.shape[1:]),
            names.learned(**given),
        )
        return rows._without_masked_values()._examined(groups)

    def __len__(self) -> int:
        return self.prediction.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row's prediction."""
        return tuple(self.original.shape[1:])

    @property
    def spread(self) -> str | None:
        """Which of `scale` and `covariance` was given."""
        return "scale" if self.scale is not None else "covariance" if self.covariance is not None else None

    def as_given(self) -> Tensor:
        """The prediction in the shape, precision and place in which results come."""
        prediction = self.prediction.reshape(len(self), *self.shape)
        return prediction.to(inputs.result_dtype(self.original)).to(self.original.device)

    def take(self, rows: Tensor | slice) -> Rows:
        """The chosen rows: a view for a slice, and a copy for positions or booleans."""
        if isinstance(rows, Tensor):
            rows = (rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows).to(self.prediction.device)
        changed: dict[str, Any] = {
            name: values[rows] if isinstance(rows, slice) else values.index_select(0, rows)
            for name, values in self._columns("mask", "weights").items()
        }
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

    def refuse_bad_values(self) -> None:
        if self.sound:
            return
        if found := self.nonfinite():
            raise ValueError(f"{found[1]}. Fix those rows or leave them out.")
        if self.scale is not None:
            _refuse("scale", "positive", (self.scale <= 0).any(1), "Pass standard deviations, not their logarithms.")
        if self.weights is not None:
            bad = ~((self.weights >= 0) & (self.weights < math.inf))
            _refuse("weights", "finite and not negative", bad, "Pass likelihood ratios, not their logarithms.")

    def residual(self) -> Tensor:
        """Target less prediction, in float64; 0 where it was not observed."""
        assert self.target is not None
        residual = self.target.to(torch.float64, copy=True).sub_(self.prediction)
        return residual if self.mask is None else residual.masked_fill_(~self.mask, 0.0)

    def _columns(self, *others: str) -> dict[str, Tensor]:
        return {name: values for name in (*_NUMBERS, *others) if (values := getattr(self, name)) is not None}

    def _examined(self, groups: Any) -> Rows:
        """With `sound` and the groups, which come back from the device in one read."""
        checks = [values.detach().sum().isfinite() for values in self._columns("weights").values()]
        checks += [] if self.scale is None else [(self.scale > 0).all()]
        checks += [] if self.weights is None else [(self.weights >= 0).all()]
        checks += [] if self.covariance is None else [~inputs.indefinite(self.covariance.detach().double())[0].any()]
        sound = torch.stack(checks).all()
        if isinstance(groups, Tensor) and not groups.is_cpu and groups.device == sound.device:
            both = torch.cat([groups.detach().flatten(), sound[None]]).cpu()
            groups, sound = both[:-1].reshape(groups.shape), both[-1]
        if groups is not None:
            groups = Groups.read(groups)
            inputs.check_rows("groups", len(groups.codes), len(self))
        return replace(self, groups=groups, sound=bool(sound))

    def _without_masked_values(self) -> Rows:
        """Harmless values where the mask allows any, NaN included."""
        if (mask := self.mask) is None:
            return self
        used, changed = mask.any(1, keepdim=True), dict[str, Any]()
        changed["features"] = self.features.where(used | self.features.isfinite(), 0)
        changed["prediction"] = self.prediction.where(mask | self.prediction.isfinite(), 0)
        if self.target is not None:
            changed["target"] = self.target.where(mask, 0)
        if self.scale is not None:
            changed["scale"] = self.scale.where(mask | ((self.scale > 0) & self.scale.isfinite()), 1)
        if self.covariance is not None:
            identity = torch.eye(mask.shape[1], dtype=self.covariance.dtype, device=mask.device)
            changed["covariance"] = self.covariance.where(used[..., None], identity)
        if self.weights is not None:
            changed["weights"] = self.weights.where(used[:, 0], 0.0)
        return replace(self, **changed)


def _by_row_or_output(name: str, values: Tensor, shape: torch.Size) -> Tensor:
    if len(values) == shape[0] and inputs.same_layout(values.shape[1:], ()):
        return values.reshape(shape[0], 1).expand(-1, math.prod(shape[1:]))
    return inputs.match_shape(name, values, shape)


def _read_mask(values: Any, shape: torch.Size) -> Tensor:
    mask = inputs.as_mask("mask", values)
    if mask.ndim == len(shape) > 1 and all(size in (1, full) for size, full in zip(mask.shape, shape, strict=True)):
        mask = mask.expand(shape)
    try:
        return _by_row_or_output("mask", mask, shape)
    except ValueError:
        raise ValueError(
            f"`mask` has shape {tuple(mask.shape)} but `prediction` has shape {tuple(shape)}. Pass one value a row, or "
            "the prediction's shape, with size 1 on any axis along which the mask does not vary."
        ) from None


def _read_weights(values: Any, m: int) -> Tensor:
    weights = inputs.as_tensor("weights", values).detach()
    if not inputs.same_layout(weights.shape[1:], ()):
        raise ValueError(f"`weights` must have one value a row, shape {(m,)}, got {tuple(weights.shape)}.")
    inputs.check_rows("weights", len(weights), m)
    return weights.reshape(m)


def _refuse(name: str, wanted: str, bad: Tensor, remedy: str) -> None:
    if bad.any():
        raise ValueError(
            f"`{name}` must be {wanted}, but is not in {int(bad.sum())} rows, first in row {int(bad.nonzero()[0])}. "
            + remedy
        )


def _arithmetic(values: Tensor) -> Tensor:
    """torch cannot subtract booleans or wide unsigned integers."""
    awkward = values.dtype in (torch.bool, torch.uint16, torch.uint32, torch.uint64)
    return values.cpu().double() if awkward else values
