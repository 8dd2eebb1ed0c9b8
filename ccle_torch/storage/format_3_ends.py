"""The constant shift and skew that intervals had up to format 3. Nothing fits them any more."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ccle_torch.storage.parts import Part


@dataclass(frozen=True, eq=False)
class Ends(Part, stored_as="ends"):
    """The `shift` and `skew` of a group's `Spans`, each (1, l).

    `is_corrected` is False if its intervals lie around the baseline's anchor, and not around the corrected centre.
    """

    shift: Tensor
    skew: Tensor
    is_corrected: bool = True
