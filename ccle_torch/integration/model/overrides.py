"""Applying a callback's options to a head that another callback calibrated."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from ccle_torch.head import PredictionEllipsoid
from ccle_torch.integration.model.attachment import attach, present_attachment

_FREE = ("alpha", "min_volume")  # a calibration serves any value of these
_FIXED = ("score", "ridge", "adaptive", "components", "ordered", "delta")


def apply_options(model: nn.Module, options: Mapping[str, Any], sets_alpha: bool) -> str | None:
    """Give the model's head the options that the user chose, and return a warning of one that it cannot take."""
    attachment = present_attachment(model)
    if attachment is None or not attachment.head.is_calibrated:
        return None
    default = PredictionEllipsoid()
    chosen = [name for name in (*_FREE, *_FIXED) if options[name] != getattr(default, name)]
    if sets_alpha:
        chosen.append("alpha")
    differing = [name for name in chosen if options[name] != getattr(attachment.head, name)]
    free = [name for name in differing if name in _FREE]
    if free:
        head = copy.deepcopy(attachment.head)
        for name in free:
            setattr(head, name, options[name])
        attach(model, replace(attachment, head=head))
    fixed = next((name for name in differing if name in _FIXED), None)
    if fixed is None:
        return None
    return (
        f"The model's head was calibrated with `{fixed}={getattr(attachment.head, fixed)!r}`, which stays. For "
        f"`{fixed}={options[fixed]!r}`, calibrate again with `trainer.validate`."
    )
