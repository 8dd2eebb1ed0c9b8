"""What a group's fit rows add to the baseline that all groups share."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ccle_torch.models.baseline import Baseline
from ccle_torch.models.paths import PathSpread
from ccle_torch.models.pooling import Pooling
from ccle_torch.models.reach import Reach, Reached
from ccle_torch.models.spans import MOST_SKEW, Spans
from ccle_torch.sets import masking
from ccle_torch.sets.scales import TriangularScale, composed
from ccle_torch.storage.format_3_ends import Ends
from ccle_torch.storage.parts import Part


@dataclass(frozen=True, eq=False)
class Adjustment(Part, stored_as="adjustment"):
    """e = (y - anchor) / widths is taken to have mean `mean` + (x - `feature_mean`) `slope`, and this spread.

    Args:
        feature_mean: (k,), or empty if no slope was found.
        slope: (k, l), or likewise (0, l).
        mean: (l,).
        spread: The deviation of each output, (l,).
        root: A triangular square root of the covariance, (l, l), where the baseline gives none.
        feature_range: Beyond these values, (2, k), a feature moves the mean no further.
    """

    feature_mean: Tensor
    slope: Tensor
    mean: Tensor
    spread: Tensor
    root: Tensor | None
    feature_range: Tensor | None = None

    def shift(self, features: Tensor) -> Tensor:
        """The mean of e, (m or 1, l)."""
        if not len(self.slope):
            return self.mean[None]
        if self.feature_range is not None:
            features = features.clamp(*self.feature_range.unbind())
        return (features - self.feature_mean) @ self.slope + self.mean


@dataclass(frozen=True, eq=False)
class Correction(Part, stored_as="correction"):
    """A group's own centre and reaches. With no member, it leaves the baseline as it is.

    Args:
        adjustment: A linear centre and each output's spread, unless a tuning has left none to fit.
        ends: What heads up to format 3 have in place of `reach`.
        pooling: With masks, what makes distances comparable.
        reach: How the centre, the width and the skew follow the input beyond that.
        paths: How the widths of totals follow the network's samples; None if it has none, or they did not help.
    """

    adjustment: Adjustment | None = None
    ends: Ends | None = None
    pooling: Pooling | None = None
    reach: Reach | None = None
    paths: PathSpread | None = None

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
        if self.reach is None or self.reach.shift is None:
            return self._center(baseline, None)
        return self._center(baseline, self.reach(baseline))

    def spans(self, baseline: Baseline) -> Spans:
        """The centre and the two reaches of intervals."""
        reached = None if self.reach is None else self.reach(baseline)
        center = self._center(baseline, reached)
        zero = center.new_zeros(1, center.shape[1])
        width = zero + 1 if baseline.widths is None else baseline.widths
        if self.adjustment is not None:
            width = width * self.adjustment.spread
        shift, skew = zero, zero
        if reached is not None:
            width, skew = width * reached.factor, reached.skew
        if self.ends is not None:
            shift, skew = self.ends.shift, self.ends.skew
            if not self.ends.is_corrected:
                center = baseline.anchor
        if baseline.skew is not None:
            skew = skew + baseline.skew
        return Spans(center, width, shift, skew.clamp(-MOST_SKEW, MOST_SKEW))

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

    def _center(self, baseline: Baseline, reached: Reached | None) -> Tensor:
        if self.adjustment is None:
            return baseline.anchor
        shift = self.adjustment.shift(baseline.features)
        if reached is not None:
            shift = shift + reached.shift * self.adjustment.spread
        return baseline.anchor + (shift if baseline.widths is None else shift * baseline.widths)
