"""pytorch-forecasting: batches are `(x, (y, weight))`, `x` holds the target too, and horizons may be ragged."""

from typing import Any

import torch
from pytorch_forecasting.data import NaNLabelEncoder
from pytorch_forecasting.metrics import DistributionLoss, MultiLoss, QuantileLoss
from pytorch_forecasting.models import BaseModel, DeepAR
from torch import Tensor

from ccle_torch.integration.adapters.common import refusal, series_scale
from ccle_torch.integration.reading import spreads, structures
from ccle_torch.integration.reading.passes import Pass
from ccle_torch.integration.reading.reading import Reading

_SAMPLED_PATHS = 100  # as in `DeepAR.predict`


def is_ordered(model: Any, loader: Any) -> bool:
    windows: Any = getattr(getattr(loader, "dataset", None), "index", None)
    if not hasattr(windows, "sequence_id"):
        return True
    return bool(windows.loc[:, ~windows.columns.duplicated()]["sequence_id"].duplicated().any())  # it may come twice


def read(model: Any, batch: Any, current: Pass) -> Reading:
    """Rows are (horizon,), or (horizon, targets) for several targets."""
    if not isinstance(model, BaseModel):
        raise refusal(model, "only pytorch-forecasting's `TimeSeriesDataSet` models are known. Pass a `reader`.")
    normalizers = getattr(model.output_transformer, "normalizers", [model.output_transformer])
    if any(isinstance(normalizer, NaNLabelEncoder) for normalizer in normalizers):
        raise refusal(model, "it predicts classes, which have no ellipsoid. Give the target a floating-point type.")
    x, y = batch if isinstance(batch, tuple | list) else (batch, None)
    if not isinstance(x, dict):
        raise refusal(model, f"pass a batch from `dataset.to_dataloader(train=False)`, not {structures.describe(x)}.")
    point, quantiles = current.run(lambda inputs: _predict(model, inputs, current.reader.uses_quantiles), x)
    prediction = _stacked(point)
    device = prediction.device
    asked = _within(x["decoder_lengths"].to(device), prediction.shape[1]).expand_as(prediction)
    prediction, scale, features = prediction.masked_fill(~asked, 0), None, prediction
    if all(hasattr(normalizer, "inverse_preprocess") for normalizer in normalizers):
        level, spread = (part.to(device) for part in _level_and_spread(normalizers, x))
        scale, features = spread.expand_as(prediction), (prediction - level) / spread
    members = {
        "prediction": prediction,
        "target": _stacked(y[0]) if current.labelled else None,
        "mask": None if asked.all() else asked,
        "scale": scale,
        "features": features.masked_fill(~asked, 0),
    }
    present = {name: values.squeeze(2) for name, values in members.items() if values is not None}
    return Reading(**present, quantiles={level: q.masked_fill(~asked, 0) for level, q in quantiles.items()} or None)


def _predict(model: Any, x: dict[str, Any], with_quantiles: bool) -> tuple[Any, dict[float, Tensor]]:
    """The library's point forecast, and its quantiles, (n, horizon, targets), if every target has the same levels."""
    sampled = isinstance(model, DeepAR)  # its plain forward pass is fed the true targets
    output = model(x, n_samples=_SAMPLED_PATHS) if sampled else model(x)
    options: dict[str, Any] = {"use_metric": False} if sampled else {}
    point = model.to_prediction(output, **options)
    losses = list(model.loss) if isinstance(model.loss, MultiLoss) else [model.loss]
    if not with_quantiles or not all(isinstance(loss, QuantileLoss | DistributionLoss) for loss in losses):
        return point, {}
    levels = spreads.rounded(losses[0].quantiles)
    if any(spreads.rounded(loss.quantiles) != levels for loss in losses):
        return point, {}
    return point, dict(zip(levels, _stacked(model.to_quantiles(output, **options)).unbind(-1), strict=True))


def _level_and_spread(normalizers: list[Any], x: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """Each series' centre and one normalised unit, (n, 1, targets), in original units whatever the transformation."""
    marks = []
    for normalizer, parameters in zip(normalizers, _listed(x["target_scale"]), strict=True):
        centre, unit = parameters[:, :1], parameters[:, 1:2]
        marks.append(normalizer.inverse_preprocess(torch.cat([centre, centre + unit], 1)))
    level, above = torch.stack(marks, 2).split(1, 1)
    history = _stacked(x["encoder_target"])
    spread = (above - level).abs()
    spread = torch.where(spread > 0, spread, 1)  # a unit too small for the level's precision
    return level, series_scale(spread, history, _within(x["encoder_lengths"], history.shape[1]))


def _within(lengths: Tensor, longest: int) -> Tensor:
    return (torch.arange(longest, device=lengths.device) < lengths[:, None])[..., None]


def _listed(values: Any) -> list[Tensor]:
    return list(values) if isinstance(values, tuple | list) else [values]


def _stacked(values: Any) -> Tensor:
    return torch.stack(_listed(values), 2)
