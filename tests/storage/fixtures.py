"""Opening the files in fixtures/, which must never be regenerated."""

import lzma
import pickle
from functools import cache

import torch

from tests.processes import ROOT

ROUNDING = {"rtol": 1e-3, "atol": 1e-3}  # the network's float32 rounding varies by processor


@cache
def stored(version):
    with lzma.open(ROOT / "tests" / "fixtures" / f"format_{version}.pt.xz") as file:
        return torch.load(file, weights_only=True)


def opened(data):
    return pickle.loads(data.numpy().tobytes())
