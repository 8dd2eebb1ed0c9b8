"""A small model, its data, and an independent calibration to compare with."""

import copy

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from ccle_torch import CCLECallback, PredictionEllipsoid


def data(n, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n, 3, generator=generator)
    noise = torch.randn(n, 2, generator=generator) * (0.1 + 0.3 * x[:, :1].abs())
    return x, x[:, :2] + 0.5 * x[:, 2:] + 1 + noise


TRAIN, VAL, TEST = data(128, 1), data(101, 2), data(203, 3)


def loader(columns, batch_size=32, **options):
    return DataLoader(TensorDataset(*columns), batch_size=batch_size, **options)


class Steps:
    def __init__(self, lr=0.05):
        super().__init__()
        self.lr = lr
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.1), nn.Linear(8, 2))

    def forward(self, x):
        return self.net(x)

    def loss(self, batch):
        return nn.functional.mse_loss(self.net(batch[0]), batch[1])

    def training_step(self, batch, batch_idx):
        return self.loss(batch)

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.log("val_loss", self.loss(batch), batch_size=1)

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=self.lr)


class Model(Steps, L.LightningModule):
    pass


def trainer(*callbacks, trainer_class=L.Trainer, **options):
    saving = any(type(callback).__name__ == "ModelCheckpoint" for callback in callbacks)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return trainer_class(
        callbacks=list(callbacks), **quiet | {"max_epochs": 2, "enable_checkpointing": saving} | options
    )


def fitted(*callbacks, model=None, **options):
    model, runner = Model() if model is None else model, trainer(*(callbacks or [CCLECallback()]), **options)
    runner.fit(model, loader(TRAIN), loader(VAL))
    return model, runner


def predict(model, x):
    net = copy.deepcopy(model.net).eval()
    with torch.no_grad():
        return net(x.to(net[0].weight.dtype))


def assert_same_sets(sets, expected, tolerance=1e-4):
    for member in ("center", "matrix", "squared_radius"):
        torch.testing.assert_close(
            getattr(sets, member), getattr(expected, member), rtol=tolerance, atol=tolerance / 10
        )


def assert_fresh(model, rows=VAL, **options):
    """The model's sets are those of a head calibrated now, by hand, on its present weights."""
    head = PredictionEllipsoid(**options).calibrate(rows[0], predict(model, rows[0]), rows[1])
    assert_same_sets(model.predict_sets(TEST[0]), head(TEST[0], predict(model, TEST[0])))
