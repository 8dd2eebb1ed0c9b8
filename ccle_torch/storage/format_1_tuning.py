"""Tunings as format 1 stored them: nested dictionaries of tensors, which become today's parts and give the same map."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from ccle_torch.storage.parts import Part, build

State = Mapping[str, Any]


class Tuning:
    """What old pickles name. It only holds their attributes: pass `vars` of it to `migrate`."""


def migrate(state: State) -> Part:
    """The tuning that gives the same sets as this nested dictionary did."""
    members = {"standardiser": build("standardiser", state["inputs"]), "penalty": state["penalty"]}
    kept = 0
    features = state["features"]
    if features is not None:
        matrix, kept = features["projection"], features["projection"].shape[1]
        bound = {name: features[name] for name in ("radius", "least_rows")}
        members["features"] = build("projection", {"matrix": matrix, **bound})
    if state["centre"] is not None:
        members["centre"] = _stack(state["centre"])
        if state["scale"] is not None:
            members |= {"view": _view(state["scale"]), "scale": _scale(state["scale"])}
    # Format 1 kept the shape of z only as a multiple, in the ridge.
    shape = state["penalty"][kept:, kept:] / (state["report"].get("residual_ridge") or 1.0)
    root, failed = torch.linalg.cholesky_ex(shape)
    root = torch.eye(len(shape), dtype=shape.dtype, device=shape.device) if failed else root
    return build("table", {**members, "shape_root": root, "report": dict(state["report"])})


def _stack(centre: State) -> Part:
    members = {"slope": centre["slope"], "intercept": centre["intercept"]}
    if "encoder" in centre:
        models = [*(build("kernel", kernel) for kernel in centre["kernels"]), *map(_trees, centre["trees"])]
        whole = {"width": len(centre["encoder"]["base"]), "weights": torch.ones_like(centre["intercept"])}
        terms = [build("term", {"model": model, **whole}) for model in models]
        members |= {"encoder": build("encoder", centre["encoder"]), "terms": terms}
    return build("stack", members)


def _trees(trees: State) -> Part:
    """They were full, and within each the children of node i were 2 i + 1 and 2 i + 2, the leaves coming last."""
    count, leaves, outputs = trees["leaves"].shape
    numbers = torch.arange(count * (2 * leaves - 1), device=trees["leaves"].device)
    own_leaves = numbers[: count * leaves]
    renumbered = torch.cat([numbers[count * leaves :].view(count, leaves - 1), own_leaves.view(count, leaves)], 1)
    members = {
        "roots": renumbered[:, 0].clone(),
        "children": torch.cat([own_leaves[:, None].expand(-1, 2), renumbered[:, 1:].reshape(-1, 2)]).int(),
        "leaves": trees["leaves"].reshape(-1, outputs),
        "depth": leaves.bit_length() - 1,
    }
    for name in ("columns", "thresholds"):
        members[name] = torch.cat([trees[name].new_zeros(count * leaves), trees[name].flatten()])
    return build("boosting", members)


def _view(scale: State) -> Part:
    link = scale["link"]
    gains = {"prediction_gain": link["prediction"], "shift_gain": link["shift"], "offset": link["offset"]}
    return build("view", {**gains, "encoder": build("encoder", scale["encoder"])})


def _scale(scale: State) -> Part:
    weights, biases = ([layer[name] for layer in scale["layers"]] for name in ("weight", "bias"))
    if "directions" in scale:
        frame = build("low_rank_frame", {"root": scale["root"], "directions": scale["directions"]})
    else:
        frame = build("triangular_frame", {"root": scale["root"]})
    network, upper = (
        build("members", {"weights": weights, "biases": biases}),
        torch.full_like(biases[-1][0, 0], math.inf),
    )
    return build("network_scale", {"network": network, "frame": frame, "lower": -upper, "upper": upper})
