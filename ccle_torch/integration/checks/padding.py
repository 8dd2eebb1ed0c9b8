"""Noticing a value that pads the targets, or codes for a missing one, where no mask says so."""

import torch
from torch import Tensor, nn

_LEAST_ROWS = 5  # that hold the value; fewer may be outliers, and shift no set by much
_LEAST_LEVELS = 4  # of the other values, for one to stand out among them
_APART = 4.0  # standard deviations of the other values, which is a gap that no ordinary tail leaves
_SPIKE = 5.0  # times as many targets as the next values on either side have, in a law that is otherwise smooth there
_MISSED = 3.0  # times the median error: a model that sees no reason for a value misses it by the targets' own spread


def warning(target: Tensor, prediction: Tensor | None = None) -> str | None:
    """Warn of a value that many rows repeat, and that is far from the rest, only ends rows, or cannot be predicted.

    Args:
        target: In float64, NaN where it is masked.
        prediction: A trained model's. Only that tells a code within the targets' range from a real value.
    """
    flat = target.reshape(len(target), -1)
    varying = flat.nan_to_num(-torch.inf).amax(0) > flat.nan_to_num(torch.inf).amin(0)
    flat = flat[:, varying]
    predicted = flat * torch.nan if prediction is None else prediction.reshape(len(flat), -1)[:, varying]
    values, counts = flat[flat.isfinite()].unique(return_counts=True)
    if not len(values):
        return None
    beside = nn.functional.pad(counts, (1, 1), value=1)
    spikes = counts / torch.maximum(beside[:-2], beside[2:])
    for place in dict.fromkeys([int(counts.argmax()), 0, len(values) - 1, int(spikes.argmax())]):
        value = float(values[place])
        padded = flat == value
        real = padded.any(0) & flat.isfinite() & ~padded
        if padded.any(1).sum() < _LEAST_ROWS or len(flat[real].unique()) < _LEAST_LEVELS:
            continue
        others = flat[real]
        far = (others - value).abs().min() > _APART * others.std()
        is_code = spikes[place] >= _SPIKE and _is_unforeseen(value, predicted[padded], predicted[real], others)
        if value == 0:
            # Zeros that mean "none" pull a trained model's level towards them.
            level = predicted[real | padded].mean()
            is_ignored = (level - others.mean()).abs() < (level - flat[real | padded].mean()).abs()
            far &= is_ignored
            if place == 0:  # it may be a floor, as of sales or rain, and the other values then reach down to it
                is_code &= is_ignored & (others.min() > others.std())
        lone_negative = value < 0 <= others.min() and value.is_integer()
        if far or lone_negative or is_code or _only_ends_rows(target, value):
            return (
                f"Many targets are exactly {value:g}, which looks like padding or a code for a missing value, but "
                f"counts as truth and shifts the sets. If it is not a real value, pass `mask={value}`."
            )
    return None


def _is_unforeseen(value: float, there: Tensor, elsewhere: Tensor, others: Tensor) -> bool:
    """Say whether a model that predicts the other targets well comes hardly nearer to the value where it occurs.

    A cap or a floor is real, and the model's predictions gather at it.
    """
    miss = (there - value).abs().median()
    return bool(miss > _MISSED * (elsewhere - others).abs().median() and 2 * miss > (elsewhere - value).abs().median())


def _only_ends_rows(target: Tensor, value: float) -> bool:
    """Say whether, along axis 1, no real step follows one of this value, and some rows end in several.

    Not where the rows only ever move towards it, as a stock runs out or a total reaches its cap.
    """
    if target.ndim < 2:
        return False
    steps = target.reshape(*target.shape[:2], -1)
    padded = (steps == value).all(2)
    missing = steps.isnan().all(2)
    resumed = padded.cummax(1).values & ~padded & ~missing
    ended = padded.any(1) & ~padded[:, 0]
    several = ended.sum() >= _LEAST_ROWS and (padded[ended].sum(1) > 1).any()
    return bool(several and not resumed.any() and ((steps - value).abs().diff(dim=1) > 0).any())
