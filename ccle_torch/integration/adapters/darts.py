"""darts: a batch carries `future_target`, and some models train on shifted windows that they never see deployed."""

from typing import Any

from darts.utils.data.torch_datasets.utils import PLModuleInput
from darts.utils.likelihood_models.torch import QuantileRegression
from torch import Tensor

from ccle_torch.integration.adapters.common import refusal, series_scale
from ccle_torch.integration.reading import spreads, structures
from ccle_torch.integration.reading.passes import Pass
from ccle_torch.integration.reading.reading import Reading

_PAST = ("past_target", "past_covariates", "historic_future_covariates")


def is_ordered(model: Any, loader: Any) -> bool:
    dataset: Any = getattr(loader, "dataset", None)
    return not hasattr(dataset, "series") or len(dataset) > len(dataset.series)


def read(model: Any, batch: Any, current: Pass) -> Reading:
    """Rows are (output_chunk_length, components): one step of the library's `predict`."""
    if not hasattr(batch, "past_target"):
        raise refusal(model, f"pass a `PLModuleInput` or one of darts' batches, not {structures.describe(batch)}.")
    horizon, future = model.output_chunk_length, batch.future_covariates
    past = {name: _last(getattr(batch, name), model.input_chunk_length) for name in _PAST}
    if future is not None:  # a training window ends with the horizon, and a forecast starts with it
        future = _last(future, horizon) if hasattr(batch, "to_module_input") else future[:, :horizon]
    deployed = PLModuleInput(**past, future_covariates=future, static_covariates=batch.static_covariates)
    prediction, quantiles = _forecast(model.likelihood, current.run(model, deployed).prediction)
    target = _last(batch.future_target, horizon) if current.labelled else None
    if not model.use_reversible_instance_norm:
        return Reading(prediction, target, quantiles=quantiles)
    history = deployed.past_target.to(prediction)
    spread = (history.var(1, correction=0, keepdim=True) + model.rin.eps).sqrt()
    spread = series_scale(spread, history, history.isfinite())
    features = (prediction - history.mean(1, keepdim=True)) / spread
    return Reading(prediction, target, scale=spread.expand_as(prediction), quantiles=quantiles, features=features)


def _forecast(likelihood: Any, parameters: Tensor) -> tuple[Tensor, Any]:
    """The point forecast, and the likelihood's quantiles or distribution."""
    if likelihood is None:
        return parameters.squeeze(-1), None
    if isinstance(likelihood, QuantileRegression):
        quantiles = dict(zip(map(float, likelihood.quantiles), parameters.unbind(-1), strict=True))
        return quantiles[0.5], quantiles
    distribution = likelihood._distr_from_params(likelihood._params_from_output(parameters))
    return spreads.centre(distribution), distribution


def _last(values: Any, steps: int) -> Any:
    return None if values is None else values[:, -steps:]
