"""A shift of a fixed head's centre, which follows the bias of rows that arrive in batches and late."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import torch

from ccle_torch.streams.learners import RATES, TINY, Clipper, Regression, RunningMeans, Stored, filled

_REMEMBERED_VALUES = 2**22  # 32 MB of earlier states, for rows whose targets are still to come


class Offset(Stored):
    """Predicts the residuals of l outputs by regression on their running means, as a stream's centre does.

    The outputs share their coefficients, and a wild row is shortened as a whole. The offset is thus a combination of
    past residuals, and never leaves a thin ellipsoid by its thin side.

    Attributes:
        issued: For each time at which sets were given out, the offset beside its features, (l, 1 + 3).
    """

    def __init__(self, outputs: int) -> None:
        self.means, self.sizes, self.clipper = RunningMeans((outputs,)), RunningMeans((outputs,)), Clipper((1,))
        self.clipper.update(np.ones(1))  # the edge of the head's own set
        self.regression = Regression((1, 1, outputs), len(RATES))
        self.issued: dict[int, np.ndarray] = {}

    def issue(self, now: int) -> None:
        """Remember the present offset as that of time `now`."""
        self.issued[now] = present = self._present()
        for time in list(
            itertools.islice(self.issued, max(0, len(self.issued) - _REMEMBERED_VALUES // present.size - 1))
        ):
            del self.issued[time]

    def forget_before(self, time: int) -> None:
        for earlier in list(itertools.takewhile(lambda earlier: earlier < time, self.issued)):
            del self.issued[earlier]

    def at(self, times: list[int]) -> np.ndarray:
        """The offsets (m, l) that were given at these times; the present one for any other."""
        states, places = self._states(times)
        return states[places, :, 0]

    def update(self, residuals: np.ndarray, lengths: np.ndarray, times: list[int]) -> None:
        """Learn from residuals about the head's centre, (m, l), with NaN for none, of rows asked for at these times.

        `lengths` are their distances in radii of the head's sets, (m,); NaN leaves a row out.
        """
        residuals = residuals * np.minimum(1, self.clipper.limit / (lengths + TINY))[:, None]
        self.clipper.update(np.fmax.reduce(lengths, keepdims=True))
        (states, places), count = self._states(times), (~np.isnan(residuals)).sum(0)
        mean, size = (
            filled(rows).sum(0) / np.where(count > 0, count, np.nan)
            for rows in (residuals, np.abs(residuals - states[places, :, 0]))
        )
        self.means.update(mean, count)
        self.sizes.update(size, count)
        # The floor keeps an output that is predicted almost exactly from outweighing the others.
        unit = np.maximum(self.sizes.means[:, 1], 0.1 * np.abs(self.means.means).max(1)) + TINY
        features = np.tensordot(np.bincount(places) / len(places), states[..., 1:], 1)
        self.regression.update((features / unit[:, None])[None, None], (mean / unit)[None, None], count)
        self.regression.fit_together()

    def state(self) -> dict[str, Any]:
        issued = np.stack([*self.issued.values(), self._present()])[:-1]
        return super().state() | {"issued": torch.from_numpy(issued), "times": list(self.issued)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Offset:
        offset = cls(state["issued"].shape[1])
        offset.issued = dict(zip(state.pop("times"), state.pop("issued").numpy(), strict=True))
        offset.load(state)
        return offset

    def _present(self) -> np.ndarray:
        return np.column_stack([self.regression(self.means.means)[0, 0], self.means.means])

    def _states(self, times: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The states of the distinct times, and each time's place among them."""
        distinct, places = np.unique(times, return_inverse=True)
        present = self._present()
        return np.stack([self.issued.get(time, present) for time in distinct.tolist()]), places
