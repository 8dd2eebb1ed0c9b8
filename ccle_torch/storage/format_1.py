"""Heads as format 1 stored them, in nested dictionaries, turned into today's parts."""

from collections.abc import Mapping
from typing import Any

import torch

from ccle_torch.storage import format_1_step, format_1_tuning
from ccle_torch.storage.parts import Part, build


def migrate(state: Any) -> Any:
    """Any unpacked state of format 1 as format 2 holds it."""
    kind = state.get("kind") if isinstance(state, dict) else None
    if kind == "PredictionEllipsoid":
        return {"kind": kind, **_head(state)}
    return {"kind": kind, **_online(state)} if kind == "OnlineEllipsoid" else state


def fixed_map(state: Mapping[str, Any]) -> Part:
    tuning = state["tuning"]
    if tuning is not None:
        tuning = format_1_tuning.migrate(tuning if isinstance(tuning, dict) else vars(tuning))
    return build("fixed_map", {**state, "tuning": tuning})


def pipeline(fixed: Part | None, state: Mapping[str, Any]) -> Part:
    groups = []
    for step, scores in zip(state["calibrations"], state["ball_scores"], strict=True):
        pooled = build("thresholds", {"rows": len(scores), "ball": build("ranks", {"values": scores[None]})})
        step = step if isinstance(step, Part) else format_1_step.migrate(step)
        groups.append(build("group", {"pooled": pooled, "step": step}))
    return build("pipeline", {"fixed": fixed, "labels": state["labels"], "groups": groups})


def _head(state: Mapping[str, Any]) -> dict[str, Any]:
    stored = state["pipeline"]
    return {
        "options": {**state["options"], "components": 1},
        "tuned": state["tuned"] and fixed_map(state["tuned"]),
        "tuning_sketch": state["tuning_sketch"],
        "pipeline": stored and pipeline(stored["fixed"] and fixed_map(stored["fixed"]), stored),
    }


def _online(state: Mapping[str, Any]) -> dict[str, Any]:
    issued = state["issued"].reshape(-1, 2)
    ellipsoids = {
        "log_factor": torch.tensor([state["log_factor"]], dtype=torch.float64, device="cpu"),
        "keys": state["issued_keys"],
        "calls": torch.arange(len(issued), device="cpu"),
        "factors": issued[:, :1],
        "times": issued[:, 1].long(),
    }
    kept = {name: state[name] for name in ("rate", "rows_seen", "misses")}
    return {**kept, "head": _head(state["head"]), "trackers": {"ellipsoids": ellipsoids}}
