"""Drawing sites from rows, and fitting a linear filter to them by cross-validated ridge."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.fit.estimates import PENALTIES, Directions, best_penalty, log_error
from ccle_torch.fit.structured.residuals import Residuals, evenly, leave_out
from ccle_torch.models.structured.sites import Inputs, Regression, site_chunks
from ccle_torch.rows.rows import Rows

_MOST_NUMBERS = 2**22  # on which a regression is fitted, from sites drawn evenly over the rows: 32 MB
_MOST_COMPARED_CHANNELS = 1024  # the penalty is one number, and this many channels are plenty to choose it
_REFINEMENTS = 4  # with half of the values missing, each halves what is left of the slope's error


class Sites(NamedTuple):
    """Sites drawn from n rows.

    Args:
        columns: Their inputs, (n, sites, columns).
        targets: (n, sites, channels), and 0 where not observed.
        seen: Where they are, likewise.
    """

    columns: Tensor
    targets: Tensor
    seen: Tensor

    def pooled(self, rows: slice) -> Sites:
        """Put the sites of these rows in one list."""
        return Sites(*(values[rows].flatten(0, 1) for values in self))


def draw_sites(inputs: Inputs, rows: Rows, target: Residuals, most: int, seed: int) -> Sites:
    """Take all the sites of these rows, or equally many at random from each, up to `most` in all."""
    layout = inputs.layout
    generator = torch.Generator().manual_seed(seed)
    drawn = []
    for chunk in site_chunks(rows.prediction):
        part = target.take(chunk)
        columns = inputs(rows.features[chunk], rows.prediction[chunk])
        blocks = [columns, layout.by_site(part.values), layout.by_site(part.seen())]
        count = max(1, min(most, _MOST_NUMBERS // (blocks[0].shape[1] + blocks[1].shape[1])) // len(rows))
        if count < layout.sites:
            chosen = torch.randint(layout.sites, (len(part), 1, count), generator=generator)
            blocks = [block.gather(2, chosen.expand(-1, block.shape[1], -1)) for block in blocks]
        drawn.append([block.mT for block in blocks])
    return Sites(*map(torch.cat, zip(*drawn, strict=True)))


def fit_linear(inputs: Inputs, sites: Sites, rows: Residuals) -> list[Regression] | None:
    """Fit a ridge regression without each fold of `rows`, and lastly with all; None if it predicts no held-out rows."""
    parts = [sites.pooled(fold) for fold in rows.folds()]
    parts = [part._replace(columns=part.columns * part.seen.any(1, keepdim=True)) for part in parts]
    grams = leave_out(torch.stack([part.columns.T @ part.columns for part in parts]))
    totals = grams[:, 0, 0].clamp_min(1)  # the first column is 1, so these count the sites
    directions = [Directions.of_moments(gram / total) for gram, total in zip(grams, totals, strict=True)]
    products = leave_out(torch.stack([part.columns.T @ part.targets for part in parts]))
    counts = leave_out(torch.stack([part.seen.count_nonzero(0).double() for part in parts]))
    cross_moments = products / counts.clamp_min(1)[:, None]
    compared = evenly(counts.shape[1], _MOST_COMPARED_CHANNELS)

    def row_errors(penalty: float) -> Tensor:
        """Give the length of each row's error under the fit without its fold, (n, 1)."""
        squares = []
        for fold, part in enumerate(parts):
            fitted = part.columns @ directions[fold].slope(cross_moments[fold][:, compared], penalty)
            squares.append(fitted.sub_(part.targets[:, compared]).mul_(part.seen[:, compared]).square_().sum(1))
        return torch.cat(squares).view(len(rows), -1).sum(1, keepdim=True).sqrt()

    path = torch.stack([row_errors(penalty) for penalty in PENALTIES])
    penalty = PENALTIES[best_penalty(path, log_error(path), rows.clusters)]
    if penalty == math.inf:
        return None
    is_ragged = bool(((counts[-1] > 0) & (counts[-1] != totals[-1])).any())
    found = []
    for fold, own in enumerate(directions):
        slope = own.slope(cross_moments[fold], penalty)
        if is_ragged:
            # Each channel has its own observed sites. The shared Gram matrix preconditions its normal equations.
            others = parts[:fold] + parts[fold + 1 :]
            for _ in range(_REFINEMENTS):
                gradient = products[fold] - sum(part.columns.T @ (part.columns @ slope * part.seen) for part in others)
                slope = slope + own.slope((gradient - penalty * counts[fold] * slope) / totals[fold], penalty)
        found.append(Regression(inputs, [slope.T.contiguous()], []))
    return found
