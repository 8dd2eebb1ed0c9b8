"""Time and peak memory as rows, queries and outputs grow, over epochs, and on several ranks.

    python benchmarks/scaling.py [growth] [fields] [epochs] [ranks]

Memory is resident size, read from /proc, so this runs on Linux only.
"""

import argparse
import ctypes
import gc
import json
import logging
import math
import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import lightning as L
import torch
from scipy import stats
from speed import rows

from ccle_torch import CCLECallback, PredictionEllipsoid
from ccle_torch.demo import DemoData, DemoModel

K, OUTPUTS = 64, 8
BATCH = 1000
MANY_RANKS, MANY_ROWS = 64, 10**8
AUTO_ROWS = 250_000  # what the callback keeps of rows this wide with `max_rows="auto"`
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


def fields() -> None:
    """Square fields of noise whose neighbours correlate at 0.9 along each axis: 500 calibrate and 100 are predicted."""
    print("\n| side | CPU seconds | stored MB | size over the ideal |\n|---|---|---|---|")
    for side in (32, 64, 128, 256):
        steps = torch.arange(side)
        root = torch.linalg.cholesky(0.9 ** (steps[:, None] - steps).abs())
        noise = root @ torch.randn(500, side, side, generator=torch.Generator().manual_seed(0)) @ root.T
        start = time.process_time()
        head = PredictionEllipsoid().calibrate(None, torch.zeros_like(noise), noise)
        sets = head(None, torch.zeros(100, side, side))
        seconds = time.process_time() - start

        l = side**2
        log_ball = math.log(math.pi * stats.chi2.ppf(0.9, l)) / 2 - math.lgamma(l / 2 + 1) / l
        ideal = math.exp(log_ball + 2 * root.diagonal().log().mean())
        stored = sum(values.nbytes for values in head.state_dict().values()) / 1e6
        print(f"| {side} | {seconds:.1f} | {stored:.0f} | {sets.size().mean() / ideal:.2f} |", flush=True)


class Watch(L.Callback):
    """Records memory after each epoch."""

    def __init__(self) -> None:
        self.memory: list[float] = []

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.memory.append(settled_megabytes())


def epochs() -> None:
    watch, data = Watch(), DemoData(rows=20_000, batch_size=5000)
    L.Trainer(callbacks=[CCLECallback(), watch], max_epochs=50, accelerator="cpu", **QUIET).fit(DemoModel(), data)
    print(f"\nMemory from epoch 5 to 50, with 20,000 validation rows: {watch.memory[-1] - watch.memory[4]:+.1f} MB")


class Batches(torch.utils.data.Dataset):
    """Batches that are made as they are read, so that memory shows only what the callback keeps."""

    def __init__(self, n: int) -> None:
        self.n = n

    def __len__(self) -> int:
        return self.n // BATCH

    def __getitem__(self, index: int) -> tuple[torch.Tensor, torch.Tensor]:
        values = torch.randn(BATCH, K + OUTPUTS, generator=torch.Generator().manual_seed(index), dtype=torch.float32)
        return values[:, :K], 1.5 * values[:, :OUTPUTS] + values[:, K:]


class Timed(L.LightningModule):
    """Marks the clock once all ranks have started, have read their rows, and hold the head."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path, self.marks = path, []

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x[:, :OUTPUTS]

    def mark(self) -> None:
        self.trainer.strategy.barrier()
        self.marks.append((time.perf_counter(), time.process_time()))

    def on_validation_start(self) -> None:
        self.before = settled_megabytes()
        Path("/proc/self/clear_refs").write_text("5")
        self.mark()

    def validation_step(self, batch: object, batch_idx: int) -> None:
        pass

    def on_validation_end(self) -> None:
        self.mark()
        if self.trainer.is_global_zero:
            peak, head = megabytes("VmHWM") - self.before, self.prediction_ellipsoid
            size = head(torch.zeros(1, K), torch.zeros(1, OUTPUTS)).size().item()
            stored = sum(values.nbytes for values in head.state_dict().values()) / 1e6
            (start, cpu_start), (read, _), (done, cpu_done) = self.marks
            figures = {"read": read - start, "end": done - read, "peak": peak, "size": size, "stored": stored}
            self.path.write_text(json.dumps(figures | {"cpu": cpu_done - cpu_start}))


class MarkEnd(L.Callback):
    def on_validation_epoch_end(self, trainer: L.Trainer, pl_module: Timed) -> None:
        pl_module.mark()


def on_ranks(devices: int, n: int, max_rows: str | None) -> dict[str, float]:
    options = {"accelerator": "cpu", "devices": devices, "strategy": "ddp_spawn" if devices > 1 else "auto"}
    trainer = L.Trainer(callbacks=[MarkEnd(), CCLECallback(max_rows=max_rows)], **options, **QUIET)
    with tempfile.TemporaryDirectory() as folder:
        model = Timed(Path(folder) / "figures.json")
        trainer.validate(model, torch.utils.data.DataLoader(Batches(n), batch_size=None), verbose=False)
        return json.loads(model.path.read_text())


def ranks(n: int = 10**6) -> None:
    print(f"\n`trainer.validate` with k = {K}, l = {OUTPUTS}, on {len(os.sched_getaffinity(0))} cores:\n")
    print("| rows | `max_rows` | ranks | read, s | gather, calibrate, share, s | total, s ", end="")
    print("| rank zero's CPU, s | its peak, MB | a set's size |\n" + "|---" * 9 + "|")
    on_ranks(1, 10 * BATCH, "auto")  # the first run in a process pays for imports
    runs = {}
    for case in [*((devices, n, "auto") for devices in (1, 2, 4)), (1, 4 * n, "auto"), (1, n, None)]:
        devices, count, max_rows = case
        run = runs[case] = on_ranks(*case)
        print(f"| {count:,} | {max_rows} | {devices} | {run['read']:.1f} | {run['end']:.1f} ", end="")
        print(f"| {run['read'] + run['end']:.1f} | {run['cpu']:.1f} | {run['peak']:.0f} ", end="")
        print(f"| {run['size']:.6f} |", flush=True)
    long, two = runs[1, 4 * n, "auto"], runs[2, n, "auto"]
    reading, kept = long["read"] / (4 * n) * MANY_ROWS / MANY_RANKS, 4 * AUTO_ROWS * (K + 2 * OUTPUTS) / 1e6
    print(
        f"\nBy extrapolation, never run, {MANY_RANKS} ranks with a core each would read {MANY_ROWS:,} such rows in "
        f"about {reading:.0f} s, each keeping {kept:.0f} MB of them. Rank zero would choose among "
        f"{8 * AUTO_ROWS * MANY_RANKS / 1e6:.0f} MB of positions, receive {kept:.0f} MB of rows, calibrate in about "
        f"{two['end']:.0f} s as on two ranks, and broadcast a head of {two['stored']:.0f} MB."
    )


torch.set_num_threads(1)
warnings.filterwarnings("ignore", module="lightning")
logging.disable(logging.INFO)


def main(description: str | None, *offered: Callable[[], None]) -> None:
    """Run the parts that the command line names."""
    parts = {part.__name__: part for part in offered}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"by default all: {', '.join(parts)}")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part is named {min(unknown)!r}")
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main(__doc__, growth, fields, epochs, ranks)
