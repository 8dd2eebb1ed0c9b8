"""Time and peak memory as rows and queries grow tenfold, over epochs, and on two ranks: python benchmarks/scaling.py

Memory is resident size, read from /proc, so this runs on Linux only.
"""

import ctypes
import gc
import logging
import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import lightning as L
import torch
from speed import rows

from ccle_torch import CCLECallback, PredictionEllipsoid
from ccle_torch.demo import DemoData, DemoModel

K, OUTPUTS = 64, 8
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False, "logger": False}


def megabytes(field: str = "VmRSS") -> float:
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def settled_megabytes() -> float:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return megabytes()


def measured(work: Callable[[], object]) -> tuple[float, float]:
    """The best time of three, and the peak memory above what was in use before."""
    times, peaks = [], []
    for _ in range(3):
        before = settled_megabytes()
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
        peaks.append(megabytes("VmHWM") - before)
    return min(times), max(peaks)


def growth() -> None:
    print("| work | s | peak MB | its rows or outputs, MB |\n|---|---|---|---|")
    for score in ("adjusted", "joint"):
        head = PredictionEllipsoid(score=score).calibrate(*rows(10**4, K, OUTPUTS))
        for n in (10**5, 10**6):
            table = rows(n, K, OUTPUTS)
            for name, work, columns in (
                ("calibrate", lambda t=table, s=score: PredictionEllipsoid(score=s).calibrate(*t), K + OUTPUTS),
                ("predict", lambda t=table, h=head: h(*t[:2]).matrix, OUTPUTS + 1),
            ):
                seconds, peak = measured(work)
                print(f"| {name}, {score}, {n:,} rows | {seconds:.3f} | {peak:.0f} | {8 * n * columns / 1e6:.0f} |")


class Watch(L.Callback):
    """Records memory after each epoch, and times the end of validation around the callback between two of these."""

    def __init__(self) -> None:
        self.memory: list[float] = []
        self.time = 0.0

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.memory.append(settled_megabytes())

    def on_validation_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        trainer.strategy.barrier()
        self.time = time.perf_counter()


def epochs() -> None:
    watch, data = Watch(), DemoData(rows=20_000, batch_size=5000)
    L.Trainer(callbacks=[CCLECallback(), watch], max_epochs=50, accelerator="cpu", **QUIET).fit(DemoModel(), data)
    print(f"\nMemory from epoch 5 to 50, with 20,000 validation rows: {watch.memory[-1] - watch.memory[4]:+.1f} MB")


class Timed(L.LightningModule):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x[:, :OUTPUTS]

    def validation_step(self, batch: object, batch_idx: int) -> None:
        pass

    def on_validation_end(self) -> None:
        before, _, after = self.trainer.callbacks[:3]
        if self.trainer.is_global_zero:
            print(f"Gather, calibrate, cross-fit and broadcast, {self.trainer.world_size} rank(s): ", end="")
            print(f"{after.time - before.time:.2f} s", flush=True)


def on_ranks(devices: int, n: int = 10**6) -> None:
    x, _, y = rows(n, K, OUTPUTS)
    batches = list(zip(x.float().split(10_000), y.float().split(10_000), strict=True))
    options = {"accelerator": "cpu", "devices": devices, "strategy": "ddp_spawn" if devices > 1 else "auto"}
    trainer = L.Trainer(callbacks=[Watch(), CCLECallback(), Watch()], **options, **QUIET)
    trainer.validate(Timed(), torch.utils.data.DataLoader(batches, batch_size=None), verbose=False)


torch.set_num_threads(1)
warnings.filterwarnings("ignore", module="lightning")
logging.disable(logging.INFO)

if __name__ == "__main__":
    growth()
    epochs()
    print(f"\nWith 1,000,000 rows, k = {K}, l = {OUTPUTS}:")
    for count in (1, 2):
        on_ranks(count)
