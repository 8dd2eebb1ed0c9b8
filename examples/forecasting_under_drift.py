"""Bands for the next six hours in two cities, calibrated in winter and used all year; drawn to forecast_bands.png.

The forecast is yesterday's temperature at the same hour. The data are NOAA's hourly temperatures for Seattle and San
Francisco in 2010, as shipped in vega_datasets, read through a simulated sensor whose noise grows over the year.
"""

import numpy as np
import torch
from vega_datasets import local_data

from ccle_torch import OnlineEllipsoid, PredictionEllipsoid, residual_windows
from ccle_torch.plots import plot_bands

temperatures = np.column_stack([local_data.seattle_temps()["temp"], local_data.sf_temps()["temp"]])
wear = np.linspace(0.2, 0.4, len(temperatures))[:, None]
temperatures += wear * np.random.default_rng(0).normal(size=temperatures.shape)

PAST, HORIZON, WINTER, DAY = 6, 6, 1500, 24
features, prediction, target = residual_windows(temperatures[DAY:], temperatures[:-DAY], PAST, HORIZON)
head = PredictionEllipsoid(alpha=0.1).calibrate(features[:WINTER], prediction[:WINTER], target[:WINTER])

online, hits = OnlineEllipsoid(head), []
for start in range(WINTER, len(target) - DAY, DAY):
    today = slice(start, start + DAY)
    bands = online.intervals(features[today], prediction[today])
    hits.append(bands.contains(target[today]))
    known = slice(max(WINTER, start - HORIZON), start + DAY - HORIZON)  # the last windows are still open
    online.update(features[known], prediction[known], target[known])

fixed = head.intervals(features[WINTER:], prediction[WINTER:]).contains(target[WINTER:])
print(f"fixed  coverage {fixed.double().mean():.3f}")
print(f"online coverage {torch.cat(hits).double().mean():.3f}, with a mean width now of {bands.width.mean():.2f}")

ax = plot_bands(bands[12], target[today][12], variable=0)
ax.set_ylabel("Seattle, degrees Fahrenheit")
ax.figure.savefig("forecast_bands.png", dpi=90)
