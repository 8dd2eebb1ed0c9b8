"""Which of the rows given to `tune` the structured tuning learns from."""

from __future__ import annotations

from ccle_torch.tuning.base import Examples, Settings, Tuning
from ccle_torch.tuning.isolation import isolated
from ccle_torch.tuning.structured import budget
from ccle_torch.tuning.structured.tuning import learn

# Where the network's held-out errors are this many times its training errors, the two are not pooled; at the second
# figure the training errors say nothing about new ones.
_FLATTERING, _USELESS = 1.3, 3.0
_LEAST_HELD_ROWS = 12


def fit(examples: Examples, holdout: Examples | None, settings: Settings) -> Tuning:
    """Learn a shift, a scale and interval widths for many outputs.

    Args:
        examples: Rows in their original order, of which the network may have been trained on all.
        holdout: Rows that it was not trained on.
        settings: The head's options.
    """
    with isolated():
        if holdout is None or not len(holdout):
            return learn(budget.gathered([examples]), settings)
        ratio = _error_ratio(examples, holdout) if len(holdout) >= _LEAST_HELD_ROWS else 1.0
        if ratio > _USELESS:
            return learn(budget.gathered([holdout]), settings)
        if ratio > _FLATTERING:
            return learn(budget.gathered([examples]), settings).refitted(holdout, settings)
        return learn(budget.gathered([examples, holdout]), settings)


def _error_ratio(examples: Examples, holdout: Examples) -> float:
    """The median over outputs of the root mean square of the held-out residuals over that of the training ones."""
    train, held = map(budget.sample_of, (examples, holdout))
    seen = (train.output_counts() > 0) & (held.output_counts() > 0)
    return float((held.spreads() / train.spreads())[seen].nanmedian().nan_to_num(1.0))
