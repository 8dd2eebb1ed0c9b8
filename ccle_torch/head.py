"""The conformal head: tune if you like, calibrate, predict."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from typing_extensions import Self

from ccle_torch.data import inputs, roles
from ccle_torch.data.frames import ColumnNames
from ccle_torch.data.inputs import Array, NotCalibratedError
from ccle_torch.data.rows import Rows
from ccle_torch.pipeline import calibrating, choosing, ellipsoids, intervals, labelled, notices, unions
from ccle_torch.pipeline.calibrated import Pipeline
from ccle_torch.pipeline.eager import uncompiled
from ccle_torch.pipeline.fixed_map import FixedMap
from ccle_torch.pipeline.options import Options
from ccle_torch.sets.ellipsoids import Ellipsoids
from ccle_torch.sets.intervals import Intervals
from ccle_torch.sets.rounding import round_down
from ccle_torch.sets.unions import Unions
from ccle_torch.storage import packing, parts


class PredictionEllipsoid(packing.PackedModule):
    """Turns any predictor's outputs into bias-corrected ellipsoids that hold the target with probability 1 - alpha.

    P(target in head(features, prediction)) >= 1 - alpha whenever the new row and the calibration rows are
    exchangeable, and neither the predictor nor `tune` saw the calibration rows.

    Args:
        alpha: The default miscoverage rate, in (0, 1).
        score: "adjusted" for the paper's F set, which is never empty, or "joint" for its E set, which is unbounded
            only when rows are too few.
        ridge: The paper's lambda, in the data's own units; or "auto", which is unit-free: a vanishing ridge on every
            row while rows outnumber columns 2 to 1, and otherwise whatever `tune` picks on some of them. With many
            outputs, that is a covariance that follows their axes.
        min_volume: Smaller sets, empty ones included, are grown to this volume.
        adaptive: Whether `tune` also learns a centre and a shape that depend on the input. Without a call to
            `tune`, `calibrate` spends half of its rows on that.
        components: The most ellipsoids in a `union`. More than one implies `adaptive`.
        drop_nonfinite: Whether tuning and calibration drop rows with NaN or inf, with a warning, rather than fail.
        max_features: The most feature columns accepted.
        seed: Seeds every split and fit. The global generators are never touched.
        progress: Whether the adaptive fit shows a progress bar.
    """

    _kind = "PredictionEllipsoid"

    def __init__(
        self,
        alpha: float = 0.1,
        score: Literal["adjusted", "joint"] = "adjusted",
        ridge: float | Literal["auto"] = "auto",
        min_volume: float = 0.0,
        adaptive: bool = False,
        *,
        components: int = 1,
        drop_nonfinite: bool = False,
        max_features: int = 2048,
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        super().__init__()
        self.alpha = inputs.check_alpha(alpha)
        self.score: str = inputs.check_choice("score", score, ("adjusted", "joint"))
        automatic = isinstance(ridge, str) and ridge == "auto"
        self.ridge = ridge if automatic else inputs.check_non_negative("ridge", ridge, '"auto" or a finite number >= 0')
        self.min_volume = inputs.check_non_negative("min_volume", min_volume)
        self.components = inputs.check_count("components", components)
        self.adaptive: bool = inputs.check_choice("adaptive", adaptive, (True, False)) or self.components > 1
        self.drop_nonfinite: bool = inputs.check_choice("drop_nonfinite", drop_nonfinite, (True, False))
        self.max_features = inputs.check_count("max_features", max_features)
        self.seed = inputs.check_count("seed", seed, least=0)
        self.progress: bool = inputs.check_choice("progress", progress, (True, False))
        self._tuned: FixedMap | None = None
        self._tuning_sketch: Tensor | None = None
        self._pipeline: Pipeline | None = None

    @property
    def is_calibrated(self) -> bool:
        return self._pipeline is not None

    @property
    def calibration_rows(self) -> int:
        """The paper's n, summed over groups: the rows that calibrated the head, less any it dropped or tuned on."""
        return sum(group.rows for group in self._pipeline.groups) if self._pipeline else 0

    @property
    def tuning_report(self) -> dict[str, Any] | None:
        """What tuning chose, for reading; None if there was none."""
        fixed = layout_of(self)
        return dict(fixed.tuning.report) if fixed and fixed.tuning else None

    @torch.inference_mode(False)
    @torch.no_grad()
    def tune(
        self,
        features: Array | None,
        prediction: Array,
        target: Array,
        holdout: tuple[Array | None, ...] | Mapping[str, Array | None] | None = None,
        *,
        scale: Array | None = None,
        covariance: Array | None = None,
        mask: Array | None = None,
    ) -> Self:
        """Choose what makes the sets small, on rows that are NOT calibration rows. Discards any calibration.

        Args:
            features: X, (n, ...), or None.
            prediction: (n, ...); the network's training rows will do.
            target: Shaped as the prediction.
            holdout: A (features, prediction, target) triple that the network was not fitted on, to choose and
                stop by. With `scale` or `covariance`, its own comes next, and then any mask. A dict of those
                names will do.
            scale: As in `calibrate`.
            covariance: As in `calibrate`.
            mask: As in `calibrate`.
        """
        options, spread = options_of(self), {"scale": scale, "covariance": covariance}
        columns = {"features": features, "prediction": prediction, "target": target, "mask": mask, **spread}
        rows = labelled.read_labelled(options, columns)
        held = None if holdout is None else labelled.read_holdout(options, holdout, rows)
        if len(rows) < roles.LEAST_TUNING_ROWS:
            raise ValueError(f"`tune` needs at least {roles.LEAST_TUNING_ROWS} rows, got {len(rows)}. Skip it.")
        tuned, sketch = choosing.tuned_map(options, rows, held), labelled.sketch(rows, held)
        self._tuned, self._tuning_sketch, self._pipeline = tuned, sketch, None
        return self

    @torch.inference_mode(False)
    @torch.no_grad()
    def calibrate(
        self,
        features: Array | None,
        prediction: Array,
        target: Array,
        groups: Array | None = None,
        *,
        scale: Array | None = None,
        covariance: Array | None = None,
        mask: Array | None = None,
        weights: Array | None = None,
    ) -> Self:
        """Calibrate on rows that neither the predictor nor `tune` has seen. A failed call changes nothing.

        Args:
            features: X, (n, ...), flattened to k columns; None means k = 0.
            prediction: (n,), (n, l), or with more axes for a horizon or a field.
            target: Shaped as the prediction.
            groups: An integer or string for each row, (n,), for coverage within each group.
            scale: The network's own standard deviations, (n,) or shaped as the prediction.
            covariance: The network's own covariances, (n, l, l).
            mask: True where the target is observed, (n,) or shaped as the target. Elsewhere it may be NaN.
            weights: Under covariate shift, the density of each row's input among queries over that among these rows,
                (n,), on any common scale.
        """
        columns = {"features": features, "prediction": prediction, "target": target, "groups": groups}
        columns |= {"scale": scale, "covariance": covariance, "mask": mask, "weights": weights}
        calibrate_on(self, read_labelled(self, columns))
        return self

    @uncompiled
    def forward(
        self,
        features: Array | None,
        prediction: Array,
        alpha: float | None = None,
        groups: Array | None = None,
        *,
        scale: Array | None = None,
        covariance: Array | None = None,
        mask: Array | None = None,
        weights: Array | None = None,
    ) -> Ellipsoids:
        """The ellipsoid for each row, at any alpha.

        `mask` says which outputs are wanted, and `weights` are the queries' own. The rest is as in `calibrate`.
        """
        alpha = self._level(alpha)
        pipeline, rows = read_queries(self, features, prediction, None, groups, scale, covariance, mask, weights)
        sets = ellipsoids.ellipsoids(pipeline, rows, alpha, self.min_volume)
        notices.of_queries(pipeline, alpha, rows, sets)
        return sets

    @uncompiled
    def intervals(
        self,
        features: Array | None,
        prediction: Array,
        alpha: float | None = None,
        simultaneous: bool = True,
        groups: Array | None = None,
        *,
        scale: Array | None = None,
        covariance: Array | None = None,
        mask: Array | None = None,
        weights: Array | None = None,
    ) -> Intervals:
        """A lower and an upper value for each output, calibrated in their own right.

        With probability 1 - alpha they hold all outputs at once; or, if not `simultaneous`, each output on its own.
        """
        alpha, simultaneous = self._level(alpha), inputs.check_choice("simultaneous", simultaneous, (True, False))
        pipeline, rows = read_queries(self, features, prediction, None, groups, scale, covariance, mask, weights)
        found = intervals.intervals(pipeline, rows, alpha, simultaneous)
        notices.of_queries(pipeline, alpha, rows, found)
        return found

    @uncompiled
    def union(
        self,
        features: Array | None,
        prediction: Array,
        alpha: float | None = None,
        groups: Array | None = None,
        *,
        scale: Array | None = None,
        covariance: Array | None = None,
        mask: Array | None = None,
        weights: Array | None = None,
    ) -> Unions:
        """A union of up to `components` ellipsoids for each row; of one where more would not be smaller."""
        alpha = self._level(alpha)
        pipeline, rows = read_queries(self, features, prediction, None, groups, scale, covariance, mask, weights)
        found = unions.unions(pipeline, rows, alpha, self.min_volume)
        notices.of_queries(pipeline, alpha, rows, found)
        return found

    @uncompiled
    @torch.no_grad()
    def p_value(
        self,
        features: Array | None,
        prediction: Array,
        target: Array,
        groups: Array | None = None,
        *,
        scale: Array | None = None,
        covariance: Array | None = None,
        mask: Array | None = None,
        weights: Array | None = None,
    ) -> Tensor:
        """Conformal p-values, (m,): a target is in its ellipsoid exactly when its p-value exceeds alpha."""
        target = inputs.required_target(target)
        pipeline, rows = read_queries(self, features, prediction, target, groups, scale, covariance, mask, weights)
        p = round_down(ellipsoids.p_value(pipeline, rows, self.min_volume), inputs.result_dtype(rows.original))
        notices.of_queries(pipeline, self.alpha, rows)
        return p.to(rows.original.device)

    def leverage(self, features: Array, groups: Array | None = None) -> Tensor:
        """The squared Mahalanobis distance h of each row's features from the calibration rows', (m,).

        It averages about k, and far larger values mark outliers. Only an untuned head has it.
        """
        given = inputs.as_tensor("features", features)
        pipeline = pipeline_of(self, inputs.compute_device(given.device))
        fixed = pipeline.fixed
        if pipeline.groups[0].leverage is None and (fixed.tuning is not None or not fixed.use_features):
            raise ValueError(
                "`leverage` needs all the features, and this head was tuned to bound or drop them. Calibrate a second "
                "head without `tune` or `adaptive`, with a positive `ridge` if there are fewer than two rows a column."
            )
        unused = given.new_zeros(()).expand(len(given), *fixed.shape)
        rows = Rows.read(features, unused, groups=groups, names=fixed.names)
        replace(fixed, spread=None).check(rows, "calibrated")
        rows.refuse_bad_values()
        return ellipsoids.leverage(pipeline, rows).to(inputs.result_dtype(given)).to(given.device)

    def ball(
        self,
        prediction: Array,
        alpha: float | None = None,
        groups: Array | None = None,
        *,
        mask: Array | None = None,
        weights: Array | None = None,
    ) -> Ellipsoids:
        """The baseline: split conformal balls on the residual's norm, from the same calibration rows."""
        alpha = self._level(alpha)
        rows = Rows.read(None, prediction, groups=groups, mask=mask, weights=weights, names=self._names())
        pipeline = pipeline_of(self, rows.prediction.device)
        pipeline.fixed.check_outputs(rows, "calibrated")
        rows.refuse_bad_values()
        balls = ellipsoids.balls(pipeline, rows, alpha)
        notices.of_queries(pipeline, alpha, rows)
        return balls

    def extra_repr(self) -> str:
        shown = ["alpha", "score", "ridge", "min_volume", "adaptive", *["components"] * (self.components > 1)]
        options = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"{options}, calibration_rows={self.calibration_rows}"

    def _level(self, alpha: float | None) -> float:
        return inputs.check_alpha(self.alpha if alpha is None else alpha)

    def _names(self) -> ColumnNames | None:
        fixed = layout_of(self)
        return fixed.names if fixed else None

    def _state(self) -> dict[str, Any]:
        pipeline: Any = self._pipeline
        if pipeline and self._tuned and parts.equal(pipeline.fixed, self._tuned):
            pipeline = replace(pipeline, fixed=None)  # it is the tuned map, stored once
        return {
            "options": asdict(options_of(self)),
            "tuned": self._tuned,
            "tuning_sketch": self._tuning_sketch,
            "pipeline": pipeline,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        tuned, pipeline = state["tuned"], state["pipeline"]
        pipeline = pipeline and replace(pipeline, fixed=pipeline.fixed or tuned)
        self.__dict__.update(state["options"], _tuned=tuned, _tuning_sketch=state["tuning_sketch"], _pipeline=pipeline)


# What the rest of the package may ask of a head. These are functions so that they are not part of its public face.


def options_of(head: PredictionEllipsoid) -> Options:
    return Options(**{field.name: getattr(head, field.name) for field in fields(Options)})


def tuned_map_of(head: PredictionEllipsoid) -> FixedMap | None:
    """What `tune` learned, if it was called."""
    return head._tuned


def trust_tuning(head: PredictionEllipsoid) -> None:
    """Say that `tune` judged on a random part of the rows whose other part will calibrate."""
    head._tuned = head._tuned and replace(head._tuned, is_trusted=True)


def layout_of(head: PredictionEllipsoid) -> FixedMap | None:
    """The map that holds the shapes and names of the rows that the head was calibrated or tuned on."""
    return head._pipeline.fixed if head._pipeline else head._tuned


def pipeline_of(head: PredictionEllipsoid, device: torch.device | None = None) -> Pipeline:
    """The calibration, moved to `device` if one is given."""
    if head._pipeline is None:
        raise NotCalibratedError(
            "The head is not calibrated. Call `head.calibrate(features, prediction, target)` first, and again "
            "after `tune`; or run `trainer.fit` or `trainer.validate` with `CCLECallback` and validation data."
        )
    pipeline = head._pipeline if device is None else head._pipeline.on(device)
    if pipeline is not head._pipeline:
        head._pipeline = pipeline
    return pipeline


def state_of(head: PredictionEllipsoid) -> dict[str, Any]:
    return head._state()


def head_from_state(state: dict[str, Any]) -> PredictionEllipsoid:
    head = PredictionEllipsoid()
    head._restore(state)
    return head


def read_labelled(head: PredictionEllipsoid, columns: Mapping[str, Any]) -> Rows:
    """The arguments of `calibrate`, by name, as checked rows."""
    return labelled.read_labelled(options_of(head), columns, head._tuned.names if head._tuned else None)


@torch.inference_mode(False)
@torch.no_grad()
def calibrate_on(head: PredictionEllipsoid, rows: Rows) -> None:
    if head._tuned is not None and head._tuning_sketch is not None:
        head._tuned.check(rows, "tuned")
        labelled.warn_of_repeats(head._tuning_sketch, rows)
    pipeline = calibrating.calibrate(options_of(head), head._tuned, rows)
    notices.of_calibration(pipeline, options_of(head))
    head._pipeline = pipeline


def read_queries(head: PredictionEllipsoid, *arguments: Any, **keywords: Any) -> tuple[Pipeline, Rows]:
    """The arguments of `Rows.read` as rows that the head can answer, and its calibration on their device."""
    rows = partial(Rows.read, names=head._names())(*arguments, **keywords)
    pipeline = pipeline_of(head, rows.prediction.device)
    pipeline.fixed.check(rows, "calibrated")
    rows.refuse_bad_values()
    return pipeline, rows
