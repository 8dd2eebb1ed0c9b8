"""Finding the prediction, and any quantiles or samples, in what a model returns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from ccle_torch.integration.reading import advice, conventions, lookup, spreads, structures
from ccle_torch.integration.reading.options import OF_OUTPUT, Choices, ReadingOptions
from ccle_torch.integration.reading.reading import Reading
from ccle_torch.rows import inputs

_PREDICTION_KEYS = ("prediction", "predictions", "pred", "preds", "y_hat", "y_pred", "forecast")
_RARER_KEYS = ("logits", "prediction_outputs", "regression_outputs")
_SAMPLE_KEYS = ("samples", "draws", "members", "ensemble")
_QUANTILE_NAMES = ("quantiles", "quantile_levels", "taus")
_QUANTILE_OWNERS = ("loss", "loss_fn", "criterion", "likelihood", "hparams")  # beside the model itself


def read(
    options: ReadingOptions, chosen: Choices, model: nn.Module, output: Any, target: Any, one_row: bool
) -> tuple[Reading, Choices]:
    """Read a model's output, and settle the axis of any quantiles among the choices.

    Args:
        options: The reader's.
        chosen: Its choices so far.
        model: May list the levels of its quantiles.
        output: What it returned.
        target: None for a query.
        one_row: Whether the batch has one row, whose axis a bare `squeeze()` may have taken from the output.
    """
    pickers = {name: getattr(options, name) for name in options.shorthand() if name in (*OF_OUTPUT, "quantiles")}
    given = {name: lookup.pick(name, key, output) for name, key in pickers.items() if not isinstance(key, list | tuple)}
    picked = given.pop("prediction", None)
    if picked is None:
        picked = _by_convention(output, given.get("quantiles"), given.get("samples"))
    prediction = _as_prediction(picked)
    if one_row and prediction.shape[:1] != (1,):
        prediction = prediction[None]
    if options.chosen is None and isinstance(target, Tensor):
        chosen = _with_quantile_axis(chosen, _levels(options, model), prediction, target)
    if chosen.median is not None:
        axis, index = chosen.median
        slices = prediction.split(1, axis) if chosen.keeps_axis else prediction.unbind(axis)
        prediction = slices[index]
        picked = dict(zip(chosen.levels, slices, strict=False))
    if isinstance(given.get("quantiles"), Tensor):
        given["quantiles"] = _by_level(given["quantiles"], _levels(options, model), prediction)
    if options.uses_quantiles and all(value is None for value in given.values()):
        # A function may have changed the prediction's units, and the output's other parts would be in the old ones.
        others = {} if callable(options.prediction) else parts(output)
        given |= _own_spread({"": picked, **others}, prediction, options, model)
    return Reading(prediction, target, **given), chosen


def parts(output: Any) -> dict[Any, Any]:
    """Give the members or items of an output, less losses and other scalars."""
    if isinstance(output, Tensor | Distribution):
        return {}
    found = structures.parts(output)
    return {key: part for key, part in found.items() if part is not None and getattr(part, "ndim", None) != 0}


def _by_convention(output: Any, quantiles: Any, samples: Any) -> Any:
    """Find the part that is named as a prediction, or else the middle of quantiles or samples, or the only part."""
    if isinstance(output, Tensor) and quantiles is None and samples is None:
        return output
    found = parts(output)
    candidates = conventions.keys_among(found, _PREDICTION_KEYS, _RARER_KEYS)
    if samples is not None:
        samples = inputs.as_tensor("samples", samples)
        if len(candidates) != 1 or getattr(found[candidates[0]], "ndim", 0) >= samples.ndim:
            return samples.to(inputs.result_dtype(samples)).mean(min(1, samples.ndim - 1))
    if quantiles is not None and not candidates:
        return quantiles
    if not candidates:
        candidates = list(found)
    return found[candidates[0]] if len(candidates) == 1 else output


def _as_prediction(value: Any) -> Tensor:
    if spreads.are_quantiles(value):
        value = value[_middle(list(value))]
    if isinstance(value, Distribution):
        value = spreads.centre(value)
    if isinstance(value, Tensor):
        return inputs.plain(value)
    raise advice.UnreadableError(
        f"The model's prediction is {structures.describe(value)}, not a tensor. Pick it out with `prediction=`: a key, "
        "an index or a function."
    )


def fits(first: Tensor, second: Tensor) -> bool:
    shape, other = first.shape, second.shape
    return shape == other or (shape[:1] == other[:1] and inputs.same_layout(shape[1:], other[1:]))


def _with_quantile_axis(chosen: Choices, levels: list[float], prediction: Tensor, target: Tensor) -> Choices:
    """Note the axis that the target lacks, if the prediction has one of as many entries as levels."""
    axis = _axis_of_levels(prediction, levels, target)
    if axis is None or fits(prediction, target):
        return chosen
    keeps_axis = prediction.narrow(axis, 0, 1).shape == target.shape
    return replace(chosen, median=(axis, levels.index(_middle(levels))), levels=tuple(levels), keeps_axis=keeps_axis)


def _axis_of_levels(values: Tensor, levels: list[float], like: Tensor) -> int | None:
    axes = [axis for axis in structures.extra_axes(values, like) if values.shape[axis] == len(levels)]
    return axes[0] if len(axes) == 1 else None


def _by_level(values: Tensor, levels: list[float], prediction: Tensor) -> dict[float, Tensor] | Tensor:
    """Part a tensor along its axis of levels. One that has no such axis is left as it is."""
    axis = _axis_of_levels(values, levels, prediction)
    return values if axis is None else dict(zip(levels, values.unbind(axis), strict=True))


def _own_spread(found: dict[Any, Any], prediction: Tensor, options: ReadingOptions, model: nn.Module) -> dict[str, Any]:
    """Find the first part that is a distribution of the prediction, its quantiles, or named as its samples."""
    for key, part in found.items():
        if isinstance(part, Distribution) and prod((*part.batch_shape, *part.event_shape)) == prediction.numel():
            return {"quantiles": part}
        if str(key).lower() == "quantiles" and isinstance(part, Tensor):
            part = _by_level(part, _levels(options, model), prediction)
        if spreads.are_quantiles(part) and all(isinstance(q, Tensor) and fits(q, prediction) for q in part.values()):
            return {"quantiles": part}
        if str(key).lower() in _SAMPLE_KEYS and spreads.are_samples(part, prediction) and part.shape[1] > 1:
            return {"samples": part}
    return {}


def _levels(options: ReadingOptions, model: nn.Module) -> list[float]:
    if isinstance(options.quantiles, list | tuple):
        return list(options.quantiles)
    owners = (model, *(getattr(model, name, None) for name in _QUANTILE_OWNERS))
    for owner, name in product(owners, _QUANTILE_NAMES):
        levels: Any = owner.get(name) if isinstance(owner, Mapping) else getattr(owner, name, None)
        levels = levels.reshape(-1).tolist() if hasattr(levels, "reshape") else levels
        if isinstance(levels, Sequence) and levels and all(isinstance(q, float) and 0 < q < 1 for q in levels):
            return spreads.rounded(levels)
    return []


def _middle(levels: list[float]) -> float:
    return min(levels, key=lambda level: abs(level - 0.5))
