"""The result of tuning: a fixed row-wise map, and a fixed ridge for the CCLE step that follows it."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ccle_torch.scales import Scale

Report = dict[str, str | int | float | bool | list]

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Tuning:
    """A map chosen on rows other than the calibration rows, so that CCLE keeps its guarantee behind it."""

    inputs: dict[str, Tensor]
    shift: dict[str, Tensor] | None
    features: dict[str, Tensor]
    local: dict[str, Any] | None
    penalty: Tensor
    report: Report

    def transform(self, features: Tensor, prediction: Tensor) -> tuple[Tensor, Tensor | None, Scale | None]:
        """CCLE's features (m, k'), the shift mu(x) (m, l) and the scale C(x); CCLE runs on C^-1 (r - mu)."""
        inputs = torch.cat([features, prediction], 1)
        inputs = torch.minimum(torch.maximum(inputs, self.inputs["lower"]), self.inputs["upper"])
        inputs = (inputs - self.inputs["mean"]) * self.inputs["gain"]
        shift = None if self.shift is None else inputs @ self.shift["slope"] + self.shift["intercept"]
        return self._project(inputs), shift, None

    def _project(self, inputs: Tensor) -> Tensor:
        matrix, radius = self.features["projection"], self.features["radius"]
        if matrix.shape[1] == 0:
            return inputs[:, :0]
        projected = inputs @ matrix
        squared_length = (projected * projected).sum(1, keepdim=True)
        return projected * (radius / torch.maximum(squared_length, radius * radius).sqrt())

    def state(self) -> dict[str, Any]:
        """Everything in nested dicts and lists of tensors and primitives."""
        return {"format": FORMAT, **vars(self), "report": copy.deepcopy(self.report)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Tuning:
        """The tuning that `state` came from."""
        if state.get("format") != FORMAT:
            raise ValueError(f"Expected a tuning of format {FORMAT}, but got {state.get('format')!r}.")
        return cls(**{name: value for name, value in state.items() if name != "format"})
