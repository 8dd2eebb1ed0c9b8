"""From a user's rows to sets: the fixed map chosen beforehand, then one calibration for each group."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from ccle_torch.conformal.ranks import conformal_rank, sort_values
from ccle_torch.conformal.step import Calibration
from ccle_torch.data import inputs
from ccle_torch.data.chunks import row_chunks
from ccle_torch.data.rows import Label, Rows
from ccle_torch.sets import volumes
from ccle_torch.sets.ellipsoids import Ellipsoids, from_parts
from ccle_torch.sets.scales import Scale, TriangularScale, composed, concatenate, scaled
from ccle_torch.tuning import Tuning


@dataclass(frozen=True, eq=False)
class FixedMap:
    """What precedes CCLE: the features it sees, and z = C(x)^-1 (r - mu(x)).

    Args:
        width: The number of feature columns that rows must have.
        shape: The shape of one row's prediction.
        spread: "scale" or "covariance" if rows come with one.
        tuning: What was learned on other rows.
        use_features: False when the features are too many to use and the rows too few to choose among them.
    """

    width: int
    shape: list[int]
    spread: str | None
    tuning: Tuning | None = None
    use_features: bool = True

    @classmethod
    def identity(cls, rows: Rows) -> FixedMap:
        return cls(rows.features.shape[1], list(rows.original.shape[1:]), rows.spread)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> FixedMap:
        return cls(**{**state, "tuning": state["tuning"] and Tuning.from_state(state["tuning"])})

    def state(self) -> dict[str, Any]:
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        return {**plain, "tuning": self.tuning and self.tuning.state()}

    def check_outputs(self, rows: Rows, stage: str) -> None:
        if not inputs.same_layout(rows.original.shape[1:], self.shape):
            raise ValueError(
                f"`prediction` has rows of shape {tuple(rows.original.shape[1:])} but the head was {stage} on rows "
                f"of shape {tuple(self.shape)}. Keep the row dimension, also for a single row."
            )

    def check(self, rows: Rows, stage: str) -> None:
        """Refuse rows laid out otherwise than those that the head was `stage` on."""
        self.check_outputs(rows, stage)
        if rows.features.shape[1] != self.width:
            raise ValueError(
                f"`features` has {rows.features.shape[1]} columns but the head was {stage} on {self.width}. "
                "Pass the same features, in the same order."
            )
        if (rows.spread is None) != (self.spread is None):
            raise ValueError(
                f"The head was {stage} {'with' if self.spread else 'without'} `{self.spread or rows.spread}`. "
                "Pass it to all of `tune`, `calibrate` and prediction, or to none."
            )

    def __call__(
        self, features: Tensor, prediction: Tensor, given: Scale | None
    ) -> tuple[Tensor, Tensor, Scale | None]:
        """CCLE's features, the point prediction + mu(x), and C(x), where `given` is the user's own scale."""
        features, prediction = features.double(), prediction.double()
        if self.tuning is None:
            return features if self.use_features else features[:, :0], prediction, given
        features, shift, learned = self.tuning.transform(features, prediction)
        if shift is not None:
            prediction = prediction + scaled(given, shift)
        return features, prediction, composed(given, learned) if learned else given

    def standardise(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """CCLE's features and z for rows with targets."""
        if self.tuning is None:
            given, residual = rows.local_scale(), rows.residual()
            features = rows.features if self.use_features else rows.features[:, :0]
            return features, given.solve(residual) if given else residual
        l = rows.prediction.shape[1]
        table = rows.prediction.new_empty(len(rows), len(self.tuning.penalty), dtype=torch.float64)
        for chunk, features, anchor, scale in self.chunks(rows):
            assert rows.target is not None
            residual = rows.target[chunk] - anchor
            table[chunk, :-l], table[chunk, -l:] = features, scale.solve(residual) if scale else residual
        return table[:, :-l], table[:, -l:]

    def chunks(self, rows: Rows) -> Iterator[tuple[slice, Tensor, Tensor, Scale | None]]:
        given = rows.local_scale()
        for chunk in row_chunks(len(rows), self.width + rows.prediction.shape[1], least=2048):
            yield chunk, *self(rows.features[chunk], rows.prediction[chunk], given and given.take(chunk))


