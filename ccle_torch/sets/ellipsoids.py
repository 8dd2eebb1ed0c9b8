"""A batch of ellipsoids, as users read it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ccle_torch.rows import inputs
from ccle_torch.rows.chunks import row_chunks
from ccle_torch.rows.inputs import Array
from ccle_torch.sets import volumes
from ccle_torch.sets.batch import Batch, labelled, read_points
from ccle_torch.sets.geometry import Geometry, draw
from ccle_torch.sets.masking import CroppedScale
from ccle_torch.sets.rounding import definite, round_down, round_up
from ccle_torch.sets.scales import Scale, TriangularScale

MATRIX_OUTPUTS = 4096  # one l x l matrix is then 128 MB, and its SVD takes about a minute


class Ellipsoids(Batch):
    """A batch of m sets {y : (y - center)' matrix^-1 (y - center) <= squared_radius}.

    The sets are held and tested in float64. Members come back on the prediction's device, as float64 if the
    prediction is, else as float32.

    `matrix`, `semi_axes`, `principal_axes`, `eccentricity` and `section` need an l x l matrix, and refuse above 4,096
    outputs. The axes and the eccentricity also refuse masked sets, for whose volumes and sizes l is each row's own
    number of outputs. A matrix that rounding would make singular is thickened.

    Args:
        center: The corrected predictions, (m, ...), with l entries a row.
        matrix: Symmetric positive definite, (m, l, l), or (l, l) when all rows share it.
        squared_radius: The paper's rho, (m,): negative when empty, inf when unbounded.
        prediction: What the network said, shaped as `center`, which is also its default.
    """

    _mask: Tensor | None = None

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
        self._center = flat
        self._squared_radius = rho
        self._root: Scale = TriangularScale(inputs.cholesky("matrix", matrix.reshape(-1, l, l)))
        self.prediction = prediction.to(inputs.result_dtype(prediction))

    @property
    def center(self) -> Tensor:
        """The corrected prediction, shaped as the prediction."""
        return self._present(self._center).reshape(self.prediction.shape)

    @property
    def matrix(self) -> Tensor:
        """The paper's A_n, (m, l, l); an expanded view when all rows share it. Masked outputs get the identity."""
        matrices = self._of_roots("matrix", lambda root: definite(root @ root.mT, self.prediction.dtype))
        return self._present(matrices).expand(len(self), -1, -1)

    @property
    def mask(self) -> Tensor | None:
        """True for the outputs that were asked for, shaped as the prediction; None when all were."""
        return None if self._mask is None else self._mask.to(self.prediction.device).reshape(self.prediction.shape)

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
        """Whether each set holds its row of `y`, (m,). NaN is in no set, unless its output was not asked for."""
        points = read_points(self, "y", y)
        if self._mask is not None:
            points = points.where(self._mask, self._center)
        parts = parts_of(self)
        inside = []
        for rows in self._chunks():
            chosen = parts.take(rows)
            within = chosen.squared_distance(points[rows]) <= chosen.squared_radius
            inside.append((within | (chosen.squared_radius == math.inf)) & ~points[rows].isnan().any(1))
        return torch.cat(inside).to(self.prediction.device)

    def log_volume(self) -> Tensor:
        """The log of each volume, (m,): -inf when empty, inf when unbounded."""
        return self._present(parts_of(self).log_volume())

    def volume(self) -> Tensor:
        """Each volume, (m,). With many outputs it can overflow or underflow, unlike `log_volume`."""
        return self._present(parts_of(self).log_volume().exp())

    def size(self) -> Tensor:
        """volume^(1/l), the side of a cube of the same volume, (m,)."""
        parts = parts_of(self)
        return self._present((parts.log_volume() / parts.dimension).exp())

    def semi_axes(self) -> Tensor:
        """The lengths of the semi-axes, longest first, (m, l)."""
        lengths = self._of_axes("semi_axes", torch.linalg.svdvals).clamp_min(torch.finfo(torch.float64).tiny)
        return self._present(self._radius()[:, None] * lengths)

    def principal_axes(self) -> Tensor:
        """Unit directions of the semi-axes, (m, l, l): `[i, :, j]` goes with `semi_axes()[i, j]`."""
        axes = self._of_axes("principal_axes", lambda root: torch.linalg.svd(root).U)
        return self._present(axes).expand(len(self), -1, -1)

    def eccentricity(self) -> Tensor:
        """sqrt(1 - (shortest axis / longest axis)^2), 0 for a ball, (m,). It depends on the matrix alone."""
        lengths = self._of_axes("eccentricity", torch.linalg.svdvals)
        return self._present((1 - (lengths[:, -1] / lengths[:, 0]).square()).clamp_min(0).sqrt()).expand(len(self))

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The tightest box around each set, shaped as the prediction. An empty set gives its centre twice.

        It is wider than `intervals`, many times so with many outputs.
        """
        parts = parts_of(self)
        radius = self._radius()
        dtype = self.prediction.dtype
        common = self._root.deviations() if self._root.shared else None
        sides = []
        for rows in self._chunks():
            center, root, squared_radius, mask = parts.take(rows)
            reach = radius[rows, None] * (root.deviations() if common is None else common)
            empty = squared_radius[:, None] < 0
            if mask is not None:
                reach = reach.where(mask, math.inf)
                empty = empty & mask
            pair = torch.stack([round_down(center - reach, dtype), round_up(center + reach, dtype)])
            sides.append(torch.where(empty, center.to(dtype), pair))
        lower, upper = self._present(torch.cat(sides, 1)).reshape(2, *self.prediction.shape)
        return lower, upper

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Points drawn uniformly from each set, (count, *prediction.shape). Masked outputs stay at the centre."""
        count = inputs.check_count("count", count, least=0)
        improper = self.is_empty | self.is_unbounded
        if improper.any():
            raise ValueError(
                f"{int(improper.sum())} sets are empty or unbounded and have no uniform distribution. "
                "Sample from `sets[~(sets.is_empty | sets.is_unbounded)]`."
            )
        parts = parts_of(self)
        points = self._center.new_empty(count, *self._center.shape, dtype=self.prediction.dtype)
        for rows in self._chunks(count):
            points[:, rows] = draw(parts.take(rows), count, generator, points.dtype)
        return self._present(points).reshape(count, *self.prediction.shape)

    def project(self, outputs: int | Sequence[int] | Array) -> Ellipsoids:
        """The sets' shadows on some outputs, or their images under a linear map. Coverage carries over.

        Args:
            outputs: Positions among the l flattened outputs; or a (j, l) matrix W, for the sets of W y; or l
                floating-point weights, which are one such row. Labelled weights are matched to the outputs' labels.
                Dependent rows of W give flat sets, which are thickened by a millionth of their width.
        """
        weights = self._read_map(outputs)
        unit = weights / torch.linalg.vector_norm(weights, dim=1, keepdim=True)
        is_flat = int(torch.linalg.matrix_rank(unit, rtol=1e-7)) < len(weights)

        def mapped(root: Scale) -> Tensor:
            image = root.apply_transposed(weights.T[None]).mT
            if is_flat:
                thickness = 1e-6 * torch.linalg.vector_norm(image, dim=2).diag_embed()
                image = torch.cat([image, thickness], 2)
            return _triangular(image)

        chunks = [slice(None)] if self._root.shared else self._chunks(len(weights))
        root = TriangularScale(torch.cat([mapped(self._root.take(rows)) for rows in chunks]))
        squared_radius = self._squared_radius
        if self._mask is not None:  # nothing is known of an output that was not asked for
            squared_radius = squared_radius.masked_fill((~self._mask & weights.any(0)).any(1), math.inf)
        prediction = inputs.flatten_rows(self.prediction).to(weights.device).double() @ weights.T
        images = from_parts(self._center @ weights.T, root, squared_radius, self._present(prediction))
        return labelled(images, self._index)

    def section(self, outputs: int | Sequence[int] | Array, values: Array) -> Ellipsoids:
        """The sets left for the other outputs once some are revealed; empty where the values are already outside.

        A section holds the other outputs exactly when the whole set holds the whole target.

        Args:
            outputs: The positions of the j revealed outputs among the l flattened ones.
            values: Their values, (m, j).
        """
        known = self._read_positions(outputs)
        rest = sorted(set(range(self._center.shape[1])) - set(known))
        if not rest:
            raise ValueError("`outputs` names every output, which leaves no section. Use `contains` instead.")
        j = len(known)
        revealed = read_points(self, "values", values, (len(self), j))
        if self._mask is not None:
            revealed = revealed.where(self._mask[:, known], self._center[:, known])
        inputs.refuse_nonfinite("values", revealed)

        # With the revealed outputs first, the Cholesky factor's blocks give the regression of the rest on them.
        root = self._of_roots("section", lambda root: _triangular(root[:, known + rest]))
        whitened = TriangularScale(root[:, :j, :j]).solve(revealed - self._center[:, known])
        center = self._center[:, rest] + (root[:, j:, :j] @ whitened[..., None])[..., 0]
        squared_radius = self._squared_radius - whitened.square().sum(1)
        prediction = inputs.flatten_rows(self.prediction)[:, rest]
        mask = None if self._mask is None else self._mask[:, rest]
        sections = from_parts(center, TriangularScale(root[:, j:, j:]), squared_radius, prediction, mask=mask)
        return labelled(sections, self._index)

    def _to(self, *args: Any, **kwargs: Any) -> Ellipsoids:
        prediction = self.prediction.to(*args, **kwargs)
        device = inputs.compute_device(prediction.device)
        mask = None if self._mask is None else self._mask.to(device)
        root = self._root.to(device)
        return from_parts(self._center.to(device), root, self._squared_radius.to(device), prediction, mask=mask)

    def _take(self, rows: Tensor | slice) -> Ellipsoids:
        center, root, squared_radius, mask = parts_of(self).take(rows)
        return from_parts(center, root, squared_radius, self.prediction[rows], mask=mask)

    def _cropped(self, corner: tuple[slice, ...]) -> Ellipsoids:
        l = self._center.shape[1]
        kept = torch.arange(l, device=self._center.device).reshape(1, *self.prediction.shape[1:])[corner].flatten()
        mask = None if self._mask is None else self._mask[:, kept]
        root = CroppedScale(self._root, kept, l)
        return from_parts(self._center[:, kept], root, self._squared_radius, self.prediction[corner], mask=mask)

    def __repr__(self) -> str:
        sizes = self.size().detach()[~self.is_unbounded]
        size = f", mean size {float(sizes.mean()):.4g}" if len(sizes) else ""
        return (
            f"Ellipsoids({len(self)} sets, outputs {tuple(self.prediction.shape[1:])}{size}, "
            f"{int(self.is_empty.sum())} empty, {int(self.is_unbounded.sum())} unbounded)"
        )

    def _radius(self) -> Tensor:
        # The inner `where` keeps NaN out of the gradients of empty and unbounded sets.
        proper = (self._squared_radius > 0) & (self._squared_radius < math.inf)
        limit = self._squared_radius.detach().clamp_min(0)
        return torch.where(proper, torch.where(proper, self._squared_radius, 1.0).sqrt(), limit)

    def _chunks(self, columns: int = 1) -> list[slice]:
        """Rows in chunks large enough to amortise a shared root, which may be factored for each."""
        return list(row_chunks(len(self), self._center.shape[1] * columns // 16, least=1))

    def _of_roots(self, member: str, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`function` of the dense roots: once if they are shared, else a chunk of rows at a time."""
        l = self._center.shape[1]
        if l > MATRIX_OUTPUTS:
            raise ValueError(
                f"`{member}` needs an l x l matrix, and these sets have l = {l} outputs, above the limit of "
                f"{MATRIX_OUTPUTS}. Use `project` to choose some first; `contains`, `size` and `bounds` need no matrix."
            )
        if self._root.shared:
            return function(self._root.dense())
        return torch.cat([function(self._root.take(rows).dense()) for rows in row_chunks(len(self), l**2, least=1)])

    def _of_axes(self, member: str, function: Callable[[Tensor], Tensor]) -> Tensor:
        if self._mask is not None and not self._mask.all():
            raise ValueError(f"`{member}` is not defined for masked sets. Use `project` on the outputs asked for.")
        return self._of_roots(member, function)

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
        """The argument of `project` as weights, (j, l)."""
        l = self._center.shape[1]
        given = inputs.as_tensor("outputs", [outputs] if isinstance(outputs, numbers.Integral) else outputs)
        if given.ndim == 1 and not given.is_floating_point():
            positions = torch.tensor(self._read_positions(given.tolist()), device=self._center.device)
            _check_projection(len(positions))
            return self._center.new_zeros(len(positions), l).scatter_(1, positions[:, None], 1.0)
        weights = torch.atleast_2d(inputs.as_tensor("outputs", self._names.weights("outputs", outputs)))
        weights = weights.to(self._center.device).double()
        if weights.shape[1:] != (l,) or not len(weights) or not weights.isfinite().all() or not weights.any(1).all():
            raise ValueError(
                f"`outputs` as a linear map must have shape (j, {l}), finite entries and no row of zeros, "
                f"got shape {tuple(given.shape)}."
            )
        _check_projection(len(weights))
        return weights


def from_parts(
    center: Tensor,
    root: Scale,
    squared_radius: Tensor,
    prediction: Tensor,
    min_volume: float = 0.0,
    mask: Tensor | None = None,
) -> Ellipsoids:
    """Ellipsoids from the members of a `Geometry`, growing any set smaller than `min_volume`."""
    if min_volume:
        dimension = Geometry(center, root, squared_radius, mask).dimension
        squared_radius = squared_radius.maximum(volumes.radius_for_volume(min_volume, root.log_det(), dimension))
    sets = Ellipsoids.__new__(Ellipsoids)
    sets._center = center
    sets._root = root
    sets._squared_radius = squared_radius
    sets._mask = mask
    sets.prediction = prediction.to(inputs.result_dtype(prediction))
    return sets


def parts_of(sets: Ellipsoids) -> Geometry:
    """The sets as they are held: flat, in float64, and on the device that computes."""
    return Geometry(sets._center, sets._root, sets._squared_radius, sets._mask)


def _check_projection(outputs: int) -> None:
    if outputs > MATRIX_OUTPUTS:
        raise ValueError(f"`outputs` asks for {outputs} outputs, and `project` gives at most {MATRIX_OUTPUTS}.")


def _triangular(roots: Tensor) -> Tensor:
    """The Cholesky factors of root root', by QR so that thin sets keep their digits."""
    upper = torch.linalg.qr(roots.mT).R
    return (upper * upper.diagonal(dim1=1, dim2=2).sign()[..., None]).mT
