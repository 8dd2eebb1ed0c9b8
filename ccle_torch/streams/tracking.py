"""Factors that follow the misses of a fixed head, and the memory of which factor each row was given.

Each row moves the log of a factor by step (miss - alpha). A large or late batch needs a small step, or it would
overshoot; but if each batch had its own, the rows of large ones would count for less. So the factor is kept near an
anchor, whose step is set by the whole past. Over T rows the changes of 1 / step then add up to O(log T), and summing by
parts, so does misses - alpha T, for as long as the anchor, the batches and the delays stay bounded.
"""

from __future__ import annotations

from collections import OrderedDict, defaultdict
from typing import Any

import numpy as np
import torch

from ccle_torch.streams.learners import Learner, clipped

_STABLE_ROWS = 50  # a full step for more rows in flight than this would overshoot
_REMEMBERED_ROWS, _REMEMBERED_VALUES = 100_000, 2**23
_TETHER = 0.75  # how far log(factor) may be from its anchor: enough to follow a doubling of the noise at full speed
_LIMIT = 50.0  # on the anchor


class Past:
    """What an array was at the times when sets were given out. Time is the number of rows that have been learned."""

    def __init__(self, times: Any = (), arrays: Any = ()) -> None:
        self._arrays = OrderedDict(zip(times, np.asarray(arrays), strict=True))

    def remember(self, now: int, present: np.ndarray, since: int) -> None:
        """Keep the present array, and drop those from before `since`, or from too long ago."""
        self._arrays[now] = present
        while next(iter(self._arrays)) < since or len(self._arrays) > 1 + _REMEMBERED_VALUES // present.size:
            self._arrays.popitem(last=False)

    def at(self, times: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The arrays of the distinct times, the present one if forgotten; and each time's place among them."""
        distinct, places = np.unique(times, return_inverse=True)
        return np.stack([self._arrays.get(time, present) for time in distinct.tolist()]), places

    def state(self) -> dict[str, Any]:
        return {"times": list(self._arrays), "arrays": torch.tensor(np.array(list(self._arrays.values())))}


class Tracker(Learner):
    """The c factors of one kind of set, and the rows that have been given such a set and wait for their targets.

    Attributes:
        keys: The hashes of the waiting rows, oldest first.
        times: When each was given its set.
        rows: How many rows have been learned.
        delays: The sum of their delays, in rows.
        batch: The largest batch so far, which fades as more rows come.
    """

    def __init__(self, factors: int) -> None:
        self.log_factor = np.zeros(factors)
        self.anchor = np.zeros(factors)
        self.keys = np.zeros(0, np.int64)
        self.times = np.zeros(0, np.int64)
        self.rows = np.zeros(1)
        self.delays = np.zeros(1)
        self.batch = np.zeros(1)
        self.past = Past()

    def give(self, keys: np.ndarray, now: int) -> None:
        """Note that these rows have been given sets with the present factors."""
        self.keys = np.append(self.keys, keys)[-_REMEMBERED_ROWS:]
        self.times = np.append(self.times, np.full(len(keys), now))[-_REMEMBERED_ROWS:]
        self.past.remember(now, self.log_factor, self.times.min(initial=now))

    def find(self, keys: np.ndarray, now: int) -> tuple[np.ndarray, np.ndarray]:
        """When these rows were given their sets, or `now` if they were not; and the places of those that wait.

        Equal rows are matched in order, so that each set is judged once.
        """
        waiting = defaultdict(list)
        for place in np.flatnonzero(np.isin(self.keys, keys))[::-1]:
            waiting[self.keys[place]].append(place)
        places = np.array([waiting[key].pop() if waiting[key] else -1 for key in keys], int)
        return np.append(self.times, now)[places], places[places >= 0]

    def factors(self, times: np.ndarray) -> np.ndarray:
        """Those that were given at these times, (m, c)."""
        log_factors, places = self.past.at(times, self.log_factor)
        return np.exp(log_factors)[places]

    def drop(self, places: np.ndarray) -> None:
        self.keys = np.delete(self.keys, places)
        self.times = np.delete(self.times, places)

    def learn(self, excess: np.ndarray, delays: np.ndarray, rate: float) -> None:
        """Move by the sums of (miss - alpha) over a batch, (c,), whose rows had these delays."""
        m = len(delays)
        self.batch = np.maximum(self.batch * self.rows / (self.rows + m), m)
        self.rows += m
        self.delays += delays.sum()
        steady_step = rate * np.minimum(1, _STABLE_ROWS / (self.batch + self.delays / self.rows))
        step = rate * min(1, _STABLE_ROWS / (m + delays.mean()))
        self.anchor = clipped(self.anchor + steady_step * excess, _LIMIT)
        self.log_factor = self.anchor + clipped(self.log_factor + step * excess - self.anchor, _TETHER)
