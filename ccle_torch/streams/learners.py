"""Small online estimators, each of which keeps one estimate for every entry of an array.

They use numpy, because a step is hundreds of operations on small arrays, and each costs several times more in torch.
NaN is a missing value everywhere, and leaves its entry's estimate as it was. What has the series' own units is kept in
float64. What has been divided by a size is kept in fewer bits, since it makes up most of a stream's state.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

Shape = tuple[int, ...]

TINY = 1e-150  # stands in for a size of zero; its square is still a float
RATES = np.array([0.1, 0.03, 0.005])  # means over about the last 10, 30 and 200 values
FAST, MEDIUM, SLOW = range(3)
MEMORY = 0.998  # of regressions, about 500 rows: ten coefficients then add 1% to the variance of pure noise
_PENALTY = 30.0  # the rows that the belief in coefficients of zero is worth


class Learner:
    """An object whose whole state is in its public arrays, and in those of the learners that it holds.

    The paths of these arrays are the stored format. In a stream each has the series on its first axis, so that storing,
    adding and forgetting series need no code in any learner.
    """

    def state(self) -> dict[str, torch.Tensor]:
        """A copy of the arrays. NaN is kept as -inf, so that equal states compare equal."""
        return {path: torch.tensor(array).nan_to_num(-np.inf, np.inf) for path, array in self.arrays().items()}

    def load(self, state: Mapping[str, torch.Tensor]) -> None:
        """Take over what `state` gave. Arrays that it lacks stay as they are."""
        for path, owner, name in _walk(vars(self)):
            if path in state:
                owner[name] = state[path].numpy().astype(owner[name].dtype)
                if owner[name].dtype.kind == "f":
                    owner[name][owner[name] == -np.inf] = np.nan

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays themselves, by paths such as "predictor.errors.count"."""
        return {path: owner[name] for path, owner, name in _walk(vars(self))}


def _walk(members: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, dict[str, Any], str]]:
    """For each public array below these attributes: its path, the attributes that hold it, and its name in those."""
    for name, member in members.items():
        if name.startswith("_"):
            continue
        if isinstance(member, np.ndarray):
            yield prefix + name, members, name
        elif isinstance(member, Learner | dict):
            yield from _walk(member if isinstance(member, dict) else vars(member), f"{prefix}{name}.")


class Queue(Learner):
    """What is known when a forecast is made, kept until the value comes that each of its steps is for.

    Each step has a ring of its own, just long enough for its wait, and the rings lie end to end. This is the only place
    that knows when a value is due.

    Args:
        shape: (m, steps, ...), where the last axes are those of one item.
        leads: For each step, how many values are reported before its own.
    """

    def __init__(self, shape: Shape, leads: np.ndarray, dtype: type = np.float64) -> None:
        self._lengths = leads + 1
        self._starts = self._lengths.cumsum() - self._lengths
        self.items: np.ndarray = np.full((shape[0], self._lengths.sum(), *shape[2:]), np.nan, dtype)

    def get(self, rows: np.ndarray, now: int) -> np.ndarray:
        """What was put for these series at this time; NaN if nothing was."""
        return self.items[rows[:, None], self._places(now)]

    def put(self, rows: np.ndarray, now: int, items: np.ndarray | float) -> None:
        self.items[rows[:, None], self._places(now)] = items

    def pop(self, now: int) -> np.ndarray:
        """Take out what the value at time `now` settles. It lies where the next forecast will go."""
        places = self._places(now + 1)
        due = self.items.take(places, 1).astype(float)
        self.items[:, places] = np.nan
        return due

    def waiting(self) -> np.ndarray:
        """How many items wait at each step, (m, steps, ...)."""
        return np.add.reduceat(~np.isnan(self.items), self._starts, 1, np.int32)

    def _places(self, now: int) -> np.ndarray:
        return self._starts + now % self._lengths


class RunningMeans(Learner):
    """Exponentially weighted means at the three `RATES`, (*shape, 3). They start as plain means."""

    def __init__(self, shape: Shape) -> None:
        self.means = np.zeros((*shape, len(RATES)))
        self.count = np.zeros(shape)

    def update(self, values: np.ndarray, worth: np.ndarray | float = 1) -> None:
        """Learn from `values`, each of which counts as `worth` values."""
        worth = np.where(np.isnan(values), 0, worth)
        self.count += worth
        step = np.maximum(1 - (1 - RATES) ** worth[..., None], (worth / (self.count + TINY))[..., None])
        self.means += step * (filled(values)[..., None] - self.means)


