"""The sums and statistics under the metric classes and the logged keys."""

import math
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ccle_torch.rows import inputs
from ccle_torch.rows.rows import Rows
from ccle_torch.sets import masking
from ccle_torch.sets.batch import read_points
from ccle_torch.sets.ellipsoids import Ellipsoids, from_parts, parts_of
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.unions import Unions

Sets: TypeAlias = Ellipsoids | Intervals | Unions

VOLUME_STATISTICS = ("volume", "log_volume", "size", "empty_rate", "unbounded_rate")
_EDGES_PER_SLAB = 4  # tried within the thinnest slab, so that an edge is off by at most an eighth of it


def checked(sets: Any) -> Sets:
    if not isinstance(sets, Sets):
        raise ValueError(
            "`sets` must be Ellipsoids, Intervals or Unions, such as `model.predict_sets(x)`, got "
            f"{type(sets).__name__}."
        )
    return sets


def checked_intervals(sets: Any) -> Intervals:
    if not isinstance(sets, Intervals):
        raise ValueError(f"`sets` must be Intervals, such as `model.predict_intervals(x)`, got {type(sets).__name__}.")
    return sets


def observed(sets: Sets, mask: Any = None) -> Tensor:
    """The outputs that were asked for and that `mask` keeps, (m, l)."""
    prediction = inputs.flatten_rows(checked(sets).prediction)
    kept = torch.ones_like(prediction, dtype=torch.bool) if sets.mask is None else inputs.flatten_rows(sets.mask)
    given = None if mask is None else Rows.read(None, sets.prediction, mask=mask).mask
    return kept if given is None else kept & given.to(kept.device)


def counted(sets: Sets, mask: Any = None) -> Tensor:
    """Which rows have an observed output, (m,). The others enter no figure."""
    return observed(sets, mask).any(1)


def covered(sets: Sets, target: Any, mask: Any = None) -> Tensor:
    """Whether each set holds the observed part of its target, (m,). False for a row that is not `counted`."""
    return _shadows(sets, mask).contains(_observed_target(sets, target, mask)) & counted(sets, mask)


def interval_hits(sets: Intervals, target: Any, mask: Any = None) -> Tensor:
    """The hits and the trials: rows if the promise is for all or a share of their outputs, and else single outputs."""
    if checked_intervals(sets).simultaneous:
        return torch.stack([covered(sets, target, mask).sum(), counted(sets, mask).sum()])
    inside, kept = inputs.flatten_rows(sets.contains_each(_observed_target(sets, target, mask))), observed(sets, mask)
    return torch.stack([(inside & kept).sum(), kept.sum()])


def interval_score(sets: Intervals, target: Any, alpha: float = 0.1, mask: Any = None) -> Tensor:
    """Winkler's interval score for each output, shaped as the prediction. Smaller is better.

    The score is the interval's width, plus 2 / alpha times the distance by which the target misses it. Its mean is
    least when the ends are the true alpha / 2 and 1 - alpha / 2 quantiles, so it is meant for intervals made with
    `simultaneous=False`. A one-sided bound gets its pinball loss divided by alpha, and so two bounds at alpha / 2 add
    up to the score of the interval between them. An unbounded interval scores inf, and a masked output NaN.

    Args:
        sets: The intervals.
        target: The truth, shaped as their prediction. For intervals made with `project=`, project it likewise.
        alpha: The chance of a miss that the intervals were made with.
        mask: True where the target is observed, by row or by output. Elsewhere it may be NaN.
    """
    points = _observed_target(checked_intervals(sets), target, mask)
    lower, upper = (end.to(points.device).double() for end in sets.bounds())
    rooms = []  # how far the target lies inside each bound
    if sets.side != "upper":
        rooms.append(points - lower)
    if sets.side != "lower":
        rooms.append(upper - points)
    tail = inputs.check_alpha(alpha) / len(rooms)
    scores = torch.stack([room + (-room).relu() / tail for room in rooms]).sum(0)
    return scores.where(observed(sets, mask).reshape(scores.shape).to(scores.device), math.nan)


def widths(sets: Intervals) -> Tensor:
    """The width of each interval. A one-sided one is measured from its centre to its bound."""
    lower = sets.center if checked_intervals(sets).side == "upper" else sets.lower
    upper = sets.center if sets.side == "lower" else sets.upper
    return (upper - lower).clamp_min(0)


def finite_sums(values: Tensor, kept: Tensor) -> Tensor:
    """Additive float64 totals over the kept outputs: their number, how many are finite, and the sum of those."""
    values = _precise(inputs.flatten_rows(values)[kept.to(values.device)])
    finite = values[values.isfinite()]
    return torch.stack([values.new_tensor(len(values)), values.new_tensor(len(finite)), finite.sum()])


def finite_mean(sums: Tensor) -> float:
    """The mean that `finite_sums` gives; inf if no value was finite, and NaN if there were none."""
    outputs, finite, total = sums.tolist()
    if finite:
        return total / finite
    return math.inf if outputs else math.nan


def log_volumes(sets: Sets, mask: Any = None) -> tuple[Tensor, Tensor | int]:
    """For each counted row, the float64 log volume on its observed outputs, and their number."""
    sets = _shadows(sets, mask)
    if isinstance(sets, Intervals):
        logs = _precise(inputs.flatten_rows(widths(sets)).where(observed(sets), 1.0)).log()
        logs = logs.sum(1).masked_fill((logs == math.inf).any(1), math.inf)
    else:
        logs = _precise(parts_of(sets).log_volume() if isinstance(sets, Ellipsoids) else sets.log_volume())
    if sets.mask is None:
        return logs, math.prod(sets.prediction.shape[1:])
    outputs = observed(sets).sum(1).to(logs.device)
    return logs[outputs > 0], outputs[outputs > 0]


