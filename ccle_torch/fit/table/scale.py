"""Learning a local scale: networks that give each row a last shift and a shape, trained by a loss on set size."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ccle_torch.fit.table.shapes import smallest_shape
from ccle_torch.fit.table.table import Table
from ccle_torch.fit.table.view import Scatter
from ccle_torch.models.table.scale import LowRankFrame, NetworkScale, TriangularFrame, split_outputs

Frame: TypeAlias = TriangularFrame | LowRankFrame

MAX_TRIANGULAR = 8  # outputs; beyond, the l (l - 1) / 2 terms of correlation are too many to learn
_RANK = 4  # directions whose strength then varies by row; each is one more output to learn
_SHAPE_ENTRIES = 1_000_000  # of the errors that give the global shape, which bounds the time
_SHIFT_PACE, _SHAPE_PACE = 0.3, 0.4  # the common scale learns fastest, so that few rows give a simple model
_FEW_MISSES = 25  # with no more rows than this outside the sets, the loss is at its broadest:
_BROADEST_SHARE, _BROADEST_HINGE = 0.18, 1.4  # this share of the other rows counts as outside, under a hinge this soft
_SIZE_GAINS = (0.8, 0.9, 1.0, 1.1, 1.2, 1.35, 1.5, 1.8)  # early stopping more often leaves the size too flat
_SURE_UNITS = 400  # with fewer rows or clusters, the gain that they choose is noisy, and is shrunk towards 1
_EVEN_LEVEL = 0.2  # coverage is evened out at this miscoverage or more, where there are rows enough to see it
_DAMPING = 0.93  # of the gain that covers all rows alike: the mean size is less if the largest sets cover a little less


class FittedScale(NamedTuple):
    """A local scale, and how it does on judging rows that it did not see.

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


def fit_scale(table: Table, scatter: Scatter) -> FittedScale:
    """Learn how each row's shape departs from the smallest one that all rows could share."""
    count, l = scatter.errors.shape
    shape = smallest_shape(scatter.errors[-max(_SHAPE_ENTRIES // l, 4 * l) :], table.alpha)
    frame: Frame
    if l <= MAX_TRIANGULAR:
        frame = TriangularFrame(torch.linalg.cholesky(shape))
        terms = l * (l - 1) // 2
        root = torch.eye(l, dtype=shape.dtype)
        divided = torch.linalg.solve_triangular(frame.root.T, scatter.errors, upper=True, left=False)
        log_side = frame.root.diagonal().log().mean().item()
        own_root = table.unit[:, None] * frame.root
    else:
        frame, root = _low_rank_frame(shape)
        terms = _RANK
        divided = scatter.errors / frame.root
        log_side = frame.root.log().mean().item()
        own_root = table.unit * frame.root
    whitener = torch.linalg.inv(root).T.float()

    def unwhiten_shift(outputs: Tensor) -> Tensor:
        """The networks learn the shift where the noise is round."""
        return torch.cat([outputs[..., :l] @ root.T.to(outputs.dtype), outputs[..., l:]], -1)

    def loss(outputs: Tensor, rows: Tensor) -> Tensor:
        z, log_scales = standardise(frame, divided[rows].float(), unwhiten_shift(outputs))
        return size_loss(z @ whitener, log_scales, table.alpha, count)

    pace = divided.new_tensor([_SHIFT_PACE] * l + [1.0] + [_SHAPE_PACE] * (l + terms))
    network = scatter.train(pace, loss, table.generator).then(unwhiten_shift)

    # How much the size varies is set again, since it decides how evenly the rows are covered.
    outputs = scatter.held_out(network)
    z, log_scales = standardise(frame, divided[scatter.judging], outputs)
    extra = _size_gain(table, z.float() @ whitener, log_scales) - 1
    common = torch.eye(len(pace), dtype=pace.dtype)[l]

    def log_side_of(outputs: Tensor) -> Tensor:
        return outputs[..., l : l + 1] + outputs[..., l + 1 : 2 * l + 1].mean(-1, keepdim=True)

    offset = -extra * log_side_of(outputs).mean() * common
    network = network.then(lambda values: values + extra * log_side_of(values) * common, offset)

    lower, upper = network(scatter.coordinates).aminmax(dim=0)
    z, log_scales = standardise(frame, divided[scatter.judging], scatter.held_out(network).clamp(lower, upper))
    return FittedScale(
        NetworkScale(network, replace(frame, root=own_root), lower, upper), root, z, log_side + log_scales
    )


def _size_gain(table: Table, white: Tensor, log_scales: Tensor) -> float:
    """Find the factor on the variation of the judging rows' log scales, (m,), given their whitened errors (m, l).

    It minimises a pinball loss, which is least where all rows are covered alike. Mean size would favour missing the
    noisy rows.
    """
    gains = log_scales.new_tensor(_SIZE_GAINS)
    log_distances = (white.square().sum(1) + 1e-14).log() / 2 - (gains[:, None] - 1) * log_scales
    outside = max(table.alpha, _EVEN_LEVEL)
    excess = log_distances - log_distances.quantile(1 - outside, 1, keepdim=True)
    best = _SIZE_GAINS[int((excess.relu() - outside * excess).mean(1).argmin())]
    return _DAMPING * best ** min(1.0, math.sqrt(table.judging_units / _SURE_UNITS))


def _low_rank_frame(shape: Tensor) -> tuple[LowRankFrame, Tensor]:
    """Make the frame for a shape (l, l), and the Cholesky factor of what it leaves of it when its outputs are 0."""
    deviations = shape.diagonal().sqrt()
    correlation = shape / deviations / deviations[:, None]
    directions = torch.linalg.eigh(correlation).eigenvectors[:, -_RANK:].contiguous()
    inverse = torch.eye(len(shape), dtype=shape.dtype) - directions @ directions.T / 2
    return LowRankFrame(deviations, directions), torch.linalg.cholesky(inverse @ correlation @ inverse)


def standardise(frame: Frame, divided: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Invert what `frame.place` makes of the networks' outputs, on errors (..., l) already divided by its root.

    Returns:
        z, (..., l), and what the outputs add to log det(C) / l, (...).
    """
    l = divided.shape[-1]
    shift, log_scales, terms = split_outputs(outputs, l)
    z = (divided - shift) * (-log_scales).exp()
    if isinstance(frame, TriangularFrame):
        return sheared(z, terms), log_scales.mean(-1)
    directions = frame.directions.to(z.dtype)
    stretch = (2 * terms).exp()
    z = z - (z @ directions * (stretch / (1 + stretch))) @ directions.T
    return z, log_scales.mean(-1) + stretch.log1p().sum(-1) / l


def sheared(vectors: Tensor, terms: Tensor) -> Tensor:
    """Multiply vectors (..., l) by I + N, where the terms fill N below its diagonal. No terms mean N = 0."""
    if not terms.shape[-1]:
        return vectors
    rows, columns = torch.tril_indices(vectors.shape[-1], vectors.shape[-1], -1)
    return vectors.index_add(-1, rows, terms * vectors.index_select(-1, columns))


def size_loss(z: Tensor, log_scale: Tensor, alpha: float, rows: int) -> Tensor:
    """Add to each row's log size a smoothed hinge on its log distance, for z (..., l) and log det(C) / l (...).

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
