"""Small online estimators, each of which keeps one independent estimate for every entry of an array.

They use numpy, because a step is hundreds of operations on small arrays, and each costs several times more in torch.
NaN is a missing value everywhere, and leaves its entry's estimate as it was.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

Shape = tuple[int, ...]

TINY = 1e-150  # stands in for a scale of zero; its square is still a float
RATES = np.array([0.1, 0.03, 0.005])  # means over about the last 10, 30 and 200 values
_FEW_VALUES = 4


class Stored:
    """An object of arrays, numbers and other such objects. The names of its attributes are the stored format."""

    def state(self) -> dict[str, Any]:
        """A copy of the attributes, with arrays as tensors. NaN is kept as -inf, so that equal states compare equal."""
        state = dict(vars(self))
        for name, value in state.items():
            if isinstance(value, Stored):
                state[name] = value.state()
            elif isinstance(value, np.ndarray):
                state[name] = torch.from_numpy(filled(value, -np.inf).astype(value.dtype, copy=False))
        return state

    def load(self, state: dict[str, Any]) -> None:
        """Take over what `state` gave for an object that was made with the same arguments."""
        for name, value in state.items():
            if isinstance(value, dict):
                getattr(self, name).load(value)
            elif isinstance(value, torch.Tensor):
                getattr(self, name)[...] = np.where(value.numpy() == -np.inf, np.nan, value.numpy())
            else:
                setattr(self, name, value)


class RunningMeans(Stored):
    """Exponentially weighted means at the three `RATES`, (*shape, 3). They start as plain means."""

    def __init__(self, shape: Shape) -> None:
        self.means, self.count = np.zeros((*shape, len(RATES))), np.zeros(shape)

    def update(self, values: np.ndarray, count: np.ndarray | float = 1) -> None:
        """Learn from `values`, each of which is the mean of `count` new ones."""
        count = np.where(np.isnan(values), 0, count)
        self.count += count
        step = np.maximum(1 - (1 - RATES) ** count[..., None], (count / np.maximum(self.count, TINY))[..., None])
        self.means += step * (filled(values)[..., None] - self.means)

    def restart(self, where: np.ndarray, limit: np.ndarray) -> None:
        """Clip these entries' means to their limit, and let them count as only a few values."""
        self.means[where], self.count[where] = clipped(self.means[where], limit[where, None]), _FEW_VALUES


class Clipper(Stored):
    """Clips values to a multiple of their recent record, so that a spike is cut and a lasting change soon gets in."""

    _MULTIPLE = 3  # about eight deviations of Gaussian noise, so that heavy tails mostly pass
    _GROWTH = 2  # the most that one value raises the record by: a shift of 50 deviations is in after four steps
    _DECAY = 0.99  # the record is that of about the last 100 values
    _FEW = 10  # the record of so few values says little, and the limit is then twice as far
    _CALM, _CALM_STEPS = 0.1, 16  # so many values in a row below this share of the record are no chance

    def __init__(self, shape: Shape) -> None:
        self.record, self.count, self.calm_steps, self.calm_record = (np.zeros(shape) for _ in range(4))

    @property
    def limit(self) -> np.ndarray:
        multiple = self._MULTIPLE * (1 + self._FEW / np.maximum(self.count, 1))
        return np.where(self.record > 0, multiple * self.record, 1 / TINY)

    def update(self, values: np.ndarray) -> np.ndarray:
        """Learn from `values` and return them clipped. Exact zeros say nothing of the size of what comes next."""
        limit = self.limit
        sizes = np.minimum(np.abs(values), limit * (self._GROWTH / self._MULTIPLE))
        self.count += sizes > 0
        self.record[...] = np.where(sizes > 0, np.maximum(self._DECAY * self.record, sizes), self.record)
        return clipped(values, limit)

    def calmed(self, values: np.ndarray) -> np.ndarray:
        """Where `values` (m, h, d) show that a wild stretch is over; the record becomes that of the calm since."""
        sizes = np.abs(values)
        wild = sizes >= self._CALM * self.record
        self.calm_steps[...] = np.where(wild, 0, self.calm_steps + (sizes > 0) * worth(sizes.shape[1]))
        self.calm_record[...] = np.where(wild, 0, np.fmax(self.calm_record, sizes))
        over = self.calm_steps >= self._CALM_STEPS
        self.record[over], self.calm_steps[over], self.calm_record[over] = self.calm_record[over], 0, 0
        return over


