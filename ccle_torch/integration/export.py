"""A network and its head as one plain module, for `torch.export` and ONNX."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ccle_torch import arguments, notices
from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.errors import Question
from ccle_torch.conformal.queries import Queries
from ccle_torch.conformal.step import Step
from ccle_torch.graph.ellipsoids import EllipsoidGraph, Outputs
from ccle_torch.graph.intervals import IntervalGraph
from ccle_torch.graph.radii import TraceableRadius
from ccle_torch.head import PredictionEllipsoid, calibration_of, interval_head_of
from ccle_torch.integration.model.attachment import calibrated_attachment, detach
from ccle_torch.integration.model.borrowing import Placement
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.rows import inputs
from ccle_torch.rows.inputs import Array
from ccle_torch.rows.rows import Rows
from ccle_torch.rows.warn import CoverageWarning, warn
from ccle_torch.sets.ellipsoids import MATRIX_OUTPUTS
from ccle_torch.sets.intervals import Side


def freeze(
    model: nn.Module,
    alpha: float | None = None,
    head: PredictionEllipsoid | None = None,
    *,
    kind: Literal["ellipsoids", "intervals", "union"] = "ellipsoids",
    simultaneous: bool | float = True,
    side: Side = "both",
    project: Array | None = None,
    matrix: bool = True,
) -> nn.Module:
    """A copy of the network and its head at one alpha, as a module that exports with a dynamic batch size.

    Its `forward(x, groups=None, mask=None, weights=None)` takes tensors, as `predict_sets` does, but a graph cannot
    check their values. Groups are integers. `.to(device)` moves the head too, and no cast changes its precision. A
    model's own quantiles, distribution or samples and its `inverse_transform` become part of the graph.

    Args:
        model: A model with `predict_sets`; or, with `head`, any module from a tensor to a tensor.
        alpha: The miscoverage rate; by default the head's.
        head: A head calibrated by hand, on the model's input as features or on none.
        kind: "ellipsoids" returns `(center, radius, matrix)` as in `Ellipsoids`, so that an empty set has radius 0;
            "union" the same with its components along a second dimension; "intervals" `(center, lower, upper)`.
        simultaneous: As in `PredictionEllipsoid.intervals`.
        side: Likewise. A quantile is exported as the one-sided interval, for each output on its own, that ends at it.
        project: Likewise.
        matrix: If False, the roots of its diagonal take its place, shaped as the centre, and nothing l x l is built.
            `center - radius * deviations` and `center + radius * deviations` are then the set's bounds.

    Note: What a graph cannot do
        It checks shapes when it is traced, and cannot warn of NaN, of unseen groups, whose sets are unbounded, or of
        masks unlike calibration's. It refuses string groups, `min_volume` together with a mask, a share together with a
        mask if calibration had none, and outputs of another length than calibration's. Every group is evaluated for
        every row, so its time grows with their number. `matrix=False` is required above 4,096 outputs. Intervals are
        rounded outwards.

        Build distributions with `validate_args=False`, and write `inverse_transform` in torch operations. A model that
        was calibrated under autocast runs at its weights' own precision, with a `CoverageWarning`, unless those have
        several dtypes.
    """
    inputs.check_choice("kind", kind, ("ellipsoids", "intervals", "union"))
    changed = {"simultaneous": simultaneous is not True, "side": side != "both", "project": project is not None}
    if kind != "intervals" and (name := next(filter(changed.get, changed), None)):
        raise ValueError(f'`{name}` is for `kind="intervals"`, got {kind=}, which holds all outputs at once.')
    inputs.check_choice("matrix", matrix, (True, False))
    if head is None:
        attachment = calibrated_attachment(model)
        head, reader = attachment.head, attachment.reader
    else:
        reader = Reader()
    alpha, placement = inputs.check_alpha(head.alpha if alpha is None else alpha), Placement.of(model)
    other = interval_head_of(head) if kind == "intervals" and project is None and reader.inverse_transform else None
    calibration = calibration_of(other or head, inputs.compute_device(placement.device or torch.device("cpu")))
    if reader.conditions.autocast is not None and placement.dtype is not None:  # weights of several dtypes need it
        reader = _without_autocast(reader)
    _check(calibration, reader, kind, matrix)
    notices.few_rows(calibration, alpha, intervals=kind == "intervals")
    question = arguments.read_question(calibration.layout, simultaneous, side, project)
    if question.simultaneous:
        _warn_of_incomplete_rows(calibration)
    with torch.inference_mode(False), torch.no_grad():
        traceable = (
            IntervalGraph.of(calibration, question, alpha)
            if kind == "intervals"
            else EllipsoidGraph.of(calibration, alpha, head.min_volume, union=kind == "union", matrix=matrix)
        )
        network, reader = copy.deepcopy((model, reader if calibration.layout.width else replace(reader, features=None)))
    detach(network)
    return _Frozen(network, reader, traceable, kind, maps_back=other is not None).eval().requires_grad_(False)


def _check(calibration: Calibration, reader: Reader, kind: str, matrix: bool) -> None:
    if any(isinstance(label, str) for label in calibration.labels or ()):
        raise ValueError("`groups` were strings, which an exported graph cannot take. Calibrate with integer groups.")
    if calibration.layout.spread and reader == Reader():
        raise ValueError(
            f"`head` needs `{calibration.layout.spread}`. Give that option to CCLECallback and freeze its model."
        )
    if kind != "intervals" and matrix and (l := math.prod(calibration.layout.shape)) > MATRIX_OUTPUTS:
        raise ValueError(
            f"`matrix` would be {l} x {l}, above the limit of {MATRIX_OUTPUTS} outputs. Freeze with `matrix=False` or "
            '`kind="intervals"`.'
        )


def _without_autocast(reader: Reader) -> Reader:
    """Few runtimes have half-precision kernels on every device, so a graph is made at the weights' own precision."""
    warn(
        f"The head was calibrated under {reader.conditions.autocast} autocast, and the frozen module runs without it, "
        "so its predictions differ by that rounding and the guarantee is no longer exact. Calibrate with "
        '`Trainer(precision="32-true").validate` before freezing.',
        CoverageWarning,
    )
    return replace(reader, conditions=replace(reader.conditions, autocast=None))


