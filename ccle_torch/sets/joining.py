"""Joining the results of several queries into one."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ccle_torch.sets.batch import Batch, named
from ccle_torch.sets.ellipsoids import Ellipsoids, from_parts, parts_of
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.scales import Scale
from ccle_torch.sets.unions import Unions

Result = TypeVar("Result", Ellipsoids, Intervals, Unions, Tensor)


def concatenate(results: Iterable[Result]) -> Result:
    """Join results of one kind, one after another, as if their rows had been asked for at once.

    Each row keeps its own set, so the results may come from different heads or values of alpha. What their matrices
    share is held once, and no matrix is multiplied out.

    Args:
        results: `Ellipsoids`, `Intervals`, `Unions` or tensors of quantiles, with the same outputs and on one device,
            such as the list that `trainer.predict` returns. A generator is read one result at a time.
    """
    if isinstance(results, Batch | Tensor) or not isinstance(results, Iterable):
        raise ValueError(f"`results` must be a list of results, got {type(results).__name__}. Put them in a list.")
    parts: list[Any] = []
    for result in results:
        first = parts[0] if parts else result
        if (kind := _described(result)) != _described(first):
            raise ValueError(
                f"`results` must be alike, but the first holds {_described(first)} and number {len(parts)} holds "
                f"{kind}. Join each kind on its own."
            )
        parts.append(_sharing_roots(result, first))
    if not parts:
        raise ValueError("`results` is empty, so there is nothing to join. Pass at least one result.")
    if isinstance(parts[0], Tensor):
        return torch.cat(parts)  # type: ignore[return-value]
    names = [part._names for part in parts if part._names.prediction or part._names.target]
    if any((own.prediction, own.target) != (names[0].prediction, names[0].target) for own in names):
        raise ValueError("`results` have outputs with different column names. Join only those with the same outputs.")
    return _joined(parts, names[0] if names else parts[0]._names)


@dataclass(frozen=True)
class JoinedScale:
    """The maps of rows from several batches, each kept in its own structure.

    Args:
        parts: Each batch's maps.
        part: Which of them each row is from, (m,), on the CPU.
        place: Its position in that batch, likewise.
    """

    parts: list[Scale]
    part: Tensor
    place: Tensor

    @property
    def shared(self) -> bool:
        return False

    def apply(self, columns: Tensor) -> Tensor:
        return self._each(lambda scale, own: scale.apply(own), columns)

    def apply_transposed(self, columns: Tensor) -> Tensor:
        return self._each(lambda scale, own: scale.apply_transposed(own), columns)

    def solve(self, vectors: Tensor) -> Tensor:
        return self._each(lambda scale, own: scale.solve(own), vectors)

    def deviations(self) -> Tensor:
        return self._each(lambda scale, _: scale.deviations(), self.part)

    def restricted(self, mask: Tensor) -> Scale:
        groups, order = self._groups()
        parts = [scale.restricted(mask if len(mask) == 1 else mask[rows]) for scale, rows in groups]
        return _in_sequence(parts, [len(rows) for _, rows in groups]).take(order)

    def log_det(self) -> Tensor:
        return self._each(lambda scale, _: scale.log_det(), self.part)

    def dense(self) -> Tensor:
        return self._each(lambda scale, _: scale.dense(), self.part)

    def take(self, rows: Tensor | slice) -> JoinedScale:
        rows = rows.cpu() if isinstance(rows, Tensor) else rows
        return replace(self, part=self.part[rows], place=self.place[rows])

    def to(self, device: torch.device) -> JoinedScale:
        first = self.parts[0].to(device)
        return replace(self, parts=[_sharing(part.to(device), first) for part in self.parts])

    def _groups(self) -> tuple[list[tuple[Scale, Tensor]], Tensor]:
        """The maps and the rows of each batch that has any, and the order that undoes this grouping."""
        ordered, rows = self.part.sort(stable=True)
        present, counts = ordered.unique_consecutive(return_counts=True)
        groups = list(zip(present.tolist(), rows.split(counts.tolist()), strict=True)) if len(rows) else [(0, rows)]
        return [(self.parts[part].take(self.place[own]), own) for part, own in groups], rows.argsort()

    def _each(self, function: Callable[[Scale, Tensor], Tensor], operand: Tensor) -> Tensor:
        groups, order = self._groups()
        results = [(function(scale, operand if len(operand) == 1 else operand[rows]), rows) for scale, rows in groups]
        return torch.cat([values.expand(len(rows), *values.shape[1:]) for values, rows in results])[order]


def _described(result: Any) -> str:
    """All that results must agree in."""
    if not isinstance(result, Ellipsoids | Intervals | Unions | Tensor):
        raise ValueError(
            f"`results` must hold Ellipsoids, Intervals, Unions or tensors of quantiles, got {type(result).__name__}. "
            "With several loaders, `trainer.predict` returns a list for each: join one of those."
        )
    values = result if isinstance(result, Tensor) else result.prediction
    text = f"{type(result).__name__} with outputs {tuple(values.shape[1:])} in {values.dtype} on {values.device}"
    if isinstance(result, Intervals):
        return f"{text} (simultaneous={result.simultaneous}, side={result.side!r})"
    return f"{text} ({len(result.components)} components)" if isinstance(result, Unions) else text


def _sharing_roots(result: Any, first: Any) -> Any:
    if isinstance(result, Unions):
        return named(Unions(list(map(_sharing_roots, result.components, first.components))), result._names)
    if not isinstance(result, Ellipsoids):
        return result
    center, root, squared_radius, mask = parts_of(result)
    root = _sharing(root, parts_of(first).root)
    return named(from_parts(center, root, squared_radius, result.prediction, mask=mask), result._names)


def _sharing(own: Any, first: Any) -> Any:
    """A scale that holds `first`'s own object wherever the two are equal, so that each batch's copy can be freed."""
    if own is first or type(own) is not type(first):
        return own
    if isinstance(own, Tensor):
        same = own.dtype == first.dtype and not (own.requires_grad or first.requires_grad) and torch.equal(own, first)
        return first if same else own
    if isinstance(own, list) and len(own) == len(first):
        items = list(map(_sharing, own, first))
        return first if all(a is b for a, b in zip(items, first, strict=True)) else items
    if is_dataclass(own):
        members = {field.name: _sharing(getattr(own, field.name), getattr(first, field.name)) for field in fields(own)}
        same = all(member is getattr(first, name) for name, member in members.items())
        return first if same else replace(own, **members)  # type: ignore[type-var]
    return first if isinstance(own, int) and own == first else own


def _joined(parts: list[Any], names: Any) -> Any:
    first = parts[0]
    if isinstance(first, Unions):
        components = zip(*(part.components for part in parts), strict=True)
        return named(Unions([_joined(list(component), names) for component in components]), names)
    prediction, mask = torch.cat([part.prediction for part in parts]), None
    if any(part.mask is not None for part in parts):
        masks = [torch.ones_like(p.prediction, dtype=torch.bool) if p.mask is None else p.mask for p in parts]
        mask = torch.cat(masks)
    if isinstance(first, Intervals):
        lower, upper, center = (torch.cat([getattr(p, name) for p in parts]) for name in ("lower", "upper", "center"))
        band = Intervals(lower, upper, center, prediction, mask=mask, simultaneous=first.simultaneous, side=first.side)
        return named(band, names)
    centers, roots, squared_radii, _ = zip(*map(parts_of, parts), strict=True)
    center, root = torch.cat(centers), roots[0]
    if len(parts) > 1 and not (root.shared and all(other is root for other in roots)):
        root = _in_sequence(list(roots), list(map(len, parts)))
    mask = None if mask is None else mask.reshape(center.shape).to(center.device)
    return named(from_parts(center, root, torch.cat(squared_radii), prediction, mask=mask), names)


def _in_sequence(scales: list[Scale], counts: list[int]) -> JoinedScale:
    """Joined scales are taken apart, so that adding one batch at a time builds no deep nest."""
    parts: list[Scale] = []
    part, place = [], []
    for scale, count in zip(scales, counts, strict=True):
        rows = torch.arange(count, device="cpu")
        own = scale if isinstance(scale, JoinedScale) else JoinedScale([scale], torch.zeros_like(rows), rows)
        part.append(own.part + len(parts))
        place.append(own.place)
        parts += own.parts
    return JoinedScale(parts, torch.cat(part), torch.cat(place))
