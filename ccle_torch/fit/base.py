"""What every tuning is given, and what it gives: a row-wise map that is fixed before any rank is taken."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ccle_torch.rows import folds

_LARGEST_CLUSTER = 2  # times the median one's rows, if the mean one is larger: quantiles count rows, not clusters


@dataclass(frozen=True)
class Examples:
    """Finite rows to learn from, on the CPU. They may share memory with the user's, so they are never written to.

    Args:
        features: (n, k), in the dtype they came in.
        prediction: (n, l), likewise.
        residual: Target less prediction, divided by the user's own scale if there is one; float64, (n, l). It is 0
            where the target was not observed.
        mask: True where it was, (n, l); None when everywhere.
        shape: The shape of one row's prediction.
        feature_shape: The shape of one row's features.
        clusters: A number for each row, (n,), shared by rows that depend on each other: a subject's, or those of a
            block of an ordered table. No fold may cut one. None when rows are independent.
    """

    features: Tensor
    prediction: Tensor
    residual: Tensor
    mask: Tensor | None
    shape: tuple[int, ...]
    feature_shape: tuple[int, ...]
    clusters: Tensor | None = None

    def __len__(self) -> int:
        return len(self.residual)

    def take(self, rows: Tensor | slice) -> Examples:
        mask = None if self.mask is None else self.mask[rows]
        features, prediction, residual = self.features[rows], self.prediction[rows], self.residual[rows]
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, features=features, prediction=prediction, residual=residual, mask=mask, clusters=clusters)

    def informative(self) -> Examples:
        """Without the rows that observe nothing, and with clusters thinned if the largest would drown the others."""
        observes = None if self.mask is None else self.mask.any(1)
        rows = self if observes is None or observes.all() or not observes.any() else self.take(observes)
        if rows.clusters is None or not len(rows):
            return rows
        sizes = rows.clusters.unique(return_counts=True)[1]
        most = _LARGEST_CLUSTER * int(sizes.median()) * len(sizes)
        return rows if len(rows) <= most else rows.take(folds.sample(len(rows), most, 0, rows.clusters))

    def followed_by(self, other: Examples) -> Examples:
        """The rows of both. If only one has clusters, each row of the other is a cluster of its own."""
        both, mask, clusters = (self, other), None, None
        if self.mask is not None or other.mask is not None:
            mask = torch.cat(
                [torch.ones_like(p.residual, dtype=torch.bool) if p.mask is None else p.mask for p in both]
            )
        if labels := [part.clusters for part in both if part.clusters is not None and len(part)]:
            unused = max(int(numbers.max()) for numbers in labels) + 1
            clusters = torch.cat([unused + torch.arange(len(p)) if p.clusters is None else p.clusters for p in both])
        columns = zip(*((part.features, part.prediction, part.residual) for part in both), strict=True)
        features, prediction, residual = map(torch.cat, columns)
        return replace(self, features=features, prediction=prediction, residual=residual, mask=mask, clusters=clusters)


@dataclass(frozen=True)
class Settings:
    """The head's options that bear on tuning.

    Args:
        calibration_rows: How many rows of a group will calibrate, if known.
    """

    alpha: float
    score: str
    ridge: float | str
    adaptive: bool
    components: int
    calibration_rows: int | None
    seed: int
    progress: bool


@contextmanager
def progress(stages: int, shown: bool) -> Iterator[Callable[[], object]]:
    """A function to call at each stage. The bar is drawn only on a terminal, so that it floods no log."""
    if shown:
        with tqdm(total=stages, desc="Tuning the sets", leave=False, disable=None) as bar:
            yield bar.update
    else:
        yield lambda: None


@contextmanager
def isolated() -> Iterator[None]:
    """Plain CPU arithmetic, whatever default device, autocast or gradient mode the caller is in."""
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with on_cpu, torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        yield