@dataclass(frozen=True, eq=False)
class Pipeline:
    """A calibrated head's whole state.

    Args:
        fixed: The map that precedes CCLE.
        labels: The groups, or None when all rows are one.
        calibrations: One for each group.
        ball_scores: For each group, the squared norms of its raw residuals in ascending order.
    """

    fixed: FixedMap
    labels: list[Label] | None
    calibrations: list[Calibration]
    ball_scores: list[Tensor]

    @classmethod
    def fit(cls, fixed: FixedMap, rows: Rows, score: str, ridge: float | str) -> Pipeline:
        fixed = FixedMap.from_state(_moved(fixed.state(), rows.prediction.device)) if fixed.tuning else fixed
        parts: Iterable[Rows] = [rows]
        labels, calibrations, ball_scores = None, [], []
        if (groups := rows.groups) is not None:
            present = groups.codes.unique().tolist()
            parts = (rows.take(groups.codes == code) for code in present)  # one group's copy at a time
            labels = [groups.labels[code] for code in present]
        for part in parts:
            ball_scores.append(sort_values(part.residual().square_().sum(1))[0])
            calibrations.append(_calibrate(fixed, part, score, ridge))
        return cls(fixed, labels, calibrations, ball_scores)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Pipeline:
        calibrations = [Calibration(**calibration) for calibration in state["calibrations"]]
        return cls(FixedMap.from_state(state["fixed"]), state["labels"], calibrations, state["ball_scores"])

    def state(self) -> dict[str, Any]:
        return {
            "fixed": self.fixed.state(),
            "labels": self.labels,
            "calibrations": [calibration.state() for calibration in self.calibrations],
            "ball_scores": self.ball_scores,
        }

    def to(self, device: torch.device) -> Pipeline:
        if device == self.ball_scores[0].device:
            return self
        with torch.inference_mode(False):
            return Pipeline.from_state(_moved(self.state(), device))

    def positions(self, rows: Rows) -> Tensor | None:
        """Which calibration serves each row, their count standing for an unseen group; None without groups."""
        if (self.labels is None) != (rows.groups is None):
            raise ValueError(
                "`groups` was given but the head was calibrated without. Pass `groups` to `calibrate` too."
                if self.labels is None
                else "The head was calibrated by group and has no pooled set. Pass `groups`, one label per row."
            )
        if self.labels is None or rows.groups is None:
            return None
        known = {label: position for position, label in enumerate(self.labels)}
        lookup = torch.tensor([known.get(label, len(known)) for label in rows.groups.labels], dtype=torch.int64)
        return lookup[rows.groups.codes].to(rows.prediction.device)

    def sets(self, rows: Rows, alpha: float, min_volume: float) -> Ellipsoids:
        positions, (m, l) = self.positions(rows), rows.prediction.shape
        center = rows.prediction.new_empty(m, l, dtype=torch.float64)
        squared_radius, scales = center.new_full((m,), math.inf), []
        for chunk, features, anchor, scale in self.fixed.chunks(rows):
            shift = None if positions is None else torch.zeros_like(anchor)
            for calibration, members in self._members(positions, chunk):
                whitened, leverage = calibration.whiten(features[members])
                squared_radius[chunk][members] = calibration.squared_radius(whitened, leverage, alpha)
                if shift is None:
                    shift = calibration.shift(whitened)
                else:
                    shift[members] = calibration.shift(whitened)
            assert shift is not None
            center[chunk] = anchor + scaled(scale, shift)
            scales += [scale] if scale else []
        root = composed(concatenate(scales) if scales else None, self.roots(positions))
        return from_parts(center, root, squared_radius, _as_given(rows), min_volume)

    def p_value(self, rows: Rows, min_volume: float) -> Tensor:
        assert rows.target is not None
        positions, l = self.positions(rows), rows.prediction.shape[1]
        p = rows.prediction.new_ones(len(rows), dtype=torch.float64)
        for chunk, features, anchor, scale in self.fixed.chunks(rows):
            for calibration, members in self._members(positions, chunk):
                local = scale and scale.take(members)
                whitened, leverage = calibration.whiten(features[members])
                center = anchor[members] + scaled(local, calibration.shift(whitened))
                root = composed(local, TriangularScale(calibration.root[None]))
                distance = root.solve(rows.target[chunk][members] - center).square().sum(1)
                values = calibration.p_value(whitened, leverage, distance)
                if min_volume:
                    values[distance <= volumes.radius_for_volume(min_volume, root.log_det(), l)] = 1.0
                p[chunk][members] = values
        return p

    def leverage(self, rows: Rows) -> Tensor:
        positions = self.positions(rows)
        leverage = rows.prediction.new_full((len(rows),), math.inf, dtype=torch.float64)
        for chunk, features, _, _ in self.fixed.chunks(rows):
            for calibration, members in self._members(positions, chunk):
                leverage[chunk][members] = calibration.whiten(features[members])[1]
        return leverage

    def ball(self, rows: Rows, alpha: float) -> Ellipsoids:
        ranks = [conformal_rank(len(scores), alpha) for scores in self.ball_scores]
        levels = [float(s[r - 1]) if r <= len(s) else math.inf for s, r in zip(self.ball_scores, ranks, strict=True)]
        center, positions = rows.prediction.double(), self.positions(rows)
        # A few units of rounding keep a residual that ties with the radius inside the ball.
        by_group = center.new_tensor([*levels, math.inf]) * (1 + 1e-14)
        identity = TriangularScale(torch.eye(center.shape[1], dtype=center.dtype, device=center.device)[None])
        squared_radius = by_group[0].repeat(len(rows)) if positions is None else by_group[positions]
        return from_parts(center, identity, squared_radius, _as_given(rows))

    def roots(self, positions: Tensor | None) -> TriangularScale:
        """Each row's L22; the identity for an unseen group."""
        roots = [calibration.root for calibration in self.calibrations]
        if positions is not None:
            roots.append(torch.eye(len(roots[0]), dtype=roots[0].dtype, device=roots[0].device))
        return TriangularScale(torch.stack(roots), positions)

    def _members(self, positions: Tensor | None, chunk: slice) -> Iterator[tuple[Calibration, Tensor | slice]]:
        if positions is None:
            yield self.calibrations[0], slice(None)
            return
        for position in positions[chunk].unique().tolist():
            if position < len(self.calibrations):
                yield self.calibrations[position], (positions[chunk] == position).nonzero()[:, 0]


def _calibrate(fixed: FixedMap, rows: Rows, score: str, ridge: float | str) -> Calibration:
    features, residual = fixed.standardise(rows)
    if fixed.tuning is not None:
        penalty = fixed.tuning.penalty_for(len(rows))
    else:
        columns = features.shape[1] + residual.shape[1]
        penalty = residual.new_full((columns,), 0.0 if isinstance(ridge, str) else ridge).diag()
    resolution = None
    if fixed.tuning is None and fixed.spread is None:
        # No axis may be thinner than the rounding of its own centre, or membership would be decided by that rounding.
        resolution = 1e-14 * (torch.linalg.vector_norm(rows.prediction.double(), dim=0) / math.sqrt(len(rows)))
    return Calibration.fit(features, residual, score, penalty, resolution)


def _as_given(rows: Rows) -> Tensor:
    prediction = rows.prediction.reshape(len(rows), *rows.original.shape[1:])
    return prediction.to(inputs.result_dtype(rows.original)).to(rows.original.device)


def _moved(state: dict[str, Any], device: torch.device) -> dict[str, Any]:
    return apply_to_collection(state, Tensor, lambda tensor: tensor.to(device))
