"""Queries from a graph's inputs. Only their presence and shapes can be checked, and that when the graph is traced."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ccle_torch.conformal.calibration import Calibration
from ccle_torch.conformal.queries import Queries
from ccle_torch.rows import inputs
from ccle_torch.rows.layout import RowLayout
from ccle_torch.rows.rows import Rows


def queries_in_graph(calibration: Calibration, columns: Mapping[str, Any]) -> Queries:
    """From a query's arguments by name. Each quantile or draw has a column of its own, such as "samples 3"."""
    layout, shape = calibration.layout, columns["prediction"].shape
    flat = {}
    for name, values in columns.items():
        flat[name] = inputs.flatten_rows(inputs.as_tensor(name, values)).to(calibration.device)
    prediction = flat["prediction"]
    flat.setdefault("features", prediction[:, :0])
    _check(calibration, flat, shape)

    l, options = layout.outputs, _draws(flat, layout)
    if "scale" in flat:
        options["scale"] = flat["scale"].expand_as(prediction)
    if "covariance" in flat:
        options["covariance"] = flat["covariance"].reshape(-1, l, l)
    if "mask" in flat:
        options["mask"] = _expanded(flat["mask"].bool().reshape(columns["mask"].shape), shape).expand_as(prediction)
    if "weights" in flat:
        options["weights"] = flat["weights"][:, 0].double()
    rows = Rows(
        flat["features"], prediction, prediction, (layout.width,), layout.names, levels=layout.levels, **options
    )
    labels = flat["groups"][:, 0] if "groups" in flat else None
    return Queries.in_graph(calibration, rows.without_masked_values(), labels)


def _check(calibration: Calibration, flat: dict[str, Tensor], shape: torch.Size) -> None:
    layout = calibration.layout
    k, l = flat["features"].shape[1], flat["prediction"].shape[1]
    if (k, l) != (layout.width, layout.outputs):
        raise ValueError(
            f"The head takes {layout.width} features and {layout.outputs} outputs, but `x` gives {k} and {l}."
        )
    was_used = {"groups": calibration.labels is not None, "weights": calibration.weight_unit is not None}
    for name, used in was_used.items():
        if used != (name in flat):
            raise ValueError(f"Pass `{name}` exactly when the head was calibrated with them.")
        if used:
            inputs.match_shape(name, flat[name], shape[:1], "x")
    if (layout.spread in ("scale", "covariance")) != ("scale" in flat or "covariance" in flat):
        raise ValueError(f"`x` must give `{layout.spread or 'scale'}` exactly when the head was calibrated with it.")


def _draws(flat: dict[str, Tensor], layout: RowLayout) -> dict[str, Any]:
    """The network's quantiles or samples, (m, q, l), under that name; or nothing if it gives neither."""
    names = [name for name in flat if name.startswith(("quantiles ", "samples "))]
    expected = len(layout.levels or [])
    if len(names) != expected:
        raise ValueError(f"The head takes {expected} `quantiles` or `samples`, but `x` gives {len(names)}.")
    if not names:
        return {}
    return {names[0].split()[0]: torch.stack([flat[name] for name in names], 1)}


def _expanded(mask: Tensor, shape: torch.Size) -> Tensor:
    """A flat mask, (m, l or 1), from one by row, or one shaped as the prediction but for axes of size 1."""
    sizes = zip(mask.shape[1:], shape[1:], strict=False)
    if mask.ndim == len(shape) and all(size in (1, full) for size, full in sizes):
        return inputs.flatten_rows(mask.expand(shape))
    is_by_row = inputs.flatten_rows(mask).shape[1] == 1
    return inputs.match_shape("mask", mask, shape[:1] if is_by_row else shape)
