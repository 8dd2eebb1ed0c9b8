"""The shift: a sum of regressions, each kept only as far as it helps on rows that it did not see."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit.base import Examples, Settings
from ccle_torch.fit.estimates import log_quantile
from ccle_torch.fit.structured import network
from ccle_torch.fit.structured.covariance import PILOT, fit_scale
from ccle_torch.fit.structured.inputs import Inputs, fit_inputs
from ccle_torch.fit.structured.layouts import WHOLE_ROW, shared_layouts
from ccle_torch.fit.structured.regression import Regression, draw_sites, fit_linear
from ccle_torch.fit.structured.sample import Sample, evenly
from ccle_torch.fit.structured.selection import best
from ccle_torch.sets.structured import StructuredScale
from ccle_torch.storage.parts import Part

_GAINS = tuple(step / 10 for step in range(11))  # the loss is flat near its least, so tenths are fine enough
# A new term costs time at every query, so it must shrink the sets and the error by this much between them. It must
# also help on this share of the folds, or it may be one period's accident.
_LEAST_GAIN, _LEAST_FOLDS = 0.002, 0.75
_MOST_HARM = 0.005  # to the centre's log error, however much the sets shrink: users read the centre too
_STALE_GAIN = 0.05  # after this the pilot, which took the bias for correlation, is fitted again
_ROWS_A_FEATURE = 8  # with this many, a regression on the features costs under a tenth in error
_MOST_SITES = 2**15  # hundreds for each column of a patch
_PILOT_NUMBERS, _PILOT_ROWS = 2**19, 24  # on which the pilot is fitted and a ridge compared, which bounds the time


@dataclass(frozen=True, eq=False)
class Term(Part, stored_as="shift_term"):
    """A shift of `gain` times `scale` times a regression of the innovations.

    A regression of the residuals themselves would add rough errors, along which the sets are thinnest.
    """

    regression: Regression
    scale: StructuredScale
    gain: float

    def __call__(self, features: Tensor, prediction: Tensor) -> Tensor:
        return self.scale.apply(self.regression(features, prediction)[..., None])[..., 0].mul(self.gain)

    def __str__(self) -> str:
        inputs = self.regression.inputs
        form = "network" if self.regression.biases else "linear"
        return f"{form} by {inputs.layout.kind}" if inputs.readers else "mean"


class _Kept(NamedTuple):
    """How much of a shift to keep, and by how much that lowers the logs of the size and of the error together."""

    gain: float
    progress: float


class Centring:
    """Adds terms one at a time, keeping in `left` the residuals that they leave, out of fold where it can."""

    def __init__(self, rows: Examples, left: Sample, settings: Settings) -> None:
        self.rows, self.left, self.settings = rows, left, settings
        self.terms: list[Term] = []
        self._whitened: Sample | None = None
        self._fit_pilot()

    def check(self, terms: list[Term]) -> None:
        """Keep as much of each term from other rows as these rows support."""
        for term in terms:
            shift = term(self.rows.features, self.rows.prediction)
            self._add(term, shift, self._weigh(self.left, shift, is_new=False))

    def add_linear(self) -> None:
        """Try means, filters that sites share, and regressions on the whole row."""
        rows, seed = self.rows, self.settings.seed
        layouts = shared_layouts(rows.shape, rows.feature_shape)
        whole = fit_inputs(rows, WHOLE_ROW, seed)
        # Features come before the prediction, whose many columns would drown them.
        by_row = [replace(whole, readers=whole.readers[:count]) for count in range(1, len(whole.readers) + 1)]
        # What a few features explain would be taken for correlation by the pilot, so they are tried without it first.
        is_few = by_row and whole.readers[0].source == 0 and rows.features.shape[1] * _ROWS_A_FEATURE <= len(rows)
        means = [Inputs(layout, []) for layout in [*layouts[:1], WHOLE_ROW]]
        for inputs in by_row[: bool(is_few)] + means:
            self._add_ridge(inputs, whiten=False)
        shared = (fit_inputs(rows, layout, seed) for layout in layouts)
        for inputs in [inputs for inputs in shared if inputs.readers] + by_row:
            self._add_ridge(inputs, whiten=True)

    def add_network(self, inputs: Inputs, first_held: int) -> None:
        """Try a network, which the rows from `first_held` on stop and weigh."""
        sites = draw_sites(inputs, self.rows, self._innovations(), network.MOST_SITES, self.settings.seed)
        regression, progress = network.fit_network(inputs, sites, first_held, network.mean_loss, self.settings.seed)
        if progress > _LEAST_GAIN:
            term, held = Term(regression, self._pilot, 1.0), slice(first_held, None)
            shift = term(self.rows.features, self.rows.prediction)
            self._add(term, shift, self._weigh(self.left.take(held), shift[held], is_new=True))

    def _add_ridge(self, inputs: Inputs, *, whiten: bool) -> None:
        scale = self._pilot if whiten else self._diagonal
        target = self._innovations() if whiten else self.left.whitened(scale)
        fitted = fit_linear(inputs, draw_sites(inputs, self.rows, target, _MOST_SITES, self.settings.seed), self.left)
        del target
        if fitted is None:
            return
        terms = [Term(regression, scale, 1.0) for regression in fitted]
        compared = evenly(len(self.left), max(_PILOT_ROWS, _PILOT_NUMBERS // self.left.values.shape[1]))
        shift = self._out_of_fold(terms, compared)
        kept = self._weigh(self.left.take(compared), shift, is_new=True)
        if kept.gain and len(shift) < len(self.left):
            shift = self._out_of_fold(terms, slice(None))
        self._add(terms[-1], shift, kept)

    def _out_of_fold(self, terms: list[Term], chosen: slice | Tensor) -> Tensor:
        """The shift at the chosen rows, each by the term that was fitted without its fold."""
        positions = torch.arange(len(self.left))[chosen]
        members = (positions[(part.start <= positions) & (positions < part.stop)] for part in self.left.folds())
        pairs = zip(terms, members, strict=False)
        return torch.cat([term(self.rows.features[own], self.rows.prediction[own]) for term, own in pairs])

    def _add(self, term: Term, shift: Tensor, kept: _Kept) -> None:
        if not kept.gain:
            return
        self.terms.append(replace(term, gain=term.gain * kept.gain))
        self.left, self._whitened = self.left.holding(shift.mul_(-kept.gain).add_(self.left.values)), None
        if term.regression.inputs.readers and kept.progress > _STALE_GAIN:  # the pilot is centred on the mean
            self._fit_pilot()

    def _fit_pilot(self) -> None:
        """A quick scale for what is left."""
        few, counts = self.left.thinned(_PILOT_NUMBERS, _PILOT_ROWS), self.left.output_counts()
        few = few.holding(few.values - self.left.values.sum(0) / counts.clamp_min(1))
        self._pilot = replace(fit_scale(few, PILOT, self.settings), coupled=None if counts.all() else counts[None] > 0)
        self._diagonal = StructuredScale(self._pilot.outer, torch.ones_like(self._pilot.outer))
        self._whitened = None

    def _innovations(self) -> Sample:
        if self._whitened is None:
            self._whitened = self.left.whitened(self._pilot)
        return self._whitened

    def _weigh(self, left: Sample, shift: Tensor, *, is_new: bool) -> _Kept:
        """The multiple of `shift` that does most for the size of the sets and the error of their centres."""
        white, plain = (_mean_squares(left, shift, scale) for scale in (self._pilot, self._diagonal))

        def losses(part: slice) -> tuple[Tensor, Tensor]:
            error = plain[:, part].sum(1).clamp_min(torch.finfo(plain.dtype).tiny).log() / 2
            return log_quantile(white[:, part].sqrt(), self.settings.alpha) + error, error

        total, error = losses(slice(None))
        margin = _LEAST_GAIN + 1 / self.left.units if is_new else 0.0  # chance alone gains about 1 / n
        chosen = best(total.masked_fill(error > error[0] + _MOST_HARM, torch.inf), margin)
        helped = [bool(fold[chosen] < fold[0]) for fold, _ in map(losses, left.folds())]
        if is_new and sum(helped) < _LEAST_FOLDS * len(helped):
            chosen = 0
        return _Kept(_GAINS[chosen], float(total[0] - total[chosen]))


def _mean_squares(left: Sample, shift: Tensor, scale: StructuredScale) -> Tensor:
    """Each row's mean square behind `scale`, once each multiple of `shift` is taken off, (gains, n)."""
    gains, blocks = shift.new_tensor(_GAINS)[:, None], []
    for part in left.folds():
        rows = left.take(part)
        errors, moves = rows.whitened(scale).values, replace(rows, values=shift[part]).whitened(scale).values
        squares = errors.square().sum(1) - 2 * gains * (errors * moves).sum(1) + gains**2 * moves.square().sum(1)
        blocks.append(squares.clamp_min(0) / rows.row_counts().clamp_min(1))
    return torch.cat(blocks, 1)
