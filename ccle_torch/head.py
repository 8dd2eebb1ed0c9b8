"""The conformal head: tune if you like, calibrate, predict."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any, Literal

import torch
from torch import Tensor
from typing_extensions import Self, Unpack

from ccle_torch import arguments, notices, ordering, repeats
from ccle_torch.conformal import allocation, ellipsoids, intervals, unions
from ccle_torch.conformal.allocation import Outline
from ccle_torch.conformal.calibrate import Calibrated, calibrate
from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.options import Options, check_delta
from ccle_torch.conformal.split import LEAST_TUNING_ROWS, Split, split_rows
from ccle_torch.eager import uncompiled
from ccle_torch.fit.model import Fitter, tuned_model
from ccle_torch.models.model import Model
from ccle_torch.rows import inputs
from ccle_torch.rows.frames import ColumnNames
from ccle_torch.rows.inputs import Array, NotCalibratedError
from ccle_torch.rows.rows import RowOptions, Rows
from ccle_torch.sets.ellipsoids import Ellipsoids
from ccle_torch.sets.intervals import Intervals, Side
from ccle_torch.sets.rounding import round_down
from ccle_torch.sets.unions import Unions
from ccle_torch.storage import packing, parts


class PredictionEllipsoid(packing.PackedModule):
    """Turns any predictor's outputs into bias-corrected sets that hold the target with probability 1 - alpha.

    Calibrate it on rows that neither the predictor nor `tune` has seen, and then ask for `intervals`, `quantiles`, a
    `union`, or, by calling the head, ellipsoids. The guarantee holds for a new row that is exchangeable with the
    calibration rows, or whose cluster is exchangeable with theirs.

    Args:
        alpha: The default chance of a miss, in (0, 1). Use 0.1 for 90% coverage.
        score: How ellipsoids rank rows. "adjusted" gives the paper's F set, which is never empty. "joint" gives its E
            set, which is unbounded only when rows are too few.
        ridge: The paper's lambda, in the data's own units. The default, "auto", is free of units. It uses almost no
            ridge, unless there are under 2 rows a column, or over 16 features with under 6 rows each; then it tunes a
            ridge on some of the rows. With many outputs, it learns a covariance that follows their axes.
        min_volume: Smaller ellipsoids, empty ones included, are grown to this volume.
        adaptive: Whether tuning also learns a centre and a shape that depend on the input. Without a call to
            `tune`, `calibrate` uses half of its rows for that.
        components: The most ellipsoids in a `union`. More than one implies `adaptive`.
        ordered: Whether neighbouring rows depend on each other, as a subject's visits or a series' windows do. If so,
            the correction is kept only as far as it carries over to held-out blocks of rows, and sets are widened to
            cover those. "auto" tests the order of the errors, and False says that it means nothing.
        delta: If given, coverage is at least 1 - alpha in all but this share of calibrations, and not only on average
            over them. The sets are then somewhat larger.
        drop_nonfinite: Whether tuning and calibration drop rows with NaN or inf, with a warning, rather than fail.
        max_features: The most feature columns accepted.
        seed: Seeds every split and fit. The global generators are never touched.
        progress: Whether the adaptive fit shows a progress bar.

    Note: What the methods accept
        Tensors, arrays of any byte order, lists, and pandas or polars frames are read as numbers. Masked entries,
        nulls, None and `pd.NA` are read as NaN, which is refused unless `drop_nonfinite` is set or `mask` is False
        there. Labels of groups and clusters may be integers, strings, categoricals, `pd.cut` bins, dates or enums, and
        none may be missing. A bad argument raises `ValueError`.

        A head remembers the column names of frames, also when saved. Features, targets, scales and masks in another
        order are put in order, and features with other names are refused. So is a prediction in another order, because
        results follow its columns. Arrays, and frames with default names, go by position. pandas arguments that hold
        the same rows in different orders are refused, and those with different labels are matched by position, with a
        warning. The axis names and coordinates of xarray arguments count as column names do, and the coordinate of
        their first axis as an index.

        `state_dict()` holds everything, options included, and `load_state_dict` puts it into any fresh head. Ellipsoids
        and intervals have gradients if the features or the prediction do.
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
        ordered: bool | Literal["auto"] = "auto",
        delta: float | None = None,
        drop_nonfinite: bool = False,
        max_features: int = 2048,
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        super().__init__()
        self.alpha = inputs.check_alpha(alpha)
        self.score: str = inputs.check_choice("score", score, ("adjusted", "joint"))
        self.ridge: float | str = "auto"
        if not isinstance(ridge, str) or ridge != "auto":
            self.ridge = inputs.check_non_negative("ridge", ridge, '"auto" or a finite number >= 0')
        self.min_volume = inputs.check_non_negative("min_volume", min_volume)
        self.components = inputs.check_count("components", components)
        self.adaptive: bool = inputs.check_choice("adaptive", adaptive, (True, False)) or self.components > 1
        self.ordered: bool | str = inputs.check_choice("ordered", ordered, ("auto", True, False))
        self.delta = check_delta(delta)
        self.drop_nonfinite: bool = inputs.check_choice("drop_nonfinite", drop_nonfinite, (True, False))
        self.max_features = inputs.check_count("max_features", max_features)
        self.seed = inputs.check_count("seed", seed, least=0)
        self.progress: bool = inputs.check_choice("progress", progress, (True, False))
        self._tuned: Model | None = None
        self._tuning_sketch: Tensor | None = None
        self._cluster_sketch: Tensor | None = None
        self._calibration: Calibration | None = None
        self._interval_head: PredictionEllipsoid | None = None
        notices.of_alpha(self.alpha)

    @property
    def is_calibrated(self) -> bool:
        """Whether the head can give sets."""
        return self._calibration is not None

    @property
    def calibration_rows(self) -> int:
        """How many rows set the ellipsoids' radius, summed over groups. Rows that were set aside do not count."""
        return sum(group.rows for group in self._calibration.groups) if self._calibration else 0

    @property
    def tuning_report(self) -> dict[str, Any] | None:
        """What tuning chose, for reading; None if there was none."""
        calibration = self._calibration
        if calibration is not None and calibration.model.tuning is not None:
            return dict(calibration.model.tuning.report)
        if self._tuned is None or self._tuned.tuning is None:
            return None
        report = dict(self._tuned.tuning.report)
        if calibration is not None and calibration.steps:  # the calibration rows outgrew the tuning, and took its place
            report.update(takes_step=True, features_kept=len(calibration.steps[0].feature_mean))
        return report

    @torch.inference_mode(False)
    @torch.no_grad()
    def tune(
        self,
        features: Array | None,
        prediction: Array,
        target: Array,
        holdout: tuple[Array | None, ...] | Mapping[str, Array | None] | None = None,
        *,
        clusters: Array | None = None,
        **row_options: Unpack[RowOptions],
    ) -> Self:
        """Learn what makes the sets small, on rows that are NOT calibration rows. This discards any calibration.

        Args:
            features: (n, ...), or None.
            prediction: (n, ...). The network's training rows will do.
            target: Shaped as the prediction.
            holdout: Rows that the network was not fitted on, by which tuning chooses and stops: a dict of this
                method's arguments, or a tuple (features, prediction, target). In a tuple, any `scale`, `covariance`,
                `quantiles` or `samples` comes next, and then any mask.
            clusters: As in `calibrate`. Tuning then keeps only what carries over from one cluster to another.
            **row_options: `scale`, `covariance`, `quantiles`, `samples` or `mask`, as in `calibrate`.
        """
        for name in ("groups", "weights"):
            if name in row_options:
                raise TypeError(f"`tune` takes no `{name}`. Pass them to `calibrate` and with each query.")
        options = options_of(self)
        columns = {"features": features, "prediction": prediction, "target": target, "clusters": clusters}
        rows = arguments.read_labelled(options, {**columns, **row_options})
        held = None if holdout is None else arguments.read_holdout(options, holdout, rows)
        if len(rows) < LEAST_TUNING_ROWS:
            raise ValueError(f"`tune` needs at least {LEAST_TUNING_ROWS} rows, got {len(rows)}. Skip it.")
        sketches = repeats.sketches(rows, held)
        self._tuned = tuned_model(*ordering.in_blocks(options, rows, held), options)
        self._tuning_sketch, self._cluster_sketch = sketches
        self._calibration = None
        self._interval_head = None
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
        clusters: Array | None = None,
        scale: Array | None = None,
        covariance: Array | None = None,
        quantiles: Mapping[float, Array] | None = None,
        samples: Array | None = None,
        mask: Array | None = None,
        weights: Array | None = None,
    ) -> Self:
        """Calibrate on rows that neither the predictor nor `tune` has seen. A failed call changes nothing.

        Queries must then come with the same options as these rows, except for `clusters` and `mask`.

        Args:
            features: What the correction learns from, (n, ...), or None.
            prediction: (n,), (n, l), or with more axes for a horizon or a field.
            target: Shaped as the prediction.
            groups: An integer or string for each row, (n,), for coverage within each of a few groups that queries
                also belong to, such as sexes or regions.
            clusters: An integer or string for each row, (n,), that names what was held out as a whole, such as a
                patient or a day. Coverage then holds for a row of a new cluster.
            scale: The network's own standard deviations, (n,) or shaped as the prediction. They are taken as they are.
            covariance: The network's own covariances, (n, l, l), likewise.
            quantiles: The network's own quantiles, as in `{0.1: low, 0.9: high}`, each shaped as the prediction. They
                shape the sets as far as some of the rows show that they help, and they may cross.
            samples: Draws from the network or an ensemble's members, (n, draws, ...), which are used likewise.
            mask: True where the target is observed, (n,) or shaped as the target. Elsewhere it may be NaN.
            weights: Under covariate shift, the density of each row's input among queries over that among these rows,
                (n,), on any common scale.
        """
        columns = {name: value for name, value in locals().items() if name != "self"}
        calibrate_on(self, read_labelled(self, columns))
        return self

    @uncompiled
    def forward(
        self,
        features: Array | None,
        prediction: Array,
        alpha: float | None = None,
        groups: Array | None = None,
        **row_options: Unpack[RowOptions],
    ) -> Ellipsoids:
        """The ellipsoid for each row. Call the head itself, as in `head(features, prediction)`.

        Args:
            features: As in `calibrate`, for m new rows.
            prediction: Likewise.
            alpha: The chance of a miss; by default the head's.
            groups: As in `calibrate`.
            **row_options: The queries' own `scale`, `covariance`, `quantiles`, `samples` or `weights`, if the
                calibration rows had them, and a `mask` of the outputs that are wanted.
        """
        calibration, rows = read_queries(self, features, prediction, groups=groups, **row_options)
        alpha = self._level(alpha)
        sets = ellipsoids.ellipsoids(calibration, rows, alpha, self.min_volume)
        notices.of_queries(calibration, alpha, rows, sets)
        return sets

    @uncompiled
    def intervals(
        self,
        features: Array | None,
        prediction: Array,
        alpha: float | None = None,
        simultaneous: bool | float = True,
        groups: Array | None = None,
        *,
        side: Side = "both",
        project: Array | None = None,
        **row_options: Unpack[RowOptions],
    ) -> Intervals:
        """A lower and an upper value for each output, calibrated in their own right.

        Args:
            features: As in `calibrate`, for m new rows.
            prediction: Likewise.
            alpha: The chance of a miss; by default the head's.
            simultaneous: What holds with probability 1 - alpha. If True, all of a row's outputs are inside at once.
                If False, each output is inside on its own. If a share such as 0.95, at least that share of them is.
            groups: As in `calibrate`.
            side: "upper" or "lower" gives a bound on that side alone, and the other end is infinite.
            project: Weights, (j, l), for intervals on j combinations of the l outputs, such as totals or differences.
                The result is then (m, j). One combination may be given as (l,), or shaped as one row's prediction.
            **row_options: As when calling the head.
        """
        calibration, rows = read_queries(self, features, prediction, groups=groups, **row_options)
        alpha = self._level(alpha)
        question = arguments.read_question(calibration.layout, simultaneous, side, project)
        found = intervals.intervals(calibration, rows, alpha, question)
        notices.of_intervals(calibration, alpha, rows, found, projected=project is not None)
        return found

    @uncompiled
    def quantiles(
        self,
        features: Array | None,
        prediction: Array,
        levels: Array,
        groups: Array | None = None,
        **row_options: Unpack[RowOptions],
    ) -> Tensor:
        """Calibrated quantiles of each output, shaped as the prediction plus a last axis of levels. They never cross.

        Each errs towards its own tail. The target exceeds the 0.9 quantile with probability at most 0.1, and falls
        below the 0.1 quantile with probability at most 0.1. A level too extreme for the calibration rows is infinite.

        Args:
            features: As in `calibrate`, for m new rows.
            prediction: Likewise.
            levels: Numbers strictly between 0 and 1, such as `[0.1, 0.5, 0.9]`.
            groups: As in `calibrate`.
            **row_options: As when calling the head.
        """
        wanted = arguments.read_levels(levels)
        calibration, rows = read_queries(self, features, prediction, groups=groups, **row_options)
        found = intervals.quantiles(calibration, rows, wanted)
        notices.of_quantiles(calibration, min(intervals.tail_of(level)[1] for level in wanted), rows, found)
        return found

    @uncompiled
    def union(
        self,
        features: Array | None,
        prediction: Array,
        alpha: float | None = None,
        groups: Array | None = None,
        **row_options: Unpack[RowOptions],
    ) -> Unions:
        """A union of up to `components` ellipsoids for each row, or one where more would not be smaller.

        The arguments are as when calling the head.
        """
        calibration, rows = read_queries(self, features, prediction, groups=groups, **row_options)
        alpha = self._level(alpha)
        found = unions.unions(calibration, rows, alpha, self.min_volume)
        notices.of_queries(calibration, alpha, rows, found)
        return found

    @uncompiled
    @torch.no_grad()
    def p_value(
        self,
        features: Array | None,
        prediction: Array,
        target: Array,
        groups: Array | None = None,
        **row_options: Unpack[RowOptions],
    ) -> Tensor:
        """Conformal p-values, (m,). A target is in its ellipsoid exactly when its p-value exceeds alpha."""
        calibration, rows = read_queries(
            self, features, prediction, inputs.required_target(target), groups, **row_options
        )
        p = round_down(ellipsoids.p_value(calibration, rows, self.min_volume), inputs.result_dtype(rows.original))
        notices.of_queries(calibration, self.alpha, rows)
        return p.to(rows.original.device)

    def leverage(self, features: Array, groups: Array | None = None) -> Tensor:
        """The squared Mahalanobis distance h of each row's features from the calibration rows', (m,).

        It averages about k, and far larger values mark outliers. Only an untuned head has it.
        """
        given = inputs.as_tensor("features", features)
        calibration = calibration_of(self, inputs.compute_device(given.device))
        model, layout = calibration.model, calibration.layout
        if calibration.groups[0].leverage is None and (model.tuning is not None or not model.use_features):
            raise ValueError(
                "`leverage` needs all the features, and this head was tuned to bound or drop them. Calibrate a second "
                "head without `tune` or `adaptive`, with a positive `ridge` if there are fewer than two rows a column."
            )
        unused = given.new_zeros(()).expand(len(given), *layout.shape)
        rows = Rows.read(features, unused, groups=groups, names=layout.names)
        layout.check_features(rows, "calibrated")
        rows.refuse_bad_values()
        return ellipsoids.leverage(calibration, rows).to(inputs.result_dtype(given)).to(given.device)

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
        calibration = calibration_of(self, rows.prediction.device)
        calibration.layout.check_outputs(rows, "calibrated")
        rows.refuse_bad_values()
        balls = ellipsoids.balls(calibration, rows, alpha)
        notices.of_queries(calibration, alpha, rows)
        return balls

    def extra_repr(self) -> str:
        shown = ["alpha", "score", "ridge", "min_volume", "adaptive"]
        for name, default in (("components", 1), ("ordered", "auto"), ("delta", None)):
            if getattr(self, name) != default:
                shown.append(name)
        options = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"{options}, calibration_rows={self.calibration_rows}"

    def _level(self, alpha: float | None) -> float:
        """The alpha of a query. The head's own was warned of, if need be, when the head was made."""
        level = inputs.check_alpha(self.alpha if alpha is None else alpha)
        if self.alpha <= 1 / 2:
            notices.of_alpha(level, self._calibration)
        return level

    def _names(self) -> ColumnNames | None:
        model = self._tuned if self._calibration is None else self._calibration.model
        return None if model is None else model.layout.names

    def _state(self) -> dict[str, Any]:
        calibration = self._calibration
        if calibration is not None and self._tuned is not None:
            # The calibration may hold a copy of the tuning on another device. As one object, it is stored once.
            tuning = self._tuned.tuning
            if parts.equal(calibration.model.tuning, tuning):
                calibration = replace(calibration, model=replace(calibration.model, tuning=tuning))
        return {
            "options": asdict(options_of(self)),
            "tuned": self._tuned,
            "tuning_sketch": self._tuning_sketch,
            "cluster_sketch": self._cluster_sketch,
            "calibration": calibration,
            "interval_head": None if self._interval_head is None else self._interval_head._state(),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        """Formats 1 and 2 lack the entries that have a default here."""
        inner = state.get("interval_head")
        set_interval_head(self, None if inner is None else head_from_state(inner))
        vars(self).update({"ordered": "auto", "delta": None, **state["options"]})
        self._tuned = state["tuned"]
        self._tuning_sketch = state["tuning_sketch"]
        self._cluster_sketch = state.get("cluster_sketch")
        self._calibration = state["calibration"]


# What the rest of the package may ask of a head. These are functions so that they are not part of its public face.


def options_of(head: PredictionEllipsoid) -> Options:
    return Options(**{field.name: getattr(head, field.name) for field in fields(Options)})


def head_with(options: Mapping[str, Any]) -> PredictionEllipsoid:
    """A new head with options that another has already checked, and warned of."""
    head = PredictionEllipsoid()
    vars(head).update(options)
    return head


def interval_head_of(head: PredictionEllipsoid) -> PredictionEllipsoid | None:
    """A head for the same rows in the model's own units, if its intervals are to be mapped back and used."""
    return head._interval_head


def set_interval_head(head: PredictionEllipsoid, other: PredictionEllipsoid | None) -> None:
    vars(head)["_interval_head"] = other  # not a child: its state is packed with this head's


def mark_checked(head: PredictionEllipsoid) -> None:
    """Say that the holdout of `tune` was a random part of the rows whose other part will calibrate."""
    if head._tuned is not None:
        head._tuned = replace(head._tuned, is_checked=True)


def calibration_of(head: PredictionEllipsoid, device: torch.device | None = None) -> Calibration:
    """The calibration, moved to `device` if one is given."""
    if head._calibration is None:
        raise NotCalibratedError(
            "The head is not calibrated. Call `head.calibrate(features, prediction, target)` first, and again "
            "after `tune`; or run `trainer.fit` or `trainer.validate` with `CCLECallback` and validation data."
        )
    if device is not None and device != head._calibration.device:
        head._calibration = head._calibration.on(device)
    return head._calibration


def state_of(head: PredictionEllipsoid) -> dict[str, Any]:
    return head._state()


def head_from_state(state: dict[str, Any]) -> PredictionEllipsoid:
    head = PredictionEllipsoid()
    head._restore(state)
    return head


def read_labelled(head: PredictionEllipsoid, columns: Mapping[str, Any]) -> Rows:
    """The arguments of `calibrate`, by name, as checked rows."""
    names = None if head._tuned is None else head._tuned.layout.names
    return arguments.read_labelled(options_of(head), columns, names)


def split_before_tuning(head: PredictionEllipsoid, rows: Rows, share: float) -> Split:
    """The split of calibration rows of which `tune` is first to be given about this share."""
    options = options_of(head)
    ordered = ordering.order_of(options, rows).is_ordered
    return split_rows(Outline.of(rows), options, None, ordered=ordered, share=share)


@torch.inference_mode(False)
@torch.no_grad()
def calibrate_on(head: PredictionEllipsoid, rows: Rows, split: Split | None = None) -> Calibrated:
    """Calibrate a head on checked rows. It changes only once all has gone well.

    Args:
        head: The head.
        rows: The rows.
        split: What `split_before_tuning` gave, if they are ordered and `tune` was given their tuning rows.
    """
    asked, tuned, outline = options_of(head), head._tuned, Outline.of(rows)
    if tuned is not None and head._tuning_sketch is not None:
        tuned.layout.check(rows, "tuned")
        unseen = rows if split is None else rows.take(~split.tuning)
        repeats.warn_of_repeats(head._tuning_sketch, head._cluster_sketch, unseen)
        assert tuned.tuning is not None
        if split is None and tuned.tuning.is_outgrown(outline.smallest_group(asked.alpha)):
            tuned = None  # `tune` had so little to learn from that these rows do better alone
    order = ordering.order_of(asked, rows)
    options = asked if tuned is not None else ordering.affordable(asked, rows, ordered=order.is_ordered)

    checks_tuned = split is None
    if split is None:
        split = split_rows(outline, options, tuned, ordered=order.is_ordered)
    learner = Fitter(options, outline, split.is_ordered, tuned, checks_tuned)
    keeps_leverage = tuned is None and _has_rows_for_leverage(outline, options)
    calibrated = calibrate(rows, split, learner, options, keeps_leverage=keeps_leverage)

    notices.of_calibration(calibrated.calibration, asked, rows)
    notices.of_order(calibrated.calibration, asked, order.finding)
    head._calibration = calibrated.calibration
    head._interval_head = None
    return calibrated


def read_queries(
    head: PredictionEllipsoid, features: Any, prediction: Any, target: Any = None, /, groups: Any = None, **options: Any
) -> tuple[Calibration, Rows]:
    """The arguments of a query as rows that the head can answer, and its calibration on their device."""
    if "clusters" in options:
        raise TypeError("Queries take no `clusters`: the guarantee is for new ones.")
    for name in options:
        if name not in RowOptions.__annotations__:
            raise TypeError(f"Queries take no `{name}`: they take {', '.join(RowOptions.__annotations__)}.")
    rows = Rows.read(features, prediction, target, groups, **options, names=head._names())
    calibration = calibration_of(head, rows.prediction.device)
    calibration.layout.check(rows, "calibrated")
    rows.refuse_bad_values()
    return calibration, rows


def _has_rows_for_leverage(outline: Outline, options: Options) -> bool:
    """Whether an untuned head can say how far a query's features lie from the calibration rows'."""
    has_few_features = 0 < outline.features <= options.max_features
    return has_few_features and not options.adaptive and not allocation.needs_ridge(outline, options)
