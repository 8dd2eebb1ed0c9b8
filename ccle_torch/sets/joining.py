"""Joining the results of several queries into one."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ccle_torch.rows.frames import ColumnNames
from ccle_torch.sets.batch import Batch, named
from ccle_torch.sets.ellipsoids import Ellipsoids, from_parts, parts_of
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.scales import Scale
from ccle_torch.sets.unions import Unions

Result = TypeVar("Result", Ellipsoids, Intervals, Unions, Tensor)


def concatenate(results: Iterable[Result]) -> Result:
    """Join results of one kind, one after another, as if their rows had been asked for at once.

    Each row keeps its own set, so the results may come from different heads or values of alpha. What their matrices
    share is held once, and no matrix is multiplied out. The rows keep their labels if all results have some.

    Args:
        results: `Ellipsoids`, `Intervals`, `Unions` or tensors of quantiles, with the same outputs and on one device,
            such as the list that `trainer.predict` returns. A generator is read one result at a time.
    """
    if isinstance(results, Batch | Tensor) or not isinstance(results, Iterable):
        raise ValueError(f"`results` must be a list of results, got {type(results).__name__}. Put them in a list.")
    parts: list[Any] = []
    for result in results:
        first = parts[0] if parts else result
        kind = _described(result)
        if kind != _described(first):
            raise ValueError(
                f"`results` must be alike, but the first holds {_described(first)} and number {len(parts)} holds "
                f"{kind}. Join each kind on its own."
            )
        parts.append(_sharing_roots(result, first))
    if not parts:
        raise ValueError("`results` is empty, so there is nothing to join. Pass at least one result.")
    if isinstance(parts[0], Tensor):
        return torch.cat(parts)  # type: ignore[return-value]
    return _joined(parts)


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
        groups = [(0, rows)]  # without rows, any one batch gives results of the right shape
        if len(rows):
            groups = list(zip(present.tolist(), rows.split(counts.tolist()), strict=True))
        return [(self.parts[part].take(self.place[own]), own) for part, own in groups], rows.argsort()

    def _each(self, function: Callable[[Scale, Tensor], Tensor], operand: Tensor) -> Tensor:
        """`function` of each batch's maps and its rows of `operand`, which may also be one row for all."""
        groups, order = self._groups()
        results = []
        for scale, rows in groups:
            values = function(scale, operand if len(operand) == 1 else operand[rows])
            results.append(values.expand(len(rows), *values.shape[1:]))
        return torch.cat(results)[order]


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
    if isinstance(result, Unions):
        return f"{text} ({len(result.components)} components)"
    return text


def _sharing_roots(result: Any, first: Any) -> Any:
    """The same result, holding the first one's own tensors wherever their matrices agree."""
    if isinstance(result, Unions):
        components = list(map(_sharing_roots, result.components, first.components))
        return named(Unions(components), result._names, result._index)
    if not isinstance(result, Ellipsoids):
        return result
    center, root, squared_radius, mask = parts_of(result)
    root = _sharing(root, parts_of(first).root)
    return named(from_parts(center, root, squared_radius, result.prediction, mask=mask), result._names, result._index)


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


def _joined(parts: list[Any]) -> Any:
    """One batch from several of one kind, with their labels."""
    names = _common_names(parts)
    joined: Batch
    if isinstance(parts[0], Unions):
        components = zip(*(part.components for part in parts), strict=True)
        joined = Unions([named(_joined(list(component)), names) for component in components])
    elif isinstance(parts[0], Intervals):
        joined = _joined_intervals(parts)
    else:
        joined = _joined_ellipsoids(parts)
    indexes = [part._index for part in parts]
    if any(index is None for index in indexes):
        return named(joined, names)
    return named(joined, names, indexes[0].append(indexes[1:]))


def _common_names(parts: list[Batch]) -> ColumnNames:
    """The labels of the outputs, on which all the results that have any must agree."""
    known = [part._names for part in parts if part._names.prediction or part._names.target]
    if not known:
        return parts[0]._names
    if any(names.prediction != known[0].prediction or names.target != known[0].target for names in known):
        raise ValueError("`results` have outputs with different column names. Join only those with the same outputs.")
    return known[0]


def _joined_intervals(parts: list[Intervals]) -> Intervals:
    return Intervals(
        torch.cat([part.lower for part in parts]),
        torch.cat([part.upper for part in parts]),
        torch.cat([part.center for part in parts]),
        torch.cat([part.prediction for part in parts]),
        mask=_joined_mask(parts),
        simultaneous=parts[0].simultaneous,
        side=parts[0].side,
    )


def _joined_ellipsoids(parts: list[Ellipsoids]) -> Ellipsoids:
    geometries = [parts_of(part) for part in parts]
    center = torch.cat([geometry.center for geometry in geometries])
    squared_radius = torch.cat([geometry.squared_radius for geometry in geometries])
    roots = [geometry.root for geometry in geometries]
    root = roots[0]
    one_root_serves = len(parts) == 1 or (root.shared and all(other is root for other in roots))
    if not one_root_serves:
        root = _in_sequence(roots, [len(part) for part in parts])
    mask = _joined_mask(parts)
    if mask is not None:
        mask = mask.reshape(center.shape).to(center.device)
    return from_parts(center, root, squared_radius, torch.cat([part.prediction for part in parts]), mask=mask)


def _joined_mask(parts: list[Any]) -> Tensor | None:
    if all(part.mask is None for part in parts):
        return None
    masks = [torch.ones_like(part.prediction, dtype=torch.bool) if part.mask is None else part.mask for part in parts]
    return torch.cat(masks)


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
