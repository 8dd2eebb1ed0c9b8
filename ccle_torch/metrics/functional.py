"""The sums and statistics under the metric classes and the logged keys."""

import math
from typing import Any

import torch
from torch import Tensor

from ccle_torch.data import inputs
from ccle_torch.sets.ellipsoids import Ellipsoids

VOLUME_STATISTICS = ("volume", "log_volume", "size", "empty_rate", "unbounded_rate")


def checked(sets: Any) -> Ellipsoids:
    if not isinstance(sets, Ellipsoids):
        raise ValueError(f"`sets` must be Ellipsoids, such as `model.predict_sets(x)`, got {type(sets).__name__}.")
    return sets


def covered(sets: Ellipsoids, target: Any) -> Tensor:
    """Whether each set holds its target, which must be finite: a missing target is neither a hit nor a miss."""
    target = inputs.as_tensor("target", target)
    inputs.match_shape("target", target, checked(sets).prediction.shape, "sets")
    inputs.refuse_nonfinite("target", target)
    return sets.contains(target)


def volume_sums(sets: Ellipsoids) -> Tensor:
    """Additive float64 totals: rows, empty and unbounded sets; volume, log volume and size over the other sets."""
    logs = checked(sets)._log_volume().detach()
    proper = logs[logs.isfinite()]
    counts = [logs.new_tensor(len(logs)), (sets._squared_radius < 0).sum(), (logs == math.inf).sum()]
    sizes = (proper / sets._center.shape[1]).exp()
    return torch.stack([*counts, logs.new_tensor(len(proper)), proper.exp().sum(), proper.sum(), sizes.sum()])


def volume_statistics(sums: Tensor) -> dict[str, float]:
    """Volume and size average over bounded sets, log volume over those that are also not empty."""
    rows, empty, unbounded, proper, volume, log_volume, size = sums.tolist()
    if not rows:
        return dict.fromkeys(VOLUME_STATISTICS, math.nan)
    bounded = rows - unbounded
    return {
        "volume": volume / bounded if bounded else math.inf,
        "log_volume": log_volume / proper if proper else -math.inf if bounded else math.inf,
        "size": size / bounded if bounded else math.inf,
        "empty_rate": empty / rows,
        "unbounded_rate": unbounded / rows,
    }


def worst_slab_coverage(features: Tensor, hits: Tensor, share: float, directions: int, seed: int) -> Tensor:
    """Find the slab {a <= v.x <= b} of least coverage on half of the rows, and give its coverage on the others."""
    generator = torch.Generator().manual_seed(seed)
    search, check = torch.randperm(len(hits), generator=generator).tensor_split(2)
    features, hits = features.cpu().double(), hits.cpu().double()
    if len(check) < 2:
        return torch.tensor(math.nan)
    spread = features[search].std(0)
    features = (features - features[search].mean(0)) / torch.where(spread > 0, spread, 1.0)
    k, n = features.shape[1], len(search)
    candidates = torch.cat([torch.eye(k).double(), torch.randn(directions, k, generator=generator).double()])
    grid = torch.linspace(0, n - 1, min(n, math.ceil(4 / share) + 1), dtype=torch.float64).long()
    least, slab = math.inf, torch.ones(len(check), dtype=torch.bool)
    for direction in candidates:
        projected = features @ direction
        values, order = projected[search].sort()
        running, edges = torch.nn.functional.pad(hits[search][order].cumsum(0), (1, 0)), values[grid]
        start, stop = torch.searchsorted(values, edges)[:, None], torch.searchsorted(values, edges, right=True)
        rates = torch.where(stop - start >= share * n, (running[stop] - running[start]) / (stop - start), math.inf)
        if rates.min() < least:
            least, (low, high) = float(rates.min()), divmod(int(rates.argmin()), len(grid))
            slab = (projected[check] >= edges[low]) & (projected[check] <= edges[high])
    return hits[check][slab].mean().float()
