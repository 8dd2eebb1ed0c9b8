"""The covariance along one axis: an autoregression, a full matrix or a blend, as cross-validation chooses."""

from __future__ import annotations

import torch
from torch import Tensor

from ccle_torch.fit.structured.residuals import Residuals, leave_out
from ccle_torch.fit.structured.selection import best
from ccle_torch.sets.axes import Axis, AxisRoot

_ORDERS = (1, 2, 4, 8, 32)  # of an autoregression; the last reaches a daily or monthly period
_SHARES = (0.0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)  # of a blend; finer near the ends, where its loss changes fastest
_LONG_FIBRE = 32  # longer ones are validated on one fold, as the work grows with the cube of their length
_CLEAR_RISE = 1e-4  # shares are tried in order until the loss is this far above its least: beyond rounding, below use
_JITTER = 1e-8  # keeps every matrix positive definite, and so bounds how thin a set can be along one axis
_COMPLETION_ORDER = 8  # a gap is drawn given this many values before it, which hold nearly all that they can tell


def fit_axis(sample: Residuals, axis: Axis, generator: torch.Generator) -> AxisRoot:
    """Fit the root of the covariance of the sample's fibres along an axis, its other axes being white already.

    Each estimate is made without every fold and lastly with all, (folds + 1, block, block).
    """
    fibres = axis.fibres(sample.values)
    present = torch.ones(fibres.shape[:2], dtype=torch.bool)
    if sample.mask is not None or axis.length % axis.block:
        seen = axis.fibres(sample.seen())
        fibres = _completed(fibres, seen, generator)
        present = seen.any(2)
    parts = sample.folds()
    held = torch.stack([fibres[part].flatten(0, 1).T @ fibres[part].flatten(0, 1) for part in parts])
    counts = leave_out(torch.stack([present[part].sum().double() for part in parts])).clamp_min(1)
    scatter = leave_out(held) / counts[:, None, None]
    if axis.block > _LONG_FIBRE:
        held, scatter = held[-1:], scatter[-2:]
    # Working on correlations keeps the choices free of each position's units.
    spread = scatter[-1].diagonal().sqrt()
    spread = torch.where(spread > 0, spread, 1.0)
    units = spread[:, None] * spread
    identity = torch.eye(axis.block, dtype=spread.dtype)
    held, scatter = held / units, scatter / units
    scatter = scatter + _padding(scatter.diagonal(dim1=1, dim2=2), _JITTER)

    simple = [identity.expand_as(scatter)]
    for order in (order for order in _ORDERS if order < axis.block):
        windows = scatter.unfold(1, order + 1, 1).unfold(2, order + 1, 1).diagonal(dim1=1, dim2=2).permute(0, 3, 1, 2)
        # The same coefficients at every position, and then each position's own.
        simple += [_autoregression(moments, axis.block) for moments in (windows.mean(1, keepdim=True), windows)]
    covariance = _blend(simple[best([_loss(candidate[:-1], held) for candidate in simple])], scatter, held)
    return AxisRoot.of(axis, (covariance[-1] + _JITTER * identity) * units / spread.log().mean().mul(2).exp())


def _padding(diagonal: Tensor, jitter: Tensor | float) -> Tensor:
    """Make the diagonal matrices that keep covariances definite, with 1 for a position that never varied."""
    return torch.where(diagonal == 0, 1.0, jitter + torch.zeros_like(diagonal)).diag_embed()


def _blend(first: Tensor, second: Tensor, held: Tensor) -> Tensor:
    """Take the blend of two estimates that does best on the folds."""
    losses: list[float] = []
    for share in _SHARES:
        losses.append(_loss(first.lerp(second, share)[:-1], held))
        if losses[-1] > min(losses) + _CLEAR_RISE:
            break
    return first.lerp(second, _SHARES[best(losses)])


def _loss(covariances: Tensor, held: Tensor) -> float:
    """Give twice the log size of each fold's covariance on that fold's scatter matrix, whatever their scales."""
    roots, failed = torch.linalg.cholesky_ex(covariances)
    if failed.any():
        return torch.inf
    volumes = roots.diagonal(dim1=1, dim2=2).log().mean(1).mul(2).exp()
    return float(((torch.cholesky_inverse(roots) * held).sum((1, 2)) @ volumes).log())


def _autoregression(windows: Tensor, size: int) -> Tensor:
    """Make the covariance of `size` positions that each depend only on the few before it.

    `windows` holds the covariances of each position with those few, (folds, positions, w, w), or one for all.
    """
    order = windows.shape[-1] - 1
    roots = torch.linalg.cholesky_ex(windows).L
    inverses = torch.linalg.solve_triangular(roots, torch.eye(order + 1, dtype=windows.dtype), upper=False)
    whitener = windows.new_zeros(len(windows), size, size)
    whitener[:, :order, :order] = inverses[:, 0, :order, :order]
    starts = torch.arange(size - order)[:, None]
    whitener[:, starts + order, starts + torch.arange(order + 1)] = inverses[:, :, -1]
    root = torch.linalg.solve_triangular(whitener, torch.eye(size, dtype=windows.dtype), upper=False)
    return root @ root.mT


def _completed(fibres: Tensor, seen: Tensor, generator: torch.Generator) -> Tensor:
    """Draw each gap in the fibres from its regression on the positions before. Fibres with no value stay zero.

    Zeros or pairwise counts would hide the strong correlations that matter most.
    """
    values = fibres.flatten(0, 1).T.clone(memory_format=torch.contiguous_format)
    known = seen.flatten(0, 1).T
    present = known.any(0)
    for position in (~known & present).any(1).nonzero()[:, 0].tolist():
        gaps = ~known[position] & present
        count = int(known[position].sum())
        order = min(_COMPLETION_ORDER, position, count // _COMPLETION_ORDER)
        window = values[position - order : position + 1]
        moments = (window * known[position]) @ window.T / max(count, 1)
        moments += _padding(moments.diagonal(), _JITTER * moments.diagonal())
        root = torch.linalg.cholesky(moments)
        innovations = torch.randn(order + 1, len(gaps), dtype=values.dtype, generator=generator)
        innovations[:-1] = torch.linalg.solve_triangular(root[:-1, :-1], window[:-1], upper=False)
        values[position] = torch.where(gaps, root[-1] @ innovations, values[position])
    return values.T.reshape(fibres.shape)
