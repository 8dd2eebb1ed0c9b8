"""The one kind of fitted model: a row's centre, root and two reaches, fixed before any row is ranked."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ccle_torch.models.baseline import Baseline
from ccle_torch.models.correction import Correction
from ccle_torch.models.network_spread import NetworkSpread
from ccle_torch.models.tuning import Component, Tuning
from ccle_torch.rows.layout import RowLayout
from ccle_torch.rows.rows import Rows
from ccle_torch.sets.scales import LowRankScale, Scale, TriangularScale, composed, exportable_cholesky, scaled
from ccle_torch.storage.parts import Part


@dataclass(frozen=True, eq=False)
class Model(Part, stored_as="model"):
    """What was learned of a predictor's errors, in three layers, each in units of the one before.

    The network's own scale comes first, then the tuning, and those two give a `Baseline`. Each group's correction
    builds on that. Every layer treats each row alone, reads nothing back from the device, and exports.

    Args:
        layout: What rows must be like.
        network: What is made of the network's own quantiles or samples; None if it has none, or they did not help.
        tuning: A shift and a scale that all groups share.
        corrections: One for each group; none in what `tune` leaves.
        use_features: False when the features are too many to use and the rows too few to choose among them.
        lacks_structure: Whether the outputs are too many for the paper's step, and the rows too few to tune.
        is_checked: Whether the tuning's holdout was a random part of the calibration rows, so none need check it.
    """

    layout: RowLayout
    network: NetworkSpread | None = None
    tuning: Tuning | None = None
    corrections: list[Correction] = field(default_factory=list)
    use_features: bool = True
    lacks_structure: bool = False
    is_checked: bool = False

    @property
    def is_wide(self) -> bool:
        """Whether it was made for more outputs than a dense covariance can serve."""
        return self.lacks_structure or (self.tuning is not None and self.tuning.is_structured)

    @property
    def has_modes(self) -> bool:
        """Whether it knows several modes of the target, which make a union."""
        return self.tuning is not None and self.tuning.has_components

    def skips_step(self, calibration_rows: int) -> bool:
        """Whether distances under its own root are to be ranked, in place of the paper's step."""
        if self.tuning is None:
            return self.lacks_structure
        return self.tuning.penalty_for(calibration_rows) is None

    def network_scale(self, rows: Rows) -> Scale | None:
        """What the network itself says of the size of its errors, if anything."""
        return self._from_network(rows)[0]

    def baseline(self, rows: Rows, *, with_widths: bool = True) -> Baseline:
        """What all groups share at these rows. The paper's step has no use for the widths."""
        prediction = rows.prediction.double()
        given, skew = self._from_network(rows)
        if self.tuning is None:
            widths = given.deviations() if given is not None and with_widths else None
            return Baseline(rows, prediction, self.step_features(rows), given, given, widths, skew)

        local = self.tuning.transform(rows.features.double(), prediction)
        anchor = prediction if local.shift is None else prediction + scaled(given, local.shift)
        scale = given if local.scale is None else composed(given, local.scale)
        root = composed(given, self.tuning.root(local))
        if not with_widths:
            widths = None
        elif given is None:
            widths = self.tuning.widths(local)
        elif rows.covariance is not None:  # it mixes the outputs, so their own widths no longer apply
            widths = root.deviations()
        else:
            widths = self.tuning.widths(local) * given.deviations()
        return Baseline(rows, anchor, local.features, scale, root, widths, skew)

    def step_features(self, rows: Rows) -> Tensor:
        """`Baseline.features` alone."""
        if self.tuning is not None:
            return self.tuning.transform(rows.features.double(), rows.prediction.double()).features
        return rows.features.double() if self.use_features else rows.features[:, :0].double()

    def standardised(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """What the paper's step is taken on: the features of complete rows, and their errors behind the baseline."""
        if self.tuning is None:  # the features are left in their own dtype, as a copy of them all would be large
            given = self.network_scale(rows)
            features = rows.features if self.use_features else rows.features[:, :0]
            return features, rows.residual() if given is None else given.solve(rows.residual())
        assert rows.target is not None
        kept, errors = [], []
        for chunk in self.layout.chunks(len(rows)):
            baseline = self.baseline(rows.take(chunk), with_widths=False)
            error = rows.target[chunk] - baseline.anchor
            kept.append(baseline.features.clone())
            errors.append(error if baseline.scale is None else baseline.scale.solve(error))
        return torch.cat(kept), torch.cat(errors)

    def modes(self, rows: Rows) -> list[Component]:
        """The modes of the target. Each `shift` is the mode's whole centre, in the user's units."""
        assert self.tuning is not None
        prediction, given = rows.prediction.double(), self.network_scale(rows)
        return [
            Component(prediction + scaled(given, mode.shift), composed(given, mode.root), mode.offset)
            for mode in self.tuning.components(rows.features.double(), prediction)
        ]

    def _from_network(self, rows: Rows) -> tuple[Scale | None, Tensor | None]:
        """The scale and the skew that the network gives these rows."""
        if self.network is not None:
            scale, skew = self.network(rows)
            return LowRankScale(scale if rows.scale is None else scale * rows.scale), skew
        if rows.covariance is not None:
            return TriangularScale(exportable_cholesky(rows.covariance.double())), None
        if rows.scale is not None:
            return LowRankScale(rows.scale.to(torch.float64, copy=True)), None
        return None, None
