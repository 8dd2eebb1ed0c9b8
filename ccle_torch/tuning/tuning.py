"""The result of tuning: a fixed row-wise map, and a fixed ridge for the CCLE step that follows it."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ccle_torch.sets.scales import Scale
from ccle_torch.tuning.centres import predict_centre
from ccle_torch.tuning.network import predict_scale

Report = dict[str, str | int | float | bool | list]

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """A map chosen on rows other than the calibration rows, so that CCLE keeps its guarantee behind it.

    CCLE runs on the features that `transform` returns and on z = C(x)^-1 (r - mu(x)). The fields are also the
    checkpoint format: every size is read from a tensor's shape.

    Args:
        inputs: `lower`, `upper`, `mean` and `gain`, each (k + l,), which clip and standardise features and prediction.
        centre: The shift: `slope` (k + l, l), `intercept` (l,), and perhaps `kernels`, `trees` and their `encoder`.
        scale: The ensemble that refines the shift and gives C(x).
        features: CCLE's features: a `projection` (k + l, k'), the `radius` that bounds it, and the `least_rows` of
            calibration for which that radius keeps every set bounded.
        penalty: The ridge added to the calibration covariance of the features and z, (k' + l, k' + l).
        report: What was chosen.
    """

    inputs: dict[str, Tensor]
    centre: dict[str, Any] | None
    scale: dict[str, Any] | None
    features: dict[str, Any] | None
    penalty: Tensor
    report: Report

    def transform(self, features: Tensor, prediction: Tensor) -> tuple[Tensor, Tensor | None, Scale | None]:
        """CCLE's features (m, k'), the shift mu(x) (m, l) or None, and the scale C(x) or None.

        Args:
            features: X, (m, k), in float64.
            prediction: (m, l), in float64.
        """
        inputs = torch.cat([features, prediction], 1) if features.shape[1] else prediction
        inputs = inputs.clamp(self.inputs["lower"], self.inputs["upper"])
        inputs = (inputs - self.inputs["mean"]) * self.inputs["gain"]
        shift, scale = None, None
        if self.centre is not None:
            shift = predict_centre(self.centre, inputs)
            if self.scale is not None:
                shift, scale = predict_scale(self.scale, inputs, shift)
        if self.features is None:
            return inputs[:, :0], shift, scale
        projected, radius = inputs @ self.features["projection"], self.features["radius"]
        length = torch.maximum((projected * projected).sum(1, keepdim=True), radius * radius).sqrt()
        return projected * (radius / length), shift, scale

    def penalty_for(self, calibration_rows: int) -> Tensor:
        """`penalty`, with the features muted if so few rows calibrate that they could make a set unbounded."""
        if self.features is None or calibration_rows >= self.features["least_rows"]:
            return self.penalty
        kept = self.features["projection"].shape[1]
        penalty = self.penalty.clone()
        penalty[:kept, :kept] *= 1e30
        return penalty

    def state(self) -> dict[str, Any]:
        """The fields and the format's number, as nested dicts and lists of tensors and primitives."""
        return {"format": FORMAT, **vars(self), "report": copy.deepcopy(self.report)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Tuning:
        """The tuning that `state` came from."""
        if state.get("format") != FORMAT:
            raise ValueError(
                f"Expected a tuning stored in format {FORMAT}, but got format {state.get('format')!r}. "
                "If a newer release of ccle-torch wrote it, upgrade."
            )
        return cls(**{name: value for name, value in state.items() if name != "format"})

    def __repr__(self) -> str:
        return f"Tuning({self.report})"
