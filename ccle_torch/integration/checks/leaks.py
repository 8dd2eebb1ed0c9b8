"""Finding out whether what a set is built from depends on the target that it is for.

First find the elements of a batch that carry the target: copies of it, rescaled by column or by row, or shifted in
time. Then give them other rows' values, read the batch again, and see what changed by more
than it does when the batch is just read twice.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ccle_torch.integration import emergencies
from ccle_torch.integration.checks.changes import changes
from ccle_torch.integration.model.borrowing import LOCK, Purpose, borrowed
from ccle_torch.integration.model.snapshot import is_plain
from ccle_torch.integration.reading import structures
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.reading.structures import Path
from ccle_torch.rows import inputs

_BUILT_FROM = ("prediction", "features", "scale", "covariance", "quantiles", "samples")
# The most that is compared. A copy shows in any part of it, so these only bound the work: 4 MB a tensor in float64.
_ROWS = 64
_COLUMNS = 64  # of the target
_ELEMENTS = 2**13  # in a row of any other tensor
_CHANNELS = 8  # of a series
_WINDOW = 8  # time steps of a series
_DISTINCT = 6  # values that a column needs before a match is no accident
# Bounds on 1 - |correlation| between a rescaled copy and its original. Within them, their rounding decides.
_LEAST_MISMATCH, _MOST_MISMATCH = 1e-11, 1e-7
_ROUNDING = 8 * torch.finfo(torch.float32).eps  # relative, after a few operations
_STAND_IN_SPREAD = 0.1  # the spread of a stand-in for a parameter that is all zeros
_OUTLIER = 5.0  # in median deviations; beyond it, one large row would make any two columns correlate


class _RefusedError(Exception):
    """The model or the reader failed on a batch, as either may on a scrambled one."""


def warning(reader: Reader, model: nn.Module, batches: list[Any], readings: list[Columns], loader: Any) -> str | None:
    """Warn if any of the head's arguments changes with the target, and say where in the batch that enters them."""
    first = batches[0]
    pair = isinstance(first, tuple | list) and len(first) == 2 and all(isinstance(part, Tensor) for part in first)
    if pair and reader.reader is None and reader.unpack is None and reader.features in ("auto", "input"):
        return None  # all of a plain input is known, also where outputs repeat some of it, as in inpainting
    try:
        found = _dependence(reader, model, batches, readings, loader)
    except _RefusedError:
        return None
    if not found:
        return None
    name = next(name for name in _BUILT_FROM if any(name in names for names in found.values()))
    cause = f"`{name}` depends on the target"
    remedy = "Use a function that leaves it out"
    if name == "prediction":
        cause = "The prediction depends on the target, as with teacher forcing,"
        remedy = "Name the method that predicts without it in `forward=`, or pass a `reader`"
    elif name == "features":
        remedy = 'Use `features="prediction"`, or a function that leaves it out'
    return (
        f"{cause} through {' and '.join(map(structures.spelled, found))}. Logged coverage will look right, but the "
        f"sets will miss once the target is unknown. {remedy}, unless those values are known when you predict."
    )


def _dependence(
    reader: Reader, model: nn.Module, batches: list[Any], readings: list[Columns], loader: Any
) -> dict[Path, set[str]]:
    """Find the parts of a batch through which the target changes any of the head's arguments, and which those are."""

    def read(batch: Any) -> Columns:
        try:
            with borrowed(model, reader.conditions, Purpose.BATCH) as loan:  # each pass makes the same random draws
                return reader.untransformed().read(loan, structures.cloned(batch), "val", loader)[0]
        except Exception as error:
            raise _RefusedError from error

    samples: list[_Sample] = []
    for batch, columns in zip(batches, readings, strict=True):
        room = _ROWS - sum(len(sample.rows) for sample in samples)
        if room and columns["target"].shape[1:] == readings[0]["target"].shape[1:]:
            target = columns["target"] if reader.inverse_transform is None else read(batch)["target"]
            samples.append(_Sample(structures.tensors(batch), target, _observed(columns)[:room]))
    tried = {path: _scrambled(path, samples) for path in samples[0].leaves}
    carriers = {path: scrambled for path, scrambled in tried.items() if scrambled is not None}
    if not carriers:
        return {}
    found = {}
    with _without_zero_parameters(model):
        before, again = read(batches[0]), read(batches[0])
        for path, scrambled in carriers.items():
            batch = structures.mapped(batches[0], {**samples[0].leaves, path: scrambled}.get)
            changed = changes(before, read(batch), again)
            names = {name.partition(" ")[0] for name in changed if changed[name]}.intersection(_BUILT_FROM)
            if names:
                found[path] = names
    return found


