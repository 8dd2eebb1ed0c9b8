"""Embedding tables with `max_norm`, which shrink, in place, the rows that a batch reads. That changes no prediction.

For a table that is tied to an output layer, that is only nearly so.
Our own passes put those rows back. The user's do not, so such a table is known by sums that shrinking leaves alone.
"""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from ccle_torch.integration.model.snapshot import is_plain

Limits = dict[str, list[float]]  # each table's `max_norm` and `norm_type`, by its key in the `state_dict`
_ROUNDING = 16  # in units of a table's precision: how far shrinking a row may move its sum
_RENORM_GUARD = 1e-7  # what torch adds to a row's norm before it divides by it
_STORED_SUMS = 4096  # for one table: 16 kB, and an edit to one of a million rows still stands out


def shrinks_rows(module: nn.Module) -> bool:
    if not isinstance(module, nn.Embedding | nn.EmbeddingBag):
        return False
    return module.max_norm is not None and is_plain(module._parameters.get("weight"))


def limits_of(model: nn.Module) -> Limits:
    found: dict[str, Any] = {name: module for name, module in model.named_modules() if shrinks_rows(module)}
    return {f"{name}.weight": [float(table.max_norm), float(table.norm_type)] for name, table in found.items()}


def sums(weight: Tensor, max_norm: float, norm_type: float) -> Tensor:
    """Project each row, as it is used, on a fixed direction, and add those numbers up in blocks of rows.

    Each sum is scaled so that its rounding is about that of one row. They are stored, so this must never change.
    """
    direction = torch.arange(1, weight.shape[1] + 1, device=weight.device, dtype=torch.float32).square().sin()
    projection = weight.new_zeros(len(weight))  # filled in place, which autocast leaves alone
    projection.addmv_(weight, (direction / direction.norm()).to(weight.dtype))
    by_row = projection / torch.linalg.vector_norm(weight, norm_type, dim=1).clamp_min(max_norm)
    rows = -(-len(weight) // _STORED_SUMS)
    blocks = nn.functional.pad(by_row.cpu().double(), (0, -len(weight) % rows)).view(-1, rows)
    return (blocks.sum(1) / rows**0.5).float()


def rounding(weight: Tensor, max_norm: float) -> float:
    """Say how far shrinking rows may move their sums."""
    return _ROUNDING * max(torch.finfo(weight.dtype).eps, _RENORM_GUARD / max_norm)


def keep_rows(stack: ExitStack, table: Any, arguments: Any, keywords: Any) -> None:
    """As a table's forward pre-hook, copy the rows that it is about to read, and put them back when `stack` closes."""
    usual = type(table).forward in (nn.Embedding.forward, nn.EmbeddingBag.forward)
    if torch.compiler.is_compiling() or not usual:  # the first pass then shows that the model writes to its weights
        return
    rows = (arguments[0] if arguments else keywords["input"]).flatten().clone()
    if not table.weight.is_inference():
        stack.enter_context(torch.autograd._unsafe_preserve_version_counter(table.weight))
    stack.callback(_put_back, table.weight.data, rows, table.weight.data[rows])


def _put_back(weight: Tensor, rows: Tensor, values: Tensor) -> None:
    with torch.inference_mode(weight.is_inference()):
        weight[rows] = values