def _warn_of_incomplete_rows(calibration: Calibration) -> None:
    complete = [group.complete.rows for group in calibration.groups if group.complete is not None]
    if complete and sum(complete) < sum(group.pooled.rows for group in calibration.groups):
        warn(
            "The head was calibrated with `mask`, so give the frozen module masks drawn alike. Without one, it asks "
            f"for all outputs, and its sets rest on the {min(complete)} ranked rows that observed them all.",
            CoverageWarning,
        )


class _Frozen(nn.Module):
    maps_back = False  # whether the head is in the model's units, so that its bounds go through `inverse_transform`

    def __init__(
        self,
        network: nn.Module,
        reader: Reader,
        head: EllipsoidGraph | IntervalGraph,
        kind: str,
        *,
        maps_back: bool,
    ) -> None:
        super().__init__()
        self.network, self.reader, self.head, self.kind, self.maps_back = network, reader, head, kind, maps_back

    def forward(
        self, x: Any, groups: Tensor | None = None, mask: Tensor | None = None, weights: Tensor | None = None
    ) -> Outputs:
        columns = self.reader.apply(self.network, x)
        columns = (self.maps_back and self.reader.in_model_units(columns)) or columns
        given = {"groups": groups, "mask": mask, "weights": weights}
        prediction = columns["prediction"]
        queries = self._queries(columns | {name: values for name, values in given.items() if values is not None})
        center, second, third = getattr(self.head, self.kind)(queries, inputs.result_dtype(queries.rows.prediction))

        def shaped(values: Tensor) -> Tensor:
            return values.reshape(*values.shape[:-1], *prediction.shape[1:])

        if isinstance(self.head, EllipsoidGraph):
            center, third = shaped(center), third if self.head.matrix else shaped(third)
        elif self.head.projections is None:
            center, second, third = shaped(center), shaped(second), shaped(third)
        center, second, third = (values.to(prediction.device) for values in (center, second, third))
        if self.maps_back:
            center, second, third = map(self.reader.mapping_back(self.network), (center, second, third))
        return center, second, third

    def _queries(self, columns: dict[str, Any]) -> Queries:
        """The columns, once their presence and shapes are seen to be those of calibration."""
        calibration, shape = self.head.calibration, columns["prediction"].shape
        layout = calibration.layout
        flat = {
            name: inputs.flatten_rows(inputs.as_tensor(name, values)).to(calibration.device)
            for name, values in columns.items()
        }
        prediction = flat["prediction"]
        features = flat.get("features", prediction[:, :0])
        if (features.shape[1], prediction.shape[1]) != (layout.width, math.prod(layout.shape)):
            raise ValueError(
                f"The head takes {layout.width} features and {math.prod(layout.shape)} outputs, but `x` gives "
                f"{features.shape[1]} and {prediction.shape[1]}."
            )
        for name, used in (("groups", calibration.labels), ("weights", calibration.weight_unit)):
            if (used is None) == (name in flat):
                raise ValueError(f"Pass `{name}` exactly when the head was calibrated with them.")
            if name in flat:
                inputs.match_shape(name, flat[name], shape[:1], "x")
        mask = None
        if "mask" in flat:
            mask = _expanded(flat["mask"].bool(), columns["mask"].shape, shape).expand_as(prediction)
            prediction = torch.where(mask | prediction.isfinite(), prediction, 0.0)
            if (scale := flat.get("scale")) is not None:
                flat["scale"] = torch.where(mask | ((scale > 0) & scale.isfinite()), scale, 1.0)
        if (layout.spread in ("scale", "covariance")) != ("scale" in flat or "covariance" in flat):
            raise ValueError(
                f"`x` must give `{layout.spread or 'scale'}` exactly when the head was calibrated with it."
            )
        drawn, l = _members(flat, layout.levels), prediction.shape[1]
        if drawn is not None and mask is not None:
            drawn = torch.where(mask[:, None] | drawn.isfinite(), drawn, 0.0)
        rows = Rows(
            features,
            prediction,
            original=prediction,
            feature_shape=(layout.width,),
            names=layout.names,
            scale=flat["scale"].expand_as(prediction) if "scale" in flat else None,
            covariance=flat["covariance"].reshape(-1, l, l) if "covariance" in flat else None,
            samples=drawn,
            mask=mask,
            weights=flat["weights"][:, 0].double() if "weights" in flat else None,
        )
        return Queries.in_graph(calibration, rows, flat["groups"][:, 0] if "groups" in flat else None)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Frozen:
        """The head is no buffer, which a cast would round, so it follows the device alone."""
        device = fn(torch.empty(0, device=self.head.calibration.device)).device
        if (device := inputs.compute_device(device)) != self.head.calibration.device:
            self.head = self.head.to(device)
        return super()._apply(fn, recurse)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "head" not in state:  # format 1
            radii = [TraceableRadius.at_rank(old.calibration, old.rank) for old in state.pop("radii")]
            head = EllipsoidGraph(state.pop("pipeline"), "step", radii, [], state.pop("min_volume"))
            state.update(head=head, kind="ellipsoids")
        if isinstance(head := state["head"], EllipsoidGraph) and state["kind"] == "intervals":  # format 2
            alpha = float(head.thresholds[0][0].alpha)
            state["head"] = IntervalGraph.of(head.calibration, Question(head.score == "band"), alpha)
        super().__setstate__(state)


class _Radius:
    """What pickles of format 1 hold in place of a `TraceableRadius`."""

    calibration: Step
    rank: int


def _expanded(mask: Tensor, given: torch.Size, shape: torch.Size) -> Tensor:
    """A flat mask, (m, l or 1), that was given by row, or shaped as the prediction but for axes of size 1."""
    if len(given) == len(shape) and all(size in (1, full) for size, full in zip(given[1:], shape[1:], strict=True)):
        return inputs.flatten_rows(mask.reshape(given).expand(shape))
    return inputs.match_shape("mask", mask.reshape(given), shape[:1] if mask.shape[1] == 1 else shape)


def _members(flat: dict[str, Tensor], levels: list[float] | None) -> Tensor | None:
    """The network's quantiles or draws, (m, q, l). The head sorts them, so their order does not matter."""
    found = [values for name, values in flat.items() if name.startswith(("quantiles ", "samples "))]
    if len(found) != len(levels or []):
        raise ValueError(f"The head takes {len(levels or [])} `quantiles` or `samples`, but `x` gives {len(found)}.")
    return torch.stack(found, 1) if found else None
