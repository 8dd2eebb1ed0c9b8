"""Sets for a whole image: restoring 32 x 32 patches of a photograph from blurred, noisy copies; drawn to field.png.

A bare callback follows the output's height and width, and builds no 1,024 x 1,024 matrix. The photograph is china.jpg,
by danielbuechele (CC BY 2.0), as shipped in scikit-learn. Patches are drawn at random, so the guarantee is for a
random patch of it.
"""

import lightning as L
import torch
from sklearn.datasets import load_sample_image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from ccle_torch import CCLECallback
from ccle_torch.plots import plot_field

SIDE = 32


class Restorer(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 1, 3, padding=1))

    def forward(self, image):
        return image + self.net(image)

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        pass

    def test_step(self, batch, batch_idx):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def patches(count):
    windows = photograph.unfold(0, SIDE, 1).unfold(1, SIDE, 1)
    tops = torch.randint(windows.shape[0], (count,))
    lefts = torch.randint(windows.shape[1], (count,))
    sharp = windows[tops, lefts][:, None]
    blurred = nn.functional.avg_pool2d(sharp, 3, stride=1, padding=1, count_include_pad=False)
    return TensorDataset(blurred + 0.03 * torch.randn_like(blurred), sharp)


L.seed_everything(0)
photograph = torch.tensor(load_sample_image("china.jpg").mean(2) / 255, dtype=torch.float32)
train, validation, test = patches(600), patches(600), patches(500)

model = Restorer()
trainer = L.Trainer(
    callbacks=[CCLECallback()], max_epochs=3, check_val_every_n_epoch=3, devices=1, log_every_n_steps=10
)
trainer.fit(model, DataLoader(train, 20, shuffle=True), DataLoader(validation, 100))
trainer.test(model, DataLoader(test, 100))

x, y = test.tensors
each = model.predict_intervals(x, simultaneous=False)
print(f"{each.contains_each(y).float().mean():.3f} of pixels are in their own intervals, {each.width.mean():.3f} wide")
plot_field(each[0], y[0])[0].figure.savefig("field.png", dpi=90)
