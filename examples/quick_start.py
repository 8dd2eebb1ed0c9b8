"""One callback, on real data: tomorrow's highest and lowest temperature in Seattle from the last three days.

The data are NOAA's, as shipped in vega_datasets. Days are split at random, so the guarantee is for a random day of
these four years; for days still to come, see forecasting_under_drift.py.
"""

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split
from vega_datasets import local_data

from ccle_torch import CCLECallback, load_calibrated


class Forecaster(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.BatchNorm1d(12), nn.Linear(12, 32), nn.ReLU(), nn.Linear(32, 2))

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", nn.functional.mse_loss(self(batch[0]), batch[1]))

    def test_step(self, batch, batch_idx):
        self.log("test_loss", nn.functional.mse_loss(self(batch[0]), batch[1]))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


L.seed_everything(0)
weather = local_data.seattle_weather()[["temp_max", "temp_min", "precipitation", "wind"]]
days = torch.tensor(weather.to_numpy(), dtype=torch.float32)
x, y = days[:-1].unfold(0, 3, 1).flatten(1), days[3:, :2]
train, validation, test = random_split(TensorDataset(x, y), [0.5, 0.25, 0.25])

model = Forecaster()
trainer = L.Trainer(callbacks=[CCLECallback(alpha=0.1)], max_epochs=20, devices=1, log_every_n_steps=10)
trainer.fit(model, DataLoader(train, 64, shuffle=True, drop_last=True), DataLoader(validation, 256))
trainer.test(model, DataLoader(test, 256))

model = load_calibrated(Forecaster, trainer.checkpoint_callback.best_model_path)
x, y = test[:3]
print(model.predict_sets(x))
band = model.predict_intervals(x)  # both temperatures are inside on nine days in ten
print(band.to_frame().assign(truth=y.flatten().numpy()).round(1))  # output 0 is the high, and 1 the low
print(f"To see the curves: tensorboard --logdir {trainer.logger.log_dir}")
