"""A network and its head as one plain module, for `torch.export` and ONNX."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.conformal.step import Calibration
from ccle_torch.conformal.traceable import TraceableRadius
from ccle_torch.data import inputs
from ccle_torch.head import PredictionEllipsoid
from ccle_torch.integration.batches.reader import Reader
from ccle_torch.integration.model import weights
from ccle_torch.integration.model.attachment import calibrated_attachment, detach
from ccle_torch.pipeline import notices
from ccle_torch.pipeline.calibrated import Pipeline
from ccle_torch.sets import volumes
from ccle_torch.sets.scales import LowRankScale, Scale, TriangularScale, composed, exportable_cholesky, scaled


def freeze(model: nn.Module, alpha: float | None = None, head: PredictionEllipsoid | None = None) -> nn.Module:
    """A copy of the network and its head at one alpha, as a module that exports with a dynamic batch size.

    Its `forward(x)` returns `(center, radius, matrix)` as in `Ellipsoids`, so that an empty set has radius 0. A head
    with integer groups takes `forward(x, groups)`.

    Args:
        model: A model with `predict_sets`; or, with `head`, any module from a tensor to a tensor.
        alpha: The miscoverage rate; by default the head's.
        head: A head calibrated by hand, on the model's input as features or on none.
    """
    if head is None:
        attachment = calibrated_attachment(model)
        head, reader = attachment.head, attachment.reader
    else:
        reader = Reader()
    pipeline = head._pipeline_on(inputs.compute_device(weights.Placement.of(model).device or torch.device("cpu")))
    alpha = inputs.check_alpha(head.alpha if alpha is None else alpha)
    if any(isinstance(label, str) for label in pipeline.labels or ()):
        raise ValueError("`groups` were strings, which an exported graph cannot take. Calibrate with integer groups.")
    if pipeline.fixed.spread and reader.scale is None and reader.covariance is None:
        raise ValueError(
            f"`head` needs `{pipeline.fixed.spread}`. Give that option to CCLECallback and freeze its model."
        )
    notices.few_rows(pipeline, alpha)
    network, reader = copy.deepcopy((model, reader if pipeline.fixed.width else replace(reader, features=None)))
    detach(network)
    return _Frozen(network, reader, pipeline, alpha, head.min_volume).eval().requires_grad_(False)


class _Frozen(nn.Module):
    def __init__(self, network: nn.Module, reader: Reader, pipeline: Pipeline, alpha: float, min_volume: float) -> None:
        super().__init__()
        self.network, self.reader, self.pipeline, self.min_volume = network, reader, pipeline, min_volume
        self.radii = [TraceableRadius.of(calibration, alpha) for calibration in pipeline.calibrations]

    def __setstate__(self, state: dict[str, Any]) -> None:
        radii = [
            TraceableRadius.at_rank(r.calibration, r.rank) if isinstance(r, _Radius) else r for r in state["radii"]
        ]
        super().__setstate__({**state, "radii": radii})

    def forward(self, x: Any, groups: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        columns = self.reader.apply(self.network, x)
        prediction = columns["prediction"]
        flat, (fixed, labels) = inputs.flatten_rows(prediction), (self.pipeline.fixed, self.pipeline.labels)
        features = flat[:, :0] if columns["features"] is None else inputs.flatten_rows(columns["features"])
        if (features.shape[1], flat.shape[1]) != (fixed.width, math.prod(fixed.shape)):
            raise ValueError(
                f"The head takes {fixed.width} features and {math.prod(fixed.shape)} outputs, but `x` gives "
                f"{features.shape[1]} and {flat.shape[1]}."
            )
        if (labels is None) != (groups is None):
            raise ValueError("Pass `groups` exactly when the head was calibrated by group.")
        features, anchor, scale = fixed(features, flat, _given_scale(columns, flat))

        shift, squared_radius = torch.zeros_like(anchor), torch.full_like(anchor[:, 0], math.inf)
        positions = None if groups is None else torch.full_like(groups, len(self.radii), dtype=torch.int64)
        for position, (calibration, radius) in enumerate(zip(self.pipeline.calibrations, self.radii, strict=True)):
            whitened, leverage = calibration.whiten(features)
            if groups is None or positions is None or labels is None:
                shift, squared_radius = calibration.shift(whitened), radius(calibration, whitened, leverage)
                continue
            members = groups == int(labels[position])
            positions = torch.where(members, position, positions)
            shift = torch.where(members[:, None], calibration.shift(whitened), shift)
            squared_radius = torch.where(members, radius(calibration, whitened, leverage * members), squared_radius)

        root = composed(scale, self.pipeline.roots(positions))
        if self.min_volume:
            least = volumes.radius_for_volume(self.min_volume, root.log_det(), flat.shape[1])
            squared_radius = squared_radius.maximum(least)
        dense, dtype = root.dense(), inputs.result_dtype(prediction)
        center = (anchor + scaled(scale, shift)).reshape(prediction.shape)
        matrix = (dense @ dense.mT).to(dtype).expand(flat.shape[0], -1, -1)
        return center.to(dtype), squared_radius.clamp_min(0).sqrt().to(dtype), matrix


class _Radius:
    """What pickles of format 1 hold in place of a `TraceableRadius`, which `_Frozen` makes from it on opening."""

    calibration: Calibration
    rank: int


def _given_scale(columns: dict[str, Any], flat: Tensor) -> Scale | None:
    if "scale" in columns:
        return LowRankScale(inputs.flatten_rows(columns["scale"]).double().expand_as(flat))
    return TriangularScale(exportable_cholesky(columns["covariance"].double())) if "covariance" in columns else None
