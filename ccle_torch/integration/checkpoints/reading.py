"""Reading a checkpoint or a saved head without running any code that the file names."""

from __future__ import annotations

import os
import pickle
import zipfile
from collections import OrderedDict
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import fsspec
import torch


def check_path(path: Any, what: str) -> str:
    if not isinstance(path, str | PathLike) or not str(path):
        raise ValueError(f"`path` must name {what}, got {path!r:.60}.")
    return str(path)


def main_file(path: str) -> str:
    """The file itself or, for a folder of shards, the one in it that holds all but weights and optimisers."""
    inner = Path(path).expanduser() / "meta.pt"
    return str(inner) if "://" not in path and inner.is_file() else path


def read_checkpoint(path: str, weights_only: bool) -> Any:
    with fsspec.open(main_file(path), "rb") as file:
        return torch.load(file, map_location="cpu", weights_only=weights_only)


def read_tensors(path: str) -> Any:
    """A file's tensors, numbers and containers. Any other object, such as a library's settings, is left out unread."""
    path, module = main_file(path), SimpleNamespace(__name__=__name__, Unpickler=_TensorsOnly)
    mapped = can_be_mapped(path)
    with nullcontext(path) if mapped else fsspec.open(path, "rb") as file:
        return torch.load(file, map_location="cpu", weights_only=False, pickle_module=module, mmap=mapped)


def can_be_mapped(path: str) -> bool:
    """Whether its tensors can stay on disk until they are used. Windows would then not let the file be replaced."""
    return os.name == "posix" and "://" not in path and zipfile.is_zipfile(path)


class _LeftOut:
    """Stands for any class or function, and for what it would have built."""

    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    def _ignore(self, *_: Any, **__: Any) -> _LeftOut:
        return self

    __call__ = __setstate__ = __setitem__ = append = extend = add = _ignore


class _TensorsOnly(pickle.Unpickler):
    """Never imports. What it hands out is built afresh, so that a file cannot set attributes on the real thing."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda storage, offset, size, stride, *_: torch._utils._rebuild_tensor(storage, offset, size, stride)
        return type("LeftOut", (_LeftOut,), {})