class _Sample(NamedTuple):
    """A batch's tensors, its target, and the rows of it that are compared."""

    leaves: dict[Path, Tensor]
    target: Tensor
    rows: Tensor


@contextmanager
def _without_zero_parameters(model: nn.Module) -> Iterator[None]:
    """Put stand-ins for the parameters that start at zero, which hide what the trained model will depend on."""
    generator = torch.Generator().manual_seed(0)
    with LOCK, emergencies.signals_deferred(), ExitStack() as stack:
        for module in model.modules():
            for name, own in list(module._parameters.items()):
                if type(own) is nn.Parameter and is_plain(own) and own.requires_grad and not own.any():
                    values = _STAND_IN_SPREAD * torch.randn(own.shape, generator=generator, device="cpu")
                    stack.callback(setattr, module, name, own)
                    setattr(module, name, nn.Parameter(values.to(own)))
        yield


def _scrambled(path: Path, samples: list[_Sample]) -> Tensor | None:
    """Give one of the first batch's tensors other rows' values in the elements that carry the target, if any do."""
    original = samples[0].leaves[path]
    target = samples[0].target
    first = inputs.plain(original)
    if first.layout != torch.strided or first.is_complex() or not first.numel() or first.shape[:1] != target.shape[:1]:
        return None
    alike = [s for s in samples if getattr(s.leaves.get(path), "shape", None) == (len(s.target), *first.shape[1:])]
    if not sum(len(sample.rows) for sample in alike):
        return None

    def pooled(places: Tensor, of_target: bool = False) -> Tensor:
        """Fetch the compared rows' elements at these flat positions. Nothing else leaves the device."""
        tensors = (inputs.flatten_rows(s.target if of_target else inputs.plain(s.leaves[path])) for s in alike)
        parts = [values[s.rows[:, None], places.flatten()].cpu() for values, s in zip(tensors, alike, strict=True)]
        return torch.cat(parts).reshape(-1, *places.shape)

    def numbers(places: Tensor, of_target: bool = False) -> Tensor:
        return pooled(places, of_target).double().nan_to_num_(0, 0, 0)

    width = first.shape[1:].numel()
    l = target.shape[1:].numel()
    outputs = torch.arange(0, l, l // _COLUMNS + 1, device="cpu")
    places = _places_for_columns(width, l, outputs)
    values = numbers(places)
    if width != l or not torch.equal(values, numbers(places, True)):
        places = places[_by_column(values, numbers(outputs, True))]
    if first.ndim in (2, 3) and target.ndim in (2, 3):
        series = _places_for_series(first.shape[1:], _ELEMENTS)
        wanted = _places_for_series(target.shape[1:], target.shape[1] * _CHANNELS)
        places = torch.cat([places, series[_by_row(numbers(series), numbers(wanted, True))]]).unique()
    if not len(places):
        return None
    rows = samples[0].rows
    flat = inputs.flatten_rows(first).clone()
    flat[rows[:, None], places] = pooled(places).roll(-1, 0)[: len(rows)].to(flat.device)
    scrambled = original.clone()  # of the user's own class
    inputs.plain(scrambled).copy_(flat.reshape(first.shape))
    return scrambled


def _places_for_columns(width: int, l: int, outputs: Tensor) -> Tensor:
    """List all positions in a row, or a sample and those where these outputs would be at its end or as a channel."""
    if width <= _ELEMENTS:
        return torch.arange(width, device="cpu")
    channels = torch.arange(min(width // l, 4 * _CHANNELS), device="cpu")[:, None]
    sample = torch.arange(0, width, 4 * width // _ELEMENTS, device="cpu")
    layouts = [sample, outputs + width - l, outputs + l * channels, outputs * (width // l) + channels]
    return torch.cat([layout.flatten() for layout in layouts]).clamp(0, width - 1).unique()


def _places_for_series(shape: torch.Size, most: int) -> Tensor:
    """List the flat positions, (steps, channels), of so many elements from the last steps and the first channels."""
    steps, channels = shape[0], shape[1:].numel()
    kept = torch.arange(max(0, steps - most), steps, device="cpu")
    return kept[:, None] * channels + torch.arange(min(channels, most // len(kept)), device="cpu")


def _by_column(values: Tensor, outputs: Tensor) -> Tensor:
    """Say which columns are, over all rows, one affine function of an output, its logarithm or root."""
    outputs = outputs[:, (outputs.sort(0).values.diff(dim=0) != 0).sum(0) >= _DISTINCT - 1]
    outputs = torch.cat([outputs, outputs.log(), outputs.log1p(), outputs.sqrt()], 1)
    outputs = outputs[:, outputs.isfinite().all(0)]
    if not outputs.numel():
        return torch.zeros(values.shape[1], dtype=torch.bool, device="cpu")
    (first, blur), (second, other_blur) = (_unit(_clipped(columns), 0) for columns in (values, outputs))
    return _is_copy(first.T @ second, blur[:, None] + other_blur).any(1)


def _by_row(values: Tensor, target: Tensor) -> Tensor:
    """Say which of (n, steps, channels) values lie in a stretch that is the target's series, scaled by row."""
    carrying = torch.zeros(values.shape[1:], dtype=torch.bool, device="cpu")
    steps = min(max(target.shape[1] - 1, 3), _WINDOW)  # a decoder's input lacks the last step
    if min(values.shape[1], target.shape[1]) < steps:
        return carrying
    windows, blur = _unit(values.unfold(1, steps, 1), -1)
    for series in target[:, :steps].unbind(2):
        varying = (series.sort(1).values.diff(dim=1) != 0).sum(1) >= 2
        if varying.sum() >= _DISTINCT:
            direction, other_blur = _unit(series[varying], 1)
            correlation = torch.einsum("nocs,ns->noc", windows[varying], direction)
            copies = _is_copy(correlation, blur[varying] + other_blur[:, None, None])
            # Half of the rows, because padding spoils the shorter ones.
            for offset, channel in (copies.double().mean(0) > 0.5).nonzero().tolist():
                carrying[offset : offset + target.shape[1], channel] = True
    return carrying


def _clipped(columns: Tensor) -> Tensor:
    ordered = columns.sort(0).values
    middle = (ordered[len(columns) // 2] + ordered[(len(columns) - 1) // 2]) / 2
    deviation = (columns - middle).abs().median(0).values
    bound = torch.where(deviation > 0, _OUTLIER * deviation, torch.inf)
    return columns.clamp(middle - bound, middle + bound)


def _unit(values: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Centre values and scale them to length one along an axis, and give the angle that rounding may have added."""
    centred = values - values.mean(dim, keepdim=True)
    length = centred.norm(dim=dim).clamp_min(torch.finfo(values.dtype).tiny)
    return centred / length.unsqueeze(dim), _ROUNDING * values.norm(dim=dim) / length


def _is_copy(correlation: Tensor, angle: Tensor) -> Tensor:
    """A series' past may correlate with its future to seven digits, but not to the last one."""
    return 1 - correlation.abs() < (angle.square() / 2).clamp(_LEAST_MISMATCH, _MOST_MISMATCH)


def _observed(columns: Columns) -> Tensor:
    rows = torch.arange(len(columns["target"]), device="cpu")
    mask = columns.get("mask")
    return rows if mask is None else rows[inputs.flatten_rows(mask).any(1).cpu()]
