"""Long-run coverage on a stream that drifts."""

from __future__ import annotations

import itertools
import math
from typing import Any

import torch

from ccle_torch.data import inputs, splits
from ccle_torch.data.inputs import Array
from ccle_torch.data.rows import Rows
from ccle_torch.head import PredictionEllipsoid
from ccle_torch.sets.ellipsoids import Ellipsoids, from_parts
from ccle_torch.storage import packing

_STABLE_ROWS = 50  # a full step for more rows in flight than this would overshoot
_REMEMBERED_ROWS = 100_000
_LIMIT = 50.0  # on the log of the factor


class OnlineEllipsoid(packing.PackedModule):
    """Scales a head's radii by a factor that grows after misses and shrinks after hits.

    Each row moves log(factor) by step (miss - alpha). With batches and delays of steady size the step is constant, so
    over T rows the miss rate is alpha + (change in log(factor)) / (step T): it tends to alpha on any stream that a
    bounded factor can cover. Nothing is promised for one row, a short stretch or one group, and the centre and shape
    stay the head's.

    Args:
        head: A calibrated head, which is never modified. Its alpha is the target.
        rate: The step is rate / sqrt(l), reduced in proportion when a batch and its delay exceed 50 rows.
    """

    _kind = "OnlineEllipsoid"
    head: PredictionEllipsoid

    def __init__(self, head: PredictionEllipsoid, rate: float = 0.03) -> None:
        super().__init__()
        if not isinstance(head, PredictionEllipsoid):
            raise ValueError(
                f"`head` must be a PredictionEllipsoid, like `model.prediction_ellipsoid`, got {type(head).__name__}."
            )
        self.__dict__["head"] = head  # not a child: its state is packed with this module's, and loads with it or not
        self.rate = inputs.check_non_negative("rate", rate)
        self.rows_seen = 0
        self._misses = 0
        self._log_factor = 0.0
        self._issued: dict[int, tuple[float, int]] = {}  # row hash -> log factor and rows seen when its set was issued

    @property
    def factor(self) -> float:
        """What radii are multiplied by now."""
        return math.exp(self._log_factor)

    @property
    def coverage(self) -> float:
        """The share of rows given to `update` that were in their sets; NaN before the first."""
        return 1 - self._misses / self.rows_seen if self.rows_seen else math.nan

    def forward(self, features: Array | None, prediction: Array, **row_options: Array | None) -> Ellipsoids:
        """The sets for now. `row_options` are the head's `groups`, `scale` and `covariance`."""
        sets = self._sets(features, prediction, [self._log_factor], row_options)
        keys = _keys(Rows.read(features, prediction))
        self._issued.update(dict.fromkeys(keys, (self._log_factor, self.rows_seen)))
        for key in list(itertools.islice(self._issued, max(0, len(self._issued) - _REMEMBERED_ROWS))):
            del self._issued[key]
        return sets

    @torch.no_grad()
    def update(self, features: Array | None, prediction: Array, target: Array, **row_options: Array | None) -> None:
        """Learn from targets, in batches of any size and however late.

        A row is judged by the set it was given, if that was among the last 100,000, and otherwise by the present one.
        """
        rows = Rows.read(features, prediction, inputs.required_target(target))
        rows.refuse_nonfinite()
        if not len(rows):
            return
        keys, now = _keys(rows), (self._log_factor, self.rows_seen)
        factors, issued_at = zip(*(self._issued.get(key, now) for key in keys), strict=True)
        misses = int((~self._sets(features, prediction, list(factors), row_options).contains(target)).sum())
        in_flight = len(rows) + self.rows_seen - sum(issued_at) / len(rows)
        step = self.rate / math.sqrt(rows.prediction.shape[1]) * min(1.0, _STABLE_ROWS / in_flight)
        self._log_factor = min(max(self._log_factor + step * (misses - self.head.alpha * len(rows)), -_LIMIT), _LIMIT)
        self.rows_seen += len(rows)
        self._misses += misses
        for key in keys:
            self._issued.pop(key, None)

    def extra_repr(self) -> str:
        return f"factor={self.factor:.4g}, rows_seen={self.rows_seen}, head={self.head}"

    def _sets(self, features: Any, prediction: Any, log_factors: list[float], options: dict[str, Any]) -> Ellipsoids:
        if unknown := set(options) - {"groups", "scale", "covariance"}:
            raise ValueError(
                f"OnlineEllipsoid takes `groups`, `scale` and `covariance`, got {sorted(unknown)}. "
                "It tracks the head's alpha; make another for another level."
            )
        sets = self.head(features, prediction, **options)
        growth = (2 * sets._squared_radius.new_tensor(log_factors)).exp()
        squared_radius = growth * sets._squared_radius
        if self.head.score == "joint":  # rho + h is what scales, so that empty sets can fill again
            leverage = self.head._pipeline_on(growth.device).leverage(Rows.read(features, prediction, **options))
            squared_radius = squared_radius + torch.where(leverage.isfinite(), (growth - 1) * leverage, 0.0)
        return from_parts(sets._center, sets._root, squared_radius, sets.prediction, self.head.min_volume)

    def _state(self) -> dict[str, Any]:
        return {
            "head": self.head._state(),
            "rate": self.rate,
            "rows_seen": self.rows_seen,
            "misses": self._misses,
            "log_factor": self._log_factor,
            "issued_keys": torch.tensor(list(self._issued), dtype=torch.int64),
            "issued": torch.tensor(list(self._issued.values()), dtype=torch.float64),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.__dict__["head"] = PredictionEllipsoid()
        self.head._restore(state["head"])
        self.rate, self.rows_seen = state["rate"], state["rows_seen"]
        self._misses, self._log_factor = state["misses"], state["log_factor"]
        issued = ((log_factor, int(seen)) for log_factor, seen in state["issued"].tolist())
        self._issued = dict(zip(state["issued_keys"].tolist(), issued, strict=True))


def _keys(rows: Rows) -> list[int]:
    return splits.row_hashes(rows.features, rows.prediction).tolist()
