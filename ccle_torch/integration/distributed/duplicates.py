"""Finding the rows that several ranks, or several loader workers, have each read, so that they count once.

A `DistributedSampler` that deals a data set out in order leaves no doubt. Otherwise rank zero compares hashes of the
rows. Whole copies are dropped, and any other overlap is warned of, since it cannot be told from real repeats.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from ccle_torch.integration.distributed import collectives, shards
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.samplers import Share
from ccle_torch.rows import hashes, inputs
from ccle_torch.rows.chunks import row_chunks
from ccle_torch.rows.warn import CoverageWarning, warn

_STANDARD_ERRORS = 4  # how far beyond chance two ranks' errors must agree for their rows to count as copies
_MANY_TARGETS = 20  # so many distinct ones all have even counts by a chance of one in a million


@dataclass(frozen=True)
class _Sketch:
    """What tells whether other ranks hold one rank's rows too.

    Args:
        share: What its sampler says.
        seen: How many rows it read, of which these were kept.
        rows: A hash of each row's features and target.
        targets: A hash of each target, which survives augmentation of the inputs.
        errors: The mean and the mean square of each row's error, (n, 2), which mostly survive that of the targets.
    """

    share: Share
    seen: int
    rows: Tensor
    targets: Tensor
    errors: Tensor


def rows_that_count(trainer: Any, columns: Columns, share: Share, seen: int, warns: bool) -> slice:
    """Which of this rank's rows are no copies of another's: all, none, or every so many. Every rank calls it."""
    own_rank = collectives.rank(trainer)
    if collectives.is_distributed(trainer):
        has_own_share = share.is_certain(trainer.world_size) and share.index == own_rank
        is_certain = all(collectives.from_every_rank(has_own_share))
    else:
        is_certain = share.is_certain(1)
    if is_certain:
        return slice(None)

    sketches = collectives.gathered(trainer, _sketch(columns, share, seen) if columns else None)

    def decide() -> dict[int, slice]:
        filled = {rank: sketch for rank, sketch in enumerate(sketches) if sketch is not None}
        if shards.tensor_parallel_layers(trainer.lightning_module):
            _check_peers(filled, collectives.tensor_ranks(trainer))
        chosen, warning = _choose(filled, collectives.data_ranks(trainer))
        if warning and warns:
            warn(warning, CoverageWarning)
        return chosen

    return collectives.on_rank_zero(trainer, decide).get(own_rank, slice(0))


def row_hashes(columns: Columns) -> Tensor:
    """A hash of each row's features, if it has any, and target."""
    names = [name for name in ("features", "target") if name in columns]
    return hashes.row_hashes(*(inputs.flatten_rows(columns[name]) for name in names))


def target_hashes(columns: Columns) -> Tensor:
    return row_hashes({"target": columns["target"]})


def _sketch(columns: Columns, share: Share, seen: int) -> _Sketch:
    prediction, target = inputs.flatten_rows(columns["prediction"]), inputs.flatten_rows(columns["target"])
    errors = []
    for rows in row_chunks(len(target), target.shape[1], least=1):
        error = (target[rows].double() - prediction[rows].double()).nan_to_num(0, 0, 0)
        errors.append(torch.stack([error.mean(1), error.square().mean(1)], 1))
    return _Sketch(share, seen, row_hashes(columns), target_hashes(columns), torch.cat(errors))


def _check_peers(sketches: dict[int, _Sketch], peers: int) -> None:
    """Ranks that split a layer add up their parts of its output, so they must have read the same rows in one order."""
    for rank, own in sketches.items():
        first = sketches.get(rank - rank % peers, own)
        if not torch.equal(own.targets, first.targets):
            raise ValueError(
                f"Rank {rank} splits layers with another rank but read other rows, or the same in another order, so "
                "their predictions mix rows. Give such ranks the same batches: do not shuffle this loader, or seed its "
                "`generator` alike on them."
            )
        if not torch.equal(own.rows, first.rows):
            raise ValueError(
                "Ranks that split layers between them have the same targets but different `features`, as when those "
                "come from a layer whose output is split too. Take them from the input, the prediction, or a layer "
                "whose output is whole on each rank, and give these ranks the same batches."
            )


