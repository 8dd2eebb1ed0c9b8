"""A scale for many outputs, whose storage and work grow about linearly with their number."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ccle_torch.rows.chunks import row_chunks
from ccle_torch.sets.axes import AxisRoot
from ccle_torch.sets.scales import exportable_cholesky, is_shared
from ccle_torch.storage.parts import Part

# Fewer rows at a time would spend longer in Python than in arithmetic.
_LEAST_CHUNK = 8


@dataclass(frozen=True, eq=False)
class StructuredScale(Part, stored_as="structured_scale"):
    """Maps C = D T_1 ... T_a S (I + U U'), where D and S are diagonal and each T acts along one axis.

    Args:
        outer: The positive diagonal of D, which sizes the outputs, (m, l) or (1, l).
        inner: That of S, which sizes their innovations, likewise.
        axes: The T, which all rows share.
        factor: U, with orthogonal columns, (1, l, r); None for no such term.
        coupled: The outputs that T and U act on, (m, l) or (1, l); None for all. C is D S on the others.
    """

    outer: Tensor
    inner: Tensor
    axes: list[AxisRoot] = field(default_factory=list)
    factor: Tensor | None = None
    coupled: Tensor | None = None

    @property
    def shared(self) -> bool:
        return all(is_shared(values) for values in self._by_row().values())

    def apply(self, columns: Tensor) -> Tensor:
        return self._on_columns(columns, lambda scale, rows: scale.colour(scale._mix(rows)))

    def apply_transposed(self, columns: Tensor) -> Tensor:
        return self._on_columns(columns, StructuredScale._transposed)

    def solve(self, vectors: Tensor) -> Tensor:
        return self._in_chunks(lambda scale, rows: scale._unmix(scale.innovations(rows)), vectors)

    def innovations(self, rows: Tensor) -> Tensor:
        """(D T S)^-1 times rows (m, l)."""
        rows = rows / self.outer.to(rows.dtype)
        for part in self.axes:
            rows = part.solve(rows, self.coupled)
        return rows / self.inner.to(rows.dtype)

    def colour(self, innovations: Tensor) -> Tensor:
        """D T S times rows (m, l)."""
        rows = innovations * self.inner.to(innovations.dtype)
        for part in reversed(self.axes):
            rows = part.axis.multiply(part.root.to(rows.dtype), rows, self.coupled)
        return rows * self.outer.to(rows.dtype)

    def deviations(self) -> Tensor:
        return self._in_chunks(lambda scale, _: scale._variances().sqrt(), self._any_rows())

    def stretched(self, outer: Tensor | None, inner: Tensor | None) -> StructuredScale:
        """The maps with D and S multiplied by these, (m, l); None leaves one as it is."""
        outer = self.outer if outer is None else self.outer * outer
        return replace(self, outer=outer, inner=self.inner if inner is None else self.inner * inner)

    def restricted(self, mask: Tensor) -> StructuredScale:
        outer, inner = (torch.where(mask, diagonal, 1.0) for diagonal in (self.outer, self.inner))
        return replace(self, outer=outer, inner=inner, coupled=mask if self.coupled is None else mask & self.coupled)

    def log_det(self) -> Tensor:
        return self._in_chunks(lambda scale, _: scale._log_det(), self._any_rows())

    def dense(self) -> Tensor:
        return self.apply(torch.eye(self.outer.shape[1], dtype=self.outer.dtype, device=self.outer.device)[None])

    def take(self, rows: Tensor | slice) -> StructuredScale:
        chosen = {name: values[rows] for name, values in self._by_row().items() if not is_shared(values)}
        return replace(self, **chosen) if chosen else self  # type: ignore[arg-type]

    def _by_row(self) -> dict[str, Tensor]:
        return {"outer": self.outer, "inner": self.inner} | ({} if self.coupled is None else {"coupled": self.coupled})

    def _any_rows(self) -> Tensor:
        """A member with as many rows as there are maps."""
        return next((values for values in self._by_row().values() if not is_shared(values)), self.outer)

    def _in_chunks(self, function: Callable[[StructuredScale, Tensor], Tensor], rows: Tensor) -> Tensor:
        """`function` of the maps and `rows`, a few at a time, so that its temporaries stay small."""
        if torch.compiler.is_compiling():
            return function(self, rows)
        rows = rows.expand(len(self._any_rows()), *rows.shape[1:]) if len(rows) == 1 else rows
        # Maps that differ by row may each need a copy of U.
        copies = 1 if self.factor is None or self.shared else 1 + self.factor.shape[2] // _LEAST_CHUNK
        chunks = list(row_chunks(len(rows), rows.shape[1:].numel() * copies, least=_LEAST_CHUNK))
        first = function(self.take(chunks[0]), rows[chunks[0]])
        if len(chunks) == 1:
            return first
        result = first.new_empty(len(rows), *first.shape[1:])
        result[chunks[0]] = first
        for chunk in chunks[1:]:
            result[chunk] = function(self.take(chunk), rows[chunk])
        return result

    def _on_columns(self, columns: Tensor, function: Callable[[StructuredScale, Tensor], Tensor]) -> Tensor:
        def mapped(scale: StructuredScale, block: Tensor) -> Tensor:
            block, count = torch.broadcast_tensors(block, scale._any_rows()[..., None])[0], block.shape[2]
            repeated = {
                name: values[:, None].expand(-1, count, -1).flatten(0, 1)
                for name, values in scale._by_row().items()
                if not is_shared(values)
            }
            rows = function(replace(scale, **repeated), block.mT.flatten(0, 1))  # type: ignore[arg-type]
            return rows.reshape(block.mT.shape).mT

        return self._in_chunks(mapped, columns)

    def _transposed(self, rows: Tensor) -> Tensor:
        rows = rows * self.outer.to(rows.dtype)
        for part in self.axes:
            rows = part.axis.multiply(part.root.T.to(rows.dtype), rows, self.coupled)
        return self._mix(rows * self.inner.to(rows.dtype))

    def _kept(self, rows: Tensor) -> Tensor:
        return rows if self.coupled is None else torch.where(self.coupled, rows, 0.0)

    def _mix(self, rows: Tensor) -> Tensor:
        if self.factor is None:
            return rows
        factor = self.factor[0].to(rows.dtype)
        return rows + self._kept(self._kept(rows) @ factor @ factor.T)

    def _unmix(self, rows: Tensor) -> Tensor:
        if self.factor is None:
            return rows
        factor = self.factor[0].to(rows.dtype)
        loads = self._kept(rows) @ factor
        if self.coupled is None:
            return rows - loads / (1 + factor.square().sum(0)) @ factor.T
        root = self._capacitance_root().to(rows.dtype)
        return rows - self._kept(torch.cholesky_solve(loads[..., None], root)[..., 0] @ factor.T)

    def _gram(self) -> Tensor:
        """U'U over the coupled outputs, (m, r, r) or (1, r, r)."""
        assert self.factor is not None
        if self.coupled is None:
            return self.factor.square().sum(1).diag_embed()
        return (self.factor.mT * self.coupled[:, None]) @ self.factor[0]

    def _capacitance_root(self) -> Tensor:
        gram = self._gram()
        return exportable_cholesky(gram + torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device))

    def _log_det(self) -> Tensor:
        terms = self.outer.log() + self.inner.log()
        for part in self.axes:
            terms = terms + self._kept(part.log_diagonal(terms.shape[1]))
        total = terms.expand(self._any_rows().shape).sum(1)
        if self.factor is None:
            return total
        if self.coupled is None:
            return total + self.factor.square().sum(1).log1p().sum(1)
        return total + 2 * self._capacitance_root().diagonal(dim1=1, dim2=2).log().sum(1)

    def _variances(self) -> Tensor:
        # One path leads from an innovation to an output, so the squares of a product's entries multiply likewise.
        variances = self.inner.square().expand(self._any_rows().shape)
        for part in reversed(self.axes):
            variances = part.axis.multiply(part.root.square(), variances, self.coupled)
        variances = variances * self.outer.square()
        if self.factor is None:
            return variances
        factor = self.factor if self.coupled is None else self.factor * self.coupled[..., None]
        images = self._on_columns(factor, StructuredScale.colour)
        return variances + ((2 * images + images @ self._gram()) * images).sum(2)
