"""The columns of one call, checked against each other."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypedDict

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from ccle_torch.rows import frames, inputs, reads
from ccle_torch.rows.frames import ColumnNames
from ccle_torch.rows.inputs import Array

Label: TypeAlias = int | str

SPREADS = ("scale", "covariance", "quantiles", "samples")  # the ways in which a network tells its own uncertainty
_ALTERNATIVES = [
    ("quantiles", "samples"),
    ("scale", "covariance"),
    ("quantiles", "covariance"),
    ("samples", "covariance"),
]
_NUMBERS = ("features", "prediction", "target", *SPREADS)


class RowOptions(TypedDict, total=False):
    """The keywords that tuning, calibration and queries share. `PredictionEllipsoid.calibrate` describes them."""

    scale: Array | None
    covariance: Array | None
    quantiles: Mapping[float, Array] | None
    samples: Array | None
    mask: Array | None
    weights: Array | None


@dataclass(frozen=True)
class Groups:
    """A group or a cluster for each row.

    Args:
        labels: The distinct labels.
        codes: Each row's position in `labels`, (m,).
    """

    labels: list[Label]
    codes: Tensor

    @classmethod
    def read(cls, groups: Any, name: str = "groups") -> Groups:
        """The labels that a user gave, which must be one integer or string for each row."""
        array = inputs.as_labels(groups, name)
        if array.ndim == 2 and array.shape[1] == 1:
            array = array[:, 0]
        if array.dtype == object and array.ndim == 1 and len({type(label) for label in array}) == 1:
            array = np.asarray(array.tolist())
        if array.ndim != 1 or not (array.dtype.kind in "biuU" or _are_whole_numbers(array)):
            raise ValueError(
                f"`{name}` must hold one integer or string per row, got {array.dtype} values of shape {array.shape}. "
                "Bin a continuous quantity first, and give missing labels a value."
            )
        if array.dtype.kind != "U":
            array = array.astype(np.int64)
        labels, codes = np.unique(array, return_inverse=True)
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
        quantiles: The network's own, (m, q, l), at `levels`.
        samples: The network's own draws, (m, draws, l).
        levels: Those of the quantiles, or those that the sorted draws estimate, in ascending order.
        groups: The group of each row.
        clusters: The cluster of each row.
        mask: The outputs that were observed or are asked for, (m, l); None for all.
        weights: Likelihood ratios, (m,), in float64.
        original: The prediction's template: no rows, and its shape of a row, dtype and device.
        feature_shape: The shape of one row's features.
        names: The labels of the columns, where they came as data frames or xarray's arrays.
        sound: Whether every value is known to be finite and of an allowed sign, and every covariance definite.
        index: The labels of the rows, as a `pandas.Index`, where they came with any.
    """

    features: Tensor
    prediction: Tensor
    original: Tensor
    feature_shape: tuple[int, ...]
    names: ColumnNames
    target: Tensor | None = None
    scale: Tensor | None = None
    covariance: Tensor | None = None
    quantiles: Tensor | None = None
    samples: Tensor | None = None
    levels: list[float] | None = None
    groups: Groups | None = None
    clusters: Groups | None = None
    mask: Tensor | None = None
    weights: Tensor | None = None
    sound: bool = False
    index: Any = None

    @classmethod
    def read(
        cls,
        features: Any,
        prediction: Any,
        target: Any = None,
        groups: Any = None,
        *,
        clusters: Any = None,
        names: ColumnNames | None = None,
        **options: Unpack[RowOptions],
    ) -> Rows:
        """Convert the arguments and check their shapes against each other. Labelled ones are put in `names`' order."""
        _check_options(options)
        names = names or ColumnNames()
        given = names.arranged(
            features=features, prediction=prediction, target=target, groups=groups, clusters=clusters, **options
        )

        prediction = inputs.as_tensor("prediction", prediction)
        shape = prediction.shape
        device = inputs.compute_device(prediction.device)
        flat = inputs.flatten_rows(prediction)
        if flat.shape[1] == 0:
            raise ValueError(f"`prediction` must have at least one output per row, got shape {tuple(shape)}.")
        features = flat[:, :0].detach() if features is None else inputs.as_tensor("features", given["features"])
        inputs.check_rows("features", len(features), len(flat))

        columns: dict[str, Any] = {}
        for name in options:
            if given[name] is not None:
                columns[name] = _READERS[name](given[name], shape).to(device)
        if target is not None:
            target = inputs.match_shape("target", inputs.as_tensor("target", given["target"]), shape)
            columns["target"] = _arithmetic(target).to(device)
        if "weights" in columns:
            columns["weights"] = columns["weights"].double()  # only now, as the device they came on may lack float64
        if "quantiles" in columns:
            columns["levels"] = sorted(map(float, given["quantiles"]))
        if "samples" in columns:  # Blom's plotting positions
            draws = columns["samples"].shape[1]
            columns["levels"] = [(rank + 5 / 8) / (draws + 1 / 4) for rank in range(draws)]
        if clusters is not None:
            columns["clusters"] = Groups.read(clusters, "clusters")
            inputs.check_rows("clusters", len(columns["clusters"].codes), len(flat))

        rows = cls(
            features=_arithmetic(inputs.flatten_rows(features)).to(device),
            prediction=_arithmetic(flat).to(device),
            original=prediction.new_empty(0, *shape[1:]),
            feature_shape=tuple(features.shape[1:]),
            names=names.learned(**given),
            index=frames.index_of_rows(given["features"], given["prediction"]),
            **columns,
        )
        return rows.without_masked_values()._examined(groups)

    def __len__(self) -> int:
        return self.prediction.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row's prediction."""
        return tuple(self.original.shape[1:])

    @property
    def spread(self) -> str | None:
        """The first of `SPREADS` that was given."""
        return next((name for name in SPREADS if getattr(self, name) is not None), None)

    @property
    def members(self) -> Tensor | None:
        """The network's quantiles or draws, whichever were given."""
        return self.samples if self.quantiles is None else self.quantiles

    def clusters_of(self, index: Tensor) -> Tensor | None:
        """The numbers of these rows' clusters, if there are any."""
        return None if self.clusters is None else self.clusters.codes[index]

    def as_given(self) -> Tensor:
        """The prediction in the shape, precision and place in which results come."""
        prediction = self.prediction.reshape(len(self), *self.shape)
        return prediction.to(inputs.result_dtype(self.original)).to(self.original.device)

    def take(self, rows: Tensor | slice) -> Rows:
        """The chosen rows: a view for a slice, and a copy for positions or booleans."""
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        if isinstance(rows, Tensor):
            positions = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows
            rows = positions.to(self.prediction.device)
        taken: dict[str, Any] = {}
        for name, values in self._columns("mask", "weights").items():
            taken[name] = values[rows] if isinstance(rows, slice) else values.index_select(0, rows)
        if self.groups is not None:
            taken["groups"] = self.groups.take(rows)
        if self.clusters is not None:
            taken["clusters"] = self.clusters.take(rows)
        return replace(self, **taken, index=take_index(self.index, rows))

    def nonfinite(self) -> tuple[Tensor, str] | None:
        """The rows with NaN or inf anywhere and a sentence on them, or None when there are none."""
        bad_rows, sentences = [], []
        for name, values in self._columns().items():
            bad = inputs.nonfinite_rows(values)
            if bad is not None:
                bad_rows.append(bad)
                sentences.append(inputs.describe_nonfinite(name, bad))
        if not bad_rows:
            return None
        return torch.stack(bad_rows).any(0), "; ".join(sentences)

    def refuse_bad_values(self) -> None:
        """Raise an error that names the first column and row with a value that is not allowed, if there is one."""
        if self.sound:
            return
        found = self.nonfinite()
        if found:
            raise ValueError(f"{found[1]}. Fix those rows or leave them out.")
        if self.scale is not None:
            _refuse("scale", "positive", (self.scale <= 0).any(1), "Pass standard deviations, not their logarithms.")
        if self.covariance is not None:
            inputs.cholesky("covariance", self.covariance.detach().double())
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
        if self.scale is not None:
            checks.append((self.scale > 0).all())
        if self.weights is not None:
            checks.append((self.weights >= 0).all())
        if self.covariance is not None:
            is_indefinite, _ = inputs.indefinite(self.covariance.detach().double())
            checks.append(~is_indefinite.any())
        sound = torch.stack(checks).all()

        if isinstance(groups, Tensor) and not groups.is_cpu and groups.device == sound.device:
            both = reads.to_host(torch.cat([groups.detach().flatten(), sound[None]]))
            groups = both[:-1].reshape(groups.shape)
            sound = both[-1]
        if groups is not None:
            groups = Groups.read(groups)
            inputs.check_rows("groups", len(groups.codes), len(self))
        return replace(self, groups=groups, sound=bool(reads.to_host(sound)))

    def without_masked_values(self) -> Rows:
        """Harmless values where the mask allows any, NaN included."""
        mask = self.mask
        if mask is None:
            return self
        used = mask.any(1, keepdim=True)
        changed: dict[str, Any] = {}
        changed["features"] = self.features.where(used | self.features.isfinite(), 0)
        changed["prediction"] = self.prediction.where(mask | self.prediction.isfinite(), 0)
        if self.target is not None:
            changed["target"] = self.target.where(mask, 0)
        if self.scale is not None:
            changed["scale"] = self.scale.where(mask | ((self.scale > 0) & self.scale.isfinite()), 1)
        if self.covariance is not None:
            identity = torch.eye(mask.shape[1], dtype=self.covariance.dtype, device=mask.device)
            changed["covariance"] = self.covariance.where(used[..., None], identity)
        for name in ("quantiles", "samples"):
            members = getattr(self, name)
            if members is not None:
                changed[name] = members.where(mask[:, None] | members.isfinite(), 0)
        if self.weights is not None:
            changed["weights"] = self.weights.where(used[:, 0], 0.0)
        return replace(self, **changed)


