"""A network and its head as one plain module, for `torch.export` and ONNX."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ccle_torch import arguments, notices
from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.errors import Question
from ccle_torch.conformal.step.ellipsoid import Step
from ccle_torch.graph.ellipsoids import EllipsoidGraph, Outputs
from ccle_torch.graph.intervals import IntervalGraph
from ccle_torch.graph.queries import queries_in_graph
from ccle_torch.graph.radii import TraceableRadius
from ccle_torch.head import PredictionEllipsoid, calibration_of, interval_head_of
from ccle_torch.integration.model.attachment import calibrated_attachment, detach
from ccle_torch.integration.model.borrowing import Placement
from ccle_torch.integration.reading.reader import Reader
from ccle_torch.rows import inputs
from ccle_torch.rows.inputs import Array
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
    inputs.check_choice("matrix", matrix, (True, False))
    is_changed = {"simultaneous": simultaneous is not True, "side": side != "both", "project": project is not None}
    for name, changed in is_changed.items():
        if changed and kind != "intervals":
            raise ValueError(f'`{name}` is for `kind="intervals"`, got {kind=}, which holds all outputs at once.')
    reader = Reader()
    if head is None:
        attachment = calibrated_attachment(model)
        head, reader = attachment.head, attachment.reader
    alpha = inputs.check_alpha(head.alpha if alpha is None else alpha)

    # Intervals may come from a second head in the model's own units, whose ends go through `inverse_transform`.
    in_model_units = None
    if kind == "intervals" and project is None and reader.inverse_transform:
        in_model_units = interval_head_of(head)
    placement = Placement.of(model)
    device = inputs.compute_device(placement.device or torch.device("cpu"))
    calibration = calibration_of(head if in_model_units is None else in_model_units, device)
    if reader.conditions.autocast is not None and placement.dtype is not None:  # weights of several dtypes need it
        reader = _without_autocast(reader)
    _check(calibration, reader, kind, matrix)
    question = arguments.read_question(calibration.layout, simultaneous, side, project)
    notices.few_rows(calibration, alpha, intervals=kind == "intervals")
    if question.simultaneous:
        _warn_of_incomplete_rows(calibration)
    if not calibration.layout.width:
        reader = replace(reader, features=None)

    graph: EllipsoidGraph | IntervalGraph
    with torch.inference_mode(False), torch.no_grad():
        if kind == "intervals":
            graph = IntervalGraph.of(calibration, question, alpha)
        else:
            graph = EllipsoidGraph.of(calibration, alpha, head.min_volume, union=kind == "union", matrix=matrix)
        network, reader = copy.deepcopy((model, reader))  # together, as the reader may name the model's own methods
    detach(network)
    return _Frozen(network, reader, graph, kind, maps_back=in_model_units is not None).eval().requires_grad_(False)


def _check(calibration: Calibration, reader: Reader, kind: str, matrix: bool) -> None:
    if any(isinstance(label, str) for label in calibration.labels or ()):
        raise ValueError("`groups` were strings, which an exported graph cannot take. Calibrate with integer groups.")
    if calibration.layout.spread and reader == Reader():
        raise ValueError(
            f"`head` needs `{calibration.layout.spread}`. Give that option to CCLECallback and freeze its model."
        )
    l = calibration.layout.outputs
    if kind != "intervals" and matrix and l > MATRIX_OUTPUTS:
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
    """What `freeze` returns. Pickles name this class and its attributes."""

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
        if self.maps_back:
            columns = self.reader.in_model_units(columns) or columns
        given = {"groups": groups, "mask": mask, "weights": weights}
        columns = columns | {name: values for name, values in given.items() if values is not None}
        prediction = columns["prediction"]
        queries, dtype = queries_in_graph(self.head.calibration, columns), inputs.result_dtype(prediction)

        def shaped(flat: Tensor) -> Tensor:
            return flat.reshape(*flat.shape[:-1], *prediction.shape[1:]).to(prediction.device)

        if isinstance(self.head, EllipsoidGraph):
            answer = self.head.union if self.kind == "union" else self.head.ellipsoids
            center, radius, shape = answer(queries, dtype)
            shape = shape.to(prediction.device) if self.head.matrix else shaped(shape)
            return shaped(center), radius.to(prediction.device), shape

        center, lower, upper = self.head.intervals(queries, dtype)
        if self.head.projections is not None:
            return center.to(prediction.device), lower.to(prediction.device), upper.to(prediction.device)
        if self.maps_back:
            back = self.reader.mapping_back(self.network)
            return back(shaped(center)), back(shaped(lower)), back(shaped(upper))
        return shaped(center), shaped(lower), shaped(upper)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Frozen:
        """The head is no buffer, which a cast would round, so it follows the device alone."""
        device = inputs.compute_device(fn(torch.empty(0, device=self.head.calibration.device)).device)
        if device != self.head.calibration.device:
            self.head = self.head.to(device)
        return super()._apply(fn, recurse)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "head" not in state:  # format 1
            radii = [TraceableRadius.at_rank(old.calibration, old.rank) for old in state.pop("radii")]
            head = EllipsoidGraph(state.pop("pipeline"), "step", radii, [], state.pop("min_volume"))
            state.update(head=head, kind="ellipsoids")
        head = state["head"]
        if isinstance(head, EllipsoidGraph) and state["kind"] == "intervals":  # format 2
            alpha = float(head.thresholds[0][0].alpha)
            state["head"] = IntervalGraph.of(head.calibration, Question(head.score == "band"), alpha)
        super().__setstate__(state)


class _Radius:
    """What pickles of format 1 hold in place of a `TraceableRadius`."""

    calibration: Step
    rank: int
