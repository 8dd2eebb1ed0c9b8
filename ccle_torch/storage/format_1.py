"""Heads as format 1 stored them, in nested dictionaries or pickled by their attributes, turned into today's parts."""

from typing import Any

import torch

from ccle_torch.storage import format_1_tuning
from ccle_torch.storage.parts import Members, Part, build


def migrate(state: Any) -> Any:
    """Any unpacked state of format 1 as later formats hold it."""
    kind = state.get("kind") if isinstance(state, dict) else None
    if kind == "PredictionEllipsoid":
        return {"kind": kind, **_head(state)}
    if kind == "OnlineEllipsoid":
        return {"kind": kind, **_online(state)}
    return state


class FixedMap:
    """What pickles of format 1 name in place of a model."""

    def __setstate__(self, state: Members) -> None:
        _become(self, _model(state))


class Pipeline:
    """What pickles of format 1 name in place of a calibration."""

    def __setstate__(self, state: Members) -> None:
        _become(self, _calibration(state["fixed"], state))


def _become(placeholder: Any, part: Part) -> None:
    """Unpickling has already handed out the placeholder, so it is turned into the part."""
    vars(placeholder).update(part.members())
    placeholder.__class__ = type(part)


def _model(state: Members) -> Part:
    tuning = state["tuning"]
    if tuning is not None:
        tuning = format_1_tuning.migrate(tuning if isinstance(tuning, dict) else vars(tuning))
    return build("fixed_map", {**state, "tuning": tuning})


def _calibration(model: Part, state: Members) -> Part:
    groups = []
    for step, scores in zip(state["calibrations"], state["ball_scores"], strict=True):
        pooled = build("thresholds", {"rows": len(scores), "ball": build("ranks", {"values": scores[None]})})
        step = step if isinstance(step, Part) else build("calibration", step)
        groups.append(build("group", {"pooled": pooled, "step": step}))
    return build("pipeline", {"fixed": model, "labels": state["labels"], "groups": groups})


def _head(state: Members) -> dict[str, Any]:
    tuned = None if state["tuned"] is None else _model(state["tuned"])
    stored, calibration = state["pipeline"], None
    if stored is not None:
        model = tuned if stored["fixed"] is None else _model(stored["fixed"])
        assert model is not None
        calibration = _calibration(model, stored)
    options = {**state["options"], "components": 1}
    return {"options": options, "tuned": tuned, "tuning_sketch": state["tuning_sketch"], "calibration": calibration}


def _online(state: Members) -> dict[str, Any]:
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
