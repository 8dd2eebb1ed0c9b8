"""A mixture whose weights, centres and shapes vary by row: the components of a union of ellipsoids."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.models.table.members import Members
from ccle_torch.models.table.scale import LOG_SCALE_LIMIT, TERM_LIMIT, strictly_lower, unsheared
from ccle_torch.models.tuning import Component
from ccle_torch.sets.scales import TriangularScale, exportable_cholesky
from ccle_torch.storage.parts import Part

_THRIFT = 1.2  # squared radius given up by a row whose set is e or more times the usual size


class Outputs(NamedTuple):
    """The networks' outputs by meaning: a common log scale, and the rest for each of K components, (..., K, *)."""

    common: Tensor
    logits: Tensor
    gains: Tensor
    shift: Tensor
    log_scales: Tensor
    terms: Tensor

    @classmethod
    def split(cls, outputs: Tensor, count: int, l: int) -> Outputs:
        """Read outputs (..., o) for `count` components of l targets."""
        own = outputs[..., 1:].unflatten(-1, (count, (outputs.shape[-1] - 1) // count))
        return cls(
            common=outputs[..., :1, None].clamp(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT),
            logits=own[..., :1],
            gains=own[..., 1:3],
            shift=own[..., 3 : 3 + l],
            log_scales=own[..., 3 + l : 3 + 2 * l].clamp(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT),
            terms=own[..., 3 + 2 * l :].clamp(-TERM_LIMIT, TERM_LIMIT),
        )


@dataclass(frozen=True, eq=False)
class Mixture(Part, stored_as="mixture"):
    """In component j, error = exp(common) (means_j + roots_j (shift + D (I + N)^-1 z)) - gains . pulls.

    The pulls are the centre's shift mu and the prediction, each about its mean. They follow the mean of the modes and
    may be a poor guide to any one, so the gains can undo them.

    Args:
        network: The ensemble, whose outputs are kept between `lower` and `upper`, (o,).
        log_weights: Of the global mixture that the networks vary, (K,).
        means: (K, l).
        roots: (K, l, l), as are their `inverses`.
        usual_shift: The mean of the centre's shift mu, (l,).
        least_deviation: For each output given the others, (l,); None if no target is recorded in steps.
        usual_level: The mean over rows of the components' weighted offsets, ().
    """

    network: Members
    lower: Tensor
    upper: Tensor
    log_weights: Tensor
    means: Tensor
    roots: Tensor
    inverses: Tensor
    usual_shift: Tensor
    least_deviation: Tensor | None
    usual_level: Tensor

    def __call__(self, coordinates: Tensor, shift: Tensor, prediction: Tensor) -> list[Component]:
        """Give the components at coordinates (m, d), given mu and the prediction about its mean, each (m, l)."""
        return self.modes(self.network(coordinates), shift, prediction)[0]

    def modes(self, outputs: Tensor, shift: Tensor, prediction: Tensor) -> tuple[list[Component], Tensor]:
        """Give the components for the networks' outputs (m, o), and each row's level, (m,)."""
        count, l = self.means.shape
        out = Outputs.split(outputs.clamp(self.lower, self.upper), count, l)
        centres, roots = [], []
        for j in range(count):
            inner = self.means[j] + out.shift[:, j] @ self.roots[j].T
            undone = out.gains[:, j, :1] * (shift - self.usual_shift) + out.gains[:, j, 1:] * prediction
            centres.append(shift + out.common[:, 0].exp() * inner - undone)
            roots.append(self._root(j, (out.common[:, 0] + out.log_scales[:, j]).exp(), out.terms[:, j]))
        logits = out.logits[..., 0] + self.log_weights
        offsets = 2 * (torch.stack([root.log_det() for root in roots], 1) - logits.log_softmax(1))
        # Removing each row's own level covers all rows about alike, where one density level would miss the noisy ones.
        level = (logits.softmax(1) * offsets).sum(1)
        thrift = _THRIFT * ((level - self.usual_level) / (2 * l)).clamp(-1, 1)
        offsets = offsets - (level - thrift)[:, None]
        return [Component(centres[j], roots[j], offsets[:, j]) for j in range(count)], level

    def _root(self, j: int, scales: Tensor, terms: Tensor) -> TriangularScale:
        """Make component j's root, widened where it is thinner than `least_deviation`."""
        root = unsheared(self.roots[j] * scales[:, None, :], terms)
        if self.least_deviation is None:
            return TriangularScale(root)
        inverse = self.inverses[j] / scales[:, :, None]
        if terms.shape[1]:
            inverse = inverse + strictly_lower(terms, scales.shape[1]) @ inverse
        # Adding to an output's variance adds as much to its variance given the others.
        lacking = (self.least_deviation.square() - 1 / inverse.square().sum(1)).relu()
        identity = torch.eye(scales.shape[1], dtype=scales.dtype, device=scales.device)
        return TriangularScale(exportable_cholesky(root @ root.mT + identity * lacking[:, None]))