def _choose(sketches: dict[int, _Sketch], shares: int) -> tuple[dict[int, slice], str | None]:
    """The rows that count, for the ranks that have any, and a warning where that is in doubt."""
    # A rank is a copy if an earlier one has its targets, in any order, unless a sampler gave them different shares.
    originals: dict[Any, int] = {}
    for rank, sketch in sketches.items():
        originals.setdefault((sketch.share.index, sketch.targets.sort().values.numpy().tobytes()), rank)
    chosen = dict.fromkeys(originals.values(), slice(None))
    distinct = [sketches[rank] for rank in chosen]

    is_dealt_out = len({sketch.share.index for sketch in distinct} - {None}) == len(distinct)
    if is_dealt_out and all(sketch.share.is_certain(shares) for sketch in distinct):
        return chosen, None
    if not is_dealt_out and _move_together(distinct):  # taking turns is right for copies, and otherwise only wasteful
        return {rank: slice(turn, None, len(chosen)) for turn, rank in enumerate(chosen)}, (
            "The ranks seem to read the same rows, augmented differently, so each position is taken from one rank "
            "only. Use a DistributedSampler, and do not augment calibration rows unless new rows will be too."
        )
    if _repeated_by_workers(distinct[0]) or _overlap(distinct):
        return chosen, (
            "Some rows are duplicated across ranks or loader workers and cannot be told from real repeats, so they "
            "count more than once and the coverage guarantee is not exact. Use a DistributedSampler, or shard the "
            "data set without overlap."
        )
    return chosen, None


def _move_together(sketches: list[_Sketch]) -> bool:
    """Whether errors at one position agree across ranks, and more than neighbours do in a series dealt out in turn."""
    rows = len(sketches[0].errors)
    if len(sketches) == 1 or rows < 3 or any(len(sketch.errors) != rows for sketch in sketches):
        return False
    first, second, last = (stats.rankdata(sketches[rank].errors, axis=0) - (rows + 1) / 2 for rank in (0, 1, -1))
    across_ranks = (first * second).sum(0)
    between_neighbours = (first[1:] * last[:-1]).sum(0).clip(0)
    excess_correlation = (across_ranks - between_neighbours) / (rows**3 / 12)
    return bool(excess_correlation.max() > _STANDARD_ERRORS * math.sqrt(2 / rows))


def _overlap(sketches: list[_Sketch]) -> bool:
    """Whether rows repeat across ranks more than within one. Real duplicates fall either way about as often."""
    if len(sketches) == 1:
        return False
    rows = [sketch.rows for sketch in sketches]
    for first, *others in (rows, [sketch.targets for sketch in sketches]):
        if hashes.repeats_rows(hashes.sketch(first), torch.cat(others)):
            return True
    if all(sketch.share.padding_dropped for sketch in sketches):
        return False
    # A sampler's padding is too few rows for that test. It shows where no rank has any repeat of its own.
    all_rows = torch.cat(rows)
    return sum(len(own.unique()) for own in rows) == len(all_rows) > len(all_rows.unique())


def _repeated_by_workers(sketch: _Sketch) -> bool:
    """Whether rows come once from each worker, as far as the share of them that was kept can show."""
    workers = sketch.share.workers
    kept = len(sketch.rows) / sketch.seen
    if workers == 1:
        return False
    by_row = sketch.rows.unique(return_counts=True)[1]
    if kept < 1:
        pairs = (by_row * (by_row - 1)).sum() / 2
        expected_pairs = len(sketch.rows) * (workers - 1) * kept / 2
        return bool(by_row.max() <= workers and pairs > expected_pairs / 2)
    by_target = sketch.targets.unique(return_counts=True)[1]
    return not (by_row % workers).any() or (len(by_target) >= _MANY_TARGETS and not (by_target % workers).any())
