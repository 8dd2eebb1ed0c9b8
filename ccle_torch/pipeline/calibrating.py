"""From calibration rows and their roles to a `Calibration`: each group's correction, then the ranks of its scores."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.conformal.calibration import Calibration, Group
from ccle_torch.conformal.options import Options
from ccle_torch.conformal.split import Split
from ccle_torch.conformal.step import Step
from ccle_torch.pipeline import allocation, choosing
from ccle_torch.pipeline.correction import Corrector
from ccle_torch.pipeline.fixed_map import FixedMap
from ccle_torch.pipeline.patterns import Observed
from ccle_torch.pipeline.ranking import Fold, Ranking
from ccle_torch.rows.rows import Label, Rows
from ccle_torch.storage.parts import compact


class Calibrated(NamedTuple):
    """A calibration, and what is needed to measure it on its own rows.

    Args:
        pipeline: The calibration.
        roles: Those of its rows.
        held_out: Stretches of ordered rows, or folds of few clusters, each with a pipeline that was made without it.
    """

    pipeline: Calibration
    roles: Split
    held_out: list[tuple[Tensor, Calibration]]


def calibrate(options: Options, tuned: FixedMap | None, rows: Rows, roles: Split) -> Calibrated:
    """Calibrate checked rows in these roles, behind the map from `tune` if there is one."""
    unit = None if rows.weights is None else float(rows.weights.max()) or 1.0
    rows = rows if rows.weights is None or unit is None else replace(rows, weights=rows.weights / unit)
    folds = _folds(options, tuned, rows, roles)
    fixed, count = folds[0].corrector.fixed, len(allocation.group_sizes(rows))
    observed = None if rows.mask is None else Observed.of(rows.mask)
    takes_step = _takes_step(options, fixed, rows, roles)
    has_union = all(fold.corrector.fixed.has_components for fold in folds) and rows.mask is None
    kinds = ["band", *["distance"] * (not takes_step), *["union"] * has_union]
    held_out = [(fold.scored, fold.corrector.fixed) for fold in folds[1:]]
    if rows.clusters:
        held_out = [(chosen, fixed) for chosen in roles.cluster_folds(options.rows_needed * count)]

    groups, without = {}, []  # each group, and what it would be without each part that is held out
    for label, members in _members(rows):
        own = rows.take(members)
        ranking = Ranking(own, [fold.take(members) for fold in folds], kinds, count)
        group = _ranked(ranking, own, observed)
        if takes_step:
            unseen = own.take(roles.not_tuning[members]) if roles.tuning.any() else own
            group = replace(group, step=_step(options, fixed, unseen))
        elif tuned is None and _keeps_leverage(options, rows):
            group = replace(group, leverage=_feature_step(own))
        groups[label] = group
        if rows.clusters:
            without.append([replace(group, pooled=ranking.thresholds(~chosen[members])) for chosen, _ in held_out])
        else:
            without.append([replace(group, **vars(correction)) for correction in ranking.corrections[1:]])

    dependence = "clusters" if rows.clusters else None if roles.place is None else "order"
    labels = None if rows.groups is None else list(groups)
    pipeline = Calibration(fixed, labels, list(groups.values()), observed, unit, dependence, options.delta)
    others = [
        (chosen, replace(pipeline, fixed=own_map, groups=[each[part] for each in without]))
        for part, (chosen, own_map) in enumerate(held_out)
    ]
    return Calibrated(pipeline, roles, others)


def _folds(options: Options, tuned: FixedMap | None, rows: Rows, roles: Split) -> list[Fold]:
    """The calibration rows behind the final map, and then each held-out stretch behind the map made without it."""
    fixed = choosing.calibration_map(options, tuned, rows, roles)
    folds = [Fold(roles.ranked, roles, _corrector(options, fixed, rows, roles))]
    for stretch, others in roles.held_out():
        without = fixed if roles.tunes_once else choosing.calibration_map(options, tuned, rows, others)
        folds.append(Fold(stretch, others, _corrector(options, without, rows, others)))
    return folds


def with_step_on(options: Options, pipeline: Calibration, rows: Rows) -> Calibration:
    """The same ellipsoids but for the paper's step, which is taken on these rows alone."""
    known = dict(zip(pipeline.labels or [0], pipeline.groups, strict=True))
    groups = {
        label: replace(known[label], step=_step(options, pipeline.fixed, rows.take(own)))
        for label, own in _members(rows)
    }
    return replace(pipeline, labels=pipeline.labels and list(groups), groups=list(groups.values()))


def _corrector(options: Options, fixed: FixedMap, rows: Rows, roles: Split) -> Corrector:
    """A map that the paper's step does not follow is complete, and can only miss how groups differ."""
    adjusts = not fixed.is_wide and (rows.groups is not None or not fixed.skips_step(len(rows)))
    with_root = not _takes_step(options, fixed, rows, roles) and fixed.tuning is None and fixed.spread != "covariance"
    return Corrector(options, fixed, adjusts, with_root)


def _step(options: Options, fixed: FixedMap, rows: Rows) -> Step:
    """The paper's step on these rows."""
    features, residual = fixed.standardise(rows)
    penalty = fixed.tuning.penalty_for(len(rows)) if fixed.tuning else None
    if penalty is None:
        ridge = 0.0 if isinstance(options.ridge, str) else options.ridge
        penalty = residual.new_full((features.shape[1] + residual.shape[1],), ridge).diag()
    resolution = None
    if fixed.tuning is None and fixed.spread not in ("scale", "covariance"):
        # No axis may be thinner than the rounding of its own centre, or membership would be decided by that rounding.
        resolution = 1e-14 * (torch.linalg.vector_norm(rows.prediction.double(), dim=0) / math.sqrt(len(rows)))
    return Step.fit(features, residual, options.score, penalty, resolution)


def _members(rows: Rows) -> Iterator[tuple[Label, Tensor | slice]]:
    """Each group that has rows, and where they are."""
    if rows.groups is None:
        yield 0, slice(None)
        return
    codes = rows.groups.codes
    members = codes.argsort(stable=True).split(codes.bincount().tolist())
    yield from ((label, own) for label, own in zip(rows.groups.labels, members, strict=False) if len(own))


def _takes_step(options: Options, fixed: FixedMap, rows: Rows, roles: Split) -> bool:
    return roles.place is None and allocation.allows_step(options, rows) and not fixed.skips_step(len(rows))


def _ranked(ranking: Ranking, rows: Rows, observed: Observed | None) -> Group:
    complete = None if observed is None or rows.mask is None else (rows.mask.sum(1) == observed.ever).cpu()
    return Group(
        pooled=ranking.thresholds(),
        complete=None if complete is None else ranking.thresholds(complete),
        adjustment=compact(ranking.corrections[0].adjustment),
        ends=compact(ranking.corrections[0].ends),
        pooling=ranking.corrections[0].pooling,
        errors=ranking.errors,
        effective_rows=ranking.effective_rows(),
        ranked_rows=ranking.rows("distance"),
        widening=ranking.widening(),
    )


def _keeps_leverage(options: Options, rows: Rows) -> bool:
    """Whether an untuned head has the rows to say how far features are from the calibration rows'."""
    few = 0 < rows.features.shape[1] <= options.max_features
    return few and not options.adaptive and not allocation.needs_ridge(options, rows)


def _feature_step(rows: Rows) -> Step:
    nothing = rows.prediction.new_zeros(len(rows), 1, dtype=torch.float64)
    return Step.fit(rows.features, nothing, "joint", nothing.new_zeros(rows.features.shape[1] + 1).diag())
