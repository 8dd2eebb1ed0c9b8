"""A table's centre: a linear map of the inputs, plus weighted regressions on their coordinates."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ccle_torch.models.table.inputs import Encoder, in_chunks
from ccle_torch.models.table.members import Members
from ccle_torch.storage.parts import Part


class Centre(Part):
    """A regression, which gives values (m, o) at coordinates (m, d)."""

    def __call__(self, coordinates: Tensor) -> Tensor:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Kernel(Centre, stored_as="kernel"):
    """The sum over anchors of matern(coordinates * sharpness, anchor) * coefficient.

    Args:
        sharpness: Inverse length scales, (d,).
        anchors: (a, d).
        coefficients: (a, o).
    """

    sharpness: Tensor
    anchors: Tensor
    coefficients: Tensor

    def __call__(self, coordinates: Tensor) -> Tensor:
        return matern(coordinates * self.sharpness, self.anchors) @ self.coefficients


def matern(first: Tensor, second: Tensor) -> Tensor:
    """Compute (1 + d) exp(-d), (m, a), for the distances d between points (m, d) and (a, d)."""
    squared = (first * first).sum(1, keepdim=True) + (second * second).sum(1) - 2 * first @ second.T
    # The offset keeps the root differentiable where two points meet.
    distances = (squared.abs() + 2.0**-40).sqrt()
    return (1 + distances) * (-distances).exp()


@dataclass(frozen=True, eq=False)
class Perceptron(Centre, stored_as="perceptron"):
    """The average of a few small networks."""

    network: Members

    def __call__(self, coordinates: Tensor) -> Tensor:
        return self.network(coordinates)


@dataclass(frozen=True, eq=False)
class Trees(Centre):
    """The sum of the leaves that a row reaches. The nodes of all trees are numbered together, leaves first.

    Args:
        roots: Each tree's first node, (trees,).
        columns: The coordinate that each node tests, (nodes,).
        thresholds: (nodes,).
        children: Where a row goes if it is at most, and if it is above, the threshold. A leaf is its own, (nodes, 2).
        leaves: (leaves, o).
        depth: The longest path.
    """

    roots: Tensor
    columns: Tensor
    thresholds: Tensor
    children: Tensor
    leaves: Tensor
    depth: int

    def __call__(self, coordinates: Tensor) -> Tensor:
        return self.each(coordinates).sum(1)

    def each(self, coordinates: Tensor) -> Tensor:
        """Give every tree's value, (m, trees, o)."""
        node = torch.zeros_like(coordinates[:, :1], dtype=torch.int64) + self.roots
        children = self.children.flatten()
        for _ in range(self.depth):
            tested = coordinates.gather(1, _at(self.columns, node).long())
            is_above = tested > _at(self.thresholds, node).to(tested.dtype)
            node = _at(children, 2 * node + is_above.long()).long()
        return _at(self.leaves, node).to(coordinates.dtype)


class Forest(Trees, stored_as="forest"):
    """Extremely randomised trees."""


class Boosting(Trees, stored_as="boosting"):
    """Gradient-boosted trees."""


def _at(table: Tensor, places: Tensor) -> Tensor:
    """Look up table[places], several times faster than indexing does."""
    return table.index_select(0, places.flatten()).reshape(*places.shape, *table.shape[1:])


@dataclass(frozen=True, eq=False)
class Term(Part, stored_as="term"):
    """model(the first `width` coordinates) * weights, (l,). A model of one output has one weight that is not 0."""

    model: Centre
    width: int
    weights: Tensor

    def __call__(self, coordinates: Tensor) -> Tensor:
        return self.model(coordinates[:, : self.width]) * self.weights


@dataclass(frozen=True, eq=False)
class Stack(Part, stored_as="stack"):
    """mu = inputs @ slope + intercept + the terms at encoder(inputs), in the residuals' own units.

    Args:
        slope: (k + l, l).
        intercept: (l,).
    """

    slope: Tensor
    intercept: Tensor
    encoder: Encoder | None = None
    terms: list[Term] = field(default_factory=list)

    def __call__(self, inputs: Tensor) -> Tensor:
        shift = inputs @ self.slope + self.intercept
        if self.encoder is None:
            return shift
        return shift + in_chunks(self._add_terms, self.encoder(inputs))

    def _add_terms(self, coordinates: Tensor) -> Tensor:
        total = self.terms[0](coordinates)
        for term in self.terms[1:]:
            total = total + term(coordinates)
        return total
