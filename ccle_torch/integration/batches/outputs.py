"""Finding the prediction in what a model returns."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ccle_torch.data import inputs
from ccle_torch.integration.batches import structures

_PREDICTION_KEYS = ("prediction", "predictions", "pred", "preds", "y_hat", "y_pred", "forecast")
_RARER_PREDICTION_KEYS = ("logits", "prediction_outputs", "regression_outputs")
_QUANTILE_NAMES = ("quantiles", "quantile_levels", "taus")
_QUANTILE_OWNERS = ("loss", "loss_fn", "criterion", "likelihood", "hparams")  # beside the model itself


def by_convention(output: Any) -> Any:
    """The only part of a structured output that is named as a prediction or has rows; or else the output itself."""
    if isinstance(output, Tensor | Distribution):
        return output
    parts = _parts(output)
    named = ([key for key in parts if str(key).lower() in keys] for keys in (_PREDICTION_KEYS, _RARER_PREDICTION_KEYS))
    candidates = next(filter(None, named), list(parts))
    return parts[candidates[0]] if len(candidates) == 1 else output


def as_prediction(value: Any, target: Any) -> Tensor:
    if isinstance(value, Distribution):
        return centre(value)
    if isinstance(value, Tensor):
        return value
    parts, shape = _parts(value), getattr(target, "shape", None)
    if shape is None and len(parts) > 1 and parts.keys() == _parts(target).keys():
        joined = "torch.column_stack([" + ", ".join(f"{{0}}[{key!r}]" for key in parts) + "])"
        raise ValueError(
            f"The model's prediction is {structures.describe(value)}, and the target has the same parts. Join them: "
            f"pass `prediction=lambda output: {joined.format('output')}`, and an `unpack` that returns the inputs and "
            f"`{joined.format('target')}`."
        )
    fitting = [key for key, part in parts.items() if getattr(part, "shape", shape) == shape] or list(parts)
    raise ValueError(
        f"The model's prediction is {structures.describe(value)}, not a tensor. Pick it out with `prediction=`: a "
        f"key, an index or a function of the output{f', such as `prediction={fitting[0]!r}`' if fitting else ''}."
    )


def centre(distribution: Distribution) -> Tensor:
    """The mean, or the median where there is none."""
    with suppress(NotImplementedError):
        if (mean := distribution.mean).isfinite().all():
            return mean
    with suppress(NotImplementedError):
        return distribution.icdf(torch.tensor(0.5)).expand(distribution.batch_shape + distribution.event_shape)
    if isinstance(location := getattr(distribution, "loc", None), Tensor):
        return location
    raise ValueError(
        f"The model returns a {type(distribution).__name__}, which has no finite mean and no median. Pass a function "
        "from it to a tensor as `prediction=`."
    )


def find_median(model: nn.Module, prediction: Tensor, target: Tensor) -> tuple[int, int] | None:
    """The axis and index of the median, if the prediction has an axis of quantiles that the target lacks."""
    if inputs.same_layout(prediction.shape[1:], target.shape[1:]):
        return None
    shape = prediction.shape
    axes = [a for a in range(1, len(shape)) if inputs.same_layout(shape[1:a] + shape[a + 1 :], target.shape[1:])]
    if not axes or len(prediction) != len(target):
        return None
    levels = _quantile_levels(model)
    if len(declared := [axis for axis in axes if shape[axis] == len(levels)]) == 1:
        return declared[0], min(range(len(levels)), key=lambda index: abs(levels[index] - 0.5))
    axis = axes[-1]
    raise ValueError(
        f"`target` has shape {tuple(target.shape)} but `prediction` has shape {tuple(shape)}; nothing is broadcast. "
        f"If axis {axis} holds quantiles or samples, pass `prediction=lambda output: output.median({axis}).values`; if "
        f"parameters with the mean first, `prediction=lambda output: output.select({axis}, 0)`. Class scores have no "
        "ellipsoid."
    )


def _quantile_levels(model: nn.Module) -> list[float]:
    owners = (model, *(getattr(model, name, None) for name in _QUANTILE_OWNERS))
    for owner, name in product(owners, _QUANTILE_NAMES):
        levels: Any = owner.get(name) if isinstance(owner, Mapping) else getattr(owner, name, None)
        levels = levels.reshape(-1).tolist() if hasattr(levels, "reshape") else levels
        if isinstance(levels, Sequence) and levels and all(isinstance(q, float) and 0 < q < 1 for q in levels):
            return list(levels)
    return []


def _parts(output: Any) -> dict[Any, Any]:
    """The members or items of an output, less losses and other scalars."""
    parts = structures.members(output) or (dict(enumerate(output)) if isinstance(output, tuple | list) else {})
    return {key: part for key, part in parts.items() if part is not None and getattr(part, "ndim", None) != 0}
