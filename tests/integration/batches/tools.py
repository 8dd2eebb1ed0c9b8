"""A model that computes whatever a test says, and runs of the callback on rows of any make."""

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader

from ccle_torch import CCLECallback, PredictionEllipsoid
from ccle_torch.integration.checks import preflight
from ccle_torch.integration.model.borrowing import Purpose, borrowed
from tests.lightning_tools import TEST, VAL, assert_same_sets, trainer

SLOPE = torch.tensor([[0.8, 0.1], [0.0, 0.9], [0.3, 0.2]])


class Given(L.LightningModule):
    def __init__(self, forward=lambda x: x @ SLOPE):
        super().__init__()
        self.forward, self.unused = forward, nn.Parameter(torch.zeros(1))

    def training_step(self, batch, index):
        return self.unused.sum()

    def validation_step(self, batch, index):
        pass

    def test_step(self, batch, index):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)


def batches(make, columns=VAL, size=25):
    """A loader of `make(*slices of the columns)`."""
    made = [make(*parts) for parts in zip(*(column.split(size) for column in columns), strict=True)]
    return DataLoader(made, batch_size=None, collate_fn=lambda batch: batch)


def validated(model, loader, **options):
    trainer(CCLECallback(**options)).validate(model, loader, verbose=False)
    return model


def assert_by_hand(sets, features):
    """The sets are those for TEST of a head calibrated on VAL, with "input" or "prediction" as features."""
    calibration, query = ((x if features == "input" else x @ SLOPE, x @ SLOPE) for x in (VAL[0], TEST[0]))
    assert_same_sets(sets, PredictionEllipsoid().calibrate(*calibration, VAL[1])(*query))


def reviewed(reader, model, first_batches, loader=None):
    """The warnings that the callback would give of these."""
    readings = []
    for batch in first_batches:
        columns, reader = read(reader, model, batch, loader)
        readings.append(columns)
    return list(preflight.of_batches(reader, model, first_batches, readings, loader).values())


def read(reader, model, batch, loader=None):
    with borrowed(model, reader.conditions, Purpose.BATCH) as loan:
        return reader.read(loan, batch, loader=loader)
