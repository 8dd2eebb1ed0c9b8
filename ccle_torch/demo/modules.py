"""A network that trains on a simulator with a systematic error, and is then used on the real thing."""

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

Batch = tuple[Tensor, Tensor]


class DemoModel(L.LightningModule):
    """A small network from four inputs to two outputs, which knows nothing of CCLE.

    Args:
        width: The size of the hidden layer, which is named "body".
        learning_rate: The learning rate of the Adam optimiser.
    """

    def __init__(self, width: int = 32, learning_rate: float = 0.01) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.learning_rate = learning_rate
        self.body = nn.Sequential(nn.Linear(4, width), nn.Tanh())
        self.output = nn.Linear(width, 2)

    def forward(self, x: Tensor) -> Tensor:
        return self.output(self.body(x))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log("val_loss", nn.functional.mse_loss(self(batch[0]), batch[1]), sync_dist=True)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.log("test_loss", nn.functional.mse_loss(self(batch[0]), batch[1]), sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate)


class DemoData(L.LightningDataModule):
    """Synthetic rows whose noise is correlated and grows with the first input.

    Args:
        rows: How many rows each of training, validation and test has.
        bias: The size of a linear effect that the training rows lack.
        batch_size: How many rows a batch has.
        seed: The seed from which the rows are drawn.
    """

    def __init__(self, rows: int = 2000, bias: float = 1.0, batch_size: int = 100, seed: int = 0) -> None:
        super().__init__()
        self.batch_size = batch_size
        generator = torch.Generator().manual_seed(seed)
        self.train, self.validation, self.test = (_rows(rows, size, generator) for size in (0.0, bias, bias))

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.train, self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.validation, self.batch_size)

    def test_dataloader(self) -> DataLoader:
        return DataLoader(self.test, self.batch_size)


def _rows(count: int, bias: float, generator: torch.Generator) -> TensorDataset:
    x, noise = torch.randn(count, 6, generator=generator).split([4, 2], 1)
    signal = torch.stack([(1.5 * x[:, 0]).sin() + x[:, 1], x[:, 2].tanh() - 0.5 * x[:, 1]], 1)
    effect = torch.stack([0.5 + 0.4 * x[:, 3], 0.3 * x[:, 2] - 0.4], 1)
    noise = noise @ torch.tensor([[0.3, 0.25], [0.0, 0.12]]) * (0.3 + 1.4 * (2 * x[:, :1]).sigmoid())
    return TensorDataset(x, signal + bias * effect + noise)
