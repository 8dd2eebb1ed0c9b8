"""The mean and the Cholesky factor of the ridge covariance of V = (X, R). Leading dimensions are batches."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ccle_torch.rows.chunks import row_chunks

# Each is a share of a column's variance left unexplained by the columns before it.
_ILL_CONDITIONED = 1e-6  # below this a Gram matrix has lost too many digits, and QR takes over
_DEPENDENT = 1e-12  # below this the column is a combination of the others, and gets this much ridge
_SAMPLE = 1024  # rows that find a first mean, to about a thirtieth of a deviation
_MANY_COLUMNS = 48  # with fewer, two products take as long as one


def ridge_moments(
    features: Tensor, residual: Tensor, penalty: Tensor, resolution: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The mean of V and the lower triangular L with L L' = Cov(V) + penalty, the divisor being n.

    Constant and linearly dependent columns get a vanishing ridge, which is the limit of the paper's sets as lambda
    tends to 0: queries that keep the dependence are unaffected, and those that break it get a huge leverage.

    Args:
        features: X, (..., n, k), of any real dtype.
        residual: R, (..., n, l), float64.
        penalty: The ridge matrix, (k + l, k + l); the paper's is lambda I.
        resolution: The least standard deviation that each residual column can resolve, (l,).
    """
    k = features.shape[-1]
    mean, covariance = _moments(features, residual)
    variance = covariance.diagonal(dim1=-2, dim2=-1) + penalty.diagonal()
    if not variance.isfinite().all():
        raise ValueError("`features` or `target` holds values whose squares overflow float64. Rescale them.")

    # A constant feature tolerates float32 rounding of its value and nothing more, whatever its units.
    floor = (1e-7 * mean[..., 0, :]).square().clamp_min(1e-120)  # a column of zeros still gets a finite leverage
    floor[..., k:].clamp_(min=1e-30)  # stays positive in a float32 matrix
    floor = torch.where(variance == 0, floor, 0.0)
    if resolution is not None:
        floor[..., k:] += resolution.square()
    penalty = penalty + floor.diag_embed()
    variance = variance + floor

    factor, failed = torch.linalg.cholesky_ex(covariance + penalty)
    if failed.any() or (_pivots(factor) < _ILL_CONDITIONED * variance).any():
        factor = _factor_by_qr(features, residual, mean, penalty, variance)
    return mean[..., 0, :], factor


def _moments(features: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, (..., 1, k + l), and covariance in one pass about a sample's mean, too near to lose digits."""
    n = features.shape[-2]
    sample = torch.cat([part[..., :: max(1, n // _SAMPLE), :] for part in (features, residual)], -1)
    # Averaging offsets from the first row makes the mean of a constant column exact.
    origin = sample[..., :1, :] + (sample - sample[..., :1, :]).mean(-2, keepdim=True)
    total, gram = origin.new_zeros(()), origin.new_zeros(())
    for rows in _centred(features, residual, origin):
        total = total + rows.sum(-2, keepdim=True)
        gram = gram + _gram(rows)
    offset = total / n
    return origin + offset, gram / n - offset.mT * offset


def _gram(rows: Tensor) -> Tensor:
    """rows' rows. It is symmetric, so for many columns a quarter of it is copied rather than computed."""
    if rows.shape[-1] < _MANY_COLUMNS:
        return rows.mT @ rows
    half = rows.shape[-1] // 2
    corner, lower = rows[..., :half].mT @ rows[..., :half], rows[..., half:].mT @ rows
    return torch.cat([torch.cat([corner, lower[..., :half].mT], -1), lower], -2)


def _centred(features: Tensor, residual: Tensor, mean: Tensor) -> Iterator[Tensor]:
    width = mean.shape[-1]
    for rows in row_chunks(features.shape[-2], mean.numel(), least=max(256, width)):
        yield torch.cat([features[..., rows, :], residual[..., rows, :]], -1).sub_(mean)


def _pivots(triangle: Tensor) -> Tensor:
    return triangle.diagonal(dim1=-2, dim2=-1).square()


def _factor_by_qr(features: Tensor, residual: Tensor, mean: Tensor, penalty: Tensor, variance: Tensor) -> Tensor:
    """The same factor from a running QR of the rows, which does not square the condition number."""

    def absorb(triangle: Tensor, rows: Tensor) -> Tensor:
        return torch.linalg.qr(torch.cat([triangle, rows], -2), mode="r").R

    triangle = _square_root(penalty, variance.sqrt())
    for rows in _centred(features, residual, mean):
        triangle = absorb(triangle, rows / features.shape[-2] ** 0.5)
    floor = _DEPENDENT * variance
    triangle = absorb(triangle, torch.where(_pivots(triangle) < floor, floor.sqrt(), 0.0).diag_embed())
    return (triangle * triangle.diagonal(dim1=-2, dim2=-1).sign()[..., None]).mT


def _square_root(penalty: Tensor, unit: Tensor) -> Tensor:
    """Any B with B'B = penalty, which may be singular and badly scaled."""
    diagonal = penalty.diagonal(dim1=-2, dim2=-1)
    if torch.equal(penalty, diagonal.diag_embed()):
        return diagonal.sqrt().diag_embed()
    values, vectors = torch.linalg.eigh(penalty / unit[..., None] / unit[..., None, :])
    return values.clamp_min(0).sqrt()[..., None] * vectors.mT * unit[..., None, :]
