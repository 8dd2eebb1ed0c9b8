"""What every tuning is given, and what it gives: a row-wise map that is fixed before any rank is taken."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeAlias

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ccle_torch.data import roles
from ccle_torch.sets.scales import Scale
from ccle_torch.storage.parts import Part

Report: TypeAlias = dict[str, str | int | float | bool | list]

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
        return rows if len(rows) <= most else rows.take(roles.sample(len(rows), most, 0, rows.clusters))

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


class Local(NamedTuple):
    """The map at m rows. The paper's step runs on `features` and z = scale^-1 (r - shift).

    Args:
        features: (m, k'), perhaps with no column.
        shift: mu(x), (m, l); None for zero.
        scale: C(x); None for the identity.
    """

    features: Tensor
    shift: Tensor | None
    scale: Scale | None


class Component(NamedTuple):
    """One mode of the residual at m rows. A union's score is the least |root^-1 (r - shift)|^2 + offset.

    Args:
        shift: (m, l).
        root: The square root of its covariance.
        offset: 2 log det(root) - 2 log(weight), less any term that all components of the row share, (m,); inf where
            the component is not used.
    """

    shift: Tensor
    root: Scale
    offset: Tensor


class Tuning(Part):
    """A map chosen on rows other than those that are ranked, so that the guarantee holds behind it.

    Its methods take float64 rows on the device of its tensors. They treat each row alone, read no value back to the
    host, and use only operators that export.
    """

    report: Report
    is_structured: ClassVar[bool] = False  # whether it is from `tuning.structured`, and not from `tuning.table`

    def transform(self, features: Tensor, prediction: Tensor) -> Local:
        """The map at rows with features (m, k) and prediction (m, l)."""
        raise NotImplementedError

    def penalty_for(self, calibration_rows: int) -> Tensor | None:
        """The ridge for the paper's step, (k' + l, k' + l). None skips the step, to rank distances under `root`."""
        raise NotImplementedError

    def root(self, local: Local) -> Scale:
        """The square root of the covariance that r - shift is expected to have, with no calibration row consulted."""
        raise NotImplementedError

    def widths(self, local: Local) -> Tensor:
        """What the widths of intervals are proportional to, (m, l), or (1, l) when rows share them."""
        return self.root(local).deviations()

    @property
    def has_components(self) -> bool:
        """Whether `components` gives smaller sets than one ellipsoid."""
        return False

    def components(self, features: Tensor, prediction: Tensor) -> list[Component]:
        """The modes of the residual, if `has_components`."""
        raise NotImplementedError

    def rows_to_refit(self, calibration_rows: int) -> int:
        """How many of a group's calibration rows are better given to its package's `refit` than ranked."""
        return 0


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
