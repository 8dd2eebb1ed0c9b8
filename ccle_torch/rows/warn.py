"""Warnings that point at the user's own line."""

import inspect
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import torch

_held: ContextVar[list[UserWarning] | None] = ContextVar("held", default=None)


class CoverageWarning(UserWarning):
    """The coverage guarantee may not hold. `warnings.simplefilter("error", CoverageWarning)` makes these errors.

    Note: How the callback finds mistakes, and what it can miss
        Before training, it looks for elements of the first batches that copy the target, its logarithm or its root,
        also when rescaled or shifted in time. It exchanges those between rows and reads the batch again. That misses
        other transformations. Long rows are sampled, and with the default features the `x` of a plain `(x, y)` is not
        searched.

        On the first validation batch, it warns if `validation_step` gives the model other inputs than the batch's, puts
        the output through a further layer, adds an input to it, or changes only the output or only the target before
        taking their difference. That misses compiled steps, sharded models, libraries with an adapter, and other
        changes whose loss is formed after the step or without a difference.

        It looks for a step that learns on a few batches of each loop, and for another callback's edits on each loop's
        first batch. If it finds either, it warns of any head that comes from a second pass over the rows.

        An unused mask is a member of zeros and ones shaped as the target or its rows, or of integers named as lengths.
        Rows are taken to lie along axis 1 if that has the loader's `batch_size`. A padding value repeats in five rows
        or more, and lies far from the other targets, is their only negative one, only ever ends rows, or is a spike
        within their range that the trained model does not foresee.

        Predictions and targets are taken to be in different units if, for half of the outputs, their means are 4
        standard deviations apart or their spreads differ fourfold, and neither the training loss nor an untrained
        network explains it. That misses a scaling that both share.

        A query is far if most of its rows lie twice as far out as the farthest calibration row, or further if they are
        few, by 16 columns of a table or 8 bands of an image or series. That needs 30 calibration rows and misses a
        change of scale within their range, while an extreme new cluster can set it off. It is not checked for the
        libraries that scale their own inputs.
    """


def warn(message: str, category: type[UserWarning] = UserWarning) -> None:
    """Warn from the first frame that is the user's own."""
    held = _held.get()
    if held is not None:
        held.append(category(message))
        return
    inside = (str(Path(__file__).parent.parent), str(Path(torch.__file__).parent))
    frames = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = next((depth for depth, name in enumerate(frames, 1) if not name.startswith(inside)), 1)
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[UserWarning]]:
    """Collect this package's warnings instead of giving them, for work whose result may not be the one that is kept."""
    held: list[UserWarning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
