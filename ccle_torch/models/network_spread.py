"""A scale and a skew from the network's own quantiles or samples, used only as far as they help on fit rows."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ccle_torch.rows.rows import Rows
from ccle_torch.storage.parts import Part


@dataclass(frozen=True, eq=False)
class NetworkSpread(Part, stored_as="network_spread"):
    """Each side of an interval reaches (the network's own reach on that side / `typical` + floor) ^ power.

    Args:
        weights: What makes the lower and the upper end from the q sorted quantiles or draws, (2, q).
        typical: Each output's usual half-width, (l,).
        choice: The floor, the power, and how much of the difference between the two sides is kept, (3,).
    """

    weights: Tensor
    typical: Tensor
    choice: Tensor

    def __call__(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The scale and the skew, each (m, l), in units of any `scale` that the rows come with."""
        half, lean = network_ends(self.weights, rows)
        return scale_and_skew(half / self.typical, lean / self.typical, self.choice)


def scale_and_skew(half: Tensor, lean: Tensor, choice: Tensor) -> tuple[Tensor, Tensor]:
    floor, power, skew_share = choice.unbind()
    lean = skew_share * lean.maximum(-half).minimum(half)
    below, above = (((reach + floor) / (1 + floor)) ** power for reach in (half - lean, half + lean))
    return (above + below) / 2, (above - below) / (above + below)


def network_ends(weights: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """The half-width of the network's interval, and how far its middle lies above the prediction, each (m, l)."""
    assert rows.members is not None
    members = rows.members.double() - rows.prediction.double()[:, None]
    members = members if rows.scale is None else members / rows.scale[:, None]
    if members.shape[1] == 1:
        members = torch.cat([members, torch.zeros_like(members)], 1)
    members = members.sort(1).values  # which undoes any crossing
    low, high = (weights @ (members - members[:, :1])).unbind(1)
    return (high - low) / 2, (high + low) / 2 + members[:, 0]
