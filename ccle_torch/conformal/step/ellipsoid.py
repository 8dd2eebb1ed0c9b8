"""What the paper's step keeps of n rows, and the centres, radii and p-values that follow from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ccle_torch.conformal.ranks import conformal_rank
from ccle_torch.conformal.step import radii
from ccle_torch.conformal.step.moments import ridge_moments
from ccle_torch.conformal.step.pruning import AdjustedQuantiles
from ccle_torch.conformal.step.selecting import sort_values
from ccle_torch.rows.chunks import row_chunks
from ccle_torch.storage.parts import Part

_FEW_COLUMNS = 16  # up to about this many, products and sums are faster with each column contiguous


@dataclass(frozen=True, eq=False)
class Step(Part, stored_as="calibration"):
    """All that prediction needs from n calibration rows, L being the Cholesky factor of their ridge covariance.

    Args:
        feature_mean: mean(X), (k,).
        residual_mean: mean(R), (l,).
        whitener: The transposed inverse of L11, (k, k).
        slope: L21', (k, l).
        root: L22, (l, l), the Cholesky factor of the paper's A_n.
        scores: In ascending order, s_i for the adjusted score and |u_i|^2 + s_i for the joint one, (n,).
        rows: u_i in the same order, (n, k); None for the joint score, which has no use for them.
    """

    feature_mean: Tensor
    residual_mean: Tensor
    whitener: Tensor
    slope: Tensor
    root: Tensor
    scores: Tensor
    rows: Tensor | None

    @classmethod
    def fit(
        cls, features: Tensor, residual: Tensor, score: str, penalty: Tensor, resolution: Tensor | None = None
    ) -> Step:
        """Calibrate on features (n, k) and residuals (n, l); the other arguments are those of `ridge_moments`."""
        (n, k), l = features.shape, residual.shape[1]
        mean, factor = ridge_moments(features, residual, penalty, resolution)
        identity = torch.eye(k + l, dtype=mean.dtype, device=mean.device)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False).T
        scored = (inverse if score == "joint" else inverse[:, k:]).T.contiguous()
        scores = residual.new_empty(n)
        for chunk in row_chunks(n, k + l):
            # A product with few outputs is fastest when each of them is contiguous.
            whitened = scored[:, :k] @ (features[chunk] - mean[:k]).T
            scores[chunk] = whitened.addmm_(scored[:, k:], (residual[chunk] - mean[k:]).T).square_().sum(0)
        scores, order = sort_values(scores)

        whitener, rows = _owned(inverse[:k, :k]), None
        if score == "adjusted":
            # numpy asks for huge pages, which makes filling a large block several times cheaper.
            rows = torch.from_numpy(np.empty((n, k))) if residual.is_cpu else residual.new_empty(n, k)
            for chunk in row_chunks(n, k):
                torch.mm(features.index_select(0, order[chunk]).double().sub_(mean[:k]), whitener, out=rows[chunk])
        blocks = (mean[:k], mean[k:], whitener, factor[k:, :k].T, factor[k:, k:])
        feature_mean, residual_mean, whitener, slope, root = map(_owned, blocks)
        return cls(feature_mean, residual_mean, whitener, slope, root, scores, rows)

    @property
    def n(self) -> int:
        return self.scores.shape[0]

    @cached_property
    def quantiles(self) -> AdjustedQuantiles:
        assert self.rows is not None
        return AdjustedQuantiles(self.scores, self.rows)

    def whiten(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The whitened features u, (m, k), and leverages h, (m,), of queries."""
        centred = features - self.feature_mean
        whitened = (self.whitener.T @ centred.T).T if centred.shape[1] <= _FEW_COLUMNS else centred @ self.whitener
        return whitened, _squared_norms(whitened)

    def shift(self, whitened: Tensor) -> Tensor:
        """The paper's Z_0, the linear expectation of the residual, (m, l)."""
        return torch.addmm(self.residual_mean[:, None], self.slope.T, whitened.T).T

    def squared_radius(self, whitened: Tensor, leverage: Tensor, alpha: float) -> Tensor:
        """The paper's rho, (m,)."""
        return squared_radii([(self, whitened, leverage)], alpha)[0]

    def unpruned_radius(self, leverage: Tensor, rank: int) -> Tensor | None:
        """rho where the leverage alone decides it; None where each query has an order statistic of its own."""
        if rank > self.n:
            return torch.full_like(leverage, math.inf)
        if self.rows is None:
            return radii.joint_radius(self.scores[rank - 1], leverage, self.n)
        if self.rows.shape[1] == 0:
            return radii.adjusted_radius(self.scores[rank - 1] + 1 / (self.n + 1), leverage, self.n)
        return None

    def p_value(self, whitened: Tensor, leverage: Tensor, distance: Tensor) -> Tensor:
        """The least alpha whose set leaves out a point at this squared distance from the centre, (m,)."""
        if self.rows is None:
            count = self.n - torch.searchsorted(self.scores, radii.joint_threshold(distance, leverage, self.n))
        else:
            count = self.quantiles.count_at_least(
                whitened, leverage, radii.adjusted_threshold(distance, leverage, self.n)
            )
        return (count + 1).to(distance.dtype) / (self.n + 1)


def squared_radii(asked: Sequence[tuple[Step, Tensor, Tensor]], alpha: float) -> list[Tensor]:
    """rho for each step with its whitened queries and their leverages, with at most one read from the device in all."""
    found, pruned = [], []
    for place, (step, _, leverage) in enumerate(asked):
        radius = step.unpruned_radius(leverage, conformal_rank(step.n, alpha))
        if radius is None and len(leverage):
            pruned.append(place)
        found.append(leverage if radius is None else radius)
    if not pruned:
        return found
    on_host = torch.cat([asked[place][2] for place in pruned]).numpy(force=True)
    for place in pruned:
        step, whitened, leverage = asked[place]
        own, on_host = np.split(on_host, [len(leverage)])
        quantile = step.quantiles.quantile(whitened, leverage, conformal_rank(step.n, alpha), own)
        found[place] = radii.adjusted_radius(quantile, leverage, step.n)
    return found


def _squared_norms(rows: Tensor) -> Tensor:
    if rows.requires_grad or torch.compiler.is_compiling() or not rows.is_contiguous():
        return (rows * rows).sum(1)
    return torch.linalg.vector_norm(rows, dim=1).square_()


def _owned(block: Tensor) -> Tensor:
    """A copy with its own storage, since saving a view saves all that it views."""
    return block.clone(memory_format=torch.contiguous_format)
