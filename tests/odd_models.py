"""Layers whose forward pass or mode switch changes something that training depends on."""

import numpy as np
import torch
from torch import nn

from tests.lightning_tools import Model


class Merging(nn.Linear):
    """A LoRA layer: evaluation adds the adapter to the weight in place, and rounding keeps that from being undone."""

    def __init__(self):
        super().__init__(8, 8)
        self.change, self.merged = nn.Parameter(0.1 * torch.randn(8, 8)), False

    def train(self, mode=True):
        if mode == self.merged:
            self.weight.data += self.change.data * (-1 if mode else 1)
            self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        return nn.functional.linear(x, self.weight if self.merged else self.weight + self.change, self.bias)

    def get_extra_state(self):
        return self.merged

    def set_extra_state(self, state):
        self.merged = state


class Tally:
    def __init__(self):
        self.calls, self.sizes, self.total = 0, [], np.zeros(1)


class Counting(nn.Module):
    """Counts every call in several kinds of place, and lets the counts steer training alone."""

    def __init__(self):
        super().__init__()
        self.calls, self.tally, self.seen, self.plain = 0, Tally(), {"rows": set()}, torch.zeros(())
        self.register_buffer("unsaved", torch.zeros(()), persistent=False)

    def forward(self, x):
        self.calls += 1
        self.tally.calls += 1
        self.tally.sizes.append(len(x))
        self.tally.total += 1
        self.seen["rows"].add(self.calls)
        self.plain.data.add_(1)
        self.unsaved.data.add_(1)
        counts = self.calls + self.tally.calls + len(self.tally.sizes) + len(self.seen["rows"]) + self.tally.total[0]
        return x * (1 + 1e-3 * float(counts + self.plain + self.unsaved)) if self.training else x


class Drawing(nn.Module):
    """Draws from generators of its own in either mode."""

    def __init__(self):
        super().__init__()
        self.generator, self.rng = torch.Generator().manual_seed(0), np.random.default_rng(0)

    def forward(self, x):
        noise = float(torch.rand((), generator=self.generator)) + self.rng.random()
        return x + 0.1 * noise * self.training


class Clipping(nn.Linear):
    def __init__(self):
        super().__init__(8, 8)

    def forward(self, x):
        self.weight.data.clamp_(-0.2, 0.2)
        return super().forward(x)


class Starting(nn.Module):
    """Takes its offset from the first batch that it sees."""

    def __init__(self):
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(8))
        self.register_buffer("started", torch.tensor(False))

    def forward(self, x):
        if not self.started:
            self.offset.data, self.started = x.detach().mean(0).clone(), torch.tensor(True)
        return x - self.offset


class Gained(nn.Module):
    """Its extra state changes with training, and so does its output."""

    def __init__(self):
        super().__init__()
        self.settings = {"gain": 1.0}

    def forward(self, x):
        self.settings["gain"] += 0.05 * self.training
        return x * self.settings["gain"]

    def get_extra_state(self):
        return dict(self.settings)

    def set_extra_state(self, state):
        self.settings.update(state)


def observing():
    return torch.ao.quantization.FakeQuantize(quant_min=0, quant_max=255)


LAYERS = {
    "merging": Merging,
    "counting": Counting,
    "drawing": Drawing,
    "clipping": Clipping,
    "starting": Starting,
    "gained": Gained,
    "observing": observing,
    "lazy": lambda: nn.Sequential(nn.LazyLinear(8), nn.LazyBatchNorm1d()),
}


class Odd(Model):
    """`Model` with these layers before its last, and perhaps a save hook that renames every key."""

    def __init__(self, layers=(), renames=False):
        super().__init__()
        self.save_hyperparameters()
        self.net = nn.Sequential(*self.net[:-1], *(LAYERS[name]() for name in layers), self.net[-1])

    def on_save_checkpoint(self, checkpoint):
        if self.hparams.renames:
            checkpoint["state_dict"] = {"v2/" + key: value for key, value in checkpoint["state_dict"].items()}

    def on_load_checkpoint(self, checkpoint):
        checkpoint["state_dict"] = {key.removeprefix("v2/"): value for key, value in checkpoint["state_dict"].items()}
