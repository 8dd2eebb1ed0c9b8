"""One group's ranks: which of its rows each score is ranked on, and how much each counts."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.conformal import order as dependence
from ccle_torch.conformal.calibration import Thresholds
from ccle_torch.conformal.errors import Errors
from ccle_torch.conformal.sampling import Sampling
from ccle_torch.conformal.split import Split
from ccle_torch.conformal.thresholds import Ranks
from ccle_torch.pipeline.correction import Correction, Corrector
from ccle_torch.pipeline.ends import Spans
from ccle_torch.pipeline.fixed_map import FixedMap
from ccle_torch.pipeline.scoring import Scores, Sizes, ball_scores
from ccle_torch.rows.folds import sample
from ccle_torch.rows.rows import Rows

_MOST_MISSES = 2000  # intervals rank at most this many over alpha: their miss rate is then within about 2% of it
_STORED_BYTES = 2**26  # for the errors of all groups, unless that is under twice the rows that alpha needs
_FIT_ERRORS_SHARE, _MOST_FIT_ERRORS = 1 / 8, 256  # of the stored errors; these give a projection's size to about 5%
_LEAST_HIGH_SHARE = 0.2  # rarer misses would say too little of how they gather
_SIZED_ROWS = 32  # two maps are compared on the same rows, so few are needed


class Fold(NamedTuple):
    """Rows that are scored, the roles under which their fit is made, and what makes it."""

    scored: Tensor
    roles: Split
    corrector: Corrector

    def take(self, rows: Tensor | slice) -> Fold:
        return Fold(self.scored[rows], self.roles.take(rows), self.corrector)


class Ranking:
    """Scores a group's rows, and ranks those scores.

    Args:
        rows: The group's rows.
        folds: That of the calibration rows, and then those of any held-out stretches.
        kinds: The scores of a whole row that are wanted: "band", and perhaps "distance" and "union".
        groups: How many groups share the budget for stored errors.

    Attributes:
        corrections: What each fold's fit rows gave.
        errors: The errors that are stored.
    """

    def __init__(self, rows: Rows, folds: list[Fold], kinds: list[str], groups: int) -> None:
        _, roles, corrector = folds[0]
        self._options, self._fixed, self._rows, self._roles = corrector.options, corrector.fixed, rows, roles
        self._eligible = _eligible(rows, self._options.seed)
        self.corrections = [fold.corrector.fit(rows, fold.roles) for fold in folds]

        # A score that takes nothing from the fit rows may rank them too.
        self._ranks_fit_rows = {"union", *["distance"] * (not corrector.adjusts and rows.mask is None)} & set(kinds)
        most = math.ceil(_MOST_MISSES / self._options.alpha) - 1
        ranked = roles.not_tuning if self._ranks_fit_rows else roles.ranked
        parts = [self._positions(ranked, most if kinds == ["band"] else len(rows))]
        parts += [self._positions(fold.scored, most // len(folds[1:])) for fold in folds[1:]]
        self._index = torch.cat(parts)
        self._held_out = torch.arange(len(self._index), device="cpu") >= len(parts[0])

        usual = self.corrections[0].spans(self._fixed.at(rows.take(torch.zeros(2, dtype=torch.long))).basis())
        count = min(self._budget(usual, groups), most)
        stored, self._scores = self._stored(max(count, 2 * self._options.rows_needed)), Scores(rows, kinds, usual)
        for number, kept in enumerate(stored.split([len(part) for part in parts])):
            fixed, correction, index = folds[number].corrector.fixed, self.corrections[number], parts[number]
            self._scores.add(fixed, correction, index, kept, self._gain(fixed, correction, index) if number else None)
        self._sampling = self._with_blocks(self._sampling_of(self._index))
        self.errors = replace(self._errors(stored), fit=self._fit_errors(count))

    def thresholds(self, chosen: Tensor | None = None) -> Thresholds:
        """The ranks of the scores of whole rows, among the `chosen` rows or all."""
        chosen = torch.ones_like(self._eligible) if chosen is None else chosen
        index = self._positions(chosen & ~self._roles.tuning, len(chosen))
        ball = self._sampling_of(index).ranks(self._ball[index][None])
        ranks = {kind: self._ranks(kind, self._among(kind) & chosen[self._index]) for kind in self._scores.kinds}
        return Thresholds(self._taken(self._among("band") & chosen[self._index]).count(), ball, **ranks)

    def rows(self, kind: str) -> int:
        """How many rows this score ranks."""
        return int((self._among(kind) & ~self._held_out).sum())

    def effective_rows(self) -> float | None:
        """How many independent rows of equal weight they are worth, unless they are such rows."""
        sampling = self._taken(self._among("band"))
        if replace(sampling, delta=None).is_plain:
            return None
        count, weights = sampling.count() if sampling.held_out is None else self._worth, sampling.weights
        return count * (1.0 if weights is None else float((weights.mean() ** 2 / weights.square().mean()).nan_to_num()))

    def widening(self) -> float | None:
        """The factor by which held-out blocks widened the band."""
        if not self._held_out.any():
            return None
        exact = self._among("band") & ~self._held_out
        alone = replace(self._taken(exact), held_out=None).ranks(self._scores.of("band")[exact][None])
        both, alpha = self._ranks("band", self._among("band")), self._options.alpha
        return float((both.threshold(alpha) / alone.threshold(alpha)).nan_to_num(1.0, math.inf))

    @cached_property
    def _ball(self) -> Tensor:
        return ball_scores(self._fixed, self._rows)

    def _among(self, kind: str) -> Tensor:
        """Which of the scored rows this score ranks."""
        return self._held_out | self._roles.ranked[self._index] | (kind in self._ranks_fit_rows)

    def _ranks(self, kind: str, among: Tensor) -> Ranks:
        return self._taken(among).ranks(self._scores.of(kind)[among][None])

    def _taken(self, among: Tensor) -> Sampling:
        return self._sampling.take(among.to(self._rows.prediction.device))

    def _positions(self, chosen: Tensor, most: int) -> Tensor:
        index = (chosen & self._eligible).nonzero()[:, 0]
        return index[sample(len(index), most, self._options.seed, self._rows.clusters_of(index))]

    def _gain(self, fixed: FixedMap, correction: Correction, index: Tensor) -> Sizes | None:
        """What turns a fold's threshold into that of the final sets of the same size, at some of these rows.

        The fit without a noisy stretch is narrower than the final one, which would otherwise be widened for it twice.
        """
        if not len(rows := self._rows.take(index[sample(len(index), _SIZED_ROWS, self._options.seed)])):
            return None
        return Sizes.of(fixed, correction, rows).over(Sizes.of(self._fixed, self.corrections[0], rows))

    def _budget(self, usual: Spans, groups: int) -> int:
        """How many rows may be stored, at 4 bytes an output, as many for each span that varies, and 1 for a mask."""
        each = 4 * (1 + (len(usual.width) > 1) + (len(usual.skew) > 1)) + (self._rows.mask is not None)
        return int(_STORED_BYTES / (groups * each * usual.shift.shape[1] * (1 + _FIT_ERRORS_SHARE)))

    def _errors(self, stored: Tensor) -> Errors:
        sampling = self._taken(stored)
        if sampling.held_out is not None and sampling.delta:  # a sample of dependent rows is worth nearly all of them
            sampling = replace(sampling, block_weight=min(self._worth / max(int(sampling.held_out.sum()), 1), 1.0))
        return self._scores.errors(self._mask_of(self._index[stored]), sampling)

    def _fit_errors(self, count: int) -> Errors | None:
        index = self._positions(self._roles.fit, min(int(_FIT_ERRORS_SHARE * count), _MOST_FIT_ERRORS))
        if not len(index):
            return None
        scores = Scores(self._rows, [], self._scores.usual)
        scores.add(self._fixed, self.corrections[0], index, torch.ones_like(index, dtype=torch.bool))
        return scores.errors(self._mask_of(index), Sampling(len(index)))

    def _stored(self, count: int) -> Tensor:
        """Which of the scored rows' errors are kept: so many, shared evenly with any held-out blocks."""
        stored = torch.zeros_like(self._held_out)
        parts = [self._among("band") & ~self._held_out, *[self._held_out] * bool(self._held_out.any())]
        for index in (part.nonzero()[:, 0] for part in parts):
            codes = self._rows.clusters_of(self._index[index])
            stored[index[sample(len(index), count // len(parts), self._options.seed, codes)]] = True
        return stored

    def _sampling_of(self, index: Tensor) -> Sampling:
        rows, device = self._rows, self._rows.prediction.device
        weights = None if rows.weights is None else rows.weights[index]
        clusters = None if rows.clusters is None else rows.clusters.codes[index].to(device)
        return Sampling(len(index), weights, clusters, delta=self._options.delta)

    def _with_blocks(self, sampling: Sampling) -> Sampling:
        """Dependent rows estimate the mean coverage as others do, but are less sure of it, which matters to `delta`."""
        if not self._held_out.any():
            return sampling
        weight = 1.0 if sampling.delta is None else self._worth / int(self._held_out.sum())
        return replace(sampling, held_out=self._held_out.to(self._rows.prediction.device), block_weight=weight)

    @cached_property
    def _worth(self) -> float:
        """How many independent rows the held-out ones are worth, by how their high scores gather in some blocks."""
        assert self._roles.clusters is not None
        band = self._scores.of("band")[self._held_out]
        high = band > band.quantile(1 - max(self._options.alpha, _LEAST_HIGH_SHARE))
        return dependence.effective_rows(high.double()[:, None], self._roles.clusters[self._index[self._held_out]])

    def _mask_of(self, index: Tensor) -> Tensor | None:
        return None if self._rows.mask is None else self._rows.mask[index]


def _eligible(rows: Rows, seed: int) -> Tensor:
    """The rows that may be ranked: all, or one of each cluster if their weights differ within it.

    A query cannot know the weights of the rest of its own cluster, which ranking them all would need.
    """
    eligible = torch.ones(len(rows), dtype=torch.bool, device="cpu")
    if rows.clusters is None or rows.weights is None:
        return eligible
    codes, weights = rows.clusters.codes, rows.weights.cpu()
    if torch.equal(weights.new_zeros(len(rows.clusters.labels)).scatter_(0, codes, weights)[codes], weights):
        return eligible
    return (~eligible).index_fill_(0, sample(len(rows), len(codes.unique()), seed, codes), True)
