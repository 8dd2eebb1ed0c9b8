"""The `inverse_transform` option: applying it, and finding out whether the ends of intervals can go through it."""

import numpy as np
import torch
from torch import Tensor

from ccle_torch.integration.reading.lookup import Function
from ccle_torch.rows import inputs

_PROBED_VALUES = 2**21  # at most, which bounds the rows of the probe where outputs are many
_ROUNDING = 1e-4  # relative: float32 after a few operations, with a wide margin


def applied(transform: Function, values: Tensor) -> Tensor:
    values = values.to(inputs.result_dtype(values), copy=True)  # the function may write to its argument
    result = inputs.as_tensor("inverse_transform", transform(values))
    if values.device.type not in ("cpu", "cuda"):  # numpy returns float64, which other devices may lack
        result = result.to(values.dtype)
    return result.to(values.device)


def applied_to_ends(transform: Function, values: Tensor) -> Tensor:
    """Map bounds by an increasing transform. One that is infinite, or outside its domain, gives no bound."""
    finite = values.isfinite()
    mapped = applied(transform, values.where(finite, 0))
    return mapped.where(finite & ~mapped.isnan(), torch.where(values < 0, -torch.inf, torch.inf).to(mapped))


def is_increasing_but_not_affine(transform: Function, prediction: Tensor) -> bool:
    """Say whether a transform is elementwise and increasing but not affine, as fixed values show, and no data.

    Intervals of an affine one are the same in either units. One that fails on the probe is none of these.
    """
    shape = prediction.shape[1:]
    half = min(128, max(16, _PROBED_VALUES // (2 * shape.numel())))
    steps = torch.arange(-half, half + 1, device="cpu") * (12 / half)
    grid = (0.1 * steps.sinh()).to(inputs.result_dtype(prediction))  # dense about zero, and out to 8,000
    ordered = grid[:, None].expand(-1, shape.numel())
    order = torch.rand(ordered.shape, generator=torch.Generator().manual_seed(0), device="cpu").argsort(0)

    def probed(values: Tensor) -> Tensor:
        mapped = applied_to_ends(transform, values.reshape(-1, *shape).to(prediction.device))
        return mapped.detach().reshape(values.shape).cpu()

    try:
        with np.errstate(all="ignore"):
            mapped, shuffled = probed(ordered), probed(ordered.gather(0, order))
    except Exception:
        return False
    origin = mapped[half]
    if not origin.isfinite().all() or not torch.allclose(shuffled, mapped.gather(0, order), rtol=_ROUNDING, atol=0):
        return False
    line = ordered * (mapped[-1] - origin) / grid[-1]
    near = (mapped - origin - line).abs() <= _ROUNDING * (origin.abs() + line.abs())
    affine = mapped.isfinite().all() and near.all()
    return keeps_order(ordered, mapped) and not affine


def keeps_order(values: Tensor, mapped: Tensor) -> bool:
    """Say whether, in each column, `mapped` never falls where `values` rises. NaN in `values` is ignored."""
    values, order = values.sort(0)
    mapped = mapped.gather(0, order)
    earlier, later = mapped[:-1], mapped[1:]
    return bool(((later >= earlier) | later.isclose(earlier, rtol=_ROUNDING, atol=0) | values[1:].isnan()).all())
