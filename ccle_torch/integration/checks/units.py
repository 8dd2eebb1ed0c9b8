"""Noticing predictions and targets in different units, and telling that from a model that is merely poor."""

from collections import deque
from statistics import median
from typing import Any

from torch import Tensor

_STEPS = 8  # the last of training: their median ignores a short final batch
_LEAST_ROWS = 20  # of an output; with fewer, a correlation of 0.3 may be chance
_APART = 4.0  # standard deviations, or a ratio of them, that no bias of a trained model explains
_SLIGHT, _CORRELATED, _ALIKE = 0.3, 0.7, 0.95  # correlations of a prediction that has learnt a little, much, nearly all
_CENTRED, _NEAR = 0.5, 0.3  # how far a standardised prediction's mean may stray, and its spread, relatively
_LEEWAY = 2.5  # between a loss and the error that it measures: the Huber and pinball losses halve theirs


class RecentLosses:
    """The last training losses. They stay on their device until asked for, so that no training step waits."""

    def __init__(self) -> None:
        self._losses: deque[Tensor] = deque(maxlen=_STEPS)

    def note(self, outputs: Any) -> None:
        loss = outputs.get("loss") if isinstance(outputs, dict) else outputs
        if isinstance(loss, Tensor) and not loss.ndim:
            self._losses.append(loss.detach() if loss.requires_grad else loss)

    def typical(self, trainer: Any) -> float | None:
        """Give their median as `training_step` returned it, before the Trainer divided it among accumulated batches."""
        losses = [loss.real.item() for loss in self._losses]
        return median(losses) * trainer.accumulate_grad_batches if losses else None


def warning(prediction: Tensor, target: Tensor, loss: float | None = None) -> str | None:
    """Warn of predictions whose level or spread is, for most outputs, nothing like the targets'.

    Args:
        prediction: In float64.
        target: Likewise, NaN where it is masked.
        loss: The last training steps', if known. It shows whether training sees the errors that we see.
    """
    prediction, target = (values.reshape(len(values), -1) for values in (prediction, target))
    seen = target.isfinite() & prediction.isfinite()
    trained_on, unseen_in_training = _in_training((target - prediction)[seen].abs(), loss)

    def mean(values: Tensor) -> Tensor:
        return values.where(seen, 0).sum(0) / seen.sum(0)

    level, true_level = mean(prediction), mean(target)
    centred = prediction - level, target - true_level
    spread, true_spread = (mean(values.square()).sqrt() for values in centred)
    correlation = mean(centred[0] * centred[1]) / (spread * true_spread)
    reach, true_reach = level.abs() + spread, true_level.abs() + true_spread
    correlated = correlation > _CORRELATED
    # The spread of the best prediction of a standardised target is their correlation.
    standardised = (level.abs() < _CENTRED) & (correlation > _SLIGHT) & ((spread - correlation).abs() < _NEAR * spread)

    # An untrained network may be far off too, but its outputs are small and unrelated to the targets.
    shifted = (level - true_level).abs() > _APART * true_spread
    stretched = spread > _APART * true_spread
    large = reach > _APART * true_reach.clamp_min(1)
    apart = (shifted | stretched) & (correlated | standardised | large | unseen_in_training)
    # One that is still learning varies too little, but is near the right level, or far below unit spread.
    learnt = (correlation > _ALIKE) | standardised | (correlated & ((spread > 1 / _APART) | unseen_in_training))
    dwarfed = (_APART * reach < true_level.abs()) & unseen_in_training  # as where each series has its own scaling
    shrunk = (true_spread > _APART * spread) & (_APART * level.abs() < true_reach) & (learnt | dwarfed)
    measurable = (seen.sum(0) >= _LEAST_ROWS) & (true_spread > 0)
    wrong = (stretched & correlated if trained_on else apart | shrunk) & measurable
    if not wrong.any() or 2 * wrong.sum() < measurable.sum():
        return None
    j = int(wrong.nonzero()[0])
    return (
        f"Predictions and targets seem to be in different units: output {j} has mean {level[j]:.3g} and spread "
        f"{spread[j]:.3g}, its target {true_level[j]:.3g} and {true_spread[j]:.3g}. The sets are in the units of "
        "these targets, and may be far wider than they need be. Unless the model is just far from trained, pass a "
        "`reader` that returns both in original units, or `prediction=` a function that converts the output."
    )


def _in_training(errors: Tensor, loss: float | None) -> tuple[bool, bool]:
    """Say whether the loss is what these errors would give, and whether it is far too small for them."""
    if loss is None or not loss > 0:
        return False, False
    absolute = float(errors.mean())
    squared = float(errors.square().mean())
    fits = _LEEWAY * loss > squared or loss / _LEEWAY < absolute < _LEEWAY * loss
    return fits, _APART * _LEEWAY * loss < min(absolute, squared)
