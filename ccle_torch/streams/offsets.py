"""A shift of a fixed head's centre, which follows the bias of rows that arrive in batches and late."""

from __future__ import annotations

import numpy as np

from ccle_torch.streams.learners import (
    MEDIUM,
    MEMORY,
    RATES,
    TINY,
    Clipper,
    Learner,
    RunningMeans,
    filled,
    known_mean,
    ridge,
)
from ccle_torch.streams.tracking import Past


class Offset(Learner):
    """Predicts the residuals of l outputs by regression on their running means, as a stream's centre does.

    The outputs share their coefficients, and a wild row is shortened as a whole. The offset is thus a combination of
    past residuals, and never leaves a thin ellipsoid by its thin side.
    """

    def __init__(self, outputs: int) -> None:
        self.means = RunningMeans((outputs,))
        self.sizes = RunningMeans((outputs,))
        self.clipper = Clipper((1,))
        self.clipper.update(np.ones(1))  # the edge of the head's own set
        self.products = np.zeros((len(RATES), len(RATES) + 1))  # X'X beside X'y
        self.past = Past()

    def present(self) -> np.ndarray:
        """The offset beside its features, (l, 1 + 3)."""
        coefficients = ridge(self.products[:, :-1], self.products[:, -1])
        return np.column_stack([self.means.means @ coefficients, self.means.means])

    def at(self, times: np.ndarray) -> np.ndarray:
        """The offsets (m, l) that were given at these times."""
        states, places = self.past.at(times, self.present())
        return states[places, :, 0]

    def update(self, residuals: np.ndarray, lengths: np.ndarray, times: np.ndarray) -> None:
        """Learn from residuals about the head's centre, (m, l), with NaN for none, of rows asked for at these times.

        `lengths` are their distances in radii of the head's sets, (m,); NaN leaves a row out.
        """
        residuals = residuals * np.minimum(1, self.clipper.limit / (lengths + TINY))[:, None]
        self.clipper.update(np.fmax.reduce(lengths, keepdims=True))
        states, places = self.past.at(times, self.present())
        count = (~np.isnan(residuals)).sum(0)
        mean = known_mean(residuals, 0)[0]
        self.means.update(mean, count)
        self.sizes.update(known_mean(np.abs(residuals - states[places, :, 0]), 0)[0], count)
        # The floor keeps an output that is predicted almost exactly from outweighing the others.
        unit = np.maximum(self.sizes.means[:, MEDIUM], 0.1 * np.abs(self.means.means).max(1)) + TINY
        features = np.tensordot(np.bincount(places) / len(places), states[..., 1:], 1)
        rows = np.column_stack([features, filled(mean)])[count > 0] / unit[count > 0, None]
        self.products = MEMORY ** count.max() * self.products + count[count > 0] * rows[:, :-1].T @ rows