def volume_sums(sets: Sets, mask: Any = None) -> Tensor:
    """Additive float64 totals: rows, empty and unbounded sets; volume, log volume and size over the other sets."""
    logs, outputs = log_volumes(sets, mask)
    proper, empty = logs.isfinite(), logs == -math.inf
    if empty.any():  # a single point has no volume either
        empty = _is_empty(sets, mask)[counted(sets, mask)].to(logs.device)
    counts = torch.stack([torch.ones_like(proper), empty, logs == math.inf, proper]).sum(1)
    return torch.cat([counts, torch.stack([logs.exp(), logs, (logs / outputs).exp()]).where(proper, 0.0).sum(1)])


def volume_statistics(sums: Tensor) -> dict[str, float]:
    """Volume and size average over bounded sets, log volume over those that are also not empty."""
    rows, empty, unbounded, proper, volume, log_volume, size = sums.tolist()
    if not rows:
        return dict.fromkeys(VOLUME_STATISTICS, math.nan)
    bounded = rows - unbounded
    rates = {"empty_rate": empty / rows, "unbounded_rate": unbounded / rows}
    if not bounded:
        return {"volume": math.inf, "log_volume": math.inf, "size": math.inf, **rates}
    mean_log = log_volume / proper if proper else -math.inf
    return {"volume": volume / bounded, "log_volume": mean_log, "size": size / bounded, **rates}


def worst_slab_coverage(
    features: Tensor, hits: Tensor, share: float, directions: int, seed: int, mask: Tensor | None = None
) -> Tensor:
    """Find the slab {a <= v.x <= b} of least coverage on half of the rows, and give its coverage on the others."""
    if mask is not None:
        rows = inputs.flatten_rows(inputs.as_mask("mask", mask)).any(1)
        features, hits = features[rows], hits[rows]
    generator = torch.Generator().manual_seed(seed)
    search, check = torch.randperm(len(hits), generator=generator).tensor_split(2)
    features, hits = features.cpu().double(), hits.cpu().double()
    if len(check) < 2:
        return torch.tensor(math.nan, dtype=torch.float32)
    spread = features[search].std(0)
    features = (features - features[search].mean(0)) / torch.where(spread > 0, spread, 1.0)
    k, n = features.shape[1], len(search)
    random = torch.randn(directions, k, generator=generator, dtype=torch.float32)
    candidates = torch.cat([torch.eye(k).double(), random.double()])
    grid = torch.linspace(0, n - 1, min(n, math.ceil(_EDGES_PER_SLAB / share) + 1), dtype=torch.float64).long()
    least, slab = math.inf, torch.ones(len(check), dtype=torch.bool)
    for direction in candidates:
        projected = features @ direction
        values, order = projected[search].sort()
        hits_before = torch.nn.functional.pad(hits[search][order].cumsum(0), (1, 0))
        # Every pair of edges is a slab, which holds the sorted rows from `start` up to `stop`.
        edges = values[grid]
        start = torch.searchsorted(values, edges)[:, None]
        stop = torch.searchsorted(values, edges, right=True)
        rates = torch.where(
            stop - start >= share * n, (hits_before[stop] - hits_before[start]) / (stop - start), math.inf
        )
        if rates.min() < least:
            least = float(rates.min())
            low, high = divmod(int(rates.argmin()), len(grid))
            slab = (projected[check] >= edges[low]) & (projected[check] <= edges[high])
    return hits[check][slab].mean().float()


def _is_empty(sets: Sets, mask: Any) -> Tensor:
    if isinstance(sets, Intervals):
        return (inputs.flatten_rows(sets.lower > sets.upper) & observed(sets, mask)).any(1)
    return sets.is_empty


def _precise(values: Tensor) -> Tensor:
    return values.detach().to(inputs.compute_device(values.device)).double()


def _observed_target(sets: Sets, target: Any, mask: Any) -> Tensor:
    """The target, which must be finite where it is observed: a missing one is neither a hit nor a miss."""
    points = read_points(checked(sets), "target", target)
    points = points.where(observed(sets, mask).to(points.device), 0.0)
    bad = inputs.nonfinite_rows(points)
    if bad is not None:
        raise ValueError(f"{inputs.describe_nonfinite('target', bad)}. Pass `mask`, True where it is observed.")
    return points.reshape(sets.prediction.shape)


def _shadows(sets: Sets, mask: Any) -> Sets:
    """The sets on the observed outputs alone."""
    if mask is None:
        return checked(sets)
    kept = observed(sets, mask)
    if isinstance(sets, Intervals):
        members = sets.lower, sets.upper, sets.center, sets.prediction
        kept = kept.reshape(sets.prediction.shape)
        return Intervals(*members, mask=kept, simultaneous=sets.simultaneous, side=sets.side)

    def shadow(part: Ellipsoids) -> Ellipsoids:
        center, root, squared_radius, _ = parts_of(part)
        own = kept.to(center.device)
        if (kept.any(1) & (kept != observed(part)).any(1)).any():  # a mask by row needs no l x l marginal
            root = masking.marginal(root, own)
        return from_parts(center, root, squared_radius, part.prediction, mask=own)

    return shadow(sets) if isinstance(sets, Ellipsoids) else Unions([shadow(part) for part in sets.components])
