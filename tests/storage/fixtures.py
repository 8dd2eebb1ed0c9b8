"""Opening the files in fixtures/, which must never be regenerated."""

import lzma
import pickle
from functools import cache

import torch

from ccle_torch import attach_head, load_calibrated
from tests.lightning_tools import Model
from tests.processes import ROOT

ROUNDING = {"rtol": 1e-3, "atol": 1e-3}  # the network's float32 rounding varies by processor


@cache
def stored(version):
    with lzma.open(ROOT / "tests" / "fixtures" / f"format_{version}.pt.xz") as file:
        return torch.load(file, weights_only=True)


def opened(data):
    return pickle.loads(data.numpy().tobytes())


def models_from(files, folder, **functions):
    """The model in a fixture's checkpoint, once with that file's head and once with the saved one."""
    for name, data in files.items():
        (folder / name).write_bytes(data.numpy().tobytes())
    plain = Model.load_from_checkpoint(folder / "model.ckpt")
    whole = load_calibrated(Model, folder / "model.ckpt", **functions)
    return whole, attach_head(plain, folder / "head.pt", **functions)
