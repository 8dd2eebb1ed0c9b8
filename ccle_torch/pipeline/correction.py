"""What a group's fit rows add to the fixed map, and the scores of rows behind both."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ccle_torch.conformal.errors import TIES
from ccle_torch.conformal.options import Options
from ccle_torch.conformal.split import Split
from ccle_torch.pipeline.adjustment import Adjustment, FitRows
from ccle_torch.pipeline.ends import MOST_SKEW, Ends, Spans, interval_scores
from ccle_torch.pipeline.fixed_map import Basis, FixedMap, Mapped
from ccle_torch.pipeline.patterns import Pooling
from ccle_torch.rows.folds import sample as sample_rows
from ccle_torch.rows.rows import Rows
from ccle_torch.sets import masking
from ccle_torch.sets.scales import LowRankScale, Scale, TriangularScale, composed

_FIELD_ELEMENTS, _FIELD_ROWS = 2**21, 64  # the skew of a field is mostly shared, so a few of its rows show it


@dataclass(frozen=True)
class Correction:
    """A group's own centre and spreads, the skew of its intervals, and with masks what makes distances comparable."""

    adjustment: Adjustment | None = None
    ends: Ends | None = None
    pooling: Pooling | None = None

    def center(self, basis: Basis) -> Tensor:
        if self.adjustment is None:
            return basis.anchor
        return self.adjustment.center(basis.features, basis.anchor, basis.widths)

    def spans(self, basis: Basis) -> Spans:
        zero = basis.anchor.new_zeros(1, basis.anchor.shape[1])
        width = zero + 1 if basis.widths is None else basis.widths
        width = width if self.adjustment is None else width * self.adjustment.spread
        shift, skew = (zero, zero) if self.ends is None else (self.ends.shift, self.ends.skew)
        skew = skew if basis.skew is None else (skew + basis.skew).clamp(-MOST_SKEW, MOST_SKEW)
        center = self.center(basis) if self.ends is None or self.ends.is_corrected else basis.anchor
        return Spans(center, width, shift, skew)

    def distance(self, mapped: Mapped, rows: Rows, basis: Basis) -> Tensor:
        """The score of ellipsoids that are made without the paper's step, (n,)."""
        assert rows.target is not None
        error = rows.target - self.center(basis)
        root = ranked_root(mapped.root(), [self.adjustment], None, error)
        if rows.mask is not None:
            error, root = error.masked_fill_(~rows.mask, 0.0), masking.observed(root, rows.mask)
        distance = root.solve(error).square().sum(1) * (1 + TIES)
        if self.pooling is None or rows.mask is None:
            return distance
        return self.pooling.score(distance, rows.mask.sum(1).double())


@dataclass(frozen=True)
class Corrector:
    """Fits corrections behind one map.

    Args:
        adjusts: Whether the map leaves a centre and spreads to fit.
        with_root: Whether it leaves a covariance too.
    """

    options: Options
    fixed: FixedMap
    adjusts: bool
    with_root: bool

    def fit(self, rows: Rows, roles: Split) -> Correction:
        """On those of these rows whose role is to fit."""
        index, alpha = roles.fit.nonzero()[:, 0], self.options.alpha
        if not self.adjusts and rows.mask is None:
            most = max(_FIELD_ELEMENTS // rows.prediction.shape[1], _FIELD_ROWS)
            index = index[sample_rows(len(index), most, self.options.seed)]
        rows = rows.take(index)
        sample, skew = self._sample(rows, roles.take(index))
        adjustment, errors, is_corrected = None, sample.errors, True
        if self.adjusts:
            adjustment, left = Adjustment.fit(
                sample, alpha, one_scale=bool(self.fixed.tuning), with_root=self.with_root
            )
            is_corrected = skew is None or _helps(left, sample, skew, alpha)
            errors = (left if is_corrected else errors) / adjustment.spread
        if skew is not None:  # the ends add to the network's own skew
            errors = errors / (1 + errors.sign() * skew.clamp(-MOST_SKEW, MOST_SKEW))
        ends = Ends.fit(sample._replace(errors=errors), alpha)
        if not is_corrected:
            ends = replace(ends or Ends(0 * errors[:1], 0 * errors[:1]), is_corrected=False)
        correction = Correction(adjustment, ends)
        if rows.mask is None:
            return correction
        distances = [
            correction.distance(mapped, rows.take(chunk), mapped.basis()) for chunk, mapped in self.fixed.chunks(rows)
        ]
        return replace(correction, pooling=Pooling.fit(torch.cat(distances), rows.mask.sum(1).double()))

    def _sample(self, rows: Rows, roles: Split) -> tuple[FitRows, Tensor | None]:
        """The rows' errors behind the map, and any skew that the network gives them."""
        assert rows.target is not None
        blocks, skews = [], []
        for chunk, mapped in self.fixed.chunks(rows):
            error, widths = rows.target[chunk] - mapped.anchor, mapped.widths()
            blocks.append((mapped.features, error if widths is None else error / widths))
            skews += [] if mapped.skew is None else [mapped.skew]
        features, errors = (torch.cat(column) for column in zip(*blocks, strict=True))
        errors = errors if rows.mask is None else errors.masked_fill_(~rows.mask, 0.0)
        sample = FitRows(features, errors, rows.mask, roles.clusters, ordered=roles.place is not None)
        return sample, torch.cat(skews) if skews else None


def _helps(left: Tensor, sample: FitRows, skew: Tensor, alpha: float) -> bool:
    """Whether intervals with the network's skew score better on the errors that are `left` than on the sample's.

    Least squares moves a centre towards the longer tail, for which that skew has already made room.
    """
    if len(left) < 2:
        return True
    after, before = (interval_scores(e, sample.mask, torch.ones_like(e), skew, alpha) for e in (left, sample.errors))
    return bool(((before - after) / before.mean(0).clamp_min(1e-300)).mean() > 0)


def stacked_roots(roots: list[Tensor], positions: np.ndarray | Tensor | None) -> TriangularScale:
    """Each row's own of the groups' triangular roots; the identity for an unseen group."""
    if positions is None:
        return TriangularScale(roots[0][None])
    identity = torch.eye(len(roots[0]), dtype=roots[0].dtype, device=roots[0].device)
    return TriangularScale(torch.stack([*roots, identity]), torch.as_tensor(positions, device=identity.device))


def ranked_root(
    known: Scale | None, adjustments: list[Adjustment | None], positions: np.ndarray | Tensor | None, like: Tensor
) -> Scale:
    """The root whose distances are ranked: what the fixed map knows, times each group's estimate of the rest."""
    if roots := [each.root for each in adjustments if each is not None and each.root is not None]:
        return composed(known, stacked_roots(roots, positions))
    return known or LowRankScale(like.new_ones(1, like.shape[1]))
