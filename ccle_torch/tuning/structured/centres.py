"""The shift: a sum of regressions, each kept only as far as it helps on rows that it did not see."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ccle_torch.sets.structured import StructuredScale
from ccle_torch.storage.parts import Part
from ccle_torch.tuning.base import Examples, Settings
from ccle_torch.tuning.structured import network
from ccle_torch.tuning.structured.covariance import Structure, fit_scale
from ccle_torch.tuning.structured.inputs import Inputs, fit_inputs
from ccle_torch.tuning.structured.layouts import WHOLE_ROW, shared_layouts
from ccle_torch.tuning.structured.regression import Regression, draw_sites, fit_linear
from ccle_torch.tuning.structured.sample import Sample, evenly, folds
from ccle_torch.tuning.structured.selection import best, log_threshold

_GAINS = tuple(step / 10 for step in range(11))
# A new term must shrink the sets and the error by this much between them, and help on most folds.
_LEAST_GAIN, _LEAST_FOLDS = 0.002, 0.75
# However much it shrinks the sets, it may add no more than this to the error.
_MOST_HARM = 0.01
# The pilot is fitted, and a ridge judged, on about this many numbers, or this many rows if that is more.
_PILOT_NUMBERS, _PILOT_ROWS = 2**19, 24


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


class Centring:
    """Adds terms one at a time, keeping in `left` the residuals that they leave, out of fold where it can."""

    def __init__(self, rows: Examples, left: Sample, settings: Settings) -> None:
        self.rows, self.left, self.settings = rows, left, settings
        self.terms: list[Term] = []
        self._pilot: StructuredScale | None = None
        self._innovations: Sample | None = None

    @property
    def pilot(self) -> StructuredScale:
        """A quick scale for what is left."""
        if self._pilot is None:
            few = self.left.thinned(_PILOT_NUMBERS, _PILOT_ROWS)
            few = few.holding(few.values - self.left.values.sum(0) / self.left.output_counts().clamp_min(1))
            scale = fit_scale(few, Structure(axes=True, own=False, factor=False), self.settings)
            seen = self.left.output_counts()[None] > 0
            self._pilot = replace(scale, coupled=None if seen.all() else seen)
        return self._pilot

    @property
    def innovations(self) -> Sample:
        """What is left, behind the pilot."""
        if self._innovations is None:
            self._innovations = self.left.whitened(self.pilot)
        return self._innovations

    def check(self, terms: list[Term]) -> None:
        """Keep as much of each term from other rows as these rows support."""
        for term in terms:
            shift = term(self.rows.features, self.rows.prediction)
            if gain := self._gain(self.left, shift, is_new=False):
                self._add(replace(term, gain=term.gain * gain), shift, gain)

    def add_linear(self) -> None:
        """Try a mean, filters that sites share, and regressions on the whole row."""
        self._add_ridge(Inputs(WHOLE_ROW, []))
        for layout in shared_layouts(self.rows.shape, self.rows.feature_shape):
            if (inputs := fit_inputs(self.rows, layout, self.settings.seed)).readers or layout.kind == "field":
                self._add_ridge(inputs)
        both = fit_inputs(self.rows, WHOLE_ROW, self.settings.seed)
        # A few informative features come first, or the prediction's many columns would drown them.
        for count in range(1, len(both.readers) + 1):
            self._add_ridge(replace(both, readers=both.readers[:count]))

    def add_network(self, inputs: Inputs, first_held: int) -> None:
        """Try a network, which the rows from `first_held` on stop and judge."""
        sites = draw_sites(inputs, self.rows, self.innovations, self.settings.seed)
        regression, progress = network.fit_network(inputs, sites, first_held, network.mean_loss, self.settings.seed)
        if progress > _LEAST_GAIN:
            shift = Term(regression, self.pilot, 1.0)(self.rows.features, self.rows.prediction)
            if gain := self._gain(self.left.take(slice(first_held, None)), shift[first_held:], is_new=True):
                self._add(Term(regression, self.pilot, gain), shift, gain)

    def _add_ridge(self, inputs: Inputs) -> None:
        fitted = fit_linear(inputs, draw_sites(inputs, self.rows, self.innovations, self.settings.seed))
        if fitted is None:
            return
        terms, parts = [Term(regression, self.pilot, 1.0) for regression in fitted], folds(len(self.left))
        fold = torch.cat([torch.full((part.stop - part.start,), position) for position, part in enumerate(parts)])

        def out_of_fold(chosen: slice | Tensor) -> Tensor:
            rows = (torch.arange(len(fold))[chosen][fold[chosen] == position] for position in range(len(parts)))
            pairs = zip(terms, rows, strict=False)
            return torch.cat([term(self.rows.features[own], self.rows.prediction[own]) for term, own in pairs])

        judged = evenly(len(fold), max(_PILOT_ROWS, _PILOT_NUMBERS // self.left.values.shape[1]))
        shift = out_of_fold(judged)
        if gain := self._gain(self.left.take(judged), shift, is_new=True):
            self._add(
                replace(terms[-1], gain=gain), shift if len(shift) == len(fold) else out_of_fold(slice(None)), gain
            )

    def _add(self, term: Term, shift: Tensor, gain: float) -> None:
        self.terms.append(term)
        self._innovations = None
        self.left = self.left.holding(shift.mul_(-gain).add_(self.left.values))
        if term.regression.inputs.readers:  # the pilot is fitted around the mean already
            self._pilot = None

    def _gain(self, left: Sample, shift: Tensor, *, is_new: bool) -> float:
        """The multiple of `shift` that does most for the size of the sets and the error of their centres."""
        gains, diagonal = (
            shift.new_tensor(_GAINS)[:, None],
            StructuredScale(self.pilot.outer, torch.ones_like(self.pilot.outer)),
        )
        parts, squares = folds(len(left)), []
        for scale in (self.pilot, diagonal):
            blocks = []
            for part in parts:
                rows = left.take(part)
                errors, moves = rows.whitened(scale).values, replace(rows, values=shift[part]).whitened(scale).values
                aa, ab, bb = (
                    torch.einsum("nl,nl->n", *pair) for pair in ((errors, errors), (errors, moves), (moves, moves))
                )
                blocks.append((aa - 2 * gains * ab + gains**2 * bb).clamp_min(0) / rows.row_counts().clamp_min(1))
            squares.append(torch.cat(blocks, 1))

        def losses(part: slice) -> tuple[Tensor, Tensor]:
            size, error = (
                log_threshold(squares[0][:, part].sqrt(), self.settings.alpha),
                squares[1][:, part].sum(1).log() / 2,
            )
            return size + error, error

        total, error = losses(slice(None))
        chosen = best(total.masked_fill(error > error[0] + _MOST_HARM, torch.inf), _LEAST_GAIN if is_new else 0.0)
        helped = [float(fold[chosen] < fold[0]) for fold, _ in map(losses, parts)]
        return _GAINS[chosen] if not is_new or sum(helped) >= _LEAST_FOLDS * len(parts) else 0.0
