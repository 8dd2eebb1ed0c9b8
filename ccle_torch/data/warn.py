"""Warnings that point at the user's own line."""

import inspect
import traceback
import warnings
from pathlib import Path

import torch


class CoverageWarning(UserWarning):
    """The coverage guarantee may not hold. `warnings.simplefilter("error", CoverageWarning)` makes these errors."""


def warn(message: str, category: type[UserWarning] = UserWarning) -> None:
    """Warn from the first frame that is the user's own."""
    inside = (str(Path(__file__).parent.parent), str(Path(torch.__file__).parent))
    frames = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = next((depth for depth, name in enumerate(frames, 1) if not name.startswith(inside)), 1)
    warnings.warn(message, category, stacklevel=level)
