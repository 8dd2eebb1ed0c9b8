"""What a group's fit rows add to the baseline that all groups share."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ccle_torch.models.baseline import Baseline
from ccle_torch.models.pooling import Pooling
from ccle_torch.models.spans import Spans
from ccle_torch.sets import masking
from ccle_torch.sets.scales import TriangularScale, composed
from ccle_torch.storage.parts import Part

MOST_SKEW = 0.9  # so that neither side of an interval loses all its room


@dataclass(frozen=True, eq=False)
class Adjustment(Part, stored_as="adjustment"):
    """e = (y - anchor) / widths is taken to have mean `mean` + (x - `feature_mean`) `slope`, and this spread.

    Args:
        feature_mean: (k,).
        slope: (k, l).
        mean: (l,).
        spread: The deviation of each output, (l,).
        root: A triangular square root of the covariance, (l, l), where the fixed map gives none.
    """

    feature_mean: Tensor
    slope: Tensor
    mean: Tensor
    spread: Tensor
    root: Tensor | None

    def center(self, features: Tensor, anchor: Tensor, widths: Tensor | None) -> Tensor:
        shift = (features - self.feature_mean) @ self.slope + self.mean
        return anchor + (shift if widths is None else shift * widths)


@dataclass(frozen=True, eq=False)
class Ends(Part, stored_as="ends"):
    """The `shift` and `skew` of `Spans`, each (1, l), under which an interval misses equally on both sides.

    `is_corrected` is False if intervals do better around the network's own prediction than around the corrected one.
    """

    shift: Tensor
    skew: Tensor
    is_corrected: bool = True


@dataclass(frozen=True, eq=False)
class Correction(Part, stored_as="correction"):
    """A group's own centre and spreads, the skew of its intervals, and with masks what makes distances comparable."""

    adjustment: Adjustment | None = None
    ends: Ends | None = None
    pooling: Pooling | None = None

    @property
    def root(self) -> Tensor | None:
        """A triangular factor, (l, l), that follows the baseline's root in ellipsoids made without the paper's step."""
        return None if self.adjustment is None else self.adjustment.root

    @property
    def shapes_ellipsoids(self) -> bool:
        """Whether `distance` takes anything from the fit rows. If it does not, they are ranked too."""
        return self.adjustment is not None or self.pooling is not None

    def center(self, baseline: Baseline) -> Tensor:
        """The centre of ellipsoids made without the paper's step, (m, l)."""
        if self.adjustment is None:
            return baseline.anchor
        return self.adjustment.center(baseline.features, baseline.anchor, baseline.widths)

    def spans(self, baseline: Baseline) -> Spans:
        """The centre and the two reaches of intervals."""
        zero = baseline.anchor.new_zeros(1, baseline.anchor.shape[1])
        width = zero + 1 if baseline.widths is None else baseline.widths
        width = width if self.adjustment is None else width * self.adjustment.spread
        shift, skew = (zero, zero) if self.ends is None else (self.ends.shift, self.ends.skew)
        skew = skew if baseline.skew is None else (skew + baseline.skew).clamp(-MOST_SKEW, MOST_SKEW)
        center = self.center(baseline) if self.ends is None or self.ends.is_corrected else baseline.anchor
        return Spans(center, width, shift, skew)

    def distance(self, baseline: Baseline) -> Tensor:
        """The squared Mahalanobis distance of each row's observed targets from `center`, (m,)."""
        rows = baseline.rows
        assert rows.target is not None
        error = rows.target - self.center(baseline)
        root = baseline.root if self.root is None else composed(baseline.root, TriangularScale(self.root[None]))
        if rows.mask is not None:
            error = error.masked_fill_(~rows.mask, 0.0)
            root = None if root is None else masking.observed(root, rows.mask)
        return (error if root is None else root.solve(error)).square().sum(1)
