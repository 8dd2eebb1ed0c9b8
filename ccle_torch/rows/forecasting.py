"""The paper's time-series setting: past residuals as features, the next steps as the target."""

import math

import torch
from torch import Tensor

from ccle_torch.rows import frames, inputs
from ccle_torch.rows.inputs import Array


def residual_windows(
    series: Array, forecast: Array, past: int, horizon: int, stride: int = 1
) -> tuple[Tensor, Tensor, Tensor]:
    """Cut a series into the (features, prediction, target) rows that a head takes, one for each origin t.

    Windows of one series are not exchangeable, least of all when they overlap, so the exact guarantee does not
    hold on them: use `ForecastStream`, which needs no windows, or wrap the head in `OnlineEllipsoid`. It does hold for
    one window from each of many independent series.

    Args:
        series: What happened, (T,) or (T, d). Steps still to come may be NaN, which reaches only the target.
        forecast: Either shaped as `series`, a forecast of each step that was known `horizon` steps before it; or
            (T, horizon) or (T, horizon, d), where `forecast[t]` was made from `series[:t]` for `series[t:t + horizon]`.
        past: How many residuals before t are features. They are the one-step-ahead ones.
        horizon: How many steps from t on are the target.
        stride: The distance between origins, which run from `past` to T - `horizon`.

    Returns:
        Features (m, past, d), prediction (m, horizon, d) and target (m, horizon, d), without d if `series` has none.
    """
    forecast = frames.with_rows_first(forecast, like=series)
    has_horizon_axis = getattr(forecast, "ndim", 0) > getattr(series, "ndim", math.inf)
    leading = 2 if has_horizon_axis else 1
    forecast = frames.aligned("forecast", forecast, frames.axes_of(series), strict=False, leading=leading)
    frames.check_indexes(series=series, forecast=forecast)

    series = inputs.subtractable(inputs.as_tensor("series", series))
    forecast = inputs.subtractable(inputs.as_tensor("forecast", forecast))
    past = inputs.check_count("past", past, least=0)
    horizon = inputs.check_count("horizon", horizon)
    stride = inputs.check_count("stride", stride)
    by_origin = (len(series), horizon, *series.shape[1:])
    if forecast.shape not in (series.shape, by_origin):
        raise ValueError(
            f"`forecast` must have shape {tuple(series.shape)} or {by_origin}, got {tuple(forecast.shape)}."
        )
    if len(series) < past + horizon:
        raise ValueError(f"`series` has {len(series)} steps but one window needs past + horizon = {past + horizon}.")

    origins = torch.arange(past, len(series) - horizon + 1, stride)
    before = origins[:, None] + torch.arange(-past, 0)
    after = origins[:, None] + torch.arange(horizon)
    if forecast.shape == series.shape:
        return (series - forecast)[before], forecast[after], series[after]
    return (series - forecast[:, 0])[before], forecast[origins], series[after]
