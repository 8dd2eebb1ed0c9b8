"""Finding out whether what a set is built from depends on the target that it is for.

First find the elements of a batch that carry the target: copies of it, rescaled by column or by row, or shifted in
time. Then give them other rows' values, read the batch again, and see what changed.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.batches import structures
from ccle_torch.integration.batches.reader import Columns, Reader
from ccle_torch.integration.batches.structures import Path
from ccle_torch.integration.model.randomness import PreservedRandomness
from ccle_torch.integration.model.snapshot import is_plain
from ccle_torch.integration.model.weights import LOCK, Placement

_ROWS = 64  # compared at most
_COLUMNS = 64  # of the target, at most
_CHANNELS = 8  # of a series, at most
_WINDOW = 8  # time steps compared, at most
_DISTINCT = 6  # values that a column needs before a match is no accident
# Bounds on 1 - |correlation| between a rescaled copy and its original. Within them, their rounding decides.
_LEAST_MISMATCH, _MOST_MISMATCH = 1e-11, 1e-7
_ROUNDING = 8 * torch.finfo(torch.float32).eps  # relative, after a few operations
_AWAKE = 0.1  # the spread of a stand-in for a parameter that is all zeros
_OUTLIER = 5.0  # in median deviations; beyond it, one large row would make any two columns correlate


def dependence(reader: Reader, model: nn.Module, batches: list[Any], loader: Any) -> tuple[list[str], list[Path]]:
    """Which of the head's arguments change with the target, and where in the batch it enters them."""
    if reader.inverse_transform is not None:  # compare the target as the batch holds it
        reader = replace(reader, inverse_transform=torch.clone)
    randomness = PreservedRandomness(next(iter(structures.tensors(batches[0]).values())).device)
    placement = Placement.of(model)

    def read(batch: Any) -> Columns:
        with randomness:
            return reader.read(model, batch, "val", placement, loader)[0]

    readings = []
    for batch in batches:
        readings.append(read(batch))
        if sum(len(_observed(columns)) for columns in readings) >= _ROWS:
            break
    found = {}
    with _awakened(model):
        before = read(batches[0])
        if _changed(before, read(batches[0])):  # the model has a state of its own, so nothing can be told
            return [], []
        for path, scrambled in _scrambled_carriers(batches, readings).items():
            batch = structures.mapped(batches[0], lambda at, values: scrambled if at == path else values)  # noqa: B023
            if changed := _changed(before, read(batch)):
                found[path] = changed
    return list(dict.fromkeys(name for names in found.values() for name in names)), list(found)


@contextmanager
def _awakened(model: nn.Module) -> Iterator[None]:
    """With stand-ins for the parameters that start at zero, which hide what the trained model will depend on."""
    generator = torch.Generator().manual_seed(0)
    with LOCK, ExitStack() as stack:
        for module in model.modules():
            for name, own in list(module._parameters.items()):
                dense = type(own) is nn.Parameter and is_plain(own.data)
                if dense and own is not None and own.requires_grad and not own.any():
                    values = _AWAKE * torch.randn(own.shape, generator=generator, device="cpu")
                    stack.callback(setattr, module, name, own)
                    setattr(module, name, nn.Parameter(values.to(own)))
        yield


def _scrambled_carriers(batches: list[Any], readings: list[Columns]) -> dict[Path, Tensor]:
    """The first batch's tensors that carry the target, with those elements taken from other rows."""
    leaves, shape = [structures.tensors(batch) for batch in batches[: len(readings)]], readings[0]["target"].shape
    scrambled = {}
    for path, first in leaves[0].items():
        pairs = [
            (values[rows.to(values.device)].cpu(), columns["target"][rows].cpu())
            for tensors, columns in zip(leaves, readings, strict=True)
            if (values := tensors.get(path)) is not None
            and values.layout == torch.strided
            and not values.is_complex()
            and values.shape == (len(columns["target"]), *first.shape[1:])
            and columns["target"].shape[1:] == shape[1:]
            and len(rows := _observed(columns)[:_ROWS])
        ]
        if not pairs or first.shape[:1] != shape[:1] or not first.numel():
            continue
        pooled, target = (torch.cat(parts)[:_ROWS] for parts in zip(*pairs, strict=True))
        numbers = pooled.double().nan_to_num(0, 0, 0), target.double().nan_to_num(0, 0, 0)
        if (carrying := _by_column(*numbers) | _by_row(*numbers)).any():
            rows = _observed(readings[0]).to(first.device)
            others = pooled[(torch.arange(len(rows)) + 1) % len(pooled)].to(first.device)
            scrambled[path] = first.index_put((rows,), torch.where(carrying.to(first.device), others, first[rows]))
    return scrambled


