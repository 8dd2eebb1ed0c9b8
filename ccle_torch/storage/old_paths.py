"""Where earlier releases kept things. Pickles, saved configs and users' imports name these paths for good."""

from __future__ import annotations

import sys
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from ccle_torch.storage import old_callback_paths

_PACKAGE = "ccle_torch."

# For each former module, the present modules in which its names are looked up, in order.
_MOVED = {
    "adaptive": (),
    "adaptive.tuning": ("storage.format_1_tuning",),
    "calibration": ("conformal.step.ellipsoid",),
    "data": (),
    "data.forecasting": ("rows.forecasting",),
    "data.inputs": ("rows.inputs",),
    "data.warn": ("rows.warn",),
    "data.splits": ("rows.hashes", "rows.folds"),
    "ellipsoids": ("sets.ellipsoids",),
    "exact": ("conformal.step.exact",),
    "forecasting": ("rows.forecasting",),
    "functional": (),
    "functional.moments": ("conformal.step.moments",),
    "functional.radii": ("conformal.step.radii",),
    "functional.ranks": ("conformal.ranks", "conformal.step.selecting"),
    "functional.windows": ("conformal.step.pruning",),
    "inputs": ("rows.inputs",),
    "pipeline": ("storage.format_1",),
    "pipeline.exact": ("conformal.step.exact",),
    "scales": ("sets.scales",),
    **old_callback_paths.MOVED,
}
_RENAMED = {"Window": "Shortlist", "Calibration": "Step", **old_callback_paths.RENAMED}


def find(homes: tuple[str, ...], name: str) -> Any:
    """The first `name` in these modules of the package. They are imported only now, so Lightning is only if needed."""
    name = _RENAMED.get(name, name)
    for home in () if name.startswith("__") else homes:
        module = import_module(_PACKAGE + home)
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(name)


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not fullname.startswith(_PACKAGE) or fullname.removeprefix(_PACKAGE) not in _MOVED:
            return None
        return ModuleSpec(fullname, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(find, _MOVED[module.__name__.removeprefix(_PACKAGE)])


def install() -> None:
    """Make the former modules importable."""
    sys.meta_path.append(_Finder())
