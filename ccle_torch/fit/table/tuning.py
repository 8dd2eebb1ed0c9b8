"""The tuning for few outputs, as it is stored and applied. `fitting.py` chooses its parts."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.fit.table.mixture import Mixture
from ccle_torch.fit.table.projection import Projection
from ccle_torch.fit.table.sample import Standardiser
from ccle_torch.fit.table.scale import NetworkScale
from ccle_torch.fit.table.stack import Stack
from ccle_torch.fit.table.view import View
from ccle_torch.models.tuning import Component, Local, Report, Tuning
from ccle_torch.sets.scales import Scale, TriangularScale, composed

_REFIT_SHARE = 1 / 8  # of the calibration rows, which widens the spread of their coverage by 7%
_LEAST_REFIT_ROWS = 12  # fewer could not reject even a centre that doubles the error


@dataclass(frozen=True, eq=False, repr=False)
class TableTuning(Tuning, stored_as="table"):
    """mu = trust * (centre + the scale's shift) + correction, C from the scale, and what the paper's step needs.

    Args:
        standardiser: What every other part sees of a row.
        shape_root: The square root of the covariance expected of z, lower triangular, (l, l).
        report: What was chosen.
        penalty: The step's ridge, (k' + l, k' + l); None to rank distances under `root` instead.
        features: The step's features.
        view: What `scale` and `mixture` see.
        mixture_centre: The centre behind `mixture`, where that is not `centre`.
        width_gains: Widths are these, (l,), times the deviations under `root`.
        width_power: In heads stored in format 2, the power to which those deviations are raised, ().
        correction: (l,).
        trust: The factor on the learned shift; less than 1 where calibration rows showed it to do harm.
        spare_rows: The least and the most calibration rows that `refit` should get.
    """

    standardiser: Standardiser
    shape_root: Tensor
    report: Report
    penalty: Tensor | None = None
    features: Projection | None = None
    centre: Stack | None = None
    view: View | None = None
    scale: NetworkScale | None = None
    mixture: Mixture | None = None
    mixture_centre: Stack | None = None
    width_gains: Tensor | None = None
    width_power: Tensor | None = None
    correction: Tensor | None = None
    trust: float = 1.0
    spare_rows: list[int] | None = None

    def transform(self, features: Tensor, prediction: Tensor) -> Local:
        return self.at(self.standardiser(features, prediction))

    def at(self, inputs: Tensor) -> Local:
        """The map at standardised inputs (m, k + l)."""
        shift, scale = None if self.centre is None else self.centre(inputs), None
        if self.scale is not None:
            assert self.view is not None
            assert shift is not None
            extra, scale = self.scale(self.view(inputs, shift))
            shift = shift + extra
        if self.correction is not None:
            learned = torch.zeros_like(inputs[:, :1]) if shift is None else shift * shift.new_tensor(self.trust)
            shift = learned + self.correction
        return Local(inputs[:, :0] if self.features is None else self.features(inputs), shift, scale)

    def penalty_for(self, calibration_rows: int) -> Tensor | None:
        """`penalty`, with the features muted if so few rows calibrate that they could make a set unbounded."""
        if self.penalty is None or self.features is None or calibration_rows >= self.features.least_rows:
            return self.penalty
        kept, penalty = self.features.matrix.shape[1], self.penalty.clone()
        penalty[:kept, :kept] *= 1e30
        return penalty

    def root(self, local: Local) -> Scale:
        return composed(local.scale, TriangularScale(self.shape_root[None]))

    def widths(self, local: Local) -> Tensor:
        deviations = self.root(local).deviations()
        deviations = deviations if self.width_power is None else deviations**self.width_power
        return deviations if self.width_gains is None else deviations * self.width_gains

    @property
    def has_components(self) -> bool:
        return self.mixture is not None

    def components(self, features: Tensor, prediction: Tensor) -> list[Component]:
        centre = self.mixture_centre or self.centre
        assert centre is not None
        assert self.view is not None
        assert self.mixture is not None
        inputs = self.standardiser(features, prediction)
        shift = centre(inputs)
        modes = self.mixture(self.view(inputs, shift), shift, self.standardiser.centred(prediction))
        return modes if self.correction is None else [m._replace(shift=m.shift + self.correction) for m in modes]

    def rows_to_refit(self, calibration_rows: int) -> int:
        least, most = self.spare_rows or (0, 0)
        rows = min(int(_REFIT_SHARE * calibration_rows), most)
        return rows if rows >= max(least, _LEAST_REFIT_ROWS) else 0

    def __repr__(self) -> str:
        return f"TableTuning({self.report})"
