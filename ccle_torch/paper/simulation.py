"""The paper's protocol, batched: every trial draws its own calibration rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ccle_torch.conformal import radii
from ccle_torch.conformal.moments import ridge_moments
from ccle_torch.conformal.ranks import conformal_rank, kth_smallest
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
    n, l = known.shape[1], known.shape[2] - k
    rank = conformal_rank(n, alpha)
    mean, factor = ridge_moments(known[..., :k], known[..., k:], known.new_zeros(k + l, k + l))
    rows, whitened = (
        torch.linalg.solve_triangular(factor.mT, part - mean[:, None], upper=True, left=False)
        for part in (known, queries)
    )
    scores, (leverage, distance) = rows[..., k:].square().sum(2), (p.square().sum(2) for p in whitened.split([k, l], 2))
    joint = radii.joint_radius(kth_smallest(rows.square().sum(2), rank)[:, None], leverage, n)
    quantile = kth_smallest(radii.adjusted_scores(scores, rows[..., :k], whitened[..., :k], leverage, n), rank)
    ball = kth_smallest(known[..., k:].square().sum(2), rank)[:, None].expand_as(joint)
    squared_radius = torch.stack([joint, radii.adjusted_radius(quantile, leverage, n), ball], 2)
    distances = torch.stack([distance, distance, queries[..., k:].square().sum(2)], 2)
    log_det = factor.diagonal(dim1=1, dim2=2)[:, k:].log().sum(1)[:, None, None] * known.new_tensor([1, 1, 0])
    return distances <= squared_radius, volumes.log_volume(squared_radius, log_det, l).exp()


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
        k, n, each = self.k, self.calibration_rows, self.calibration_rows + self.queries
        training = self.draw(self.training_rows, np.random.default_rng(training_seed))
        slope = torch.linalg.solve(training[:, :k].T @ training[:, :k], training[:, :k].T @ training[:, k:])
        total, results = self.replications * self.trials, []
        step = math.ceil(_BATCH_ROWS / (each * math.ceil(self.queries / 8)))  # 8 queries' scores are as wide as a row
        for start in range(0, total, step):
            count = min(step, total - start)
            rows = self.draw(count * each, rng).reshape(count, each, -1)
            rows[..., k:] -= rows[..., :k] @ slope
            results.append(batched_sets(rows[:, :n], rows[:, n:], k, self.alpha))
            if bar is not None:
                bar.update(count * each)
        covered, volume = (torch.cat(parts).reshape(self.replications, -1, 3) for parts in zip(*results, strict=True))
        return covered.double(), volume