def _by_column(values: Tensor, target: Tensor) -> Tensor:
    """Which elements of a row are, over all rows, one affine function of an output, its logarithm or root."""
    flat, outputs = values.reshape(len(values), -1), target.reshape(len(target), -1)
    if flat.shape == outputs.shape and torch.equal(flat, outputs):
        return torch.ones(values.shape[1:], dtype=torch.bool)
    outputs = outputs[:, :: outputs.shape[1] // _COLUMNS + 1]
    outputs = outputs[:, (outputs.sort(0).values.diff(dim=0) != 0).sum(0) >= _DISTINCT - 1]
    outputs = torch.cat([outputs, outputs.log(), outputs.log1p(), outputs.sqrt()], 1)
    outputs = outputs[:, outputs.isfinite().all(0)]
    if not outputs.numel():
        return torch.zeros(values.shape[1:], dtype=torch.bool)
    (first, blur), (second, other_blur) = (_unit(_clipped(columns), 0) for columns in (flat, outputs))
    return _is_copy(first.T @ second, blur[:, None] + other_blur).any(1).reshape(values.shape[1:])


def _by_row(values: Tensor, target: Tensor) -> Tensor:
    """Which elements lie in a stretch along axis 1 that is the target's series, in each row's own scaling."""
    carrying = torch.zeros(values.shape[1:], dtype=torch.bool)
    if values.ndim < 2 or target.ndim < 2 or values.ndim > 3 or target.ndim > 3:
        return carrying
    steps = min(max(target.shape[1] - 1, 3), _WINDOW)  # a decoder's input lacks the last step
    if min(values.shape[1], target.shape[1]) < steps:
        return carrying
    windows, blur = _unit(values.reshape(*values.shape[:2], -1).unfold(1, steps, 1), -1)
    for series in target.reshape(*target.shape[:2], -1)[:, :steps, :_CHANNELS].unbind(2):
        varying = (series.sort(1).values.diff(dim=1) != 0).sum(1) >= 2
        if varying.sum() >= _DISTINCT:
            direction, other_blur = _unit(series[varying], 1)
            correlation = torch.einsum("nocs,ns->noc", windows[varying], direction)
            copies = _is_copy(correlation, blur[varying] + other_blur[:, None, None])
            # Half of the rows, because padding spoils the shorter ones.
            for offset, channel in (copies.double().mean(0) > 0.5).nonzero().tolist():
                carrying.view(len(carrying), -1)[offset : offset + target.shape[1], channel] = True
    return carrying


def _clipped(columns: Tensor) -> Tensor:
    ordered = columns.sort(0).values
    middle = (ordered[len(columns) // 2] + ordered[(len(columns) - 1) // 2]) / 2
    deviation = (columns - middle).abs().median(0).values
    bound = torch.where(deviation > 0, _OUTLIER * deviation, torch.inf)
    return columns.clamp(middle - bound, middle + bound)


def _unit(values: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The values centred and of length one along an axis, and the angle by which rounding may have turned them."""
    centred = values - values.mean(dim, keepdim=True)
    length = centred.norm(dim=dim).clamp_min(torch.finfo(values.dtype).tiny)
    return centred / length.unsqueeze(dim), _ROUNDING * values.norm(dim=dim) / length


def _is_copy(correlation: Tensor, angle: Tensor) -> Tensor:
    """A series' past may correlate with its future to seven digits, but not to the last one."""
    return 1 - correlation.abs() < (angle.square() / 2).clamp(_LEAST_MISMATCH, _MOST_MISMATCH)


def _observed(columns: Columns) -> Tensor:
    target, mask = columns["target"], columns.get("mask")
    rows = torch.arange(len(target), device=target.device)
    return rows if mask is None else rows[mask.reshape(len(mask), -1).any(1)]


def _changed(before: Columns, after: Columns) -> list[str]:
    names = [name for name in ("prediction", "features", "scale", "covariance") if name in before]
    pairs = {name: [torch.as_tensor(columns[name]).double() for columns in (before, after)] for name in names}
    return [name for name, (a, b) in pairs.items() if not torch.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)]
