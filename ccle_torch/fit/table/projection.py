"""The features left to CCLE's own regression, and the bound that keeps its sets finite.

The tuned shift already removes the linear bias that the tuning rows reveal. Calibration rows can refine it, at the
price of leverage (the paper's trade-off in k), so features are kept only where the gain is expected to be larger.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.fit.estimates import Directions
from ccle_torch.fit.table.linear import LinearFit
from ccle_torch.fit.table.sample import Sample
from ccle_torch.storage.parts import Part

_MAX_KEPT = 128  # the step's time for each query grows with the square of this
_LEAST_GAIN, _LEAST_GUESSED_GAIN = 0.002, 0.02  # in log size; more is asked if the calibration rows are only guessed


@dataclass(frozen=True, eq=False)
class Projection(Part, stored_as="projection"):
    """inputs @ matrix, shortened to at most `radius`.

    Args:
        matrix: (k + l, k').
        radius: (1,).
        least_rows: The calibration rows from which that radius keeps every set bounded.
    """

    matrix: Tensor
    radius: Tensor
    least_rows: int

    def __call__(self, inputs: Tensor) -> Tensor:
        projected = inputs @ self.matrix
        length = torch.maximum((projected * projected).sum(1, keepdim=True), self.radius * self.radius).sqrt()
        return projected * (self.radius / length)


def safe_radius(calibration_rows: int, outputs: int, alpha: float) -> float:
    """A radius for the features, under an identity ridge, within which no calibration rows make a set unbounded.

    A set is unbounded when j = floor(alpha (n + 1)) rows have t q'_i >= n. The mean of t q'_i is at most
    l + (1 + h)(1 + l) / n, so by Markov's inequality that cannot happen while this is below j; and features within
    radius B have leverage h <= 4 B^2.
    """
    room = math.floor(alpha * (calibration_rows + 1) - 1e-9) - outputs
    return 0.499 * math.sqrt(max(room * calibration_rows / (1 + outputs) - 1, 0))


def choose_features(sample: Sample, fit: LinearFit, strength: float) -> tuple[Projection | None, float]:
    """The step's features, scaled so that their ridge is the identity, and their expected gain in log size.

    With `ridge="auto"` that ridge is the precision that the tuning rows left on the slope, so that shift and
    calibration together are one ridge regression on all rows. A numeric ridge is the user's, in the data's units.

    Args:
        sample: The tuning rows.
        fit: Their linear fit.
        strength: The residual ridge's weight against the calibration covariance.
    """
    settings, rows, outputs = sample.settings, sample.calibration_rows, len(sample.unit)
    least_gain = _LEAST_GAIN if settings.calibration_rows else _LEAST_GUESSED_GAIN
    radius = safe_radius(rows, outputs, sample.alpha)
    # Where the tuning rows cannot show the bias, finding it is left to the calibration rows.
    is_unknown = sample.is_memorised and bool(sample.gain.any())
    if radius == 0 or settings.ridge == 0 or (not is_unknown and 0.5 * math.log1p(fit.uncertainty) <= least_gain):
        return None, 0.0
    columns = sample.gain.nonzero()[:, 0] if is_unknown else fit.columns
    inputs = sample.inputs[0 if is_unknown else fit.first_row :, columns]
    directions, seen, expected = _directions(inputs - inputs.mean(0))
    precision = expected if is_unknown else len(inputs) * (seen + fit.ridge)

    if isinstance(settings.ridge, str):
        penalty = torch.maximum(precision / rows, _least_penalty(expected, precision / rows, radius))
        matrix = directions / penalty.sqrt()
    else:
        own_units = directions * sample.gain[columns, None]
        values, vectors = torch.linalg.eigh(settings.ridge * own_units.T @ own_units)
        matrix, penalty = directions @ (vectors / values.sqrt()), vectors.square() @ values
        if values[0] <= 1e-12 * values[-1] or _long_row(expected / penalty) > radius:
            return None, 0.0

    gain = _expected_gain(sample, expected / precision, expected / (expected + penalty), strength)
    if gain <= least_gain:
        return None, 0.0
    projection = matrix.new_zeros(sample.inputs.shape[1], matrix.shape[1]).index_copy(0, columns, matrix)
    # A radius no wider than ordinary rows need is safe for fewer calibration rows than expected.
    radius = min(radius, 2 * _long_row(expected / penalty).item())
    least_rows = bisect.bisect_left(range(rows), radius, key=lambda n: safe_radius(n, outputs, sample.alpha))
    return Projection(projection, matrix.new_tensor([radius]), least_rows), gain


def _directions(inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Directions (k, d) of centred inputs (n, k), their variances there, and those expected of new rows, each (d,)."""
    count, width = inputs.shape
    variances, directions = Directions.of_rows(inputs / math.sqrt(count))
    if count <= width <= _MAX_KEPT:
        # The rows span only some directions. All are kept, and those not seen are taken to vary like a column.
        unseen = torch.linalg.qr(directions, mode="complete").Q[:, len(variances) :]
        directions = torch.cat([unseen, directions], 1)
        variances = torch.cat([variances.new_zeros(unseen.shape[1]), variances])
    variances, doubt = variances[-_MAX_KEPT:], width / (width + count)
    return directions[:, -_MAX_KEPT:], variances, (1 - doubt) * variances + doubt * variances.mean()


def _expected_gain(sample: Sample, before: Tensor, share: Tensor, strength: float) -> float:
    """In log size, if calibration corrects this share of each direction's error variance, relative to the noise."""
    rows, outputs = sample.calibration_rows, len(sample.unit)
    after = before * (1 - share).square() + share.square() / rows
    quantile = (outputs + 2 * math.sqrt(outputs)) / (1 + strength)
    # The joint score spends radius on the features themselves; the adjusted one only on their leverage.
    cost = share.sum() / rows if sample.settings.score == "adjusted" else (2 * share.square().sum()).sqrt()
    return 0.5 * (math.log((1 + before.sum()) / (1 + after.sum())) - math.log1p(cost / quantile))


def _least_penalty(variances: Tensor, penalty: Tensor, radius: float) -> Tensor:
    """The penalty, proportional to each direction's variance, above which ordinary rows lie inside the radius."""
    levels = torch.logspace(-6, 6, 97, dtype=variances.dtype)[:, None] * variances
    too_long = _long_row(variances / torch.maximum(penalty, levels)) > radius
    return levels[min(int(too_long.sum()), len(levels) - 1)]


def _long_row(variances: Tensor) -> Tensor:
    """A length that Gaussian rows with these variances (..., d) seldom exceed: three deviations up in its square."""
    return (variances.sum(-1) + 3 * (2 * variances.square().sum(-1)).sqrt()).sqrt()
