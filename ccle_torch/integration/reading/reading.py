"""The protocol between a model and the callback, and the flat columns in which its rows travel.

To add something that each row has, give `Reading` a member, and list it in `PICKED` if an option picks it from a batch.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

# A column is named as the member of `Reading` that it holds, except for these:
# - "quantiles 0.1", "samples 0" and so on, one for each level or draw, so that all are shaped as the prediction;
# - "model prediction" and so on, the values before `inverse_transform`, where intervals are made in those units;
# - "inputs", a few statistics of what the model was given.
Columns = dict[str, Any]

PICKED = ("groups", "clusters", "mask", "weights")
LABELS = ("groups", "clusters")  # integers or strings; all other columns are tensors
IN_MODEL_UNITS = "model "


@dataclass(frozen=True, eq=False)
class Reading:
    """What a `reader(model, batch)` finds in one batch: one entry per row in each member, in original units.

    The reader runs in evaluation mode, on calibration batches and on whatever is passed to `predict_sets`.

    Args:
        prediction: The model's prediction, made without the target, as it would be when deployed.
        target: Shaped as the prediction; None if the batch has none.
        mask: True where the target is observed. Shaped as the target, it also says which outputs a query wants; (n,),
            it only chooses the rows that calibrate.
        scale: Each row's own spread: (n,), or shaped as the prediction.
        covariance: Each row's own covariance, (n, l, l), in place of `scale`.
        quantiles: The model's own quantiles, as a mapping from each level to a tensor shaped as the prediction, or as
            a `torch.distributions` object. They shape the sets as far as the fitting rows show that they help.
        samples: The model's own draws or ensemble members, (n, draws, ...), in place of `quantiles`.
        features: What the correction learns from; by default the prediction.
        groups: Each row's group, for coverage within each group.
        clusters: Each row's cluster, such as its patient or site, for coverage on new clusters. Queries need none.
        weights: Each row's likelihood ratio, for a known covariate shift.
    """

    prediction: Tensor
    target: Tensor | None = None
    _: KW_ONLY
    mask: Tensor | None = None
    scale: Tensor | None = None
    covariance: Tensor | None = None
    quantiles: Mapping[float, Tensor] | Distribution | None = None
    samples: Tensor | None = None
    features: Tensor | None = None
    groups: Any = None
    clusters: Any = None
    weights: Tensor | None = None


_MEMBERS = frozenset(field.name for field in fields(Reading))


def is_by_output(name: str) -> bool:
    """Say whether a column holds values of the outputs, and so is shaped and transformed as the prediction is."""
    return name.removeprefix(IN_MODEL_UNITS).partition(" ")[0] in ("prediction", "target", "quantiles", "samples")


def arguments(columns: Columns) -> dict[str, Any]:
    """Give the columns as the keyword arguments of a head's methods."""
    found = {"features": None} | {name: values for name, values in columns.items() if name in _MEMBERS}
    quantiles = _numbered(columns, "quantiles ")
    if quantiles:
        found["quantiles"] = quantiles
    samples = _numbered(columns, "samples ")
    if samples:
        found["samples"] = torch.stack(list(samples.values()), 1)
    return found


def _numbered(columns: Columns, prefix: str) -> dict[float, Tensor]:
    return {float(name.removeprefix(prefix)): values for name, values in columns.items() if name.startswith(prefix)}
