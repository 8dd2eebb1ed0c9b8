"""A small ensemble of networks, whose members are evaluated together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ccle_torch.models.table.inputs import in_chunks
from ccle_torch.storage.parts import Part


@dataclass(frozen=True, eq=False)
class Members(Part, stored_as="members"):
    """The average output, (m, o), of e ReLU networks at coordinates (m, d).

    Args:
        weights: For each layer, (e, in, out).
        biases: For each layer, (e, 1, out).
    """

    weights: list[Tensor]
    biases: list[Tensor]

    def __call__(self, coordinates: Tensor) -> Tensor:
        return in_chunks(lambda rows: self.each(rows).sum(0), coordinates) / self.weights[0].shape[0]

    def each(self, coordinates: Tensor) -> Tensor:
        """Give every member's outputs, (e, m, o)."""
        hidden = coordinates
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            hidden = (hidden @ weight + bias).relu()
        return hidden @ self.weights[-1] + self.biases[-1]

    def then(self, linear: Callable[[Tensor], Tensor], offset: Tensor | float = 0.0) -> Members:
        """Make the members whose outputs are linear(outputs) + offset."""
        weights = [*self.weights[:-1], linear(self.weights[-1])]
        biases = [*self.biases[:-1], linear(self.biases[-1]) + offset]
        return Members(weights, biases)