def take_index(index: Any, rows: Tensor | slice) -> Any:
    """The labels of the chosen rows, or None for rows that have none."""
    if index is None:
        return None
    return index[rows if isinstance(rows, slice) else rows.cpu().numpy()]


def _are_whole_numbers(array: np.ndarray) -> bool:
    """Whether these are floats that int64 holds exactly."""
    return array.dtype.kind == "f" and bool(((np.abs(array) < np.float64(2**63)) & (array == array.round())).all())


def _check_options(options: Mapping[str, Any]) -> None:
    for name in options:
        if name not in _READERS:
            raise TypeError(f"Got the unexpected keyword `{name}`. Options by row are {', '.join(_READERS)}.")
    for first, second in _ALTERNATIVES:
        if options.get(first) is not None and options.get(second) is not None:
            raise ValueError(f"Both `{first}` and `{second}` were given. Pass one of them.")


def _by_row_or_output(name: str, values: Tensor, shape: torch.Size) -> Tensor:
    """(m, l) from a value for each output, or from one for each row."""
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


def _read_scale(values: Any, shape: torch.Size) -> Tensor:
    return _by_row_or_output("scale", inputs.as_tensor("scale", values), shape)


def _read_covariance(values: Any, shape: torch.Size) -> Tensor:
    covariance = inputs.as_tensor("covariance", values)
    l = math.prod(shape[1:])
    if covariance.shape != (shape[0], l, l):
        raise ValueError(f"`covariance` must have shape {(shape[0], l, l)}, got {tuple(covariance.shape)}.")
    return covariance