class Clipper(Learner):
    """Clips values to a multiple of their recent record, so that a spike is cut and a lasting change soon gets in."""

    _MULTIPLE = 3  # about eight deviations of Gaussian noise, so that heavy tails mostly pass
    _GROWTH = 2  # the most that one value raises the record by: a shift of 50 deviations is in after four steps
    _DECAY = 0.99  # the record is that of about the last 100 values
    _FEW = 10  # the record of so few values says little, and the limit is then twice as far

    def __init__(self, shape: Shape) -> None:
        self.record = np.zeros(shape)
        self.count = np.zeros(shape)

    @property
    def limit(self) -> np.ndarray:
        multiple = self._MULTIPLE * (1 + self._FEW / np.maximum(self.count, 1))
        return np.where(self.record > 0, multiple * self.record, 1 / TINY)

    def update(self, values: np.ndarray) -> np.ndarray:
        """Learn from `values` and return them clipped. Exact zeros say nothing of the size of what comes next."""
        limit = self.limit
        sizes = np.minimum(np.abs(values), limit * (self._GROWTH / self._MULTIPLE))
        self.count += sizes > 0
        self.record = np.where(sizes > 0, np.maximum(self._DECAY * self.record, sizes), self.record)
        return clipped(values, limit)


class RobustMeans(RunningMeans):
    """Running means of clipped values, which start again once a wild stretch is over."""

    _CALM, _CALM_STEPS = 0.1, 16  # so many values in a row below this share of the record are no chance
    _RESTART = 4  # the values that the old means then count as

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        self.clipper = Clipper(shape)
        self.calm_steps = np.zeros(shape)
        self.calm_record = np.zeros(shape)

    def learn(self, values: np.ndarray, worth: np.ndarray | float, moved: np.ndarray) -> np.ndarray:
        """Learn from `values` and return them clipped.

        Only where the series `moved` can they show a calm, which a run of zeros between rare counts is not.
        """
        values = self.clipper.update(values)
        self.update(values, worth)
        sizes = np.where(moved, np.abs(values), np.nan)
        wild = sizes >= self._CALM * self.clipper.record
        self.calm_steps = np.where(wild, 0, self.calm_steps + np.where(sizes > 0, worth, 0))
        self.calm_record = np.where(wild, 0, np.fmax(self.calm_record, sizes))
        over = self.calm_steps >= self._CALM_STEPS
        if over.any():
            self.clipper.record[over] = self.calm_record[over]
            self.means[over] = clipped(self.means[over], self.calm_record[over, None])
            self.count[over] = self._RESTART
            self.calm_steps[over] = self.calm_record[over] = 0
        return values


class Regression(Learner):
    """Ridge regressions with forgetting, one for each entry of (m, h, d), on features and targets near size 1."""

    _CHANCE = 0.35  # the sum of squares that one useless feature explains, given the forgetting and the penalty

    def __init__(self, shape: Shape, features: int) -> None:
        self.products = np.zeros((*shape, features, features + 1), np.float32)  # X'X beside X'y
        self.coefficients = np.zeros((*shape, features), np.float32)

    def __call__(self, rows: np.ndarray, features: np.ndarray) -> np.ndarray:
        return (features * self.coefficients[rows]).sum(-1)

    def update(self, features: np.ndarray, targets: np.ndarray, damping: np.ndarray, worth: np.ndarray) -> None:
        """Learn from one row for each regression, which is divided by `damping` and counts as `worth` rows."""
        worth = np.where(np.isnan(targets), 0, worth)[..., None].astype(np.float32)
        rows = filled(np.concatenate([features, targets[..., None]], -1) / damping[..., None]).astype(np.float32)
        self.products *= MEMORY ** worth[..., None]
        self.products += (worth * rows[..., :-1])[..., None] * rows[..., None, :]

    def fit(self, peers: np.ndarray) -> None:
        """Fit the entries with one label in `peers` together, and let each depart from that as far as its rows show.

        The departure is shrunk as by James and Stein: it is dropped unless it explains more than chance would.
        """
        products = self.products.astype(float)
        totals = np.zeros((peers.max() + 1, *products.shape[-2:]))
        np.add.at(totals, peers, products)
        pooled = ridge(totals[..., :-1], totals[..., -1])[peers]
        unexplained = products[..., -1] - (products[..., :-1] @ pooled[..., None])[..., 0]
        departure = ridge(products[..., :-1], unexplained)
        explained = (departure * unexplained).sum(-1, keepdims=True)
        by_chance = self._CHANCE * pooled.shape[-1]
        self.coefficients[...] = pooled + departure * (1 - by_chance / np.maximum(explained, by_chance))


def ridge(gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """(X'X + penalty I)^-1 X'y."""
    return np.linalg.solve(gram + _PENALTY * np.eye(gram.shape[-1]), moments[..., None])[..., 0]


def known_mean(values: np.ndarray, axis: int | Shape) -> np.ndarray:
    """The mean of what is not NaN, keeping the axes; NaN, without a warning, where all is."""
    count = (~np.isnan(values)).sum(axis, keepdims=True)
    return filled(values).sum(axis, keepdims=True) / np.where(count > 0, count, np.nan)


def filled(values: np.ndarray, fill: np.ndarray | float = 0.0) -> np.ndarray:
    return np.where(np.isnan(values), fill, values)


def clipped(values: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    return np.minimum(np.maximum(values, -limit), limit)
