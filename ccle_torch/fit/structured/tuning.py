"""The fixed map for many outputs, as it is stored and applied."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.fit.structured import policy
from ccle_torch.fit.structured.centres import Term
from ccle_torch.fit.structured.constants import Constants
from ccle_torch.fit.structured.stretches import Factors, Stretch
from ccle_torch.models.tuning import Local, Report, Tuning
from ccle_torch.sets.scales import Scale
from ccle_torch.sets.structured import StructuredScale


class _LocalWithWidths(Local):
    widths: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class StructuredTuning(Tuning, stored_as="structured_tuning"):
    """A shift and a structured scale, under which distances are ranked with no further step.

    Args:
        terms: What sums to the shift.
        scale: The scale that rows share.
        shared_widths: The interval widths that they share, (1, l).
        stretch: What multiplies those two at each row.
        constants: The outputs that never vary.
        alpha: The miscoverage that it was learned for.
        report: What was chosen.
    """

    terms: list[Term]
    scale: StructuredScale
    shared_widths: Tensor
    stretch: Stretch
    constants: Constants | None
    alpha: float
    report: Report

    is_structured = True

    def transform(self, features: Tensor, prediction: Tensor) -> Local:
        shift = None
        for term in self.terms:
            shift = term(features, prediction) if shift is None else shift + term(features, prediction)
        factors = self.stretch(features, prediction)
        if self.constants is not None:
            shift = self.constants.shift(prediction, torch.zeros_like(prediction) if shift is None else shift)
            factors = Factors(*map(self.constants.unstretched, factors))
        local = _LocalWithWidths(features[:, :0], shift, self.scale.stretched(factors.outer, factors.inner))
        local.widths = self.shared_widths if factors.widths is None else self.shared_widths * factors.widths
        return local

    def penalty_for(self, calibration_rows: int) -> None:
        return None

    def root(self, local: Local) -> Scale:
        assert local.scale is not None
        return local.scale

    def widths(self, local: Local) -> Tensor:
        assert isinstance(local, _LocalWithWidths)
        return local.widths

    def rows_to_refit(self, calibration_rows: int) -> int:
        return policy.rows_to_refit(calibration_rows, self.shared_widths.shape[1], self.alpha)

    def __repr__(self) -> str:
        return f"StructuredTuning({self.report})"
