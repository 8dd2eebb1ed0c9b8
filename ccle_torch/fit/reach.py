"""Fitting a `Reach`, one regression after another, each on the held-out errors that those before it leave.

A width is right if all rows have the same chance of an error in the tails, and a skew if both tails have. They are
fitted by Newton's method: each error says by how much it alone would change them, and a ridge smooths those steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit.folded import Folds, Ridge
from ccle_torch.fit.gathering import cluster_numbers, observed
from ccle_torch.models.baseline import Baseline
from ccle_torch.models.reach import Basis, Hints, Reach, Regression, Squash, has_own_scale, inputs_of, magnitudes_of
from ccle_torch.models.spans import MOST_SKEW
from ccle_torch.rows.folds import sample
from ccle_torch.rows.rows import Rows

# The basis, whose size sets the cost.
_MOST_FEATURES = 128
_MOST_CREASES = 96
_ROWS_A_CREASE = 6
_FEW_INPUTS = 28  # in more dimensions a random crease seldom meets a bend that matters, so fewer are made
_DIRECTION_LENGTH = 1.6  # which gives a combination of squashed columns a spread of about 1/2
_SQUASH_ROWS = 256  # so many place a median well enough
_SQUASH_WIDTH = 2.5  # in mean deviations from the median: a column is nearly linear within it

# Rows that are wide are thinned to so many values, but never to fewer rows than this.
_MOST_ELEMENTS = 2**17
_ENOUGH_ROWS = 2048
_MOST_OUTPUTS = 32  # more are a field, whose outputs share their regressions
_SAMPLED_OUTPUTS = 64  # of a field, which fit those
_MOST_STEPS = 4  # enough for widths that differ a thousandfold

# Errors are measured in their mean size.
_OUTLYING = 3.0  # larger ones pull no harder at the centre
_TAIL = 2.3  # about where an interval ends
_SLOPE = 0.3  # how fast the chance of a tail falls with the log width, for about normal errors
_ONLY_STEP = 1.4  # a step that is taken only once is made this much longer, since the ridge shortens it
_MOST_ADDED_SKEW = 0.4  # a side that is wrongly short at any output would widen the whole band
_TINY = 1e-300


class Term(NamedTuple):
    """A regression, or None if it did not help, and its held-out values at the fit rows."""

    regression: Regression | None
    values: Tensor


def fit_reach(baseline: Baseline, errors: Tensor, seed: int, *, ordered: bool, shifts: bool) -> Reach | None:
    """What helps on errors (n, l) that are on one scale, and 0 where not observed; None if nothing does.

    Its `gain` and `width_range` are left open, for the caller to set on all rows and outputs.

    Args:
        baseline: At the fit rows.
        errors: Behind it, and behind any linear centre.
        seed: For the basis.
        ordered: Whether the rows' clusters are consecutive blocks.
        shifts: Whether the centre may move.
    """
    most = max(_MOST_ELEMENTS // (baseline.rows.features.shape[1] + errors.shape[1]), _ENOUGH_ROWS)
    clusters = cluster_numbers(baseline.rows)
    if len(errors) > most:
        chosen = sample(len(errors), most, seed, clusters)
        clusters = baseline.rows.clusters_of(chosen)
        baseline, errors = baseline.take(chosen.to(errors.device)), errors[chosen]
    folds = Folds.of(errors, clusters, ordered=ordered)
    if folds is None:
        return None

    rows, gain = baseline.rows, torch.ones_like(errors[0])
    is_field = errors.shape[1] > _MOST_OUTPUTS
    outputs = sample(errors.shape[1], _SAMPLED_OUTPUTS, seed).to(errors.device)
    errors = errors[:, outputs]
    mask = None if rows.mask is None else rows.mask[:, outputs]
    given_skew = 0.0 if baseline.skew is None else baseline.skew[:, outputs]
    steps = _Steps(folds, mask)
    hints, basis = _hints(baseline), _basis(rows, seed)
    columns = torch.stack([column[:, outputs].T for column in hints(baseline)], 2)
    own = Ridge(columns, folds, None if mask is None else mask.T, pooled=is_field)

    own_width = shift = shared_width = Term(None, torch.zeros_like(errors))
    if not has_own_scale(rows):
        own_width = _fit_own(own, errors, lambda log_width: steps.width(errors / log_width.exp()), mask)
    scaled = errors / own_width.values.exp()

    if basis is not None:
        shared = Ridge(basis(rows)[None], folds)
        if shifts and not is_field:
            shift = _fit_shared(shared, steps.centre(scaled - explained_by_skew(scaled, baseline)))
        if not has_own_scale(rows):
            step = _ONLY_STEP * steps.width(scaled - shift.values)
            shared_width = _fit_shared(shared, step.mean(1, keepdim=True) if is_field else step)
    standard = (scaled - shift.values) / shared_width.values.exp()

    skew = _fit_own(own, errors, lambda added: steps.skew(standard, given_skew + added), mask, _MOST_ADDED_SKEW)

    if all(term.regression is None for term in (own_width, shift, shared_width, skew)):
        return None
    return Reach(
        hints=hints,
        basis=None if shift.regression is None and shared_width.regression is None else basis,
        own_width=own_width.regression,
        shift=shift.regression,
        shared_width=shared_width.regression,
        skew=skew.regression,
        gain=gain,
        width_range=gain.new_tensor([[-math.inf], [math.inf]]),
    )


def range_of_widths(factors: Tensor) -> Tensor:
    """`Reach.width_range`, from its factors at the fit rows while its gain is still 1."""
    return torch.stack(_range(factors.log()))


def explained_by_skew(errors: Tensor, baseline: Baseline) -> Tensor:
    """The part of the errors' mean that a network's skew accounts for, (n, l).

    Least squares moves a centre towards the longer tail. The skew has made room there already, so a centre that was
    fitted to this part too would count it twice.
    """
    if baseline.skew is None:
        return torch.zeros_like(errors)
    skew = baseline.skew * observed(baseline.rows)
    centred = skew - skew.mean(0)
    slope = ((centred * errors).sum(0) / centred.square().sum(0)).nan_to_num(0.0)
    # A skew that is right gives a slope of the errors' mean size, so any more than that is noise.
    return skew * slope.clamp_min(0).minimum((errors - errors.mean(0)).abs().mean(0))


class _Steps:
    """Newton's steps for errors (n, j). Each is (n, j), bounded, and 0 where nothing was observed."""

    def __init__(self, folds: Folds, mask: Tensor | None) -> None:
        self._observed = 1.0 if mask is None else mask.double()
        weights = folds.weights[:, None] * self._observed
        self._weights = weights / weights.sum(0).clamp_min(_TINY)

    def centre(self, errors: Tensor) -> Tensor:
        """Huber's step for the centre."""
        limit = _OUTLYING * self._mean(errors.abs())
        return errors.clamp(-limit, limit) * self._observed

    def width(self, errors: Tensor) -> Tensor:
        """The step for the log width."""
        in_tail = self._in_tail(errors)
        return (in_tail - self._mean(in_tail)) / _SLOPE * self._observed

    def skew(self, errors: Tensor, skew: Tensor) -> Tensor:
        """The step from this skew."""
        sides, skew = errors.sign(), skew.clamp(-MOST_SKEW, MOST_SKEW)
        in_tail = self._in_tail(errors / (1 + sides * skew))
        return in_tail * sides * (1 - skew.square()) / _SLOPE * self._observed

    def _in_tail(self, errors: Tensor) -> Tensor:
        """A smooth form of whether each error lies in a tail."""
        sizes = errors.abs()
        relative = sizes / (_TAIL * self._mean(sizes)).clamp_min(_TINY)
        return 1 - 1 / (1 + relative.square() ** 3)

    def _mean(self, values: Tensor) -> Tensor:
        return (values * self._weights).sum(0)


