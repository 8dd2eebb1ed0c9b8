"""Bands for the next six hours in two cities, from a network that was trained in winter; drawn to forecast_bands.png.

The data are NOAA's hourly temperatures for Seattle and San Francisco in 2010, as shipped in vega_datasets. They are
read through simulated sensors that grow noisier with age, and that are moved to a spot four degrees warmer in April.
"""

import lightning as L
import numpy as np
import torch
from matplotlib import pyplot
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from vega_datasets import local_data

from ccle_torch import ForecastStream, PredictionEllipsoid

PAST, HORIZON = 24, 6  # the hours that a forecast looks back and ahead
TRAINED, DEPLOYED, MOVED, END = 1000, 1500, 2300, 2900  # the hour at which each stage is reached
CITIES = ["Seattle", "San Francisco"]


class Forecaster(L.LightningModule):
    """From a city's last day of temperatures to its next six hours."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(PAST, 32), nn.Tanh(), nn.Linear(32, HORIZON))

    def forward(self, past):
        return 50 + 10 * self.net((past - 50) / 10)

    def training_step(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


L.seed_everything(0)
readings = torch.tensor(np.column_stack([local_data.seattle_temps()["temp"], local_data.sf_temps()["temp"]])).float()
readings = readings[: END + PAST + HORIZON - 1]
readings += torch.linspace(0.2, 0.4, len(readings))[:, None] * torch.randn(readings.shape)
readings[PAST + MOVED :] += 4
past, future = readings.unfold(0, PAST + HORIZON, 1).split([PAST, HORIZON], 2)  # each is (hours, cities, steps)
values = future[:, :, 0]

model = Forecaster()
training = DataLoader(TensorDataset(past[:TRAINED], future[:TRAINED]), 50, shuffle=True)
L.Trainer(max_epochs=15, logger=False, enable_checkpointing=False).fit(model, training)
forecasts = model(past).detach()  # forecasts[t] is made before values[t], for values[t : t + HORIZON]

# The stream starts from hours that the network never saw. Then, each hour, it gives a band and learns the new value.
stream = ForecastStream(alpha=0.1).calibrate(values[TRAINED:DEPLOYED], forecasts[TRAINED:DEPLOYED])
bands = []
for hour in range(DEPLOYED, END):
    bands.append(stream.intervals(forecasts[hour]))
    stream.observe(values[hour])
hits = [band.contains(truth) for band, truth in zip(bands, future[DEPLOYED:], strict=True)]

# For comparison, a head that is calibrated on the same hours, once. It rightly warns that they depend on their order.
held_out, later = slice(TRAINED, DEPLOYED - HORIZON), slice(DEPLOYED, END)
head = PredictionEllipsoid(alpha=0.1).calibrate(None, forecasts[held_out].flatten(0, 1), future[held_out].flatten(0, 1))
fixed = head.intervals(None, forecasts[later].flatten(0, 1)).contains(future[later].flatten(0, 1))
print(f"coverage when calibrated once {fixed.double().mean():.3f}, as a stream {torch.cat(hits).double().mean():.3f}")

figure, (top, bottom) = pyplot.subplots(2, figsize=(9, 6), layout="constrained")
for hour in range(MOVED - 48, MOVED + 144, HORIZON):
    band = bands[hour - DEPLOYED]
    days = np.arange(hour, hour + HORIZON) / 24
    shade = top.fill_between(days, band.lower[0], band.upper[0], color="C0", alpha=0.3, linewidth=0)
    [line] = top.plot(days, forecasts[hour, 0], color="C1")
[dots] = top.plot(np.arange(MOVED - 48, MOVED + 144) / 24, values[MOVED - 48 : MOVED + 144, 0], "k.", markersize=3)
top.legend([dots, line, shade], ["reading", "network's forecast", "stream's 90% band"], loc="upper left")
top.set(xlabel="day of the year", ylabel=f"{CITIES[0]}, degrees Fahrenheit")

WEEK = 7 * 24
for label, inside in [("stream", torch.cat(hits)), ("calibrated once", fixed)]:
    weekly = inside.double().reshape(-1, len(CITIES)).mean(1).unfold(0, WEEK, 1).mean(1)
    bottom.plot(np.arange(DEPLOYED + WEEK - 1, END) / 24, weekly, label=label)
bottom.axhline(0.9, color="gray", linestyle=":")
bottom.set(xlabel="day of the year", ylabel="coverage over the last week", ylim=(0, 1.02))
bottom.legend(loc="lower left")
for ax in (top, bottom):
    ax.axvline(MOVED / 24, color="gray")
figure.savefig("forecast_bands.png", dpi=90)
