"""The geometry of a batch of ellipsoids."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ccle_torch.data import inputs
from ccle_torch.data.chunks import row_chunks
from ccle_torch.data.inputs import Array
from ccle_torch.sets import volumes
from ccle_torch.sets.rounding import round_down
from ccle_torch.sets.scales import Scale, TriangularScale


class Ellipsoids:
    """A batch of m sets {y : (y - center)' matrix^-1 (y - center) <= squared_radius}.

    The sets are held and tested in float64. Members come back on the prediction's device, as float64 if the
    prediction is, else as float32.

    Args:
        center: The corrected predictions, (m, ...), with l entries a row.
        matrix: Symmetric positive definite, (m, l, l), or (l, l) when all rows share it.
        squared_radius: The paper's rho, (m,): negative when empty, inf when unbounded.
        prediction: What the network said, shaped as `center`, which is also its default.
    """

    def __init__(self, center: Array, matrix: Array, squared_radius: Array, prediction: Array | None = None) -> None:
        center = inputs.as_tensor("center", center)
        prediction = center if prediction is None else inputs.as_tensor("prediction", prediction)
        device = inputs.compute_device(prediction.device)
        flat = inputs.match_shape("center", center, prediction.shape).to(device).double()
        m, l = flat.shape
        matrix = inputs.as_tensor("matrix", matrix).to(device).double()
        if matrix.shape not in ((l, l), (m, l, l)):
            raise ValueError(f"`matrix` must have shape {(l, l)} or {(m, l, l)}, got {tuple(matrix.shape)}.")
        rho = inputs.as_tensor("squared_radius", squared_radius).to(device).double()
        if rho.shape != (m,) or rho.isnan().any():
            raise ValueError(f"`squared_radius` must have shape {(m,)} and no NaN, got shape {tuple(rho.shape)}.")
        self._set(flat, TriangularScale(inputs.cholesky("matrix", matrix.reshape(-1, l, l))), rho, prediction)

    def _set(self, center: Tensor, root: Scale, squared_radius: Tensor, prediction: Tensor) -> None:
        self._center, self._root, self._squared_radius = center, root, squared_radius
        self.prediction = prediction.to(inputs.result_dtype(prediction))

    @classmethod
    def _from_root(
        cls, center: Tensor, root: Scale, squared_radius: Tensor, prediction: Tensor, min_volume: float = 0.0
    ) -> Ellipsoids:
        """From flat float64 parts, with matrix = root root', growing any set smaller than `min_volume`."""
        if min_volume:
            squared_radius = squared_radius.maximum(
                volumes.radius_for_volume(min_volume, root.log_det(), center.shape[1])
            )
        sets = cls.__new__(cls)
        sets._set(center, root, squared_radius, prediction)
        return sets

    @property
    def center(self) -> Tensor:
        """The corrected prediction, shaped as the prediction."""
        return self._present(self._center).reshape(self.prediction.shape)

    @property
    def matrix(self) -> Tensor:
        """The paper's A_n, (m, l, l); an expanded view when all rows share it."""
        return self._present(self._of_roots(lambda root: root @ root.mT)).expand(len(self), -1, -1)

    @property
    def squared_radius(self) -> Tensor:
        """The paper's rho, (m,): negative when empty, inf when unbounded."""
        return self._present(self._squared_radius)

    @property
    def radius(self) -> Tensor:
        """The root of `squared_radius`, 0 when empty, (m,)."""
        return self._present(self._radius())

    @property
    def is_empty(self) -> Tensor:
        """Whether each set holds no point, (m,)."""
        return (self._squared_radius < 0).to(self.prediction.device)

    @property
    def is_unbounded(self) -> Tensor:
        """Whether each set is the whole space, (m,)."""
        return (self._squared_radius == math.inf).to(self.prediction.device)

    def contains(self, y: Array) -> Tensor:
        """Whether each set holds its row of `y`, (m,). A row with NaN is in no set."""
        points = self._read("y", y, self.prediction.shape)
        inside = (self._squared_distance(points) <= self._squared_radius) | (self._squared_radius == math.inf)
        return (inside & ~points.isnan().any(1)).to(self.prediction.device)

    def log_volume(self) -> Tensor:
        """The log of each volume, (m,): -inf when empty, inf when unbounded."""
        return self._present(self._log_volume())

    def volume(self) -> Tensor:
        """Each volume, (m,). With many outputs it can overflow or underflow, unlike `log_volume`."""
        return self._present(self._log_volume().exp())

    def size(self) -> Tensor:
        """volume^(1/l), the side of a cube of the same volume, (m,)."""
        return self._present((self._log_volume() / self._center.shape[1]).exp())

    def semi_axes(self) -> Tensor:
        """The lengths of the semi-axes, longest first, (m, l)."""
        lengths = self._of_roots(torch.linalg.svdvals).clamp_min(torch.finfo(torch.float64).tiny)
        return self._present(self._radius()[:, None] * lengths)

    def principal_axes(self) -> Tensor:
        """Unit directions of the semi-axes, (m, l, l): `[i, :, j]` goes with `semi_axes()[i, j]`."""
        return self._present(self._of_roots(lambda root: torch.linalg.svd(root).U)).expand(len(self), -1, -1)

    def eccentricity(self) -> Tensor:
        """sqrt(1 - (shortest axis / longest axis)^2), 0 for a ball, (m,). It depends on the matrix alone."""
        lengths = self._of_roots(torch.linalg.svdvals)
        return self._present((1 - (lengths[:, -1] / lengths[:, 0]).square()).clamp_min(0).sqrt()).expand(len(self))

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The tightest box around each set: simultaneous intervals for all outputs, shaped as the prediction.

        An empty set gives its centre twice.
        """
        reach = self._radius()[:, None] * self._of_roots(lambda root: torch.linalg.vector_norm(root, dim=2))
        dtype, shape = self.prediction.dtype, self.prediction.shape
        lower, upper = round_down(self._center - reach, dtype), -round_down(-self._center - reach, dtype)
        empty, center = self._squared_radius[:, None] < 0, self._center.to(dtype)
        lower, upper = (self._present(torch.where(empty, center, side)).reshape(shape) for side in (lower, upper))
        return lower, upper

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Points drawn uniformly from each set, (count, *prediction.shape)."""
        count = inputs.check_count("count", count, least=0)
        if (improper := self.is_empty | self.is_unbounded).any():
            raise ValueError(
                f"{int(improper.sum())} sets are empty or unbounded and have no uniform distribution. "
                "Sample from `sets[~(sets.is_empty | sets.is_unbounded)]`."
            )
        m, l = self._center.shape
        # The first l coordinates of a point on the sphere in l + 2 dimensions are uniform in the ball.
        source = self._center.device if generator is None else generator.device
        normal = torch.randn(m, l + 2, count, dtype=torch.float64, device=source, generator=generator)
        ball = (normal[:, :l] / torch.linalg.vector_norm(normal, dim=1, keepdim=True)).to(self._center.device)
        points = self._center[..., None] + self._radius()[:, None, None] * self._root.apply(ball)
        return self._present(points.permute(2, 0, 1)).reshape(count, *self.prediction.shape)

    def project(self, outputs: int | Sequence[int] | Array) -> Ellipsoids:
        """The sets' shadows on some outputs, or their images under a linear map. Coverage carries over.

        Args:
            outputs: Positions among the l flattened outputs; or a (j, l) matrix W, for the sets of W y; or l
                floating-point weights, which are one such row. Dependent rows of W give flat sets, which are
                thickened by a millionth of their width.
        """
        weights = self._read_map(outputs)
        unit = weights / torch.linalg.vector_norm(weights, dim=1, keepdim=True)
        flat = int(torch.linalg.matrix_rank(unit, rtol=1e-7)) < len(weights)

        def mapped(root: Tensor) -> Tensor:
            image = weights @ root
            thickness = 1e-6 * torch.linalg.vector_norm(image, dim=2).diag_embed()
            return _triangular(torch.cat([image, thickness], 2) if flat else image)

        prediction = self._present(self._flat_prediction() @ weights.T)
        root = TriangularScale(self._of_roots(mapped))
        return self._from_root(self._center @ weights.T, root, self._squared_radius, prediction)

    def section(self, outputs: int | Sequence[int] | Array, values: Array) -> Ellipsoids:
        """The sets left for the other outputs once some are revealed; empty where the values are already outside.

        A section holds the other outputs exactly when the whole set holds the whole target.

        Args:
            outputs: The positions of the j revealed outputs among the l flattened ones.
            values: Their values, (m, j).
        """
        known = self._read_positions(outputs)
        rest = [position for position in range(self._center.shape[1]) if position not in known]
        if not rest:
            raise ValueError("`outputs` names every output, which leaves no section. Use `contains` instead.")
        j = len(known)
        revealed = self._read("values", values, (len(self), j))
        inputs.refuse_nonfinite("values", revealed)
        root = self._of_roots(lambda root: _triangular(root[:, known + rest]))
        whitened = TriangularScale(root[:, :j, :j]).solve(revealed - self._center[:, known])
        center = self._center[:, rest] + (root[:, j:, :j] @ whitened[..., None])[..., 0]
        squared_radius = self._squared_radius - whitened.square().sum(1)
        prediction = inputs.flatten_rows(self.prediction)[:, rest]
        return self._from_root(center, TriangularScale(root[:, j:, j:]), squared_radius, prediction)

    def to(self, *args: Any, **kwargs: Any) -> Ellipsoids:
        """The same sets with members on another device or in another precision, as in `Tensor.to`."""
        prediction = self.prediction.to(*args, **kwargs)
        device = inputs.compute_device(prediction.device)
        return self._from_root(
            self._center.to(device), self._root.to(device), self._squared_radius.to(device), prediction
        )

    def __len__(self) -> int:
        return self._center.shape[0]

    def __getitem__(self, index: int | slice | Array) -> Ellipsoids:
        """The chosen rows as a batch; an integer gives a batch of one."""
        rows: slice | Tensor
        if isinstance(index, slice) and (index.step or 1) > 0:
            rows = index
        elif isinstance(index, slice):
            rows = torch.tensor(range(len(self))[index], dtype=torch.int64)
        else:
            chosen = torch.atleast_1d(torch.as_tensor(index, device="cpu"))
            if isinstance(index, tuple) or chosen.ndim != 1:
                raise IndexError("Ellipsoids are indexed by row only. Use `project` to choose outputs.")
            rows = chosen if len(chosen) else chosen.long()
        return self._from_root(
            self._center[rows], self._root.take(rows), self._squared_radius[rows], self.prediction[rows]
        )

    def __iter__(self) -> Iterator[Ellipsoids]:
        return (self[row : row + 1] for row in range(len(self)))

    def __repr__(self) -> str:
        sizes = self.size().detach()[~self.is_unbounded]
        size = f", mean size {float(sizes.mean()):.4g}" if len(sizes) else ""
        return (
            f"Ellipsoids({len(self)} sets, outputs {tuple(self.prediction.shape[1:])}{size}, "
            f"{int(self.is_empty.sum())} empty, {int(self.is_unbounded.sum())} unbounded)"
        )

    def _present(self, values: Tensor) -> Tensor:
        return values.to(self.prediction.dtype).to(self.prediction.device)

    def _flat_prediction(self) -> Tensor:
        return inputs.flatten_rows(self.prediction).to(self._center.device).double()

    def _radius(self) -> Tensor:
        # The inner `where` keeps NaN out of the gradients of empty and unbounded sets.
        proper = (self._squared_radius > 0) & (self._squared_radius < math.inf)
        limit = self._squared_radius.detach().clamp_min(0)
        return torch.where(proper, torch.where(proper, self._squared_radius, 1.0).sqrt(), limit)

    def _log_volume(self) -> Tensor:
        return volumes.log_volume(self._squared_radius, self._root.log_det(), self._center.shape[1])

    def _squared_distance(self, points: Tensor) -> Tensor:
        return self._root.solve(points - self._center).square().sum(1)

    def _of_roots(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`function` of the dense roots: once if they are shared, else a chunk of rows at a time."""
        if self._root.shared:
            return function(self._root.dense())
        chunks = row_chunks(len(self), self._center.shape[1] ** 2, least=1)
        return torch.cat([function(self._root.take(rows).dense()) for rows in chunks])

    def _read(self, name: str, values: Array, shape: Sequence[int]) -> Tensor:
        values = inputs.as_tensor(name, values)
        if len(self) == 1 and values.shape == tuple(shape[1:]):  # as in sets[i].contains(y[i])
            values = values[None]
        return inputs.match_shape(name, values, shape, "sets").to(self._center.device).double()

    def _read_positions(self, outputs: Any) -> list[int]:
        l = self._center.shape[1]
        chosen = torch.atleast_1d(torch.as_tensor(outputs))
        if chosen.ndim == 1 and len(chosen) and not chosen.is_floating_point() and chosen.dtype != torch.bool:
            positions = [position % l for position in chosen.tolist() if -l <= position < l]
            if len(set(positions)) == len(chosen):
                return positions
        raise ValueError(
            f"`outputs` must be distinct integer positions among the {l} flattened outputs, got {outputs!r}."
        )

    def _read_map(self, outputs: Any) -> Tensor:
        l = self._center.shape[1]
        given = inputs.as_tensor("outputs", [outputs] if isinstance(outputs, numbers.Integral) else outputs)
        if given.ndim == 1 and not given.is_floating_point():
            return torch.eye(l, dtype=torch.float64, device=self._center.device)[self._read_positions(given.tolist())]
        weights = torch.atleast_2d(given).to(self._center.device).double()
        if weights.shape[1:] != (l,) or not len(weights) or not weights.isfinite().all() or not weights.any(1).all():
            raise ValueError(
                f"`outputs` as a linear map must have shape (j, {l}), finite entries and no row of zeros, "
                f"got shape {tuple(given.shape)}."
            )
        return weights


def _triangular(roots: Tensor) -> Tensor:
    """The Cholesky factors of root root', by QR so that thin sets keep their digits."""
    upper = torch.linalg.qr(roots.mT).R
    return (upper * upper.diagonal(dim1=1, dim2=2).sign()[..., None]).mT
