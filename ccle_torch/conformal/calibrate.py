"""From rows and their split to a `Calibration`: fit a model on some rows, and rank its scores on the others.

A learner gets rows only through `_handed`, which refuses a ranked one.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ccle_torch.conformal import allocation
from ccle_torch.conformal.allocation import Outline
from ccle_torch.conformal.calibration import Calibration, Group, Observed
from ccle_torch.conformal.options import Options
from ccle_torch.conformal.scores import Scores, Stretch, score_group
from ccle_torch.conformal.split import Split
from ccle_torch.conformal.step.ellipsoid import Step
from ccle_torch.models.correction import Correction
from ccle_torch.models.model import Model
from ccle_torch.rows.folds import by_group
from ccle_torch.rows.rows import Groups, Label, Rows


class Learner(Protocol):
    """What makes a `Model`. The guarantee holds whatever it returns. Ordered rows come with blocks as `clusters`."""

    def tune(self, rows: Rows) -> Model:
        """What all groups share, from the tuning rows, of which there may be none."""

    def correct(self, model: Model, rows: Rows, *, takes_step: bool) -> Correction:
        """What one group adds to that, from its fit rows. With `takes_step`, only intervals will use it."""


class Calibrated(NamedTuple):
    """A calibration, and what is needed to measure it on its own rows.

    Args:
        calibration: The calibration.
        split: What each row was used for.
        stretches: For ordered rows, each stretch with the model that was fitted without it.
        scores: What each group ranked.
    """

    calibration: Calibration
    split: Split
    stretches: list[Stretch]
    scores: list[Scores]


def calibrate(
    rows: Rows, split: Split, learner: Learner, options: Options, *, keeps_leverage: bool = False
) -> Calibrated:
    """Calibrate checked rows. With `keeps_leverage`, the result can give leverages even if it takes no step."""
    members = members_by_label(rows)
    may_take_step = allocation.allows_step(Outline.of(rows), options) and not split.is_ordered

    shared = learner.tune(_handed(rows, split, split.tuning.nonzero()[:, 0]))
    takes_step = may_take_step and not shared.skips_step(len(rows))
    model = _corrected(shared, rows, split, members, learner, takes_step)

    # Ordered rows are not exchangeable with later ones. So the fit is repeated without each stretch of them, whose
    # scores then show how the model does far from its own rows. They can only raise a threshold.
    stretches = []
    for inside, others in split.stretches():
        if not split.tunes_once:
            shared = learner.tune(_handed(rows, others, others.tuning.nonzero()[:, 0]))
        stretches.append(Stretch(inside, _corrected(shared, rows, others, members, learner, takes_step)))

    weight_unit = None
    if rows.weights is not None:  # only ratios of weights matter, and in this unit their sums cannot overflow
        weight_unit = float(rows.weights.max())
        rows = replace(rows, weights=rows.weights / weight_unit)
    observed = None if rows.mask is None else Observed.of(rows.mask)

    scores, groups = [], []
    for position, own in enumerate(members.values()):
        scores.append(score_group(rows, own, split, model, stretches, position, options, takes_step=takes_step))
        group = _ranked(scores[-1], rows, observed, options)
        if takes_step:
            # The step uses no correction, so the fit rows are as new to it as the ranked ones.
            group = replace(group, step=take_step(rows, own[split.unseen_by_tuning[own]], model, options))
        elif keeps_leverage:
            group = replace(group, leverage=_step_on_features(rows.take(own)))
        groups.append(group)

    labels = None if rows.groups is None else list(members)
    calibration = Calibration(model, labels, groups, observed, weight_unit, _dependence(rows, split), options.delta)
    return Calibrated(calibration, split, stretches, scores)


def members_by_label(rows: Rows) -> dict[Label, Tensor]:
    """The positions of each group's rows, for the groups that have any. Without groups, all rows are one."""
    positions = torch.arange(len(rows), device="cpu")
    if rows.groups is None:
        return {0: positions}
    members = by_group(positions, rows.groups.codes)
    return {label: own for label, own in zip(rows.groups.labels, members, strict=False) if len(own)}


def take_step(rows: Rows, positions: Tensor, model: Model, options: Options) -> Step:
    """The paper's step on the rows at these ascending positions, behind what the model's tuning learned."""
    if len(positions) < len(rows):
        rows = rows.take(positions)
    features, residual = model.standardised(rows)
    penalty = None if model.tuning is None else model.tuning.penalty_for(len(rows))
    if penalty is None:
        ridge = 0.0 if isinstance(options.ridge, str) else options.ridge
        penalty = residual.new_full((features.shape[1] + residual.shape[1],), ridge).diag()
    resolution = None
    if model.tuning is None and rows.scale is None and rows.covariance is None:
        # No axis may be thinner than the rounding of its own centre, or membership would be decided by that rounding.
        resolution = 1e-14 * (torch.linalg.vector_norm(rows.prediction.double(), dim=0) / math.sqrt(len(rows)))
    return Step.fit(features, residual, options.score, penalty, resolution)


def _corrected(
    shared: Model, rows: Rows, split: Split, members: dict[Label, Tensor], learner: Learner, takes_step: bool
) -> Model:
    """The shared model with a correction for each group, from that group's fit rows."""
    corrections = []
    for own in members.values():
        fit_rows = _handed(rows, split, own[split.fit[own]])
        corrections.append(learner.correct(shared, fit_rows, takes_step=takes_step))
    return replace(shared, corrections=corrections)


def _handed(rows: Rows, split: Split, positions: Tensor) -> Rows:
    """A copy of some rows for a learner, which has no other way to see any."""
    assert not split.ranked[positions].any()
    handed = rows.take(positions)
    if split.blocks is None:
        return handed
    labels: list[Label] = list(range(int(split.blocks.max()) + 1))
    return replace(handed, clusters=Groups(labels, split.blocks[positions]))


def _ranked(scores: Scores, rows: Rows, observed: Observed | None, options: Options) -> Group:
    """What is kept of a group's scores."""
    complete = None
    if observed is not None and rows.mask is not None:
        complete = scores.thresholds(among=(rows.mask.sum(1) == observed.ever).cpu())
    return Group(
        pooled=scores.thresholds(),
        complete=complete,
        errors=scores.errors,
        effective_rows=scores.effective_rows(),
        ranked_rows=(scores.distance or scores.band).sampling.ranked_rows(),
        widening=scores.band.widening(options.alpha),
    )


def _step_on_features(rows: Rows) -> Step:
    """A step that makes no sets, and only serves to measure how far a query's features lie from these rows'."""
    no_residual = rows.prediction.new_zeros(len(rows), 1, dtype=torch.float64)
    no_ridge = no_residual.new_zeros(rows.features.shape[1] + 1).diag()
    return Step.fit(rows.features, no_residual, "joint", no_ridge)


def _dependence(rows: Rows, split: Split) -> str | None:
    if rows.clusters is not None:
        return "clusters"
    return "order" if split.is_ordered else None
