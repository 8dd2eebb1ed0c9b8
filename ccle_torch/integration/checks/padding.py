"""Noticing a value that pads the targets, or codes for a missing one, where no mask says so."""

import torch
from torch import Tensor

_LEAST_ROWS = 5  # that hold the value; fewer may be outliers, and shift no set by much
_LEAST_LEVELS = 4  # of the other values, for one to stand out among them
_APART = 4.0  # standard deviations of the other values, which is a gap that no ordinary tail leaves


def warning(target: Tensor, prediction: Tensor | None = None) -> str | None:
    """Of a value that many rows repeat, and that lies far from the other targets or only ever ends a row.

    Args:
        target: In float64, NaN where it is masked.
        prediction: A trained model's. Only that tells zeros that mean "missing" from zeros that mean "none".
    """
    flat = target.reshape(len(target), -1)
    varying = flat.nan_to_num(-torch.inf).amax(0) > flat.nan_to_num(torch.inf).amin(0)
    flat = flat[:, varying]
    values, counts = flat[flat.isfinite()].unique(return_counts=True)
    for value in dict.fromkeys(values[[int(counts.argmax()), 0, -1]].tolist()) if len(values) else []:
        padded = flat == value
        if padded.any(1).sum() < _LEAST_ROWS:
            continue
        among = padded.any(0) & flat.isfinite()
        others = flat[among & ~padded]
        if len(others.unique()) < _LEAST_LEVELS:
            continue
        far = bool((others - value).abs().min() > _APART * others.std())
        if far and value == 0:
            level = torch.nan if prediction is None else prediction.reshape(len(flat), -1)[:, varying][among].mean()
            far = bool((level - others.mean()).abs() < (level - flat[among].mean()).abs())
        lone_negative = value < 0 <= others.min() and value.is_integer()
        if far or lone_negative or _only_ends_rows(target, value):
            return (
                f"Many targets are exactly {value:g}, which looks like padding or a code for a missing value, but "
                f"counts as truth and shifts the sets. If it is not a real value, pass `mask={value}`."
            )
    return None


def _only_ends_rows(target: Tensor, value: float) -> bool:
    """Whether, along axis 1, no real step follows one of this value, and some rows end in several.

    Not where the rows only ever move towards it, as a stock runs out or a total reaches its cap.
    """
    if target.ndim < 2:
        return False
    steps = target.reshape(*target.shape[:2], -1)
    padded, missing = (steps == value).all(2), steps.isnan().all(2)
    resumed = padded.cummax(1).values & ~padded & ~missing
    ended = padded.any(1) & ~padded[:, 0]
    several = ended.sum() >= _LEAST_ROWS and (padded[ended].sum(1) > 1).any()
    return bool(several and not resumed.any() and ((steps - value).abs().diff(dim=1) > 0).any())
