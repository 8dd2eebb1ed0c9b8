"""What each optional part gains, by switching it off: python -m benchmarks.ablation FOLDER [PART ...]

FOLDER may hold `tables/` and `wide/`, in the formats of tables.py and wide.py, and `clusters/`, whose files have `x`,
`y`, `prediction` and each row's `cluster`. The cases of awkward.py are always added, and with --built those of wide.py.

A gain is the percentage by which a figure grows without the part: the ellipsoids' mean size, the mean width of
simultaneous intervals, and the interval score of single outputs. Each is averaged over three levels near 0.9, as one
order statistic is noisy. Each line gives the mean gain over the part's cases, and the largest with its case. Parts
joined by + are switched off together. A large table uses its first split alone. switches.py lists the parts.
"""

import argparse
import hashlib
import pickle
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from numpy.typing import NDArray

from benchmarks import awkward, wide
from benchmarks.switches import SWITCHES
from ccle_torch import PredictionEllipsoid
from ccle_torch.fit.structured import network
from ccle_torch.fit.table import members, stack, trees

ALPHAS = (0.07, 0.1, 0.13)
FIGURES = ("size", "band", "score")
QUERIES = 400  # rows: comparisons are paired, so few are enough
SMALL = 1000  # rows, below which one split is too noisy

Columns = tuple[NDArray, NDArray, NDArray]  # features, prediction, target


class Split(NamedTuple):
    training: Columns
    holdout: Columns | None
    calibration: Columns
    test: Columns
    clusters: NDArray | None = None  # of the training rows


class Case(NamedTuple):
    name: str
    learner: str  # "table" or "wide"
    splits: Callable[[str], list[Split]]  # from the mode


def file_splits(data: Any, mode: str) -> list[Split]:
    """A table's or a wide file's. Small ones are also measured with the calibration and test rows swapped."""
    x, y, parts, predictions = (data[key] for key in ("x", "y", "part", "prediction"))
    if parts.ndim == 1:
        parts, predictions = parts[None], predictions[None]
    splits = [
        Split(*((x[part == role], prediction[part == role], y[part == role]) for role in range(4)))
        for part, prediction in zip(parts, predictions, strict=True)
    ]
    return splits if len(y) < SMALL else splits[:1]


def cluster_splits(data: Any, mode: str) -> list[Split]:
    """Half of the clusters tune. The others' rows calibrate and test, so the figures are those of new clusters."""
    columns, cluster, splits = [data[key] for key in ("x", "prediction", "y")], data["cluster"], []
    for seed in range(1 if mode == "adaptive" else 4):
        random = np.random.default_rng(seed)
        tunes = random.permutation(cluster.max() + 1)[cluster] <= cluster.max() // 2
        halves = np.array_split(random.permutation(np.flatnonzero(~tunes)), 2)
        training, calibration, test = (tuple(values[rows] for values in columns) for rows in (tunes, *halves))
        splits.append(Split(training, None, calibration, test, cluster[tunes]))
    return splits


def awkward_splits(case: awkward.Case, mode: str) -> list[Split]:
    drawn = (awkward.drawn(case, seed) for seed in range(1 if mode == "adaptive" else 4))
    return [Split(training, None, calibration, test) for training, calibration, test in drawn]


def cases(folder: Path, built: bool) -> Iterator[Case]:
    kinds = [("tables", "table", file_splits), ("clusters", "table", cluster_splits), ("wide", "wide", file_splits)]
    for kind, learner, splits in kinds:
        for path in sorted((folder / kind).glob("*.npz")):
            yield Case(path.stem, learner, partial(splits, np.load(path)))
    for name, case in awkward.CASES.items():
        yield Case(name, "table", partial(awkward_splits, case))
    for name in wide.BUILDERS if built else ():
        yield Case(name, "wide", lambda mode, name=name: file_splits(wide.built(name, 0), mode))  # type: ignore[misc]


def log_figures(split: Split, mode: str) -> NDArray:
    head = PredictionEllipsoid(adaptive=mode == "adaptive", progress=False, ordered=False)
    if mode != "plain":
        head.tune(*split.training, holdout=split.holdout, clusters=split.clusters)
    found, pairs = [], [(split.calibration, split.test), (split.test, split.calibration)]
    for calibration, test in pairs if max(len(split.test[0]), len(split.calibration[0])) < SMALL else pairs[:1]:
        head.calibrate(*calibration)
        x, prediction, y = (torch.tensor(values[:QUERIES]).double() for values in test)
        unit = (y - prediction).std(0) if y.ndim == 2 else 1.0  # a table's outputs each have their own
        for alpha in ALPHAS:
            band, each = (head.intervals(x, prediction, alpha=alpha, simultaneous=joint) for joint in (True, False))
            score = each.width + 2 / alpha * ((each.lower - y).relu() + (y - each.upper).relu())
            sizes = head(x, prediction, alpha=alpha).size()  # a plain head's may be unbounded
            found.append([sizes[sizes.isfinite()].mean(), (band.width / unit).mean(), (score / unit).mean()])
    return np.nanmean(np.log(found), 0)


