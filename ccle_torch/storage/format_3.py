"""The parts of formats 2 and 3 that today's heads hold differently. Every number in them is kept."""

from dataclasses import replace
from typing import Any

from ccle_torch.storage.parts import Members, Part, build, former

_LAYOUT = ("width", "shape", "spread", "feature_shape", "names", "levels")
_CORRECTION = ("adjustment", "ends", "pooling")


def migrate_layout(node: Any) -> None:
    """Edit a head's JSON layout in place. It had left out the calibration's map wherever that was the tuned one."""
    if isinstance(node, dict):
        for child in node.values():
            migrate_layout(child)
        if "tuned" in node and "pipeline" in node:
            calibration = node["calibration"] = node.pop("pipeline")
            if calibration is not None and calibration["fixed"] is None:
                calibration["fixed"] = node["tuned"]


@former("fixed_map")
def _model(members: Members) -> Part:
    layout = build("row_layout", {name: members[name] for name in _LAYOUT if name in members})
    model = {
        "layout": layout,
        "network": members.get("network"),
        "tuning": members["tuning"],
        "use_features": members["use_features"],
        "lacks_structure": members.get("is_wide", False),
        "is_checked": members.get("is_checked", members.get("is_trusted", False)),  # the latter in format 2
    }
    return build("model", model)


@former("group")
def _group(members: Members) -> tuple[Part, Part]:
    """A group held its correction beside its ranks."""
    correction = build("correction", {name: members.get(name) for name in _CORRECTION})
    return correction, build("group_ranks", {name: members[name] for name in members if name not in _CORRECTION})


@former("pipeline")
def _calibration(members: Members) -> Part:
    others = {name: value for name, value in members.items() if name not in ("fixed", "groups")}
    model = replace(members["fixed"], corrections=[correction for correction, _ in members["groups"]])
    return build("head_calibration", {"model": model, "groups": [ranks for _, ranks in members["groups"]], **others})


@former("traceable_head")
def _ellipsoid_graph(members: Members) -> Part:
    others = {name: value for name, value in members.items() if name != "pipeline"}
    return build("ellipsoid_graph", {"calibration": members["pipeline"], **others})


@former("traceable_intervals")
def _interval_graph(members: Members) -> Part:
    projections = None
    if members["matrix"] is not None:
        projections = [build("combination", {"matrix": members["matrix"], "unit": unit}) for unit in members["units"]]
    graph = {"limits": members["limits"], "projections": projections, "holds_share": members["holds_share"]}
    return build("interval_graph", {"calibration": members["pipeline"], **graph})
