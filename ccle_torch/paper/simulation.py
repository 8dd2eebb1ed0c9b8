"""The paper's protocol, batched: every trial draws its own calibration rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ccle_torch.conformal.ranks import conformal_rank
from ccle_torch.conformal.step import radii
from ccle_torch.conformal.step.moments import ridge_moments
from ccle_torch.conformal.step.selecting import kth_smallest
from ccle_torch.sets import volumes

METHODS = ("joint", "adjusted", "ball")
Draw = Callable[[int, np.random.Generator], Tensor]
_BATCH_ROWS = 100_000  # drawn at once: enough to hide the cost of calls, in a few megabytes


def batched_sets(known: Tensor, queries: Tensor, k: int, alpha: float) -> tuple[Tensor, Tensor]:
    """What `PredictionEllipsoid(ridge=0.0)` and its ball give, for many calibration samples at once.

    Args:
        known: Rows of (X, R), (b, n, k + l), with enough rows for alpha.
        queries: Likewise, (b, m, k + l).
        k: The number of features.
        alpha: The miscoverage rate.

    Returns:
        Whether each query is covered, and its set's volume, both (b, m, 3) in the order of `METHODS`.
    """
    n = known.shape[1]
    l = known.shape[2] - k
    rank = conformal_rank(n, alpha)
    mean, factor = ridge_moments(known[..., :k], known[..., k:], known.new_zeros(k + l, k + l))

    def whitened(rows: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's whitened features, and the squared norm of its whitened residual."""
        both = torch.linalg.solve_triangular(factor.mT, rows - mean[:, None], upper=True, left=False)
        return both[..., :k], both[..., k:].square().sum(2)

    known_features, known_distance = whitened(known)
    query_features, distance = whitened(queries)
    leverage = query_features.square().sum(2)

    joint_scores = known_features.square().sum(2) + known_distance
    joint = radii.joint_radius(kth_smallest(joint_scores, rank)[:, None], leverage, n)
    adjusted_scores = radii.adjusted_scores(known_distance, known_features, query_features, leverage, n)
    adjusted = radii.adjusted_radius(kth_smallest(adjusted_scores, rank), leverage, n)
    ball = kth_smallest(known[..., k:].square().sum(2), rank)[:, None].expand_as(joint)

    squared_radius = torch.stack([joint, adjusted, ball], 2)
    distances = torch.stack([distance, distance, queries[..., k:].square().sum(2)], 2)
    log_det = factor.diagonal(dim1=1, dim2=2)[:, k:].log().sum(1, keepdim=True)
    log_dets = torch.stack([log_det, log_det, torch.zeros_like(log_det)], 2)
    return distances <= squared_radius, volumes.log_volume(squared_radius, log_dets, l).exp()


@dataclass(frozen=True)
class Design:
    """One simulation.

    Args:
        draw: Gives n rows of (X, Y).
        k: The number of features.
        calibration_rows: The paper's n_calib.
        trials: Its n_test: the calibration samples in one replication.
        replications: Its n_histo.
        queries: Test rows for each calibration sample. The paper's is 1; more give the same means sooner.
        training_rows: Its n_split, on which the least-squares predictor is fitted once.
        alpha: The miscoverage rate.
    """

    draw: Draw
    k: int
    calibration_rows: int
    trials: int
    replications: int
    queries: int = 1
    training_rows: int = 5000
    alpha: float = 0.1

    @property
    def rows(self) -> int:
        return self.replications * self.trials * (self.calibration_rows + self.queries)

    def run(self, rng: np.random.Generator, training_seed: int, bar: tqdm | None = None) -> tuple[Tensor, Tensor]:
        """Coverage indicators and volumes, both (replications, trials x queries, 3).

        The predictor has its own seed, so that designs on one distribution share it.
        """
        k, n = self.k, self.calibration_rows
        training = self.draw(self.training_rows, np.random.default_rng(training_seed))
        x, y = training[:, :k], training[:, k:]
        slope = torch.linalg.solve(x.T @ x, x.T @ y)

        samples = self.replications * self.trials
        sample_rows = n + self.queries
        # The scores of 8 queries take as much memory as the rows themselves.
        batch = math.ceil(_BATCH_ROWS / (sample_rows * math.ceil(self.queries / 8)))
        covered, volume = [], []
        for start in range(0, samples, batch):
            count = min(batch, samples - start)
            rows = self.draw(count * sample_rows, rng).reshape(count, sample_rows, -1)
            rows[..., k:] -= rows[..., :k] @ slope
            hits, sizes = batched_sets(rows[:, :n], rows[:, n:], k, self.alpha)
            covered.append(hits)
            volume.append(sizes)
            if bar is not None:
                bar.update(count * sample_rows)
        shape = (self.replications, -1, len(METHODS))
        return torch.cat(covered).reshape(shape).double(), torch.cat(volume).reshape(shape)
