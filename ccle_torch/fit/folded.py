"""Ridge regressions that keep only what helps on held-out folds, cheap enough to repeat after every epoch.

The rows give each fold's second moments. Every penalty's fit, and its held-out loss, follow from those alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ccle_torch.fit import estimates
from ccle_torch.rows import folds

# For columns of about unit size. Smaller ones would magnify directions in which the fit rows hardly vary.
PENALTIES = (30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 1e-2, 1e-3)
_FOLDS = 5
_LEAST_FOLDS = 4  # fewer agree by chance too often
_LEAST_ROWS = 10
# A gain must exceed so many standard errors over the number of independent rows or clusters. With a few clusters, only
# overwhelming evidence then counts, and with thousands of rows any gain does.
_CAUTION = 50.0
_LEAST_GAIN = 1e-3  # in the log of the squared error; less is not worth evaluating at every query
_LOSS_FLOOR = 0.5  # of the mean over folds, so that a fold that happens to have tiny errors cannot decide
_TINY = 1e-300


class Folds(NamedTuple):
    """n rows in f folds, which are padded to one length m.

    Args:
        members: The rows of each fold, (f, m), and -1 for padding.
        places: Where each row stands among those f m, (n,).
        weights: Each row's, (n,). They sum to 1, and all clusters have the same total.
        trains: 1 where the fit that holds out one fold uses another, and else 0, (f, f).
        caution: How many standard errors a gain must exceed.
    """

    members: Tensor
    places: Tensor
    weights: Tensor
    trains: Tensor
    caution: float

    @classmethod
    def of(cls, errors: Tensor, clusters: Tensor | None, *, ordered: bool) -> Folds | None:
        """Folds that keep clusters whole; None if they would be too few. `ordered` clusters are consecutive blocks."""
        count = len(errors)
        if count < _LEAST_ROWS:
            return None
        if clusters is None:
            numbers, weights = torch.arange(count, device="cpu"), torch.ones(count, device="cpu")
        else:
            numbers, weights = clusters.unique(return_inverse=True)[1], estimates.cluster_weights(clusters)
        if ordered:  # each block is a fold
            units = folds.effective_rows(errors, clusters)
        else:
            units = estimates.independent_units(count, clusters)
            numbers = numbers % _FOLDS
        parts = folds.by_group(torch.arange(count, device="cpu"), numbers)
        if len(parts) < _LEAST_FOLDS:
            return None
        members = pad_sequence(list(parts), batch_first=True, padding_value=-1)

        # Neighbouring blocks resemble each other, so those beside a held-out one are left out too.
        gap = 1 if ordered else 0
        position = torch.arange(len(parts), device="cpu")
        trains = (position - position[:, None]).abs() > gap
        return cls(
            members=members.to(errors.device),
            places=members.flatten().argsort()[-count:].to(errors.device),
            weights=weights.to(errors) / count,
            trains=trains.to(errors),
            caution=_CAUTION / units,
        )

    def split(self, values: Tensor) -> Tensor:
        """A copy of values (b, n, t) by fold, (b, f, m, t). The padding repeats a row."""
        return values.index_select(1, self.members.flatten().clamp_min(0)).unflatten(1, self.members.shape)


class Fit(NamedTuple):
    """b regressions of t targets on d columns.

    Args:
        slope: (b, d, t), or (1, d, t) if they are pooled.
        intercept: (b, 1, t).
        held_out: Each row's values under the fit without its fold, (b, n, t).
    """

    slope: Tensor
    intercept: Tensor
    held_out: Tensor


class Ridge:
    """A batch of b regressions, decomposed once for any number of targets.

    Args:
        columns: (b, n, d). They are centred and joined by a constant, which is penalised as they are.
        folds: Those of the n rows.
        mask: The rows that each regression observes, (b, n); None for all.
        penalties: Those to choose from.
        pooled: Whether all b share their slope and their constant.
    """

    def __init__(
        self,
        columns: Tensor,
        folds: Folds,
        mask: Tensor | None = None,
        penalties: tuple[float, ...] = PENALTIES,
        *,
        pooled: bool = False,
    ) -> None:
        self._folds = folds
        self.pooled = pooled
        weights = folds.weights[None] if mask is None else folds.weights * mask
        self._mean = weights[:, None] @ columns / weights.sum(1).clamp_min(_TINY)[:, None, None]
        self._weights = folds.split(weights[..., None]) * (folds.members >= 0)[..., None]
        self._design = folds.split(pad(columns, (0, 1), value=1.0)).sub_(pad(self._mean, (0, 1))[:, None])
        self._grams = self._pool(self._design.mT @ (self._design * self._weights))
        variances, self._directions = torch.linalg.eigh(self._of_others(self._grams))
        self._penalised = (variances[..., None] + columns.new_tensor(penalties))[..., None]

    def fit(self, targets: Tensor) -> Fit | None:
        """The mean of the folds' fits to targets (b, n, t), at the surest penalty; None if none beats no fit at all.

        All targets share the penalty, which keeps any exact linear relation among them.
        """
        targets = self._folds.split(targets)
        weighted = targets * self._weights
        cross = self._pool(self._design.mT @ weighted)
        squares = self._pool((weighted * targets).sum(2, keepdim=True))

        # The axes of a path are regression, fold, column, penalty and target.
        rotated = self._directions.mT @ self._of_others(cross)
        path = _product(self._directions, rotated[..., None, :] / self._penalised)
        explained = (path * (2 * cross[..., None, :] - _product(self._grams, path))).sum(2)
        varying = squares.sum(1).count_nonzero().clamp_min(1)  # a target that is always 0 has no say
        gains = (_log_loss(squares) - _log_loss(squares - explained)).sum((0, 3)) / varying
        sure_gains = gains.mean(0) - self._folds.caution * gains.std(0) / math.sqrt(len(gains))
        best = int(sure_gains.argmax())
        if not sure_gains[best] > _LEAST_GAIN:
            return None

        coefficients = path[:, :, :, best]
        held_out = (self._design @ coefficients).flatten(1, 2)[:, self._folds.places]
        mean = coefficients.mean(1)
        slope, constant = mean[:, :-1], mean[:, -1:]
        return Fit(slope, constant - self._mean @ slope, held_out)

    def _pool(self, moments: Tensor) -> Tensor:
        return moments.mean(0, keepdim=True) if self.pooled else moments

    def _of_others(self, moments: Tensor) -> Tensor:
        """For each fold, the sum of the moments of the folds that train without it."""
        return (self._folds.trains @ moments.flatten(2)).view_as(moments)


def _product(matrices: Tensor, path: Tensor) -> Tensor:
    """Each fold's matrix times its coefficients, for all penalties at once."""
    return (matrices @ path.flatten(3)).view_as(path)


def _log_loss(squares: Tensor) -> Tensor:
    """The logarithm of each fold's squared errors, (b, f, p, t), which rounding may have made negative."""
    squares = squares.clamp_min(_TINY)
    return (squares + _LOSS_FLOOR * squares.mean(1, keepdim=True)).log()
