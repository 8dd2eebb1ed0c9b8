"""Noticing queries whose inputs are far from all that calibration saw, as raw ones are where a hook normalises.

The guarantee needs queries to be like the calibration rows. No check can prove that; this one catches gross failures.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ccle_torch.integration.reading import conventions, structures
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.rows import inputs
from ccle_torch.rows.warn import CoverageWarning, warn
from ccle_torch.storage.parts import Part

_WATCHED = 4  # input tensors, at most
_STATISTICS = 16  # numbers taken from each in each row, so that calibration keeps 256 bytes a row at most
_BAND = 64  # elements behind the mean and the deviation of one band of an image or a series
_LEAST_ROWS = 30  # fewer say little about a range
_QUERY_ROWS = 64  # that are looked at: enough for a majority to be no accident
_FAR = 2.0  # times the distance of the farthest calibration row, which one new row in n + 1 passes by chance
_MEDIAN_ROWS = 4096  # they place a median within 2% of a deviation


@dataclass(frozen=True, eq=False)
class InputRange(Part, stored_as="input_range"):
    """Where the statistics of the calibration rows' inputs lie.

    Args:
        median: Of each statistic.
        typical: Its median distance from that; 0 where most rows agree, as they do on a rare category.
        farthest: Its greatest distance.
    """

    median: Tensor
    typical: Tensor
    farthest: Tensor

    @classmethod
    def of(cls, columns: Columns) -> InputRange | None:
        values = columns.get("inputs")
        if values is None or len(values) < _LEAST_ROWS:
            return None
        values = values.where(values.isfinite(), torch.nan)
        median = values[:: len(values) // _MEDIAN_ROWS + 1].nanmedian(0).values
        distances = (values - median).abs_()
        typical = distances[:: len(values) // _MEDIAN_ROWS + 1].nanmedian(0).values
        return cls(median.nan_to_num(), typical.nan_to_num(), distances.nan_to_num_().amax(0))

    def excludes(self, values: Tensor) -> Tensor:
        """Say whether most rows are far, as a boolean on their device. Distances are root mean squares.

        A few rows from heavy tails may lie well beyond the farthest by chance, so they are allowed further out, by
        the ratio of the farthest distance to the typical one. That allowance fades as more rows have to agree.
        """
        needed = len(values) // 2 + 1
        reach = self.farthest * (self.farthest / self.typical) ** (1 / needed)
        median, reach = torch.stack([self.median, reach.where(self.typical > 0, torch.nan)]).to(values.device)
        return (((values - median) / reach).square().nanmean(1) > _FAR**2).sum() >= needed


def warn_of_far_queries() -> None:
    warn(
        "These inputs are far from any that calibration saw, so the sets have no coverage guarantee. A tensor must be "
        "what `forward` takes: if `on_after_batch_transfer`, another hook or the step normalises batches, do the same "
        "to it, or pass a loader, which goes through the hooks. Otherwise calibrate on rows like these.",
        CoverageWarning,
    )


def choose(model_inputs: Any, target: Tensor) -> tuple[str, ...]:
    """Choose floating-point inputs to watch, but none that may be the target, which a query may fill with junk."""
    found = _leaves(model_inputs)
    chosen = [
        name
        for name, values in found.items()
        if values.is_floating_point()
        and (values.numel() != target.numel() or name == "0" or conventions.is_input(name))
    ]
    return tuple(sorted(chosen)[:_WATCHED])


def statistics(model_inputs: Any, watched: tuple[str, ...], like: Tensor, every_row: bool) -> Tensor:
    """Take a few numbers for each row of `like`, or for a sample of them. They are NaN for an absent input."""
    found = _leaves(model_inputs)
    rows = len(like) if every_row else min(len(like), _QUERY_ROWS)
    blocks = [
        _of_tensor(found[name], rows).to(like.device)
        if name in found
        else like.new_full((rows, _STATISTICS), torch.nan, dtype=torch.float32)
        for name in watched
    ]
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks, 1)


def _of_tensor(values: Tensor, rows: int) -> Tensor:
    """Take columns of a table, or of an image or a series the means and deviations of bands."""
    if len(values) != rows:  # the sample of a query, or of the nodes of some graphs
        values = values[_spaced(len(values), rows)]
    flat = inputs.flatten_rows(values)
    if values.ndim <= 2:
        return flat.index_select(1, _spaced(flat.shape[1], _STATISTICS).to(flat.device)).float()
    bands = flat[:, _spaced(flat.shape[1], _STATISTICS // 2 * _BAND)].float().reshape(rows, _STATISTICS // 2, _BAND)
    return torch.cat([bands.mean(2), bands.std(2)], 1)


@lru_cache(64)
@torch.inference_mode(False)  # the result outlives the loop that first asks for it
def _spaced(length: int, count: int) -> Tensor:
    return (2 * torch.arange(count, device="cpu") + 1) * length // (2 * count)


def _leaves(model_inputs: Any) -> dict[str, Tensor]:
    """Find the dense tensors that have rows, by their path. A bare tensor is named as the first of a sequence."""
    return {".".join(map(str, path)) or "0": values for path, values in structures.dense_tensors(model_inputs).items()}
