"""Learning the shift: a sum of regressions, each kept only as far as it helps on rows that it did not see."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.conformal.options import Options
from ccle_torch.fit.estimates import log_quantile
from ccle_torch.fit.structured import network
from ccle_torch.fit.structured.covariance import PILOT, fit_scale
from ccle_torch.fit.structured.inputs import fit_inputs
from ccle_torch.fit.structured.layouts import WHOLE_ROW, shared_layouts
from ccle_torch.fit.structured.regression import draw_sites, fit_linear
from ccle_torch.fit.structured.residuals import Residuals, evenly
from ccle_torch.fit.structured.selection import best
from ccle_torch.models.structured.sites import Inputs
from ccle_torch.models.structured.tuning import Term
from ccle_torch.rows.rows import Rows
from ccle_torch.sets.structured import StructuredScale

_GAINS = tuple(step / 10 for step in range(11))  # the loss is flat near its least, so tenths are fine enough
# A new term costs time at every query, so it must shrink the sets and the error by this much between them. It must
# also help on this share of the folds, or it may be one period's accident.
_LEAST_GAIN, _LEAST_FOLDS = 0.002, 0.75
_MOST_HARM = 0.005  # to the centre's log error, however much the sets shrink: users read the centre too
_STALE_GAIN = 0.05  # after this the pilot, which took the bias for correlation, is fitted again
_ROWS_A_FEATURE = 8  # with this many, a regression on the features costs under a tenth in error
_MOST_SITES = 2**15  # hundreds for each column of a patch
_PILOT_NUMBERS, _PILOT_ROWS = 2**19, 24  # on which the pilot is fitted and a ridge compared, which bounds the time


class _Kept(NamedTuple):
    """How much of a shift to keep, and by how much that lowers the logs of the size and of the error together."""

    gain: float
    progress: float


class Centring:
    """Adds `terms` one at a time, keeping in `left` the residuals that they leave, out of fold where it can.

    Sizes are judged behind a quick scale, the pilot, and errors behind its diagonal.
    """

    def __init__(self, rows: Rows, left: Residuals, options: Options) -> None:
        self.rows, self.left, self.options = rows, left, options
        self.terms: list[Term] = []
        self._fit_pilot()

    def check(self, terms: list[Term]) -> None:
        """Keep as much of each term from other rows as these rows support."""
        for term in terms:
            shift = term(self.rows.features, self.rows.prediction)
            self._add(term, shift, self._weigh(self.left, shift, is_new=False))

    def add_linear(self) -> None:
        """Try means, filters that sites share, and regressions on the whole row."""
        rows = self.rows
        layouts = shared_layouts(rows.shape, rows.feature_shape)
        whole = fit_inputs(rows, WHOLE_ROW)
        # The features are tried alone before the prediction joins them, whose many columns would drown them.
        by_row = [replace(whole, readers=whole.readers[:count]) for count in range(1, len(whole.readers) + 1)]
        # What a few features explain would be taken for correlation by the pilot, so they are tried without it first.
        if by_row and whole.readers[0].source == 0 and rows.features.shape[1] * _ROWS_A_FEATURE <= len(rows):
            self._add_ridge(by_row[0], self._diagonal)
        for layout in [*layouts[:1], WHOLE_ROW]:
            self._add_ridge(Inputs(layout, []), self._diagonal)
        for inputs in [fit_inputs(rows, layout) for layout in layouts] + by_row:
            if inputs.readers:
                self._add_ridge(inputs, self._pilot)

    def add_network(self, inputs: Inputs, first_held: int) -> None:
        """Try a network, which the rows from `first_held` on stop and weigh."""
        target = self.left.whitened(self._pilot)
        fitted = network.fit_network(inputs, self.rows, target, first_held, network.mean_loss, self.options.seed)
        if fitted.progress > _LEAST_GAIN:
            term = Term(fitted.regression, self._pilot, 1.0)
            shift = term(self.rows.features, self.rows.prediction)
            held = slice(first_held, None)
            self._add(term, shift, self._weigh(self.left.take(held), shift[held], is_new=True))

    def _add_ridge(self, inputs: Inputs, scale: StructuredScale) -> None:
        """Try a ridge regression of what is left, whitened by this scale."""
        sites = draw_sites(inputs, self.rows, self.left.whitened(scale), _MOST_SITES, self.options.seed)
        fitted = fit_linear(inputs, sites, self.left)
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
        """Give the shift at the chosen rows, each by the term that was fitted without its fold."""
        positions = torch.arange(len(self.left))[chosen]
        shifts = []
        for term, fold in zip(terms, self.left.folds(), strict=False):
            own = positions[(fold.start <= positions) & (positions < fold.stop)]
            shifts.append(term(self.rows.features[own], self.rows.prediction[own]))
        return torch.cat(shifts)

    def _add(self, term: Term, shift: Tensor, kept: _Kept) -> None:
        """Keep so much of a term. Its `shift` at all rows is overwritten, to save memory."""
        if not kept.gain:
            return
        self.terms.append(replace(term, gain=term.gain * kept.gain))
        self.left = self.left.holding(shift.mul_(-kept.gain).add_(self.left.values))
        # A mean leaves the pilot as it is, since that is fitted about the mean.
        if term.regression.inputs.readers and kept.progress > _STALE_GAIN:
            self._fit_pilot()

    def _fit_pilot(self) -> None:
        counts = self.left.output_counts()
        few = self.left.thinned(_PILOT_NUMBERS, _PILOT_ROWS)
        few = few.holding(few.values - self.left.values.sum(0) / counts.clamp_min(1))
        self._pilot = replace(fit_scale(few, PILOT, self.options), coupled=None if counts.all() else counts[None] > 0)
        self._diagonal = StructuredScale(self._pilot.outer, torch.ones_like(self._pilot.outer))

    def _weigh(self, left: Residuals, shift: Tensor, *, is_new: bool) -> _Kept:
        """Find the multiple of `shift` that does most for the size of the sets and the error of their centres."""
        white = _mean_squares(left, shift, self._pilot)
        plain = _mean_squares(left, shift, self._diagonal)

        def log_errors(rows: slice) -> Tensor:
            return plain[:, rows].sum(1).clamp_min(torch.finfo(plain.dtype).tiny).log() / 2

        def losses(rows: slice) -> Tensor:
            return log_quantile(white[:, rows].sqrt(), self.options.alpha) + log_errors(rows)

        error = log_errors(slice(None))
        total = losses(slice(None)).masked_fill(error > error[0] + _MOST_HARM, torch.inf)
        if is_new:
            chosen = best(total, _LEAST_GAIN + 1 / self.left.units)  # chance alone gains about 1 / n
            by_fold = torch.stack([losses(fold) for fold in left.folds()])
            if (by_fold[:, chosen] < by_fold[:, 0]).sum() < _LEAST_FOLDS * len(by_fold):
                chosen = 0
        else:
            chosen = best(total)
        return _Kept(_GAINS[chosen], float(total[0] - total[chosen]))


def _mean_squares(left: Residuals, shift: Tensor, scale: StructuredScale) -> Tensor:
    """Give each row's mean square behind `scale`, once each multiple of `shift` is taken off, (gains, n)."""
    gains = shift.new_tensor(_GAINS)[:, None]
    blocks = []
    for fold in left.folds():  # which bounds the memory
        rows = left.take(fold)
        errors = rows.whitened(scale).values
        moves = replace(rows, values=shift[fold]).whitened(scale).values
        squares = errors.square().sum(1) - 2 * gains * (errors * moves).sum(1) + gains**2 * moves.square().sum(1)
        blocks.append(squares.clamp_min(0) / rows.row_counts().clamp_min(1))
    return torch.cat(blocks, 1)