def _read_quantiles(values: Any, shape: torch.Size) -> Tensor:
    levels = list(values) if isinstance(values, Mapping) else []
    if not levels or not all(isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in levels):
        came = f"the levels {levels}" if isinstance(values, Mapping) else type(values).__name__
        raise ValueError(
            "`quantiles` must map levels strictly between 0 and 1 to arrays shaped as the prediction, as in "
            f"{{0.1: low, 0.9: high}}; got {came}."
        )
    quantiles = []
    for level in sorted(levels):
        name = f"quantiles[{level}]"
        quantile = _arithmetic(inputs.as_tensor(name, values[level]))
        quantiles.append(inputs.match_shape(name, quantile, shape))
    return torch.stack(quantiles, 1)


def _read_samples(values: Any, shape: torch.Size) -> Tensor:
    samples = inputs.as_tensor("samples", values)
    fits = samples.ndim > 1 and len(samples) == shape[0] and inputs.same_layout(samples.shape[2:], shape[1:])
    if not fits or not samples.shape[1]:
        raise ValueError(
            f"`samples` has shape {tuple(samples.shape)} but `prediction` has shape {tuple(shape)}. Pass (rows, draws, "
            "...), with the draws on the second axis, as `torch.stack(members, 1)` gives."
        )
    return _arithmetic(samples).reshape(*samples.shape[:2], math.prod(shape[1:]))


def _read_weights(values: Any, shape: torch.Size) -> Tensor:
    weights = inputs.as_tensor("weights", values).detach()
    m = shape[0]
    if not inputs.same_layout(weights.shape[1:], ()):
        raise ValueError(f"`weights` must have one value a row, shape {(m,)}, got {tuple(weights.shape)}.")
    inputs.check_rows("weights", len(weights), m)
    return weights.reshape(m)


_READERS = {
    "scale": _read_scale,
    "covariance": _read_covariance,
    "quantiles": _read_quantiles,
    "samples": _read_samples,
    "mask": _read_mask,
    "weights": _read_weights,
}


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
