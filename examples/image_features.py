"""A hidden layer as features, for inputs too wide to use as they are: locating a digit on a 48 x 48 canvas.

The digits are the UCI optical recognition set (Alpaydin and Kaynak), as shipped in scikit-learn.
"""

import lightning as L
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from ccle_torch import CCLECallback


class Locator(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(
            nn.Conv2d(1, 4, 5, stride=4), nn.ReLU(), nn.Flatten(), nn.Linear(4 * 11 * 11, 24), nn.Tanh()
        )
        self.output = nn.Linear(24, 2)

    def forward(self, image):
        return self.output(self.encoder(image))

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self(batch["image"]), batch["position"])

    def validation_step(self, batch, batch_idx):
        pass

    def test_step(self, batch, batch_idx):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.003)


def loader(rows, **options):
    def as_dict(items):
        return dict(zip(("image", "position"), torch.utils.data.default_collate(items), strict=True))

    return DataLoader(rows, batch_size=64, collate_fn=as_dict, **options)


L.seed_everything(0)
digits = torch.tensor(load_digits().images, dtype=torch.float32) / 16
corners = torch.randint(41, (len(digits), 2))
images = 0.1 * torch.randn(len(digits), 1, 48, 48)
for image, digit, (top, left) in zip(images, digits, corners, strict=True):
    image[0, top : top + 8, left : left + 8] += digit
train, validation, test = random_split(TensorDataset(images, corners / 20 - 1), [0.5, 0.25, 0.25])

callback = CCLECallback(
    features="encoder",  # 24 columns in place of 2,304
    unpack=("image", "position"),
    inverse_transform=lambda position: 20 * (position + 1),  # sets in pixels
)
model = Locator()
trainer = L.Trainer(callbacks=[callback], max_epochs=10, devices=1, log_every_n_steps=10)
trainer.fit(model, loader(train, shuffle=True), loader(validation))
trainer.test(model, loader(test))
print("semi-axes in pixels:", model.predict_sets(test[:1][0]).semi_axes())