@contextmanager
def cached_learners(folder: Path) -> Iterator[None]:
    """Give each slow learner the same random numbers every time, and keep its fit to each task on disk."""

    def remembered(task: list[Any], fit: Callable[[], Any]) -> Any:
        key = b"".join(value.numpy().tobytes() if torch.is_tensor(value) else repr(value).encode() for value in task)
        if not (path := folder / hashlib.sha256(key).hexdigest()).exists():
            path.write_bytes(pickle.dumps(fit()))
        return pickle.loads(path.read_bytes())

    def centre(fit: Callable, task: Any) -> Any:
        inputs = [fit.__qualname__, task.coordinates, task.values, task.weights, task.clusters, task.effort]
        return remembered(inputs, lambda: fit(replace(task, generator=torch.Generator().manual_seed(0))))

    def ensemble(rows: Any, pace: Any, loss: Callable, _: Any) -> Any:
        # The loss is a closure, and is told apart by its values.
        values = loss(torch.full((1, len(rows.fold), len(pace)), 0.1), torch.arange(len(rows.fold)))
        fit = partial(members.train_members, rows, pace, loss, torch.Generator().manual_seed(0))
        return remembered([*rows, pace, values], fit)

    def by_site(
        inputs: Any, sites: Any, first_held: int, loss: Callable, seed: int, fit: Callable = network.fit_network
    ) -> Any:
        return remembered([*sites, first_held, loss.__name__], lambda: fit(inputs, sites, first_held, loss, seed))

    with ExitStack() as patches:
        for kind in {trees.Forest, *(kind for kind, _ in stack.CENTRES)}:
            patches.enter_context(patch.object(kind, "fit", partial(centre, kind.fit)))
        patches.enter_context(patch("ccle_torch.fit.table.scale.train_members", ensemble))
        patches.enter_context(patch.object(network, "fit_network", by_site))
        yield


def measure(splits: list[Split], mode: str, off: list[str]) -> NDArray:
    """The mean log figures, (3,), with these parts switched off."""
    with ExitStack() as patches:
        for name in off:
            for target, value in SWITCHES[name].replacements.items():
                patches.enter_context(patch(f"ccle_torch.{target}", value))
        return np.mean([log_figures(split, mode) for split in splits], 0)


def gains(case: Case, parts: list[str]) -> Iterator[tuple[str, str, NDArray]]:
    """Each part that bears on the case, the mode, and the percentages that it gains."""
    for mode in ("plain", "tuned", "adaptive"):
        chosen = [
            part for part in parts if any((case.learner, mode) in SWITCHES[name].uses for name in part.split("+"))
        ]
        if chosen:
            whole = measure(splits := case.splits(mode), mode, [])
            yield from ((part, mode, 100 * np.expm1(measure(splits, mode, part.split("+")) - whole)) for part in chosen)


def summary(part: str, by_case: dict[str, NDArray]) -> str:
    names, values = list(by_case), np.array(list(by_case.values()))
    cells = (f"{column.mean():.1f} | {column.max():.1f} {names[column.argmax()]}" for column in values.T)
    return f"| {part} | {len(names)} | {' | '.join(cells)} |"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"some of: {', '.join(SWITCHES)}")
    parser.add_argument("--cases", nargs="+", help="only these")
    parser.add_argument("--built", action="store_true", help="add the data that wide.py builds")
    parser.add_argument("--cache", type=Path, help="where to keep fits between runs; empty it when a learner changes")
    parser.add_argument("--verbose", action="store_true", help="also print each case's gains")
    options = parser.parse_args(arguments)
    if unknown := {name for part in options.parts for name in part.split("+")} - set(SWITCHES):
        parser.error(f"no part is called {', '.join(sorted(unknown))}")
    torch.set_num_threads(1)
    found: dict[str, dict[str, NDArray]] = {part: {} for part in options.parts or SWITCHES}
    with tempfile.TemporaryDirectory() as temporary, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (cache := options.cache or Path(temporary)).mkdir(exist_ok=True)
        with cached_learners(cache):
            for case in cases(options.folder, options.built):
                for part, mode, values in (
                    gains(case, list(found)) if case.name in (options.cases or [case.name]) else ()
                ):
                    found[part][f"{case.name} ({mode})"] = values
                    if options.verbose:
                        print(part, case.name, mode, *values.round(2), sep=";", flush=True)
    print("| part | cases |", *(f"{figure} | most |" for figure in FIGURES), "\n" + "|---" * 8 + "|")
    print(*(summary(part, by_case) for part, by_case in found.items() if by_case), sep="\n")


if __name__ == "__main__":
    main()
