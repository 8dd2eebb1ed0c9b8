"""chemprop: training and validation data are scaled beforehand, test data are not, and NaN marks a missing label."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from chemprop.models import MPNN
from chemprop.nn import EvidentialFFN, GraphTransform, MveFFN, QuantileFFN, RegressionFFN, ScaleTransform
from torch import Tensor
from torch.distributions import Normal

from ccle_torch.integration.adapters.common import refusal
from ccle_torch.integration.reading.passes import Pass
from ccle_torch.integration.reading.reading import Reading

_COMPARED_ROWS = 32  # enough to see whether a data set was scaled


def read(model: Any, batch: Any, current: Pass) -> Reading:
    """Rows are (tasks,). A query is a batch, `(bmg, V_d, X_d)`, or the graphs alone."""
    if not isinstance(model, MPNN) or not isinstance(model.predictor, RegressionFFN):
        raise refusal(model, "only an `MPNN` or `MulticomponentMPNN` with a regression predictor has ellipsoids.")
    parts = tuple(batch) if isinstance(batch, tuple) else (batch,)
    with _input_scaling(model, off=current.labelled and _was_scaled(current, "X_d", "V_ds", "V_fs", "E_fs")):
        output = current.run(lambda inputs: model(*inputs), parts[:3])
    prediction = output[..., 0] if model.predictor.n_targets > 1 else output
    own = {"features": prediction, "quantiles": _spread(model, output)}
    if not current.labelled or batch.Y is None:
        return Reading(prediction, **own)
    target = model.predictor.output_transform(batch.Y) if _was_scaled(current, "Y") else batch.Y
    observed = target.isfinite()
    for bound in (batch.lt_mask, batch.gt_mask):  # a label such as "< 5" is not a value
        observed = observed if bound is None else observed & ~bound
    return Reading(prediction, target, mask=None if observed.all() else observed, **own)


def _spread(model: Any, output: Tensor) -> Any:
    """The predictor's own distribution or quantiles, if it gives any."""
    predictor = model.predictor
    if isinstance(predictor, MveFFN):
        mean, variance = output.unbind(-1)
    elif isinstance(predictor, EvidentialFFN):
        mean, evidence, shape, rate = output.unbind(-1)
        variance = rate * (1 + evidence) / (evidence * shape)  # the squared scale of its predictive t distribution
    elif isinstance(predictor, QuantileFFN):
        (middle, width) = output.unbind(-1)
        tail = float(getattr(predictor.criterion, "alpha", 0.1)) / 2
        return {tail: middle - width / 2, 1 - tail: middle + width / 2}
    else:
        return None
    return Normal(mean, variance.sqrt(), validate_args=False)


def _was_scaled(current: Pass, *names: str) -> bool:
    """Whether the data set serves other values than its raw ones; without one, what the library expects."""
    dataset = getattr(current.loader, "dataset", None)
    components = getattr(dataset, "datasets", [dataset])
    if not hasattr(components[0], "_Y"):
        return current.stage != "test"
    for component in components:
        for name in (name for name in names if hasattr(component, f"_{name}")):
            served, raw = (getattr(component, member)[:_COMPARED_ROWS] for member in (name, f"_{name}"))
            pairs = ((a, b) for a, b in zip(served, raw, strict=True) if a is not None and b is not None)
            if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
                return True
    return False


@contextmanager
def _input_scaling(model: Any, off: bool) -> Iterator[None]:
    """The library's transforms pass their input through when in training mode."""
    transforms = [module for module in model.modules() if off and isinstance(module, ScaleTransform | GraphTransform)]
    try:
        for transform in transforms:
            transform.training = True
        yield
    finally:
        for transform in transforms:
            transform.training = False
