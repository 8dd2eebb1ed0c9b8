"""neuralforecast: a batch is whole series, which the step cuts into windows and scales outside `forward`."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from neuralforecast import NeuralForecast
from neuralforecast.tsdataset import TimeSeriesDataset, TimeSeriesLoader
from torch import Tensor, nn

from ccle_torch.integration.adapters.common import caller, refusal, series_scale
from ccle_torch.integration.reading import spreads
from ccle_torch.integration.reading.passes import Pass
from ccle_torch.integration.reading.reading import Reading

_TRAINING_WINDOWS = 64  # tuning reads at most the latest this many of each series


def is_ordered(model: Any, loader: Any) -> bool:
    return bool(model.val_size >= model.h + model.step_size)


def picks_rows(batch: Any) -> bool:
    return True


def read(model: Any, batch: Any, current: Pass) -> Reading:
    """Rows are windows, series by series: (h,), or (h, series) for a multivariate model."""
    if getattr(caller(NeuralForecast), "local_scaler_type", None) is not None:
        raise refusal(
            model,
            "`local_scaler_type` scales the series before the model sees them, so the sets would not be in your "
            "units. Give the model a `scaler_type` instead.",
        )
    view = copy.copy(model)  # the library keeps what to predict in attributes
    view.n_predicts = 1
    view.predict_horizon = model.h
    view.explain = False
    view.predict_step_size = model.step_size
    if current.labelled:
        batch, view.test_size = _period(model, batch, current.stage)
    elif not isinstance(batch, Mapping):
        batch = _whole_series(model, batch)
        view.test_size = model.h if model.futr_exog_list else 0
    elif model.futr_exog_list and not model.test_size:
        view.test_size = model.h
    output = current.run(lambda series: view.predict_step(series, 0), batch)

    view.input_size = past = _history(model)
    windows, *_, columns = view._create_windows(batch, "predict")
    values = windows[:, :, batch["y_idx"]].to(output.device)
    observed = windows[:, :, columns.get_loc("available_mask")].to(output.device) > 0
    output = output.reshape(len(values), model.h, values.shape[2], -1)
    prediction = _point(model, output)
    members = {"prediction": prediction}
    if current.labelled:
        seen = observed[:, past:] & observed[:, :past].any(1, keepdim=True)
        members["target"] = values[:, past:]
        if not seen.all():
            rows = seen.flatten(1).any(1)
            members["mask"] = rows if seen[rows].all() else seen
    if model.scaler.scaler_type not in (None, "identity"):
        history, known = values[:, :past], observed[:, :past]
        level, spread = model.scaler.compute_statistics(history, known.to(history), dim=1, eps=model.scaler.eps)
        spread = series_scale(spread.nan_to_num(1.0), history, known)
        members |= {"scale": spread.expand_as(prediction), "features": (prediction - level.nan_to_num()) / spread}
    members = {name: v if model.MULTIVARIATE or v.ndim == 1 else v[..., 0] for name, v in members.items()}
    return Reading(**members, quantiles=_quantiles(model.loss, output))


def _history(model: Any) -> int:
    return model.inference_input_size if model.RECURRENT else model.input_size


def _period(model: Any, batch: Mapping[str, Any], stage: str) -> tuple[dict[str, Any], int]:
    """The series up to the end of the stage's period, and how many of their last steps are its targets."""
    temporal = batch["temporal"]
    later = {"test": 0, "val": model.test_size, "train": model.test_size + model.val_size}[stage]
    end = temporal.shape[-1] - later
    steps = model.test_size if stage == "test" else model.val_size
    if stage == "train":
        steps = min(end - _history(model), model.h + (_TRAINING_WINDOWS - 1) * model.step_size)
    if steps < model.h:
        option = {"val": "`val_size`", "test": "`test_size`", "train": "series longer than `input_size` by"}[stage]
        raise refusal(model, f"it has no window of its own to calibrate on. Pass {option} at least h = {model.h}.")
    missing = max(0, steps + _history(model) - end)
    return {**batch, "temporal": nn.functional.pad(temporal[..., :end], (missing, 0))}, steps


def _whole_series(model: Any, data: Any) -> Any:
    """One batch of every series in a data set, or in a frame with the columns `unique_id`, `ds` and `y`."""
    if not isinstance(data, TimeSeriesDataset):
        if model.stat_exog_list or model.hist_cat_exog_list or model.futr_cat_exog_list:
            raise refusal(model, "a frame lacks its static or encoded variables. Pass a `TimeSeriesDataset`.")
        data, *_ = TimeSeriesDataset.from_df(data)
    return TimeSeriesLoader(data).collate_fn([data[index] for index in range(len(data))])


def _quantiles(loss: Any, output: Tensor) -> dict[float, Tensor] | None:
    """The columns that are named as the median or as ends of intervals, which come in the order of the levels."""
    places = [place for place, name in enumerate(loss.output_names) if name.startswith(("-median", "-lo-", "-hi-"))]
    levels = loss.quantiles.tolist() if hasattr(loss, "quantiles") else []
    if len(levels) < 2 or len(levels) != len(places):
        return None
    return {level: output[..., place] for level, place in zip(spreads.rounded(levels), places, strict=True)}


def _point(model: Any, output: Tensor) -> Tensor:
    """The column that the library names after the model, or else the median."""
    names = [name for name in ("", "-median") if name in model.loss.output_names]
    column = model.loss.output_names.index(names[0]) if names else output.shape[-1] // 2
    return torch.select(output, -1, column)
