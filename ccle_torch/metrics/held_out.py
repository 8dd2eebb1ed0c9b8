"""Calibrations that were made without some of their own rows, by which those rows can be measured."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ccle_torch.conformal.calibrate import Calibrated, members_by_label, take_step
from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.options import Options
from ccle_torch.rows.rows import Rows

_CLUSTER_FOLDS = 10
_MANY_CLUSTERS = 100  # beyond so many, a cluster flatters its own coverage by under 0.01


def parts(calibrated: Calibrated, rows: Rows, options: Options) -> list[tuple[Tensor, Calibration]]:
    """Masks of the rows that can be measured, each with the calibration by which to measure them."""
    calibration, split = calibrated.calibration, calibrated.split
    if calibration.steps:  # the step is then taken again, by `with_step_on`
        return [(split.unseen_by_tuning, calibration)]
    if calibrated.stretches:
        return [(inside, replace(calibration, model=model)) for inside, model in calibrated.stretches]
    found = []
    for fold in _cluster_folds(rows, split.ranked, options.rows_needed * len(calibration.groups)):
        groups = []
        for group, scores in zip(calibration.groups, calibrated.scores, strict=True):
            groups.append(replace(group, pooled=scores.thresholds(among=~fold)))
        found.append((fold, replace(calibration, groups=groups)))
    return found or [(split.ranked, calibration)]


def with_step_on(rows: Rows, calibration: Calibration, options: Options) -> Calibration:
    """The same ellipsoids but for the paper's step, which is taken on these rows alone."""
    known = dict(zip(calibration.labels or [0], calibration.groups, strict=True))
    members = members_by_label(rows)
    groups = []
    for label, own in members.items():
        groups.append(replace(known[label], step=take_step(rows, own, calibration.model, options)))
    return replace(calibration, labels=None if calibration.labels is None else list(members), groups=groups)


def _cluster_folds(rows: Rows, ranked: Tensor, needed: int) -> list[Tensor]:
    """Masks of ranked clusters, each to be measured by the others. There are none if those would be too few."""
    if rows.clusters is None:
        return []
    distinct, numbers = rows.clusters.codes[ranked].unique(return_inverse=True)
    total = len(distinct)
    if not needed + math.ceil(total / _CLUSTER_FOLDS) <= total <= _MANY_CLUSTERS:
        return []
    folds = torch.full_like(rows.clusters.codes, -1)
    folds[ranked] = numbers % _CLUSTER_FOLDS
    return [folds == number for number in range(min(_CLUSTER_FOLDS, total))]
