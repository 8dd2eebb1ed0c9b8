"""Tunings as format 1 stored them."""

from collections.abc import Mapping
from typing import Any

import torch

from ccle_torch.storage.parts import Part, build


class Tuning:
    """What old pickles name. It only holds their attributes: pass `vars` of it to `migrate`."""


def migrate(state: Mapping[str, Any]) -> Part:
    """The tuning that gives the same sets as this nested dictionary did."""
    parts = {name: state[name] for name in ("inputs", "centre", "scale", "features", "penalty")}
    kept = 0 if state["features"] is None else state["features"]["projection"].shape[1]
    block = state["penalty"][kept:, kept:] / (state["report"].get("residual_ridge") or 1.0)
    root = torch.linalg.cholesky(block + 1e-300 * torch.eye(len(block), dtype=block.dtype))
    return build("table", {"parts": parts, "shape_root": root, "report": dict(state["report"])})
