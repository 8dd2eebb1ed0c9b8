"""The tuning for few outputs, as it is stored and applied."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.models.table.centres import Stack
from ccle_torch.models.table.inputs import Standardiser
from ccle_torch.models.table.mixture import Mixture
from ccle_torch.models.table.scale import NetworkScale, View
from ccle_torch.models.tuning import Component, Local, Report, Tuning
from ccle_torch.sets.scales import Scale, TriangularScale, composed
from ccle_torch.storage.format_3_tuning import Projection

_SPARE_SHARE = 1 / 8  # of the calibration rows, which widens the spread of their coverage by 7%
_LEAST_SPARE_ROWS = 12  # fewer could not reject even a centre that doubles the error


@dataclass(frozen=True, eq=False, repr=False)
class TableTuning(Tuning, stored_as="table"):
    """mu = trust * (centre + the scale's shift) + correction, and C from the scale.

    With no centre and a round `shape_root`, its sets are balls around the prediction.

    Args:
        standardiser: What every other part sees of a row.
        shape_root: The square root of the covariance expected of z, lower triangular, (l, l).
        report: What was chosen.
        view: What `scale` and `mixture` see.
        mixture_centre: The centre behind `mixture`, where that is not `centre`.
        width_gains: Widths are these, (l,), times the deviations under `root`.
        correction: What a check for drift added to the shift, (l,).
        trust: The factor on the learned shift; 0 where that check showed it to do harm.
        spare_rows: The least and the most calibration rows that such a check should get; None for no check.
        outgrown_at: The calibration rows from which no tuning is better than this one; None for never.
        penalty: The ridge of the paper's step, (k' + l, k' + l), if the step follows.
        features: The step's features, in heads stored up to format 3.
        width_power: The power to which the deviations are raised for widths, (), in heads stored in format 2.
    """

    standardiser: Standardiser
    shape_root: Tensor
    report: Report
    centre: Stack | None = None
    view: View | None = None
    scale: NetworkScale | None = None
    mixture: Mixture | None = None
    mixture_centre: Stack | None = None
    width_gains: Tensor | None = None
    correction: Tensor | None = None
    trust: float = 1.0
    spare_rows: list[int] | None = None
    outgrown_at: int | None = None
    penalty: Tensor | None = None
    features: Projection | None = None
    width_power: Tensor | None = None

    def transform(self, features: Tensor, prediction: Tensor) -> Local:
        return self.at(self.standardiser(features, prediction))

    def at(self, inputs: Tensor) -> Local:
        """Evaluate the map at standardised inputs (m, k + l)."""
        shift = None if self.centre is None else self.centre(inputs)
        scale = None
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
        if self.penalty is None or self.features is None:
            return self.penalty
        return self.features.safe_penalty(self.penalty, calibration_rows)

    def root(self, local: Local) -> Scale:
        return composed(local.scale, TriangularScale(self.shape_root[None]))

    def widths(self, local: Local) -> Tensor:
        widths = self.root(local).deviations()
        if self.width_power is not None:
            widths = widths**self.width_power
        if self.width_gains is not None:
            widths = widths * self.width_gains
        return widths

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
        if self.correction is None:
            return modes
        return [mode._replace(shift=mode.shift + self.correction) for mode in modes]

    def rows_to_refit(self, calibration_rows: int) -> int:
        if self.spare_rows is None:
            return 0
        least, most = self.spare_rows
        rows = min(int(_SPARE_SHARE * calibration_rows), most)
        return rows if rows >= max(least, _LEAST_SPARE_ROWS) else 0

    def is_outgrown(self, calibration_rows: int) -> bool:
        return self.outgrown_at is not None and calibration_rows >= self.outgrown_at
