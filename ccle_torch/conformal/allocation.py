"""How many calibration rows are set aside, and for what.

Everything here is a function of an `Outline`, which holds counts and labels and no row's values. These numbers decide
how small the sets are. Any others would keep the guarantee.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ccle_torch.conformal.options import Options
from ccle_torch.conformal.ranks import rows_needed, rows_to_set_aside
from ccle_torch.models.model import Model
from ccle_torch.rows.rows import Rows

# The shares of a group's rows that tune, when `tune` was not called. A ridge is less to learn than a network.
_ADAPTIVE_SHARE = 1 / 2
_RIDGE_SHARE = 1 / 3
# In place of the paper's step, which regresses on all the rows, a ridge gets up to this share. With less, it would lose
# much where every feature is useful.
_STEP_RIDGE_SHARE = 3 / 4
_RANKED_MISSES = 5  # it leaves rows for about so many, or half, since a rank among fewer follows an outlier
# The shares that fit the group's correction. A tuning leaves little to correct.
_UNTUNED_FIT_SHARE = 1 / 2
_TUNED_FIT_SHARE = 1 / 5
# More fit rows than the greater of these would take under 1% off the error of the centre, or of the widths.
_MOST_FIT_ROWS = 4000
_FIT_ROWS_A_FEATURE = 50
_LEAST_TUNED_FIT_ROWS = 24  # fewer only add noise to a tuning
# The paper's step gives up this many rows to learn what the network's own quantiles or samples are worth.
_NETWORK_SHARE = 1 / 4
_MOST_NETWORK_ROWS = 1000

_ROWS_A_COLUMN = 2  # with fewer, the covariance of features and outputs needs a ridge
# With fewer rows a feature, useless features would widen the paper's sets by over a tenth. A few are let pass.
_ROWS_A_FEATURE = 6
_FEW_FEATURES = 16
# Up to this many outputs are a table, whatever the rows: a list of them, or a grid, whose axes tell more.
_TABLE_OUTPUTS = 32
_TABLE_GRID_OUTPUTS = 16
_MOST_UNION_OUTPUTS = 64  # only the tuning for tables fits unions, which it does up to this many outputs
MOST_TABLE_OUTPUTS = 128  # past this the dense methods are slow, however many rows there are
_DENSE_ROWS_AN_OUTPUT = 50  # with this many, a dense covariance costs about 1% in size


@dataclass(frozen=True)
class Outline:
    """All that may be known of calibration rows before they are split.

    Args:
        rows: How many there are.
        features: How many feature columns they have.
        shape: The shape of one row's prediction.
        groups: Each row's group as a number, (n,), if coverage is wanted within each.
        clusters: Each row's cluster as a number, (n,), if it has one.
        has_mask: Whether some outputs were not observed.
        has_weights: Whether the rows come with likelihood ratios.
        has_draws: Whether they come with the network's own quantiles or samples.
    """

    rows: int
    features: int
    shape: tuple[int, ...]
    groups: Tensor | None
    clusters: Tensor | None
    has_mask: bool
    has_weights: bool
    has_draws: bool

    @classmethod
    def of(cls, rows: Rows) -> Outline:
        return cls(
            rows=len(rows),
            features=rows.features.shape[1],
            shape=rows.shape,
            groups=None if rows.groups is None else rows.groups.codes,
            clusters=None if rows.clusters is None else rows.clusters.codes,
            has_mask=rows.mask is not None,
            has_weights=rows.weights is not None,
            has_draws=rows.members is not None,
        )

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def group_sizes(self) -> list[int]:
        """The number of rows in each group that has any. Without groups, all rows are one."""
        if self.groups is None:
            return [self.rows]
        return [size for size in self.groups.bincount().tolist() if size]

    def smallest_group(self, alpha: float) -> int:
        """The size of the smallest group whose sets can be bounded, or of the largest if there is none."""
        needed = rows_needed(alpha)
        return min((size for size in self.group_sizes if size >= needed), default=max(self.group_sizes))


class Allocation(NamedTuple):
    """How many of a group's rows, or clusters, are wanted for each purpose.

    Args:
        tuning: How many learn what all groups share.
        fit: How many fit the group's own correction.
        fit_is_fresh: Whether those must be other rows than the tuning rows, on which the tuning's errors are too small.
    """

    tuning: int
    fit: int
    fit_is_fresh: bool = False


def allocate(
    size: int, outline: Outline, options: Options, tuned: Model | None, *, ordered: bool, share: float | None = None
) -> Allocation:
    """What is wanted of a group of `size` rows or clusters. Each branch is a line of the manual's table.

    Args:
        size: The group's size.
        outline: That of all rows.
        options: The head's.
        tuned: What `tune` learned on other rows, if it was called.
        ordered: Whether neighbouring rows are taken to depend on each other.
        share: The share that the caller is about to give to `tune`, if any.
    """
    if tuned is not None:
        return _behind_tuning(size, _rows_to_check(size, tuned, options), outline, options, wide=tuned.is_wide)

    wide = is_wide(outline, options)
    if share is not None:
        return _behind_tuning(size, int(share * size), outline, options, wide=wide)
    if wide:
        return _behind_tuning(size, rows_to_set_aside(size, size // 2, options.alpha), outline, options, wide=True)
    if options.adaptive:
        return _behind_tuning(size, int(_ADAPTIVE_SHARE * size), outline, options, wide=False)
    if ridge_replaces_step(outline, options, ordered=ordered):
        tuning = _ridge_rows(size, outline, options)
        return Allocation(tuning, fit=tuning)  # no more can be spared, so the same rows serve twice
    if needs_ridge(outline, options):
        return _behind_tuning(size, int(_RIDGE_SHARE * size), outline, options, wide=False)

    fit = _fit_rows(size, _UNTUNED_FIT_SHARE, outline, options)
    if not outline.has_draws:
        return Allocation(tuning=0, fit=fit)
    if allows_step(outline, options) and not ordered:
        return Allocation(tuning=min(int(_NETWORK_SHARE * size), _MOST_NETWORK_ROWS), fit=fit)
    # Without the paper's step the fit rows are not ranked anyway, so all of them can judge the network's spread.
    return Allocation(tuning=fit, fit=fit)


def allows_step(outline: Outline, options: Options) -> bool:
    """Whether the paper's step can give what is asked. It knows no masks, weights, clusters or `delta`."""
    return not outline.has_mask and not outline.has_weights and outline.clusters is None and options.delta is None