class Regression(Stored):
    """Ridge regressions with forgetting, one for each (series, step, variable), on features and targets near size 1.

    The regressions of one step are shrunk towards a pooled one, so that a short series borrows from the others.

    Args:
        shape: (m, h, d).
        features: Their number.
    """

    _MEMORY = 0.998  # about 500 rows: ten coefficients then add 1% to the variance of pure noise
    _PENALTY = 30.0  # the rows that the belief in coefficients of zero is worth
    _POOLING = 10  # series are taken to differ from each other a third as much as their coefficients differ from zero

    def __init__(self, shape: Shape, features: int) -> None:
        self.products = np.zeros((*shape, features, features + 1))  # X'X beside X'y
        self.coefficients = np.zeros((*shape, features))

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return (features * self.coefficients).sum(-1)

    def update(self, features: np.ndarray, targets: np.ndarray, count: np.ndarray | float = 1) -> None:
        """Learn from one row for each regression, which counts as `count` rows."""
        count = np.where(np.isnan(targets), 0, count)[..., None]
        rows = np.where(count > 0, np.concatenate([features, targets[..., None]], -1), 0.0)
        self.products *= self._MEMORY ** count[..., None]
        self.products += (count * rows[..., :-1])[..., None] * rows[..., None, :]

    def fit(self) -> None:
        """Bring the coefficients up to date."""
        # No series counts for more than a typical one, however wild its rows have been.
        sizes = np.log1p(np.einsum("...ii", self.products[..., :-1]))
        shares = np.exp(np.minimum(sizes.mean((0, 2), keepdims=True) - sizes, 0))
        pooled = _ridge(np.einsum("mhd,mhdij->hij", shares, self.products)[:, None], self._PENALTY, 0.0)
        self.coefficients[...] = _ridge(self.products, self._POOLING * self._PENALTY, pooled)

    def fit_together(self) -> None:
        """Give every regression the coefficients of all their rows together."""
        self.coefficients[...] = _ridge(self.products.sum((0, 1, 2)), self._PENALTY, 0.0)


def _ridge(products: np.ndarray, penalty: float, prior: np.ndarray | float) -> np.ndarray:
    gram = products[..., :-1]
    ridge = penalty + 1e-12 * np.einsum("...ii", gram)  # the second term keeps huge, equal features solvable
    right = products[..., -1] + penalty * prior
    return np.linalg.solve(gram + np.asarray(ridge)[..., None, None] * np.eye(gram.shape[-1]), right[..., None])[..., 0]


class Window(Stored):
    """The latest scores that each entry was given, (*shape, length, *item), in no order; NaN where there is none yet.

    One shock spoils every forecast that is under way, and with a long horizon those would decide the window's quantiles
    for as long as it holds them. So only the start of a run of wild items is kept.
    """

    _WILD, _RUN = 3, 10  # times the usual size, and items: under half of what lies beyond a quantile

    def __init__(self, shape: Shape, length: int, item: Shape = ()) -> None:
        self.items = np.full((*shape, length, *item), np.nan, np.float32)
        self.count, self.run, self.sizes = np.zeros(shape, np.int64), np.zeros(shape), RunningMeans(shape)

    @property
    def used(self) -> np.ndarray:
        """The items, without the places that no entry has reached yet."""
        return self.items[(slice(None),) * self.count.ndim + (slice(max(self.count.max(), 1)),)]

    def update(self, items: np.ndarray) -> None:
        """Add (*shape, *item), leaving out items of which nothing is known."""
        sizes = np.fmax.reduce(np.abs(items).reshape(*self.count.shape, -1), -1)
        limit = self._WILD * np.maximum(self.sizes.means[..., -1], 1)  # scores are of size 1 or more
        self.sizes.update(np.minimum(sizes, limit))
        self.run[...] = np.where(sizes <= limit, 0, self.run + (sizes > limit))
        kept = ~np.isnan(sizes) & (self.run <= self._RUN)
        self.items[(*kept.nonzero(), self.count[kept] % self.items.shape[kept.ndim])] = items[kept]
        self.count += kept


def worth(horizon: int) -> np.ndarray:
    """What one error at each step counts as, (h, 1).

    Successive errors j steps ahead share all but one of their j shocks, so j of them tell little more than a few.
    """
    return np.minimum(1, 3 / np.arange(1, horizon + 1))[:, None]


def filled(values: np.ndarray, fill: np.ndarray | float = 0.0) -> np.ndarray:
    return np.where(np.isnan(values), fill, values)


def clipped(values: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    return np.minimum(np.maximum(values, -limit), limit)


def due(pending: np.ndarray, now: int) -> np.ndarray:
    """What the value at time `now` settles, (m, h, ...): step j of the forecast that was made at `now - j`.

    Args:
        pending: Something about each of the last h forecasts, (h, m, h, ...), at its time modulo h.
        now: The number of earlier observations.
    """
    steps = np.arange(len(pending))
    return np.ascontiguousarray(pending[(now - steps) % len(steps), :, steps].swapaxes(0, 1))
