"""Factors that follow a stream's misses, and the memory of which factor each row was given."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

_STABLE_ROWS = 50  # a full step for more rows in flight than this would overshoot
_REMEMBERED_ROWS, _REMEMBERED_FACTORS = 100_000, 2**24
_LIMIT = 50.0  # on the log of a factor


class _Issue(NamedTuple):
    log_factor: Tensor
    rows_seen: int


@dataclass
class Tracker:
    """c factors, each of whose logarithms a row moves by step (miss - alpha).

    Args:
        log_factor: (c,), float64, on the CPU. It is replaced, never written to.
        issued: By the hash of a row, the state in which its set was given out.
    """

    log_factor: Tensor
    issued: dict[int, _Issue] = field(default_factory=dict)

    def issue(self, keys: list[int], rows_seen: int) -> None:
        for key in keys:  # rows that are asked for again go to the end, which keeps `issued` in order of time
            self.issued.pop(key, None)
        self.issued.update(dict.fromkeys(keys, _Issue(self.log_factor, rows_seen)))
        most = min(_REMEMBERED_ROWS, _REMEMBERED_FACTORS // len(self.log_factor))
        for key in list(itertools.islice(self.issued, max(0, len(self.issued) - most))):
            del self.issued[key]

    def log_factors(self, keys: list[int]) -> Tensor:
        """What each row was given, or would be now, (m, c)."""
        return torch.stack([self.issued[key].log_factor if key in self.issued else self.log_factor for key in keys])

    def times(self, keys: list[int], rows_seen: int) -> list[int]:
        """How many rows had been seen when each was given its set; `rows_seen` for those that are not remembered."""
        return [self.issued[key].rows_seen if key in self.issued else rows_seen for key in keys]

    def earliest(self, rows_seen: int) -> int:
        """The time of the oldest set that is remembered; `rows_seen` if there is none."""
        return next((issue.rows_seen for issue in self.issued.values()), rows_seen)

    def learn(self, keys: list[int], excess_misses: Tensor, step: float, rows_seen: int) -> None:
        """Move by the sum of (miss - alpha) over these rows, (c,), and forget them."""
        delay = sum(rows_seen - time for time in self.times(keys, rows_seen)) / len(keys)
        step *= min(1.0, _STABLE_ROWS / (len(keys) + delay))
        self.log_factor = (self.log_factor + step * excess_misses.cpu()).clamp(-_LIMIT, _LIMIT)
        for key in keys:
            self.issued.pop(key, None)

    def state(self) -> dict[str, Tensor]:
        calls = {id(issue): issue for issue in self.issued.values()}
        places = {identity: place for place, identity in enumerate(calls)}
        return {
            "log_factor": self.log_factor,
            "keys": torch.tensor(list(self.issued), dtype=torch.int64),
            "calls": torch.tensor([places[id(issue)] for issue in self.issued.values()], dtype=torch.int64),
            "factors": torch.stack([*(issue.log_factor for issue in calls.values()), self.log_factor])[:-1],
            "times": torch.tensor([issue.rows_seen for issue in calls.values()], dtype=torch.int64),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Tracker:
        calls = [_Issue(*pair) for pair in zip(state["factors"], state["times"].tolist(), strict=True)]
        pairs = zip(state["keys"].tolist(), state["calls"].tolist(), strict=True)
        return cls(state["log_factor"], {key: calls[place] for key, place in pairs})
