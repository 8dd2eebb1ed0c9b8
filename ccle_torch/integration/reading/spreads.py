"""A model's own quantiles, distribution or samples, as columns shaped like its prediction."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, StudentT

from ccle_torch.integration.model.randomness import preserved_randomness
from ccle_torch.integration.reading import structures
from ccle_torch.integration.reading.reading import Columns, Reading
from ccle_torch.rows import inputs

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)  # the centre, the quartiles, and the ends at the default alpha
_NORMAL = {level: NormalDist().inv_cdf(level) for level in LEVELS}
_NO_ICDF = (RuntimeError, TypeError, ValueError)  # NotImplementedError is the first; other libraries raise the rest
_MOST_DRAWS = 32  # that are kept as they are; each takes as much memory as the prediction
_PATHS = 64  # that are kept of more, where the widths of totals can follow them
_LONGEST_PATH = 512  # outputs; the draws of wider rows would leave room for too few of those
_DRAWS = 200  # from a distribution that has no formula, which puts ten beyond each outer level


def keeps_paths(prediction: Tensor) -> bool:
    """Say whether many draws are worth their memory, for showing how outputs of this shape move together."""
    return 1 < prediction.shape[1:].numel() <= _LONGEST_PATH


def columns(reading: Reading, as_paths: bool = False) -> Columns:
    """Make a column for each of the reading's quantiles or samples.

    Of many samples the first few are kept `as_paths`, or else all are reduced to quantiles.
    """
    prediction = reading.prediction
    quantiles = reading.quantiles
    samples = reading.samples
    if samples is not None:
        if quantiles is not None:
            raise ValueError("The `Reading` has both `quantiles` and `samples`. Give one of them.")
        samples = inputs.as_tensor("samples", samples)
        if not are_samples(samples, prediction):
            raise ValueError(
                f"`samples` has shape {tuple(samples.shape)} but `prediction` has shape {tuple(prediction.shape)}. "
                "Put rows first, then draws, then the prediction's other axes."
            )
        if as_paths or samples.shape[1] <= _MOST_DRAWS:
            draws = samples[:, :_PATHS].unbind(1)
            return {f"samples {i}": _like(prediction, "samples", draw) for i, draw in enumerate(draws)}
        quantiles = _of_samples(samples)
    if isinstance(quantiles, Distribution):
        flat = {level: values.reshape(prediction.shape) for level, values in _of_distribution(quantiles).items()}
        quantiles = {level: values.where(values.isfinite(), prediction) for level, values in flat.items()}
    if quantiles is None:
        return {}
    if not are_quantiles(quantiles):
        raise ValueError(
            f"`quantiles` must map levels between 0 and 1 to tensors, got {structures.describe(quantiles)}. For one "
            "tensor with an axis of quantiles, give the model a `quantiles` attribute that lists their levels."
        )
    return {f"quantiles {float(level)}": _like(prediction, "quantiles", quantiles[level]) for level in quantiles}


def rounded(levels: Iterable[float]) -> list[float]:
    """Give levels as they were written, before float32 made 0.1 into 0.10000000149."""
    return [round(float(level), 6) for level in levels]


def are_quantiles(value: Any) -> bool:
    return isinstance(value, Mapping) and bool(value) and all(isinstance(q, float) and 0 < q < 1 for q in value)


def are_samples(value: Any, prediction: Tensor) -> bool:
    if not isinstance(value, Tensor) or value.ndim < 2:
        return False
    return value.shape[0] == prediction.shape[0] and inputs.same_layout(value.shape[2:], prediction.shape[1:])


def centre(distribution: Distribution) -> Tensor:
    """Give the mean, or the median where there is none."""
    mean = median = None
    with suppress(NotImplementedError):
        mean = distribution.mean
    with suppress(*_NO_ICDF):
        median = distribution.icdf(torch.tensor(0.5)).expand(distribution.batch_shape + distribution.event_shape)
    if median is None and isinstance(getattr(distribution, "loc", None), Tensor):
        median = distribution.loc  # type: ignore[attr-defined]
    if mean is not None:
        return mean if median is None else mean.where(mean.isfinite(), median)
    if median is None:
        raise ValueError(
            f"The model returns a {type(distribution).__name__}, which has no mean and no median. Pass a function "
            "from it to a tensor as `prediction=`."
        )
    return median


def _of_distribution(distribution: Distribution) -> dict[float, Tensor]:
    """Give its quantiles, or else those of a normal with its mean and deviation, or else those of its samples."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    middle = centre(distribution)
    with suppress(*_NO_ICDF):
        return {level: distribution.icdf(middle.new_full((), level)).expand_as(middle) for level in LEVELS}
    with suppress(NotImplementedError):
        spread = distribution.scale if isinstance(distribution, StudentT) else distribution.stddev  # a t may have none
        return {level: middle + _NORMAL[level] * spread for level in LEVELS}
    with suppress(NotImplementedError), preserved_randomness(middle.device):
        return _of_samples(distribution.sample((_DRAWS,)).movedim(0, 1))
    return dict.fromkeys(LEVELS, middle)


def _of_samples(samples: Tensor) -> dict[float, Tensor]:
    ordered = samples.sort(1).values  # `quantile` refuses large tensors and half precision
    return {level: ordered[:, round(level * (samples.shape[1] - 1))] for level in LEVELS}


def _like(prediction: Tensor, name: str, values: Any) -> Tensor:
    values = inputs.as_tensor(name, values).to(prediction.device)
    return inputs.match_shape(name, values, prediction.shape).reshape(prediction.shape)
