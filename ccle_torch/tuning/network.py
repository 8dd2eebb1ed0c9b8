"""A small ensemble of networks that gives each row a last shift and a scale, and how its outputs become a `Scale`.

For l outputs a member returns l shifts, one common log scale, l log scales, and the terms of the correlation: the
strict lower triangle of C^-1 for few outputs, or the log stretches along r fixed directions for many.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ccle_torch.sets.scales import LowRankScale, Scale, TriangularScale
from ccle_torch.tuning.encoding import encode, in_chunks


def run_members(layers: list[dict[str, Tensor]], coordinates: Tensor) -> Tensor:
    """Every member's outputs (e, m, o) for coordinates (m, d); weights are (e, in, out) and biases (e, 1, out)."""
    hidden = coordinates
    for layer in layers[:-1]:
        hidden = (hidden @ layer["weight"] + layer["bias"]).relu()
    return hidden @ layers[-1]["weight"] + layers[-1]["bias"]


def split_outputs(outputs: Tensor, l: int) -> tuple[Tensor, Tensor, Tensor]:
    """The shift (..., l), the log scales (..., l) and the correlation terms; the last two are bounded."""
    log_scales = outputs[..., l : l + 1] + outputs[..., l + 1 : 2 * l + 1]
    return outputs[..., :l], log_scales.clamp(-6, 6), outputs[..., 2 * l + 1 :].clamp(-4, 4)


def corrected_inputs(link: dict[str, Tensor], inputs: Tensor, shift: Tensor) -> Tensor:
    """Standardised inputs (m, k + l) with the corrected prediction, which says more of the noise, put in."""
    k = inputs.shape[1] - shift.shape[1]
    return torch.cat([inputs[:, :k], inputs[:, k:] * link["prediction"] + shift * link["shift"] + link["offset"]], 1)


def predict_scale(model: dict[str, Any], inputs: Tensor, shift: Tensor) -> tuple[Tensor, Scale]:
    """The final shift (m, l) and the map C(x), from the members' average output.

    Args:
        model: The ensemble. Its `root` is lower triangular, (l, l), or, with `directions` (l, r), diagonal, (l,).
        inputs: Standardised inputs, (m, k + l).
        shift: The shift so far, (m, l).
    """
    root, layers = model["root"], model["layers"]
    l, members = root.shape[0], layers[0]["weight"].shape[0]
    total = in_chunks(
        lambda rows: run_members(layers, encode(model["encoder"], rows)).sum(0),
        corrected_inputs(model["link"], inputs, shift),
    )
    extra, log_scales, terms = split_outputs(total / members, l)
    if "directions" in model:
        return shift + extra * root, LowRankScale(root * log_scales.exp(), model["directions"] * terms.exp()[:, None])
    tril = root * log_scales.exp()[:, None, :]
    if l > 1:
        # N is strictly triangular, so (I + N)^-1 = (I - N)(I + N^2)(I + N^4)... ends, and needs no solver.
        power = (terms @ model["placement"]).reshape(-1, l, l)
        tril = tril - tril @ power
        for _ in range((l - 1).bit_length() - 1):
            power = power @ power
            tril = tril + tril @ power
    return shift + extra @ root.T, TriangularScale(tril)
