"""An ensemble of small networks that gives each row a last shift and a scale, trained by a loss on set size.

For l outputs a member returns l shifts, one common log scale, l log scales, and the frame's terms of correlation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ccle_torch.fit.table.frames import Frame, frame_of
from ccle_torch.fit.table.members import Members, train_members
from ccle_torch.fit.table.shapes import smallest_shape
from ccle_torch.fit.table.sizes import log_radius
from ccle_torch.fit.table.view import Scatter
from ccle_torch.sets.scales import Scale
from ccle_torch.storage.parts import Part

LOG_SCALE_LIMIT, TERM_LIMIT = 6, 4  # keep single precision finite in training
_SHAPE_ENTRIES = 1_000_000  # of the errors that give the global shape, which bounds the time
_SHIFT_PACE, _SHAPE_PACE = 0.3, 0.4  # the common scale learns fastest, so that few rows give a simple model
_FEW_MISSES = 25  # with no more rows than this outside the sets, the loss is at its broadest:
_BROADEST_SHARE, _BROADEST_HINGE = 0.18, 1.4  # this share of the other rows counts as outside, under a hinge this soft
_SIZE_GAINS = (0.8, 0.9, 1.0, 1.1, 1.2, 1.35, 1.5, 1.8)  # early stopping more often leaves the size too flat
_SURE_UNITS = 400  # with fewer rows or clusters, the gain that they choose is noisy, and is shrunk towards 1
_EVEN_LEVEL = 0.2  # coverage is evened out at this miscoverage or more, where there are rows enough to see it
# The mean size is least when the largest sets cover a little less. The size's variation is damped until the fifth
# with the largest sets is missed this many times alpha, and only while the mean size falls by much.
_NOISY_MISSES, _MOST_DAMPING = 1.2, 0.92


@dataclass(frozen=True, eq=False)
class NetworkScale(Part, stored_as="network_scale"):
    """A last shift and a map C for each row, which give z = C^-1 (error - shift) about the same law in all.

    They are the frame, bent by the members' average output.

    Args:
        lower: The least of each output on the tuning rows, as `upper` is the greatest, (o,). No new row goes beyond.
    """

    network: Members
    frame: Frame
    lower: Tensor
    upper: Tensor

    def __call__(self, coordinates: Tensor) -> tuple[Tensor, Scale]:
        outputs = self.network(coordinates).clamp(self.lower, self.upper)
        return self.frame.place(*_split(outputs, self.frame.root.shape[0]))

    @classmethod
    def fit(cls, task: Scatter) -> FittedScale:
        (count, l), selection = task.errors.shape, slice(-task.rows.selection_rows, None)
        frame, root = frame_of(smallest_shape(task.errors[-max(_SHAPE_ENTRIES // l, 4 * l) :], task.alpha))
        divided = frame.divide(task.errors)
        inverse = torch.linalg.inv(root)

        def standardise(outputs: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
            shift, log_scales, terms = _split(outputs, l)
            return frame.standardise(errors - shift, log_scales, terms)

        def shift_through_root(outputs: Tensor) -> Tensor:
            return torch.cat([outputs[..., :l] @ root.T.to(outputs.dtype), outputs[..., l:]], -1)

        def loss(outputs: Tensor, rows: Tensor) -> Tensor:
            z, log_scale = standardise(shift_through_root(outputs), divided[rows].float())
            return size_loss(z @ inverse.T.float(), log_scale, task.alpha, count)

        def measure(outputs: Tensor) -> tuple[Tensor, Tensor]:
            z, log_scale = standardise(outputs, divided[selection])
            return (z @ inverse.T).square().sum(1), log_scale

        pace = divided.new_tensor([_SHIFT_PACE] * l + [1.0] + [_SHAPE_PACE] * (l + frame.terms))
        network = train_members(task.rows, pace, loss, task.generator)
        network = network.then(lambda outputs: _size_apart(shift_through_root(outputs), l))
        outputs = network.held_out(task.rows)
        mean, gains = outputs.mean(0), torch.ones_like(pace)
        gains[l] = _size_gain(outputs, measure, task)
        network = network.then(lambda values: values * gains, mean * (1 - gains))
        lower, upper = network(task.rows.coordinates).aminmax(dim=0)
        z, log_scales = standardise((mean + (outputs - mean) * gains).clamp(lower, upper), divided[selection])
        return FittedScale(cls(network, frame.in_units(task.unit), lower, upper), root, z, log_scales)


class FittedScale(NamedTuple):
    """A local scale, and how it does on selection rows that it did not see.

    Args:
        model: The scale.
        root: A lower triangular map that all rows share, (l, l); the model's sets are the balls of root^-1 z.
        z: (m, l).
        log_scales: log det(C) / l, free of units, (m,).
    """

    model: NetworkScale
    root: Tensor
    z: Tensor
    log_scales: Tensor


def size_loss(z: Tensor, log_scale: Tensor, alpha: float, rows: int) -> Tensor:
    """Each row's log size plus a smoothed hinge on its log distance, for z (..., l) and log det(C) / l (...).

    With a sharp hinge of slope 1 / alpha the minimum is the smallest ellipsoid that holds 1 - alpha at every input.
    A softer and lower one learns from more of the `rows`, so it is used when they are few. Like a Student-t
    likelihood, the loss grows only as the logarithm of an outlier.
    """
    breadth = min(1.0, math.sqrt(_FEW_MISSES / (alpha * rows)))
    softness = _BROADEST_HINGE * math.sqrt(breadth / max(z.shape[-1], 2))
    outside = alpha + _BROADEST_SHARE * breadth * (1 - alpha)
    # Far inside, the gradient would underflow into slow subnormal numbers.
    excess = ((z.square().mean(-1) + 1e-6).log() / softness).clamp_min(-20)
    return log_scale + softness * softplus(excess) / (2 * outside)


def _split(outputs: Tensor, l: int) -> tuple[Tensor, Tensor, Tensor]:
    """The shift (..., l), the log scales (..., l) and the terms of correlation."""
    log_scales = (outputs[..., l : l + 1] + outputs[..., l + 1 : 2 * l + 1]).clamp(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)
    return outputs[..., :l], log_scales, outputs[..., 2 * l + 1 :].clamp(-TERM_LIMIT, TERM_LIMIT)


def _size_apart(outputs: Tensor, l: int) -> Tensor:
    """Move what the log scales have in common to the common one, so that size and shape can be weighed apart."""
    shift, common, own, terms = outputs.tensor_split([l, l + 1, 2 * l + 1], -1)
    shared = own.mean(-1, keepdim=True)
    return torch.cat([shift, common + shared, own - shared, terms], -1)


def _size_gain(outputs: Tensor, measure: Callable[[Tensor], tuple[Tensor, Tensor]], task: Scatter) -> float:
    """The factor on the common log scale's variation that covers all rows about alike.

    Args:
        outputs: The selection rows' held-out outputs, (m, o).
        measure: From such outputs to squared distances and log scales, each (m,).
        task: What the network learned from.
    """
    mean, is_common = outputs.mean(0), torch.arange(outputs.shape[1]) == task.errors.shape[1]

    def with_gain(gain: float) -> tuple[Tensor, Tensor]:
        return measure(outputs + (gain - 1) * (outputs - mean) * is_common)

    def unevenness(gain: float) -> float:
        """A pinball loss, least where all rows are covered alike. Mean size would favour missing the noisy rows."""
        scores, log_scales = with_gain(gain)
        log_distance, outside = 0.5 * (scores + 1e-14).log(), max(task.alpha, _EVEN_LEVEL)
        boundary = log_distance.quantile(1 - outside)
        return (log_scales + boundary + (log_distance - boundary).relu() / outside).mean().item()

    gain = min(_SIZE_GAINS, key=unevenness) ** min(1.0, math.sqrt(task.units / _SURE_UNITS))
    return gain * _damping(*with_gain(gain), task.alpha)


def _damping(scores: Tensor, log_scales: Tensor, alpha: float) -> float:
    """The factor on the variation of log scales (m,) that cover all rows alike, given the squared distances (m,)."""
    slack = log_radius(scores, alpha) - log_radius(scores, _NOISY_MISSES * alpha)
    excess = log_scales.topk(len(log_scales) // 5).values.mean() - log_scales.mean()
    return max(1 - (slack / (excess + 1e-9)).item(), _MOST_DAMPING)
