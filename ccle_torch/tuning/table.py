"""The tuning for few outputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ccle_torch.sets.scales import Scale, TriangularScale, composed
from ccle_torch.tuning.base import Local, Report, Tuning
from ccle_torch.tuning.tuning import Tuning as Untyped


@dataclass(frozen=True, eq=False, repr=False)
class TableTuning(Tuning, stored_as="table"):
    """A shift, a local scale, and the features and ridge of the paper's step that follows them."""

    parts: dict[str, Any]
    shape_root: Tensor
    report: Report

    def transform(self, features: Tensor, prediction: Tensor) -> Local:
        return Local(*Untyped(**self.parts, report=self.report).transform(features, prediction))

    def penalty_for(self, calibration_rows: int) -> Tensor:
        return Untyped(**self.parts, report=self.report).penalty_for(calibration_rows)

    def root(self, local: Local) -> Scale:
        return composed(local.scale, TriangularScale(torch.unsqueeze(self.shape_root, 0)))
