"""Peak memory with and without the callback, for a sharded model and for adding a final head to checkpoints.

    python benchmarks/large_models.py [sharded] [final_head]

Each run has processes of its own, which meet on loopback. Memory is the peak resident size above that before the model
was built, read from /proc, so this runs on Linux only. It counts the pages of files that are mapped.
"""

import ctypes
import json
import os
import socket
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from scaling import QUIET, main, megabytes, settled_megabytes
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.utils.data import DataLoader, TensorDataset

from ccle_torch import CCLECallback

WIDTH, OUTPUTS = 2048, 4
BLOCK_MB = 2 * 4 * WIDTH * (WIDTH + 1) / 1e6
M_MMAP_THRESHOLD = -3  # glibc's option


class Deep(L.LightningModule):
    """Blocks of 8.4M parameters. Its first epoch is its best, so that a final head needs other weights swapped in."""

    def __init__(self, blocks: int) -> None:
        super().__init__()
        layers = [nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH)) for _ in range(blocks)]
        self.net = nn.Sequential(nn.Linear(OUTPUTS, WIDTH), *layers, nn.Linear(WIDTH, OUTPUTS))

    def configure_model(self) -> None:
        if (mesh := self.device_mesh) is None or hasattr(self.net, "reshard"):
            return
        for block in self.net[1:-1]:
            if mesh["tensor_parallel"].size() > 1:
                parallelize_module(block, mesh["tensor_parallel"], {"0": ColwiseParallel(), "2": RowwiseParallel()})
            fully_shard(block, mesh=mesh["data_parallel"])
        fully_shard(self.net, mesh=mesh["data_parallel"])

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.net(x)

    def training_step(self, batch: list[torch.Tensor], index: int) -> torch.Tensor:
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    validation_step = training_step

    def on_train_epoch_end(self) -> None:
        self.log("train_epoch", float(self.current_epoch))

    def on_load_checkpoint(self, checkpoint: dict) -> None:
        """Having this makes the callback run it on each file that gets a final head."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 1e-5)


def batches(rows: int) -> DataLoader:
    return DataLoader(TensorDataset(*torch.randn(2, rows, OUTPUTS, generator=torch.Generator().manual_seed(rows))), 20)


def peaks(folder: str, blocks: int, mesh: tuple[int, int] | None, kind: str, when: str | None) -> float:
    """One rank's, over `validate` if `kind` is that, and otherwise over a fit that saves a "folder" or a "file"."""
    ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 2**20)  # so that a freed tensor stops counting at once
    options = QUIET | {"accelerator": "cpu", "max_epochs": 2, "num_sanity_val_steps": 0, "enable_checkpointing": True}
    if mesh:
        options |= {"devices": 2, "strategy": ModelParallelStrategy(*mesh, kind == "folder")}
    callbacks = [ModelCheckpoint(folder, monitor="train_epoch"), *([CCLECallback(calibrate_on=when)] if when else [])]
    trainer, before = L.Trainer(callbacks=callbacks, **options), settled_megabytes()
    Path("/proc/self/clear_refs").write_text("5")
    with torch.device("meta" if mesh else "cpu"):
        model = Deep(blocks)
    if kind == "validate":
        trainer.validate(model, batches(40), verbose=False)
    else:
        trainer.fit(model, batches(2), batches(40))
    if when:
        model.predict_sets(torch.zeros(2, OUTPUTS))
    return megabytes("VmHWM") - before


def on_ranks(count: int, work: Callable[[str], float]) -> list[float]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "GLOO_SOCKET_IFNAME": "lo"}

    def run(rank: int, folder: str) -> None:
        os.environ.update(meeting, LOCAL_RANK=str(rank))
        (Path(folder) / f"{rank}.json").write_text(json.dumps(work(folder)))

    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.start_processes(run, (folder,), count, start_method="fork")
        return [json.loads((Path(folder) / f"{rank}.json").read_text()) for rank in range(count)]


def sharded(blocks: int = 12) -> None:
    print(f"\nTwo ranks, {blocks * BLOCK_MB:.0f} MB of weights, Adam. Each rank's peak, in MB:\n")
    print("| sharded by | run | without | with | with a final head only |\n" + "|---" * 5 + "|")
    for name, kind in (("data", "validate"), ("data", "folder"), ("data", "file"), ("tensor", "folder")):
        work = partial(peaks, blocks=blocks, mesh=(2, 1) if name == "data" else (1, 2), kind=kind)
        times = (None, "validation") if kind == "validate" else (None, "validation", "fit_end")
        cells = [", ".join(f"{peak:.0f}" for peak in on_ranks(2, partial(work, when=when))) for when in times]
        print(f"| {name} | {kind if kind == 'validate' else f'fit, to a {kind}'} | {' | '.join(cells)} |", flush=True)


def final_head(blocks: int = 3) -> None:
    work = partial(peaks, blocks=blocks, mesh=None, kind="file")
    without, added = (on_ranks(1, partial(work, when=when))[0] / (blocks * BLOCK_MB) for when in (None, "fit_end"))
    print(f"\nOne process, {blocks * BLOCK_MB:.0f} MB of weights, Adam, and an `on_load_checkpoint`: a fit peaks at")
    print(f"{without:.1f} times the weights, and at {added:.1f} times if a final head is added to its best checkpoint.")


warnings.filterwarnings("ignore", "DTensor random operators|FSDP2-wrapped module")

if __name__ == "__main__":
    main(__doc__, sharded, final_head)
