"""One group's ranks: which of its rows each score is ranked on, and how much each counts."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ccle_torch.conformal.sampling import Sampling
from ccle_torch.conformal.thresholds import Ranks
from ccle_torch.data import dependence
from ccle_torch.data.roles import Roles, sample
from ccle_torch.data.rows import Rows
from ccle_torch.pipeline.calibrated import Thresholds
from ccle_torch.pipeline.correction import Corrector
from ccle_torch.pipeline.errors import Errors
from ccle_torch.pipeline.scoring import Scores, ball_scores

_INFLATION = 1e9
_MOST_MISSES = 2000  # intervals rank at most this many over alpha: their miss rate is then within about 2% of it
_STORED_BYTES = 2**26  # for the errors of all groups, unless that is under four times the rows that alpha needs
_FIT_ERRORS_SHARE, _MOST_FIT_ERRORS = 1 / 8, 256  # of the stored errors; these give a projection's size to about 5%


class Ranking:
    """Scores a group's rows, and ranks those scores.

    Args:
        corrector: Holds the options and the fixed map.
        rows: The group's rows.
        roles: Their roles.
        kinds: The scores of a whole row that are wanted: "band", and perhaps "distance" and "union".
        groups: How many groups share the budget for stored errors.

    Attributes:
        correction: What the fit rows gave.
        errors: The errors that are stored.
    """

    def __init__(self, corrector: Corrector, rows: Rows, roles: Roles, kinds: list[str], groups: int) -> None:
        self._options, self._fixed, self._rows, self._roles = corrector.options, corrector.fixed, rows, roles
        self._eligible, self._most = (
            _eligible(rows, self._options.seed),
            math.ceil(_MOST_MISSES / self._options.alpha) - 1,
        )
        self.correction = corrector.fit(rows, roles.fit, roles.clusters)
        # A score that takes nothing from the fit rows may rank them too.
        self._ranks_fit_rows = {"union", *["distance"] * (not corrector.adjusts and rows.mask is None)} & set(kinds)
        ranked = roles.not_tuning if self._ranks_fit_rows else roles.calibration
        parts = [(self.correction, self._positions(ranked, self._most if kinds == ["band"] else len(rows)))]
        for fit, block in roles.held_out_blocks():
            parts.append((corrector.fit(rows, fit, roles.clusters), self._positions(block, self._most)))
        self._index = torch.cat([index for _, index in parts])
        self._held_out = torch.arange(len(self._index), device="cpu") >= len(parts[0][1])

        usual = self.correction.spans(self._fixed.at(rows.take(torch.zeros(2, dtype=torch.long))).basis())
        row_bytes = rows.prediction.shape[1] * (4 * (len(usual.width) + len(usual.skew) - 1) + (rows.mask is not None))
        count = int(_STORED_BYTES / (groups * row_bytes * (1 + _FIT_ERRORS_SHARE)))
        count = min(max(count, 4 * self._options.rows_needed * (1 + (len(parts) > 1))), self._most)
        stored, self._scores = self._stored(count), Scores(self._fixed, rows, kinds)
        for (correction, index), kept in zip(parts, stored.split([len(index) for _, index in parts]), strict=True):
            self._scores.add(correction, index, kept)
        self._sampling = replace(self._sampling_of(self._index), **self._blocks())

        fit = self._positions(roles.fit, min(int(_FIT_ERRORS_SHARE * count), _MOST_FIT_ERRORS))
        reference = Scores(self._fixed, rows, [])
        reference.add(self.correction, fit, torch.ones_like(fit, dtype=torch.bool))
        sampling = self._taken(stored)
        if self._sampling.held_out is not None:  # a sample of dependent rows is worth nearly as much as all of them
            worth = self._sampling.block_weight * int(self._held_out.sum()) / max(int(stored[self._held_out].sum()), 1)
            sampling = replace(sampling, block_weight=min(worth, 1.0))
        self.errors = replace(
            Errors.joined(usual, self._scores.errors, self._mask_of(self._index[stored]), sampling),
            fit=Errors.joined(usual, reference.errors, self._mask_of(fit), Sampling(len(fit))) if len(fit) else None,
        )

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
        both, alone = (
            ranks.threshold(self._options.alpha) for ranks in (self._ranks("band", self._among("band")), alone)
        )
        return float((both / alone).nan_to_num(1.0, math.inf))

    @cached_property
    def _ball(self) -> Tensor:
        return ball_scores(self._fixed, self._rows)

    def _among(self, kind: str) -> Tensor:
        """Which of the scored rows this score ranks."""
        return self._held_out | self._roles.calibration[self._index] | (kind in self._ranks_fit_rows)

    def _ranks(self, kind: str, among: Tensor) -> Ranks:
        return self._taken(among).ranks(self._scores.of(kind)[among][None])

    def _taken(self, among: Tensor) -> Sampling:
        return self._sampling.take(among.to(self._rows.prediction.device))

    def _positions(self, chosen: Tensor, most: int) -> Tensor:
        index, clusters = (chosen & self._eligible).nonzero()[:, 0], self._rows.clusters
        return index[sample(len(index), most, self._options.seed, clusters and clusters.codes[index])]

    def _stored(self, count: int) -> Tensor:
        """Which of the scored rows' errors are kept: so many, shared evenly with any held-out blocks."""
        stored, clusters = torch.zeros_like(self._held_out), self._rows.clusters
        parts = [self._among("band") & ~self._held_out, *[self._held_out] * bool(self._held_out.any())]
        for index in (part.nonzero()[:, 0] for part in parts):
            codes = clusters and clusters.codes[self._index[index]]
            stored[index[sample(len(index), count // len(parts), self._options.seed, codes)]] = True
        return stored

    def _sampling_of(self, index: Tensor) -> Sampling:
        rows, device = self._rows, self._rows.prediction.device
        weights = None if rows.weights is None else rows.weights[index]
        clusters = rows.clusters and rows.clusters.codes[index].to(device)
        return Sampling(len(index), weights, clusters, delta=self._options.delta)

    def _blocks(self) -> dict[str, Any]:
        """The members of `Sampling` for held-out blocks. Their worth follows how misses gather in some blocks."""
        if not self._held_out.any():
            return {}
        assert self._roles.clusters is not None
        band = self._scores.of("band")[self._held_out]
        high = band > band.quantile(1 - max(self._options.alpha, 0.2))
        self._worth = dependence.effective_rows(
            high.double()[:, None], self._roles.clusters[self._index[self._held_out]]
        )
        worth = self._worth if self._options.delta else max(self._worth * _INFLATION, 2 * self._options.rows_needed)
        return {"held_out": self._held_out.to(band.device), "block_weight": min(worth / len(band), 1.0)}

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
