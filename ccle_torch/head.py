"""The conformal head: tune if you like, calibrate, predict."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor
from typing_extensions import Self

from ccle_torch.conformal.ranks import rows_needed
from ccle_torch.data import inputs, splits
from ccle_torch.data.inputs import Array, NotCalibratedError
from ccle_torch.data.rows import Rows
from ccle_torch.data.warn import warn
from ccle_torch.pipeline import notices
from ccle_torch.pipeline.calibrated import FixedMap, Pipeline
from ccle_torch.sets.ellipsoids import Ellipsoids
from ccle_torch.sets.rounding import round_down
from ccle_torch.storage import packing
from ccle_torch.tuning import fit_tuning

OPTIONS = ("alpha", "score", "ridge", "min_volume", "adaptive", "drop_nonfinite", "max_features", "seed", "progress")


class PredictionEllipsoid(packing.PackedModule):
    """Turns any predictor's outputs into bias-corrected ellipsoids that hold the target with probability 1 - alpha.

    P(target in head(features, prediction)) >= 1 - alpha whenever the new row and the calibration rows are
    exchangeable, and neither the predictor nor `tune` saw the calibration rows.

    Args:
        alpha: The default miscoverage rate, in (0, 1).
        score: "adjusted" for the paper's F set, which is never empty, or "joint" for its E set, which is unbounded
            only when rows are too few.
        ridge: The paper's lambda, in the data's own units; or "auto", which is unit-free: a vanishing ridge on every
            row while rows outnumber columns 2 to 1, and otherwise whatever `tune` picks on a third of them.
        min_volume: Smaller sets, empty ones included, are grown to this volume.
        adaptive: Whether `tune` also learns a centre and a shape that depend on the input. Without a call to
            `tune`, `calibrate` spends half of its rows on that.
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
        self.adaptive: bool = inputs.check_choice("adaptive", adaptive, (True, False))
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
        return sum(calibration.n for calibration in self._pipeline.calibrations) if self._pipeline else 0

    @property
    def tuning_report(self) -> dict[str, Any] | None:
        """What tuning chose, for reading; None if there was none."""
        fixed = self._pipeline.fixed if self._pipeline else self._tuned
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
    ) -> Self:
        """Choose what makes the sets small, on rows that are NOT calibration rows. Discards any calibration.

        Args:
            features: X, (n, ...), or None.
            prediction: (n, ...); the network's training rows will do.
            target: Shaped as the prediction.
            holdout: A (features, prediction, target) triple that the network was not fitted on, to choose and
                stop by. With `scale` or `covariance`, its own comes fourth.
            scale: As in `calibrate`.
            covariance: As in `calibrate`.
        """
        rows = self._read_labelled(features, prediction, target, None, scale, covariance)
        self._tune(rows, None if holdout is None else self._read_holdout(holdout, rows))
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
    ) -> Self:
        """Calibrate on rows that neither the predictor nor `tune` has seen. A failed call changes nothing.

        Args:
            features: X, (n, ...), flattened to k columns; None means k = 0.
            prediction: (n,), (n, l) or (n, horizon, d).
            target: Shaped as the prediction.
            groups: An integer or string for each row, (n,), for coverage within each group.
            scale: The network's own standard deviations, (n,) or shaped as the prediction.
            covariance: The network's own covariances, (n, l, l).
        """
        self._calibrate(self._read_labelled(features, prediction, target, groups, scale, covariance))
        return self

    @torch.compiler.disable  # it selects rows by value, which cannot be traced; `freeze` gives a graph
    def forward(
        self,
        features: Array | None,
        prediction: Array,
        alpha: float | None = None,
        groups: Array | None = None,
        *,
        scale: Array | None = None,
        covariance: Array | None = None,
    ) -> Ellipsoids:
        """The set for each row, at any alpha. The other arguments are as in `calibrate`."""
        alpha = inputs.check_alpha(self.alpha if alpha is None else alpha)
        pipeline, rows = self._read_queries(features, prediction, None, groups, scale, covariance)
        notices.few_rows(pipeline, alpha, rows)
        return pipeline.sets(rows, alpha, self.min_volume)

    @torch.compiler.disable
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
    ) -> Tensor:
        """Conformal p-values, (m,): a target is in its set exactly when its p-value exceeds alpha."""
        pipeline, rows = self._read_queries(
            features, prediction, inputs.required_target(target), groups, scale, covariance
        )
        notices.few_rows(pipeline, self.alpha, rows)
        p = round_down(pipeline.p_value(rows, self.min_volume), inputs.result_dtype(rows.original))
        return p.to(rows.original.device)

    def leverage(self, features: Array, groups: Array | None = None) -> Tensor:
        """The squared Mahalanobis distance h of each row's features from the calibration rows', (m,).

        It averages about k, and far larger values mark outliers. Only an untuned head has it.
        """
        features = inputs.as_tensor("features", features)
        pipeline = self._pipeline_on(inputs.compute_device(features.device))
        if pipeline.fixed.tuning is not None or not pipeline.fixed.use_features:
            raise ValueError(
                "`leverage` needs all the features, and this head was tuned to bound or drop them. Calibrate a second "
                "head without `tune` or `adaptive`, with a positive `ridge` if there are fewer than two rows a column."
            )
        unused = features.new_zeros(()).expand(len(features), *pipeline.fixed.shape)
        rows = Rows.read(features, unused, groups=groups)
        replace(pipeline.fixed, spread=None).check(rows, "calibrated")
        rows.refuse_nonfinite()
        return pipeline.leverage(rows).to(inputs.result_dtype(features)).to(features.device)

    def ball(self, prediction: Array, alpha: float | None = None, groups: Array | None = None) -> Ellipsoids:
        """The baseline: split conformal balls on the residual's norm, from the same calibration rows."""
        alpha = inputs.check_alpha(self.alpha if alpha is None else alpha)
        rows = Rows.read(None, prediction, groups=groups)
        pipeline = self._pipeline_on(rows.prediction.device)
        pipeline.fixed.check_outputs(rows, "calibrated")
        rows.refuse_nonfinite()
        notices.few_rows(pipeline, alpha, rows)
        return pipeline.ball(rows, alpha)

    def extra_repr(self) -> str:
        options = ", ".join(f"{name}={getattr(self, name)!r}" for name in OPTIONS[:5])
        return f"{options}, calibration_rows={self.calibration_rows}"

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in OPTIONS}

    def _state(self) -> dict[str, Any]:
        pipeline = self._pipeline and self._pipeline.state()
        if pipeline and self._tuned:
            pipeline["fixed"] = None  # it is the tuned map, stored once
        return {
            "options": self._options(),
            "tuned": self._tuned and self._tuned.state(),
            "tuning_sketch": self._tuning_sketch,
            "pipeline": pipeline,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        tuned, stored = state["tuned"] and FixedMap.from_state(state["tuned"]), state["pipeline"]
        pipeline = stored and Pipeline.from_state({**stored, "fixed": stored["fixed"] or state["tuned"]})
        self.__dict__.update(state["options"], _tuned=tuned, _tuning_sketch=state["tuning_sketch"], _pipeline=pipeline)

    def _pipeline_on(self, device: torch.device) -> Pipeline:
        if self._pipeline is None:
            raise NotCalibratedError(
                "The head is not calibrated. Call `head.calibrate(features, prediction, target)` first, and again "
                "after `tune`; or run `trainer.fit` or `trainer.validate` with `CCLECallback` and validation data."
            )
        pipeline = self._pipeline.to(device)
        if pipeline is not self._pipeline:
            self._pipeline = pipeline
        return pipeline

    def _tune(self, rows: Rows, held: Rows | None) -> None:
        if len(rows) < splits.LEAST_TUNING_ROWS:
            raise ValueError(f"`tune` needs at least {splits.LEAST_TUNING_ROWS} rows, got {len(rows)}. Skip it.")
        tuned = self._fit_map(rows, held)
        sketch = splits.sketch(torch.cat([_hashes(part) for part in (rows, held) if part is not None]))
        self._tuned, self._tuning_sketch, self._pipeline = tuned, sketch, None

    def _calibrate(self, rows: Rows) -> None:
        if self._tuned is not None and self._tuning_sketch is not None:
            self._tuned.check(rows, "tuned")
            if splits.repeats_rows(self._tuning_sketch, _hashes(rows)):
                warn(
                    "Calibration rows repeat rows given to `tune`, which voids the coverage guarantee. "
                    "Tune and calibrate on disjoint rows."
                )
        pipeline = self._fit_pipeline(rows)
        notices.few_rows(pipeline, self.alpha)
        notices.many_columns(pipeline, self.alpha, self.ridge, self.adaptive)
        self._pipeline = pipeline

    def _fit_pipeline(self, rows: Rows) -> Pipeline:
        """Calibrate on checked rows, first spending some on tuning if that is both needed and still to do."""
        fixed = self._tuned or FixedMap.identity(rows)
        codes = rows.groups.codes if rows.groups else None
        counts = [len(rows)] if codes is None else codes.bincount().tolist()
        columns = fixed.width + rows.prediction.shape[1]
        crowded = self.ridge == "auto" and splits.is_crowded(counts, columns, self.alpha)
        if self._tuned is None and (self.adaptive or crowded):
            spare = splits.spare_rows(len(rows), codes, 1 / 2 if self.adaptive else 1 / 3, self.alpha, self.seed)
            if spare.sum() >= splits.LEAST_TUNING_ROWS:
                tuning_rows, rows = rows.take(spare), rows.take(~spare)
                fixed = self._fit_map(tuning_rows, None, len(rows) // len(counts))
            elif crowded:
                fixed = replace(fixed, use_features=False)
        return Pipeline.fit(fixed, rows, self.score, self.ridge)

    def _fit_map(self, rows: Rows, holdout: Rows | None, calibration_rows: int | None = None) -> FixedMap:
        fixed = FixedMap.identity(rows)

        def table(part: Rows) -> tuple[Tensor, Tensor, Tensor]:
            return part.features.double().cpu(), part.prediction.double().cpu(), fixed.standardise(part)[1].cpu()

        tuning = fit_tuning(
            table(rows),
            None if holdout is None else table(holdout),
            alpha=self.alpha,
            score=self.score,
            ridge=self.ridge,
            adaptive=self.adaptive,
            calibration_rows=calibration_rows,
            seed=self.seed,
            progress=self.progress,
        )
        return replace(fixed, tuning=tuning)

    def _read_labelled(self, features: Any, prediction: Any, target: Any, *others: Any) -> Rows:
        rows = Rows.read(features, prediction, inputs.required_target(target), *others)
        inputs.check_width(rows.features.shape[1], self.max_features)
        if found := rows.nonfinite():
            bad, description = found
            if not self.drop_nonfinite or bad.all():
                remedy = "Fix those rows, or drop them with `drop_nonfinite=True`."
                raise ValueError(f"{description}. {'Check the model and the data.' if bad.all() else remedy}")
            warn(f"Dropped {int(bad.sum())} rows: {description}. The guarantee is for rows like the remaining ones.")
            rows = rows.take(~bad)
        if not len(rows):
            raise ValueError(
                f"`prediction` has 0 rows. Pass at least {rows_needed(self.alpha)} for alpha={self.alpha}."
            )
        return rows

    def _read_holdout(self, holdout: Any, rows: Rows) -> Rows:
        names = ("features", "prediction", "target", *([rows.spread] if rows.spread else []))
        if isinstance(holdout, Mapping):
            holdout = [holdout.get(name) for name in names]
        if not isinstance(holdout, tuple | list) or len(holdout) != len(names):
            came = f"{len(holdout)} items" if isinstance(holdout, tuple | list) else type(holdout).__name__
            raise ValueError(f"`holdout` must be a tuple ({', '.join(names)}), got {came}.")
        parts = dict(zip(names, holdout, strict=True))
        try:
            held = self._read_labelled(*holdout[:3], None, parts.get("scale"), parts.get("covariance"))
            FixedMap.identity(rows).check(held, "asked to tune")
        except ValueError as error:
            raise ValueError(f"In `holdout`: {error}") from error
        return held

    def _read_queries(self, *arguments: Any) -> tuple[Pipeline, Rows]:
        rows = Rows.read(*arguments)
        pipeline = self._pipeline_on(rows.prediction.device)
        pipeline.fixed.check(rows, "calibrated")
        rows.refuse_nonfinite()
        return pipeline, rows


def _hashes(rows: Rows) -> Tensor:
    assert rows.target is not None
    return splits.row_hashes(rows.features, rows.target)
