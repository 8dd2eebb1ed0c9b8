"""Reading what earlier releases stored of the callback and of a model's attachment."""

from collections.abc import Collection, Mapping
from typing import Any


class Attributes:
    """Stands for a class that is gone, in a pickle from which only its attributes are wanted."""


def identity_in(members: Mapping[str, Any]) -> dict[str, Any] | None:
    """Find the fields of an `Identity` in an attachment of formats 1 to 3, whether stored or pickled."""
    if members["fingerprint"] is None:
        return None
    tables = members.get("tables")
    if tables is None:
        version = members.get("fingerprint_format", 1)
        return {"checksum": members["fingerprint"], "evaluated": members.get("evaluated"), "format": version}
    tables = vars(tables) if isinstance(tables, Attributes) else tables
    return {"checksum": tables["rest"], "limits": tables["limits"], "sums": tables["sums"]}


def options_in(state: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Take the options of these names out of the attributes of a callback that was pickled in format 1."""
    options = {name: value for name, value in vars(state.pop("_reader")).items() if name in names}
    options |= state.pop("_calibrator").options
    options |= {name: state.pop("_" + name) for name in ("tune", "calibration_loader", "return_sets", "log_pictures")}
    del state["_own_predict_step"]
    return options | {"calibrate_on": "validation" if state.pop("_during_fit") else "fit_end"}