def tunes_itself(outline: Outline, options: Options, *, ordered: bool) -> bool:
    """Whether a head on which `tune` was not called tunes on some of its calibration rows."""
    if options.adaptive or is_wide(outline, options):
        return True
    return needs_ridge(outline, options) or ridge_replaces_step(outline, options, ordered=ordered)


def is_wide(outline: Outline, options: Options) -> bool:
    """Whether the outputs are too many for a dense covariance, so that one is learned along their axes."""
    if options.ridge != "auto":
        return False
    if outline.features > options.max_features:  # such features are accepted only if they lie on the outputs' grid
        return True
    is_grid = sum(length > 1 for length in outline.shape) > 1
    if outline.outputs <= (_TABLE_GRID_OUTPUTS if is_grid else _TABLE_OUTPUTS):
        return False
    if options.components > 1 and outline.outputs <= _MOST_UNION_OUTPUTS:
        return False
    if outline.outputs > MOST_TABLE_OUTPUTS:
        return True
    return outline.smallest_group(options.alpha) < _DENSE_ROWS_AN_OUTPUT * outline.outputs


def needs_ridge(outline: Outline, options: Options) -> bool:
    """Whether some group has the rows for alpha, but too few to estimate a covariance without a ridge."""
    if options.ridge != "auto":
        return False
    enough: float = _ROWS_A_COLUMN * (outline.features + outline.outputs)
    if outline.has_draws:
        enough /= 1 - _NETWORK_SHARE
    return rows_needed(options.alpha) <= outline.smallest_group(options.alpha) < enough


def ridge_replaces_step(outline: Outline, options: Options, *, ordered: bool) -> bool:
    """Whether the paper's step would be taken, but on so many features that a tuned ridge regression does better.

    Sets that are made without the step have a ridge anyway.
    """
    if options.ridge != "auto" or ordered or not allows_step(outline, options):
        return False
    rows = outline.smallest_group(options.alpha)
    can_spare_half = rows >= 4 * options.rows_needed
    return can_spare_half and outline.features > _FEW_FEATURES and rows < _ROWS_A_FEATURE * outline.features


def _ridge_rows(size: int, outline: Outline, options: Options) -> int:
    """How many of a group's rows tune the ridge that replaces the paper's step."""
    # Many groups can give the ridge its rows with a smaller share of each.
    share = _ROWS_A_FEATURE * (outline.features + outline.outputs) / outline.rows
    share = min(max(share, _RIDGE_SHARE), _STEP_RIDGE_SHARE)
    ranked = min(_RANKED_MISSES * options.rows_needed, size // 2)
    return rows_to_set_aside(size, min(int(share * size), size - ranked), options.alpha)


def _behind_tuning(size: int, tuning: int, outline: Outline, options: Options, *, wide: bool) -> Allocation:
    """The allocation of a head that has a tuning, or is to get one, when so many of the rows tune or check it."""
    has_groups = outline.groups is not None
    if wide:
        # Rows are few for so many outputs, and such a tuning overfits them little, so they serve twice.
        if tuning == 0 and has_groups:
            return Allocation(tuning=0, fit=_fit_rows(size, _TUNED_FIT_SHARE, outline, options))
        return Allocation(tuning, fit=tuning)
    fit = _fit_rows(size - tuning, _TUNED_FIT_SHARE, outline, options)
    if fit < _LEAST_TUNED_FIT_ROWS and not has_groups:  # groups need their own centres, however few their rows
        fit = 0
    return Allocation(tuning, fit, fit_is_fresh=True)


def _rows_to_check(size: int, tuned: Model, options: Options) -> int:
    """How many rows check that a tuning from other rows still holds."""
    assert tuned.tuning is not None
    if tuned.is_checked and not tuned.is_wide:
        return 0
    wanted = tuned.tuning.rows_to_refit(size)
    if wanted and tuned.is_wide:  # such a check also improves the tuning, so it gets any rows that ranking cannot use
        return rows_to_set_aside(size, wanted, options.alpha)
    return wanted


def _fit_rows(size: int, share: float, outline: Outline, options: Options) -> int:
    wanted = min(int(share * size), max(_MOST_FIT_ROWS, _FIT_ROWS_A_FEATURE * outline.features))
    if options.delta is not None:  # every ranked row then tightens the bound
        return wanted
    return rows_to_set_aside(size, wanted, options.alpha)