def _fit_own(
    ridge: Ridge, errors: Tensor, step_from: Callable[[Tensor], Tensor], mask: Tensor | None, most: float = math.inf
) -> Term:
    """As many steps on the hints as help, within +-`most`. `step_from` gives the next from the values so far."""
    values, fits = torch.zeros_like(errors), []
    for _ in range(_MOST_STEPS):
        fit = ridge.fit(step_from(values).T[..., None])
        if fit is None:
            break
        fits.append(fit)
        values = (values + fit.held_out[..., 0].T).clamp(-most, most)
        if mask is not None:
            values = values * mask
    if not fits:
        return Term(None, values)
    slope = torch.cat([fit.slope for fit in fits], 2).sum(2).T
    intercept = torch.cat([fit.intercept for fit in fits], 2).sum((1, 2))
    if ridge.pooled:
        intercept = intercept.mean(0, keepdim=True)
    return Term(Regression(slope, intercept, *_range(values)), values)


def _fit_shared(ridge: Ridge, step: Tensor) -> Term:
    """One step on the basis, if it helps."""
    fit = ridge.fit(step[None])
    if fit is None:
        return Term(None, torch.zeros_like(step))
    return Term(Regression(fit.slope[0], fit.intercept[0, 0], *_range(fit.held_out[0])), fit.held_out[0])


def _range(values: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest of values (n, j), for each output or for all of a field's together."""
    if values.shape[1] > _MOST_OUTPUTS:
        values = values.reshape(-1, 1)
    return values.amin(0), values.amax(0)


def _hints(baseline: Baseline) -> Hints:
    # Widths that all rows share are no hint.
    means = [magnitude.mean(0) for magnitude in magnitudes_of(baseline) if len(magnitude) > 1]
    typical = [torch.where(mean > 0, mean, 1.0) for mean in means]
    return Hints(_squash(baseline.rows.prediction.double()), typical)


def _basis(rows: Rows, seed: int) -> Basis | None:
    features = sample(rows.features.shape[1], _MOST_FEATURES, seed).to(rows.features.device)
    inputs = inputs_of(rows, features)
    if not inputs.shape[1]:
        return None
    count = min(len(rows) // _ROWS_A_CREASE, _MOST_CREASES)
    if inputs.shape[1] > _FEW_INPUTS:
        count = int(count * (_FEW_INPUTS / inputs.shape[1]) ** 2)
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randn(inputs.shape[1] + 1, count, generator=generator, dtype=torch.float64, device="cpu")
    directions, offsets = draws[1:].to(inputs.device), draws[0].to(inputs.device)
    directions = _DIRECTION_LENGTH * directions / torch.linalg.vector_norm(directions, dim=0)
    return Basis(features, _squash(inputs), directions, offsets / 2)


def _squash(values: Tensor) -> Squash:
    values = values[:: math.ceil(len(values) / _SQUASH_ROWS)]
    median = values.median(0).values
    deviation = (values - median).abs().mean(0)
    return Squash(median, torch.where(deviation > 0, 1 / (_SQUASH_WIDTH * deviation), 0.0))
