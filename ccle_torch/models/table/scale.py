"""A table's local scale: networks whose outputs bend one global shape, and what they see of a row."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.models.table.centres import Centre
from ccle_torch.models.table.inputs import Encoder, in_chunks
from ccle_torch.models.table.members import Members
from ccle_torch.sets.scales import LowRankScale, Scale, TriangularScale
from ccle_torch.storage.parts import Part

LOG_SCALE_LIMIT, TERM_LIMIT = 6, 4  # keep single precision finite in training


@dataclass(frozen=True, eq=False)
class View(Part, stored_as="view"):
    """Coordinates of the features and the corrected prediction, which says more of the noise than the raw one.

    Args:
        prediction_gain: The corrected prediction is prediction * this + shift * `shift_gain` + `offset`, each (l,).
        encoder: For the features and that.
        noise: A forest's guess of the errors' log sizes, as further coordinates. It finds the sharp local changes
            that a small network misses.
    """

    prediction_gain: Tensor
    shift_gain: Tensor
    offset: Tensor
    encoder: Encoder
    noise: Centre | None = None

    def __call__(self, inputs: Tensor, shift: Tensor) -> Tensor:
        """Give coordinates (m, d) for standardised inputs (m, k + l) and the centre's shift (m, l)."""
        k = inputs.shape[1] - shift.shape[1]
        corrected = inputs[:, k:] * self.prediction_gain + shift * self.shift_gain + self.offset
        coordinates = self.encoder(torch.cat([inputs[:, :k], corrected], 1))
        if self.noise is None:
            return coordinates
        return torch.cat([coordinates, in_chunks(self.noise, coordinates)], 1)


@dataclass(frozen=True, eq=False)
class TriangularFrame(Part, stored_as="triangular_frame"):
    """For few outputs: C = root D (I + N)^-1, with D diagonal and N strictly lower triangular.

    Args:
        root: The Cholesky factor of the global shape, (l, l).
    """

    root: Tensor

    def place(self, shift: Tensor, log_scales: Tensor, terms: Tensor) -> tuple[Tensor, Scale]:
        """Take the shift (m, l) out of the frame, and make C from log D and the entries of N."""
        return shift @ self.root.T, TriangularScale(unsheared(self.root * log_scales.exp()[:, None, :], terms))


@dataclass(frozen=True, eq=False)
class LowRankFrame(Part, stored_as="low_rank_frame"):
    """For many outputs: C = root D (I + U S^2 U'), with D and S diagonal.

    Args:
        root: The global scales, (l,).
        directions: U, the leading eigenvectors of the global correlation, (l, r).
    """

    root: Tensor
    directions: Tensor

    def place(self, shift: Tensor, log_scales: Tensor, terms: Tensor) -> tuple[Tensor, Scale]:
        """Take the shift (m, l) out of the frame, and make C from log D and log S."""
        return shift * self.root, LowRankScale(self.root * log_scales.exp(), self.directions * terms.exp()[:, None])


@dataclass(frozen=True, eq=False)
class NetworkScale(Part, stored_as="network_scale"):
    """A last shift and a map C for each row, which give z = C^-1 (error - shift) about the same law in all.

    Args:
        network: Its outputs are those that `split_outputs` takes.
        frame: What they bend.
        lower: The least of each output on the tuning rows, as `upper` is the greatest, (o,). No new row goes beyond.
    """

    network: Members
    frame: TriangularFrame | LowRankFrame
    lower: Tensor
    upper: Tensor

    def __call__(self, coordinates: Tensor) -> tuple[Tensor, Scale]:
        outputs = self.network(coordinates).clamp(self.lower, self.upper)
        return self.frame.place(*split_outputs(outputs, self.frame.root.shape[0]))


def split_outputs(outputs: Tensor, l: int) -> tuple[Tensor, Tensor, Tensor]:
    """Read l shifts, one common log scale and l own ones, and a frame's terms, as shift, log scales and terms."""
    log_scales = (outputs[..., l : l + 1] + outputs[..., l + 1 : 2 * l + 1]).clamp(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)
    return outputs[..., :l], log_scales, outputs[..., 2 * l + 1 :].clamp(-TERM_LIMIT, TERM_LIMIT)


def strictly_lower(terms: Tensor, l: int) -> Tensor:
    """Make N, (m, l, l), by filling in terms (m, l (l - 1) / 2) below its diagonal, row by row."""
    padded = torch.cat([torch.zeros_like(terms[:, :1]), terms], 1)
    places = [row * (row - 1) // 2 + column + 1 if column < row else 0 for row in range(l) for column in range(l)]
    return padded.index_select(1, torch.tensor(places, device=terms.device)).reshape(-1, l, l)


def unsheared(matrices: Tensor, terms: Tensor) -> Tensor:
    """Multiply matrices (m, l, l) by (I + N)^-1 = (I - N)(I + N^2)(I + N^4)..., which ends, and so needs no solver."""
    if not terms.shape[-1]:
        return matrices
    l = matrices.shape[-1]
    power = strictly_lower(terms, l)
    matrices = matrices - matrices @ power
    for _ in range((l - 1).bit_length() - 1):
        power = power @ power
        matrices = matrices + matrices @ power
    return matrices
