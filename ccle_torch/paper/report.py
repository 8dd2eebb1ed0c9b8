"""Running the paper's experiments, and writing their tables and histograms."""

from __future__ import annotations

import csv
import importlib.util
import math
from collections.abc import Sequence
from dataclasses import astuple
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ccle_torch.paper.experiments import EXPERIMENTS, Result
from ccle_torch.paper.simulation import Design

_BINS = 25


def reproduce(names: Sequence[str], folder: Path, full: bool, seed: int) -> None:
    """Print each experiment's table, and write it as CSV beside its histograms."""
    folder.mkdir(parents=True, exist_ok=True)
    plotting = importlib.util.find_spec("matplotlib") is not None
    with tqdm(total=sum(_rows(name, full) for name in names), unit="rows", unit_scale=True) as bar:
        for name in names:
            bar.set_description(name)
            rng = np.random.default_rng([seed, *name.encode()])
            result = EXPERIMENTS[name](partial(Design.run, rng=rng, training_seed=seed, bar=bar), full)
            tqdm.write(_table(result))
            with (folder / f"{name}.csv").open("w", newline="") as file:
                csv.writer(file).writerows([("figure", "ours", "error", "paper"), *map(astuple, result.figures)])
            if result.histograms and plotting:
                _save_histograms(result, folder / f"{name}.png")
    if plotting:
        print(f"Tables and histograms are in {folder}.")
    else:
        print(f"Tables are in {folder}.\nRun `pip install matplotlib` for the histograms.")


def _rows(name: str, full: bool) -> int:
    """How many rows an experiment will draw, from a pass that only counts."""
    designs: list[Design] = []

    def count(design: Design) -> tuple[Tensor, Tensor]:
        designs.append(design)
        return torch.ones(2, 1, 3), torch.ones(2, 1, 3)

    EXPERIMENTS[name](count, full)
    return sum(design.rows for design in designs)


def _table(result: Result) -> str:
    lines = [f"\n{result.title}", f"{'':42}{'ours':>11}{'std. error':>12}{'paper':>11}"]
    for figure in result.figures:
        error = f"{figure.error:.2g}" if 0 < figure.error < math.inf else "-"
        paper = "-" if figure.paper is None else f"{figure.paper:.5g}"
        lines.append(f"{figure.label:42}{figure.ours:>11.5g}{error:>12}{paper:>11}")
    return "\n".join([*lines, result.remark]).rstrip()


def _save_histograms(result: Result, path: Path) -> None:
    from matplotlib.figure import Figure

    rows = math.ceil(len(result.histograms) / 3)
    figure = Figure(figsize=(11, 2.7 * rows), layout="constrained")
    figure.suptitle(result.title)
    for position, (label, means) in enumerate(result.histograms.items(), 1):
        ax = figure.add_subplot(rows, 3, position)
        values = means[means.isfinite()].numpy()
        if not len(values):
            continue
        is_skewed = values.min() > 0 and values.max() > 20 * values.min()
        if not label.startswith("volume") and len(np.unique(values)) > 1:
            edges = _edges_for_shares(values)
        elif is_skewed:
            edges = np.geomspace(values.min(), values.max(), _BINS + 1)
        else:
            edges = np.histogram_bin_edges(values, _BINS)
        ax.hist(values, edges.tolist(), color="#BBBBBB")
        ax.axvline(values.mean(), color="#0072B2", label=f"mean {values.mean():.4g}")
        if label.startswith("coverage"):
            ax.axvline(0.9, color="#D55E00", linestyle="--", label="1 - alpha")
        ax.set(title=label, xscale="log" if is_skewed else "linear")
        ax.legend(fontsize="small")
    figure.savefig(path, dpi=100)


def _edges_for_shares(values: np.ndarray) -> np.ndarray:
    """Shares of trials lie on a grid. Each bin takes equally many of its points, or the bars would alternate."""
    levels = np.unique(values)
    step = np.diff(levels).min()
    width = step * math.ceil((levels[-1] - levels[0]) / step / _BINS)
    return np.arange(levels[0] - step / 2, levels[-1] + width, width)
