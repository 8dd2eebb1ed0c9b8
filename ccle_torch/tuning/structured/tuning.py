"""The fixed map for many outputs."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ccle_torch.sets.scales import Scale
from ccle_torch.sets.structured import StructuredScale
from ccle_torch.tuning.base import Local, Report, Tuning


@dataclass(frozen=True, eq=False)
class StructuredTuning(Tuning, stored_as="structured_tuning"):
    """A shift and a structured scale, under which distances are ranked with no further step."""

    mean: Tensor
    scale: StructuredScale
    report: Report

    def transform(self, features: Tensor, prediction: Tensor) -> Local:
        return Local(features[:, :0], self.mean.expand_as(prediction), self.scale)

    def penalty_for(self, calibration_rows: int) -> None:
        return None

    def root(self, local: Local) -> Scale:
        assert local.scale is not None
        return local.scale
