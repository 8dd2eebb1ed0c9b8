"""The paper's step as format 1 stored it."""

from collections.abc import Mapping
from typing import Any

from ccle_torch.storage import parts


def migrate(state: Mapping[str, Any]) -> parts.Part:
    """The part for one calibration, whose format-1 keys are its fields."""
    return parts.build("calibration", state)
