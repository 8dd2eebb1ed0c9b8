"""The scores of a group's calibration rows, and which rows each of them ranks.

| score | of a row | ranks |
|---|---|---|
| ball | the squared norm of its raw residual | all rows, since nothing was fitted |
| band | its greatest standardised error | the ranked rows |
| distance | its squared Mahalanobis distance | the ranked rows, and the fit rows too unless it uses their correction |
| union | its least distance from a mode | the ranked and the fit rows |

Every other question about intervals is answered from the ranked rows' stored errors, in `errors`.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ccle_torch.conformal.calibration import Thresholds
from ccle_torch.conformal.errors import Errors
from ccle_torch.conformal.options import Options
from ccle_torch.conformal.ranks import TIES, Ranks
from ccle_torch.conformal.sampling import Sampling
from ccle_torch.conformal.split import Split
from ccle_torch.conformal.storing import ErrorStore
from ccle_torch.models.baseline import Baseline
from ccle_torch.models.correction import Correction
from ccle_torch.models.model import Model
from ccle_torch.rows.chunks import bounded_chunks
from ccle_torch.rows.folds import effective_rows, sample
from ccle_torch.rows.rows import Rows

_MOST_MISSES = 2000  # intervals rank at most this many over alpha: their miss rate is then within about 2% of alpha
_COMPARED_ROWS = 32  # two models' widths are compared on the same rows, so few are needed
_LEAST_HIGH_SHARE = 0.2  # rarer misses would say too little of how they gather in some blocks


class Stretch(NamedTuple):
    """True for the rows in a stretch of ordered rows, (n,), and the model that was fitted far from them."""

    inside: Tensor
    model: Model


@dataclass(frozen=True)
class Scored:
    """One score of some rows: their positions among all calibration rows, their values, and how much each counts."""

    positions: Tensor
    values: Tensor
    sampling: Sampling

    def take(self, chosen: Tensor) -> Scored:
        """Those of the scores where a mask holds."""
        if chosen.all():
            return self
        return Scored(self.positions[chosen], self.values[chosen], self.sampling.take(chosen))

    def among(self, rows: Tensor | None) -> Scored:
        """The scores of those calibration rows where a mask over all of them holds."""
        return self if rows is None else self.take(rows[self.positions])

    def ranks(self) -> Ranks:
        return self.sampling.ranks(self.values[None])

    def widening(self, alpha: float) -> float | None:
        """For ordered rows, the factor by which the held-out stretches raised the threshold."""
        if self.sampling.held_out is None:
            return None
        alone = self.take(~self.sampling.held_out)
        alone = replace(alone, sampling=replace(alone.sampling, held_out=None))
        return float((self.ranks().threshold(alpha) / alone.ranks().threshold(alpha)).nan_to_num(1.0, math.inf))


@dataclass(frozen=True)
class Scores:
    """A group's scores. There is no `distance` where the paper's step is taken, and no `union` without modes."""

    ball: Scored
    band: Scored
    distance: Scored | None
    union: Scored | None
    errors: Errors
    worth: float | None  # for ordered rows, how many independent ones the held-out stretches are worth

    def effective_rows(self) -> float | None:
        """How many independent rows of equal weight the ranked ones are worth, unless they are such rows."""
        sampling = self.band.sampling
        if replace(sampling, delta=None).is_plain:
            return None
        count = float(sampling.count()) if self.worth is None else self.worth
        if sampling.weights is None:
            return count
        return count * float((sampling.weights.mean().square() / sampling.weights.square().mean()).nan_to_num())

    def thresholds(self, among: Tensor | None = None) -> Thresholds:
        """The ranks of each score, among all rows or those where a mask over all calibration rows holds."""
        band = self.band.among(among)
        return Thresholds(
            rows=band.sampling.count(),
            ball=self.ball.among(among).ranks(),
            band=band.ranks(),
            distance=None if self.distance is None else self.distance.among(among).ranks(),
            union=None if self.union is None else self.union.among(among).ranks(),
        )


def score_group(
    rows: Rows,
    members: Tensor,
    split: Split,
    model: Model,
    stretches: list[Stretch],
    group: int,
    options: Options,
    *,
    takes_step: bool,
) -> Scores:
    """Score the rows at the positions `members`, which are those of the model's `group`-th correction."""
    models = [model, *(stretch.model for stretch in stretches)]
    has_distance = not takes_step
    has_union = rows.mask is None and all(each.has_modes for each in models)
    distance_ranks_fit_rows = has_distance and not model.corrections[group].shapes_ellipsoids

    # The final model scores the rows that it did not see, and each stretch's model scores that stretch.
    unseen = split.unseen_by_tuning if has_union or distance_ranks_fit_rows else split.ranked
    parts = [members[unseen[members]]]
    most = math.ceil(_MOST_MISSES / options.alpha) - 1
    if takes_step and not has_union:  # only intervals need these rows, which are independent, so a sample will do
        parts = [parts[0][sample(len(parts[0]), most, options.seed)]]
    for stretch in stretches:
        inside = members[stretch.inside[members]]
        parts.append(inside[sample(len(inside), most // len(stretches), options.seed)])
    positions = torch.cat(parts)
    sampling = Sampling.of(rows, positions, options)
    is_held_out = torch.arange(len(positions), device="cpu") >= len(parts[0])
    if is_held_out.any():
        sampling = replace(sampling, held_out=is_held_out)
    is_unfitted = split.ranked[positions] | is_held_out  # whether the correction that scores a row did not see it

    store = ErrorStore(rows, model, group)
    mask = None if rows.mask is None else rows.mask[positions[is_unfitted]]
    kept, kept_sampling = sampling.take(is_unfitted).thinned(min(store.most_rows, most), mask, options)
    is_stored = is_unfitted.masked_scatter(is_unfitted, kept)

    values = defaultdict(list)
    for scorer, part, stored in zip(models, parts, is_stored.split([len(part) for part in parts]), strict=True):
        to_final_units = 1.0 if scorer is model else _width_ratio(scorer, model, group, rows, part)
        for chunk in scorer.layout.chunks(len(part)):
            baseline = scorer.baseline(rows.take(part[chunk]))
            spans = scorer.corrections[group].spans(baseline)
            z = spans.standardised(baseline.rows).mul_(to_final_units)
            store.add(baseline.rows, spans, z, stored[chunk])
            values["band"].append(z.abs().amax(1) * (1 + TIES))
            if has_distance:
                values["distance"].append(_distance_scores(scorer.corrections[group], baseline))
            if has_union:
                values["union"].append(_union_scores(scorer, baseline.rows))
    band = torch.cat(values["band"])
    if band.isnan().any():
        raise ValueError("`features` or `target` holds values whose squares overflow float64. Rescale them.")

    worth = None
    if is_held_out.any():
        assert split.blocks is not None
        worth = _worth(band[is_held_out], split.blocks[positions[is_held_out]], options.alpha)
        sampling = sampling.with_worth(worth)
        kept_sampling = kept_sampling.with_worth(worth)

    distance = union = None
    if has_distance:
        distance = Scored(positions, torch.cat(values["distance"]), sampling)
        if not distance_ranks_fit_rows:
            distance = distance.take(is_unfitted)
    if has_union:
        union = Scored(positions, torch.cat(values["union"]), sampling)
    return Scores(
        ball=Scored(members, _ball_scores(rows, members), Sampling.of(rows, members, options)),
        band=Scored(positions, band, sampling).take(is_unfitted),
        distance=distance,
        union=union,
        errors=store.errors(kept_sampling, fit_positions=members[split.fit[members]], seed=options.seed),
        worth=worth,
    )


def _width_ratio(other: Model, final: Model, group: int, rows: Rows, positions: Tensor) -> float:
    """How many times as wide as the final model's another one's intervals are, at some of the rows at `positions`.

    A fit without a noisy stretch is narrower than the final one, which has already allowed for that noise. Unless its
    errors are put in the final model's units, intervals are widened for that stretch twice.
    """
    if not len(positions):
        return 1.0
    rows = rows.take(positions[:: math.ceil(len(positions) / _COMPARED_ROWS)])
    widths = [model.corrections[group].spans(model.baseline(rows)).width for model in (other, final)]
    return float((widths[0] / widths[1]).log().mean().exp())


def _ball_scores(rows: Rows, members: Tensor) -> Tensor:
    """The squared norm of each raw residual, or with masks its mean square."""
    outputs = replace(rows, features=rows.features[:, :0], quantiles=None, samples=None, covariance=None)
    found = []
    for chunk in bounded_chunks(len(members), rows.prediction.shape[1]):
        part = outputs.take(chunk if len(members) == len(rows) else members[chunk])
        squares = part.residual().square_().sum(1)
        found.append(squares if part.mask is None else squares / part.mask.sum(1))
    return torch.cat(found)


def _distance_scores(correction: Correction, baseline: Baseline) -> Tensor:
    """The squared distance, or with masks an increasing function of it that is comparable between masks."""
    distance = correction.distance(baseline) * (1 + TIES)
    if correction.pooling is None or baseline.rows.mask is None:
        return distance
    return correction.pooling.score(distance, baseline.rows.mask.sum(1).double())


def _union_scores(model: Model, rows: Rows) -> Tensor:
    """The least, over the modes, of the squared distance from a mode plus that mode's offset."""
    assert rows.target is not None
    scores = rows.prediction.new_full((len(rows),), math.inf, dtype=torch.float64)
    for center, root, offset in model.modes(rows):
        distance = root.solve(rows.target - center).square().sum(1)
        scores = scores.minimum(distance + offset + TIES * (distance + offset.abs()))
    return scores


def _worth(scores: Tensor, blocks: Tensor, alpha: float) -> float:
    """How many independent rows the held-out ones are worth, by how their high scores gather in some blocks."""
    is_high = scores > scores.quantile(1 - max(alpha, _LEAST_HIGH_SHARE))
    return effective_rows(is_high.double()[:, None], blocks)
